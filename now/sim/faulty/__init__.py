"""Nodes that misbehave. Each runs an honest core, and tampers with what that core sends."""

from now.sim.faulty import (
    applications,
    coin,
    costs,
    equivocation,
    flood,
    forgery,
    leaders,
    seating,
    timing,
    walks,
)
from now.sim.faulty.base import Faulty, Silent
from now.sim.faulty.coalition import Coalition

__all__ = ["AGAINST_APPLICATIONS", "AGAINST_CLUSTERS", "BEHAVIOURS", "Coalition", "Faulty"]

AGAINST_CLUSTERS: dict[str, type[Faulty]] = {
    "silent": Silent,
    "equivocate": equivocation.Equivocator,
    "contradict": equivocation.Contradictor,
    "mirror": equivocation.Mirror,
    "doubletalk": equivocation.Doubletalker,
    "forge": forgery.Forger,
    "counterfeit": forgery.Counterfeiter,
    "rumour": forgery.Rumourmonger,
    "mislead": forgery.Misleader,
    "censor": leaders.Censor,
    "smuggle": leaders.Smuggler,
    "replay": leaders.Replayer,
    "accuse": leaders.Accuser,
    "oust": leaders.Ouster,
    "withhold": coin.Withholder,
    "corrupt": coin.Corrupter,
    "misdeal": coin.Misdealer,
    "steer": walks.Steerer,
    "swallow": walks.Swallower,
    "squat": seating.Squatter,
    "multiply": seating.Multiplier,
    "rejoin": seating.Rejoiner,
    "flood": flood.Flooder,
    "late": timing.LateVoter,
    "pad": equivocation.Padder,
    "reapply": costs.Reapplier,
    "prod": costs.Prodder,
    "repeat": leaders.Repeater,
    "bloat": costs.Bloater,
}
AGAINST_APPLICATIONS: dict[str, type[Faulty]] = {
    "sway": applications.Swayer,
    "inflate": applications.Inflater,
    "lure": applications.Lurer,
    "hog": applications.Hog,
    "oversample": costs.Oversampler,
    "blast": costs.Blaster,
}
BEHAVIOURS = AGAINST_CLUSTERS | AGAINST_APPLICATIONS
