"""Flooding: well-formed messages that each ask a node to remember something new."""

import random

from now.apps.broadcast.gossip import Have, Want
from now.cluster.acceptance import Envelope
from now.cluster.consensus import PREVOTE, Proposal, Vote
from now.cluster.handover import AskSnapshot, Endorse
from now.cluster.mempool import Echo, Relay
from now.cluster.roster_store import AskHandovers
from now.core import Output
from now.machine.records import OFFER, Expire, Mark, Settled
from now.membership.bootstrap import Knock
from now.membership.cluster_monitor import Pulse
from now.membership.relay import Poll
from now.membership.replica import Seat
from now.runtime.context import Packet
from now.runtime.wire import items
from now.sim.faulty.base import Faulty

MARK = b"\xf1\x00\xd5"
"""Begins every name and body in the flood, so that a checker can find what a node keeps of it."""

KINDS = ("heights", "rounds", "epochs", "parcels", "items", "wants", "rumours", "questions")
"""The byte after the mark is an index into this."""

# Large enough that the allowance for early messages is used up within a few seconds.
_BLOCK_BYTES = 2**17


class Flooder(Faulty):
    """Floods one member of its cluster, the same as its partners do, and now and then another."""

    every = 100

    def prepare(self) -> None:
        self._garbage: list[Packet] = []

    def scheme(self, seat: Seat, plot: random.Random) -> None:
        honest = self.coalition.honest(seat.roster)
        if not honest:
            return
        self.lie([min(honest)], *self._junk(seat))
        if plot.random() < 0.1:
            self._garbage.append(Packet(*self.dice.choice(honest), self.dice.randbytes(64)))
            self.lies += 1

    def flush(self, now: int) -> Output:
        output = super().flush(now)
        garbage, self._garbage = self._garbage, []
        return output._replace(packets=output.packets + garbage)

    def _junk(self, seat: Seat) -> list[object]:
        cluster, epoch = name = seat.roster[:2]
        height, far = seat.log.height, self.dice.randrange(2**20, 2**40)
        index, junk = seat.roster.keys.index(self.key), self._named
        return [
            Proposal(*name, height + far, 0, junk("heights").ljust(_BLOCK_BYTES), None),
            Vote(*name, height, far, PREVOTE, junk("rounds"), index, junk("rounds", 64)),
            Proposal(cluster, epoch + far, 1, 0, junk("epochs"), None),
            Endorse(junk("epochs"), far, junk("epochs", 64)),
            Envelope(*name, *name, (junk("parcels", 200),)),
            Envelope(junk("parcels"), far, junk("parcels"), far, (junk("parcels"),)),
            Echo(*name, (junk("items", 32), junk("items", 32))),
            Relay(*name, epoch, items.encode(Expire(junk("items")))),
            Want(junk("wants"), 1, 32, True),
            Have(*name, (Mark(junk("rumours"), far),)),
            Pulse(junk("questions"), far, *name, True),
            Poll(cluster, junk("questions"), Settled(OFFER, junk("questions"), 0, bytes(8))),
            AskHandovers(junk("questions"), far),
            AskSnapshot(junk("questions"), far),
            Knock(junk("questions"), False),
        ]

    def _named(self, kind: str, size: int = 8) -> bytes:
        return MARK + bytes([KINDS.index(kind)]) + self.dice.randbytes(size - len(MARK) - 1)
