"""Flooding: well-formed messages that each ask a node to remember something new."""

import random

from now.apps.broadcast.push import Push
from now.apps.broadcast.repair import Have, Want
from now.cluster.attestation import Attestation
from now.cluster.handover import AskSnapshot, Endorse
from now.cluster.mempool import Echo, ItemEcho
from now.cluster.roster_store import AskHandovers
from now.cluster.sending import Attested, Envelope, Missing, Reminder
from now.cluster.votes import PREVOTE, Proposal, Vote
from now.core import Output
from now.machine.records import Ack, BatchId, Phase
from now.machine.two_phase import Expire
from now.membership.bootstrap import SeedRequest
from now.membership.cluster_monitor import Probe
from now.membership.relay import Poll
from now.membership.replica import Replica
from now.runtime.context import Packet
from now.runtime.wire import items
from now.sim.faulty.base import Faulty

MARK = b"\xf1\x00\xd5"
"""Begins every id and body in the flood, so that a checker can find what a node keeps of it."""

KINDS = ("heights", "rounds", "epochs", "messages", "items", "wants", "rumours", "questions")
"""The byte after the mark is an index into this."""

# Large enough that the allowance for early messages is used up within a few seconds.
_BLOCK_BYTES = 2**17


class Flooder(Faulty):
    """Floods one member of its cluster, the same as its partners do, and now and then another."""

    every = 100

    def prepare(self) -> None:
        self._garbage: list[Packet] = []

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        honest = self.coalition.honest(replica.roster)
        if not honest:
            return
        self.lie([min(honest)], *self._junk(replica))
        if shared_dice.random() < 0.1:
            self._garbage.append(Packet(*self.dice.choice(honest), self.dice.randbytes(64)))
            self.lies += 1

    def flush(self, now: int) -> Output:
        output = super().flush(now)
        garbage, self._garbage = self._garbage, []
        return output._replace(packets=output.packets + garbage)

    def _junk(self, replica: Replica) -> list[object]:
        cluster, epoch = epoch_id = replica.roster.epoch_id
        height, far = replica.log.height, self.dice.randrange(2**20, 2**40)
        index, junk = replica.roster.keys.index(self.key), self._marked
        return [
            Proposal(*epoch_id, height + far, 0, junk("heights").ljust(_BLOCK_BYTES), None),
            Vote(*epoch_id, height, far, PREVOTE, junk("rounds"), index, junk("rounds", 64)),
            Proposal(cluster, epoch + far, 1, 0, junk("epochs"), None),
            Endorse(junk("epochs"), far, junk("epochs", 64)),
            Envelope(*epoch_id, *epoch_id, (junk("messages", 200),), (junk("messages", 32),)),
            Envelope(junk("messages"), far, junk("messages"), far, (junk("messages"),)),
            Attestation(junk("messages", 32), junk("messages", 64)),
            Attested(cluster, epoch + far, *epoch_id, junk("messages", 200), ()),
            Reminder(cluster, cluster, junk("messages", 32)),
            Missing(cluster, cluster, (junk("questions", 32),), True),
            Push(cluster, epoch + far, BatchId(junk("rumours"), 1), b"", (), (), junk("rumours")),
            Echo(*epoch_id, (junk("items", 32), junk("items", 32))),
            ItemEcho(*epoch_id, epoch, items.encode(Expire(junk("items")))),
            Want(junk("wants"), 1, 32, True),
            Have(*epoch_id, (BatchId(junk("rumours"), far),)),
            Probe(junk("questions"), far, *epoch_id, True),
            Poll(cluster, junk("questions"), Ack(Phase.OFFER, junk("questions"), 0, bytes(8))),
            AskHandovers(junk("questions"), far),
            AskSnapshot(junk("questions"), far),
            SeedRequest(junk("questions"), False),
        ]

    def _marked(self, kind: str, size: int = 8) -> bytes:
        return MARK + bytes([KINDS.index(kind)]) + self.dice.randbytes(size - len(MARK) - 1)
