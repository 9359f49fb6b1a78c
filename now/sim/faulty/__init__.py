"""Byzantine behaviours. Each runs an honest core, and tampers with what that core sends.

`base` has the wrapper, and `coalition` what the faulty nodes of a network share. The attacks:

    equivocation   different messages to different peers
    proposers      invalid or biased blocks, replays and false accusations
    timing         votes timed to prevent termination
    forgery        made-up messages, certificates, snapshots and founders
    collectors     withheld and false signatures of others
    coin           withheld and false shares
    walks          steered and dropped walks
    seating        refusing to move, extra seats, and the join-leave attack
    flood, costs   exhausting memory, and exceeding rate limits
    applications   agreement, aggregation and sampling
    store          the store, and lists of members

docs/reference/faults.md gives each behaviour's name and the defence against it.
"""

from now.sim.faulty import (
    applications,
    coin,
    collectors,
    costs,
    equivocation,
    flood,
    forgery,
    proposers,
    seating,
    store,
    timing,
    walks,
)
from now.sim.faulty.base import Faulty, Silent
from now.sim.faulty.coalition import Coalition

__all__ = [
    "AGAINST_APPLICATIONS",
    "AGAINST_CLUSTERS",
    "AGAINST_STORE",
    "BEHAVIOURS",
    "Coalition",
    "Faulty",
]

AGAINST_CLUSTERS: dict[str, type[Faulty]] = {
    "silent": Silent,
    "equivocate": equivocation.Equivocator,
    "contradict": equivocation.Contradictor,
    "mirror": equivocation.Mirror,
    "doubletalk": equivocation.Doubletalker,
    "forge": forgery.Forger,
    "counterfeit": forgery.Counterfeiter,
    "rumour": forgery.Rumourmonger,
    "mislead": forgery.Misproposer,
    "censor": proposers.Censor,
    "smuggle": proposers.Smuggler,
    "replay": proposers.Replayer,
    "accuse": proposers.Accuser,
    "oust": proposers.Ouster,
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
    "repeat": proposers.Repeater,
    "bloat": costs.Bloater,
    "hoard": collectors.Hoarder,
    "miscollect": collectors.FalseCollector,
}
AGAINST_APPLICATIONS: dict[str, type[Faulty]] = {
    "sway": applications.Swayer,
    "inflate": applications.Inflater,
    "lure": applications.Lurer,
    "hog": applications.Hog,
    "oversample": costs.Oversampler,
    "blast": costs.Blaster,
}
AGAINST_STORE: dict[str, type[Faulty]] = {"misread": store.Misreader, "miswrite": store.Miswriter}
COMBINED: dict[str, type[Faulty]] = {"infiltrate": seating.Infiltrator}
BEHAVIOURS = AGAINST_CLUSTERS | AGAINST_APPLICATIONS | AGAINST_STORE | COMBINED
