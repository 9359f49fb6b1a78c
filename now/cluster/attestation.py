"""Attestation: a majority of a roster signs a statement, and one member collects the signatures.

Whoever knows the roster can then check the paper's majority rule on one packet, where it would
otherwise need one from each member. A collector may be faulty, so every use has its own fallback.
"""

from collections.abc import Callable, Container
from typing import NamedTuple

from now.runtime.context import Context
from now.runtime.generations import Generations
from now.runtime.roster import Roster
from now.runtime.wire import Digest, Signature, Signatures, digest, messages
from transport.codec import pack

GENERATION_BEATS = 5
"""How often the tables of cluster messages, and of their signatures, age."""

_EARLY = 1024  # Signatures of one member, in one generation, on what this node has not attested.


@messages.tag(34)
class Attestation(NamedTuple):
    """One member's signature, for the collector."""

    subject: Digest
    signature: Signature


class _Collection(NamedTuple):
    roster: Roster
    signatures: dict[int, bytes]
    on_majority: Callable[[Signatures], None]


class Attestations:
    """Signs this node's statements, and collects the others' signatures when that is its turn."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._collections: Generations[bytes, _Collection | None] = Generations()  # By subject.
        self._early: Generations[bytes, dict[bytes, bytes]] = Generations()  # By sender first.
        self._beats = 0
        ctx.on(Attestation, self._on_attestation)

    def attest(
        self,
        roster: Roster,
        turn: int,
        statement: tuple[object, ...],
        on_majority: Callable[[Signatures], None],
    ) -> None:
        """Sign as a member of `roster`. `on_majority` is called only at member number `turn`."""
        ctx, subject = self._ctx, subject_of(roster, statement)
        collector, address = roster.peer(turn)
        signature = ctx.sign(b"attest", subject)
        if collector != ctx.key:
            ctx.send(collector, address, Attestation(subject, signature))
            return
        self._collections[subject] = _Collection(roster, {}, on_majority)
        self._on_attestation(ctx.key, Attestation(subject, signature))
        for generation in (self._early.young, self._early.old):
            for key in roster.keys:
                if early := generation.get(key, {}).pop(subject, None):
                    self._on_attestation(key, Attestation(subject, early))

    def proves(
        self,
        senders: Container[bytes],
        roster: Roster,
        statement: tuple[object, ...],
        signatures: Signatures,
    ) -> bool:
        """Whether a majority of distinct members has said this.

        The `senders` have said so over their own channels, and need no signatures.
        """
        heard = {index for index, key in enumerate(roster.keys) if key in senders}
        lacking = max(0, roster.majority - len(heard))
        others = tuple(each for each in signatures if each[0] not in heard)[:lacking]
        return len(others) == lacking and self._ctx.verify_members(
            roster, b"attest", subject_of(roster, statement), others
        )

    def beat(self) -> None:
        self._beats += 1
        if self._beats % GENERATION_BEATS == 0:
            self._collections.age()
            self._early.age()

    def _on_attestation(self, sender: bytes, attestation: Attestation) -> None:
        ctx, (subject, signature) = self._ctx, attestation
        if subject not in self._collections and sender in ctx.named:
            early = self._early.young.setdefault(sender, {})
            if len(early) < _EARLY:
                early[subject] = signature
        if (collection := self._collections.get(subject)) is None:
            return
        roster, signatures = collection.roster, collection.signatures
        if sender not in roster.keys or (index := roster.keys.index(sender)) in signatures:
            return
        if sender != ctx.key and not ctx.verify(sender, b"attest", subject, signature):
            ctx.blame(sender, "sent a badly signed attestation")
            return
        signatures[index] = signature
        if len(signatures) == roster.majority:
            self._collections[subject] = None  # Or the late signatures would count as early.
            collection.on_majority(tuple(signatures.items()))


def subject_of(roster: Roster, statement: tuple[object, ...]) -> bytes:
    """What is signed."""
    return digest(pack((roster.cluster, roster.epoch, statement)))
