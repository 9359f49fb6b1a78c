"""Asynchrony for the scenarios: random delays and losses, and an adversarial scheduler."""

import random

from now.apps.broadcast.push import Push
from now.cluster.handover import Endorse
from now.cluster.mempool import Echo
from now.cluster.rand_num import Deal, Reveal
from now.cluster.roster_store import Handovers
from now.cluster.sending import Attested, Envelope
from now.cluster.votes import PRECOMMIT, Decided, NewRound, Polka, Proposal, Vote, Votes
from now.sim.packets import messages_in
from now.sim.world import Host, NetworkConditions, World

_CONSENSUS = (Proposal, Vote, Votes, NewRound, Polka, Decided)
_CHOICES = (*_CONSENSUS, Deal, Reveal, Endorse, Handovers, Envelope, Attested, Echo, Push)


def bad_conditions(dice: random.Random) -> NetworkConditions:
    return NetworkConditions(
        delay=dice.choice([5, 10, 20, 40]),
        straggle=dice.choice([0, 0.01, 0.05]),
        breaks=dice.choice([0, 0.001, 0.005]),
    )


class AdversarialScheduler:
    """A scheduler on the coalition's side, which delays chosen packets between honest nodes.

    It separates the two halves to which liars equivocate, or keeps precommits or one other kind of
    message from one half. The delay outlasts a round, but is too short to get anybody suspected.
    """

    def __init__(self, world: World) -> None:
        coalition, dice = world.coalition, world.random
        rosters = coalition.clusters()
        self._half = {key for r in rosters for key in r.keys if coalition.deceives(r, key)}
        self._kind = dice.choice([None, Vote, Votes, dice.choice(_CHOICES)])
        self._delay = dice.randrange(world.timing.propose // 2, world.timing.suspect // 3)

    def __call__(self, sender: Host, receiver: Host, packet: bytes) -> int:
        if not (sender.honest and receiver.honest):
            return 0
        if self._kind is None:
            return self._delay * ((sender.key in self._half) != (receiver.key in self._half))
        return self._delay * (
            receiver.key in self._half and any(map(self._picks, messages_in(packet)))
        )

    def _picks(self, message: object) -> bool:
        return type(message) is self._kind and getattr(message, "kind", PRECOMMIT) == PRECOMMIT
