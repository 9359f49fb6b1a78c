"""Attacks on the steps that go through one member: collecting, and pushing batches."""

import random

from now.apps.broadcast.push import BatchBytes, Collected, Push
from now.cluster.attestation import Attestation, subject_of
from now.cluster.rand_num import Reveal
from now.cluster.roster_store import Handovers
from now.cluster.sending import Attested, Envelope, era_of
from now.cluster.votes import Votes
from now.machine.batch import Batch, Post
from now.machine.records import BatchId, Decision, Phase
from now.membership.replica import Replica
from now.runtime.wire import digest, items
from now.sim.faulty.base import Faulty
from now.sim.faulty.forgery import FORGED_RUN
from transport.codec import pack

_PASSED_ON = (Votes, Reveal, Handovers, Attested, Collected, Push, BatchBytes)


class Hoarder(Faulty):
    """Passes what it has collected on to nobody, or to just a few, and helps no other collector.

    It votes and answers pings, so it keeps its seat.
    """

    def prepare(self) -> None:
        self._secret = self.dice.randbytes(16)

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, Attestation) or (isinstance(message, Envelope) and message.digests):
            return message if peer in self.coalition else None
        if peer in self.coalition or not isinstance(message, _PASSED_ON):
            return message
        name = digest(self._secret + pack(message))
        served = (0, 40, 128, 220)[name[0] % 4]  # Out of 256.
        return message if digest(name + peer)[0] < served else None


class FalseCollector(Faulty):
    """Passes on false signatures, and messages and batches that only its partners have attested."""

    every = 400

    def tamper(self, peer: bytes, message: object) -> object | None:
        if peer in self.coalition or not isinstance(message, Votes | Attested | Collected | Push):
            return message
        (index, _), *others = message.signatures
        return message._replace(signatures=(*others, (index, self.sign(b"attest", b"another"))))

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        roster, state = replica.roster, replica.state
        other = shared_dice.choice(list(state.contacts.values()) or [roster])

        def attested(*statement: object) -> tuple[tuple[int, bytes], ...]:
            signed = self.false_quorum(
                roster, b"attest", subject_of(roster, statement), shared_dice
            )
            return signed[: roster.majority]

        batch_id, victim = BatchId(roster.cluster, state.batches + 1), min(roster.keys)
        data = pack(Batch(*batch_id, 1, (), (Post(victim, 1, FORGED_RUN),), ()))
        signatures = attested(*batch_id, digest(data))
        made_up: list[object] = [
            Push(*roster.epoch_id, batch_id, digest(data), signatures, (), data)
        ]
        for transaction in list(state.links)[:4]:
            cut = items.encode(Decision(Phase.UNLINK, transaction, shared_dice.randrange(2**20)))
            signatures = attested(other.cluster, era_of(other.epoch), digest(cut))
            made_up.append(Attested(*roster.epoch_id, *other.epoch_id, cut, signatures))
        self.lie(self.coalition.honest(other), *made_up)
