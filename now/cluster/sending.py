"""One member's part in saying its cluster's messages. `acceptance` is the receiving half.

While all is well, a message takes 3m packets:

1. Each member attests it to a collector, which the message's digest picks.
2. The collector sends it, with a majority's signatures, to every member of the target.
3. Each member also sends the digest to its *counterparts*: those whose places in the target's
   roster overlap its own, if both rosters are laid over one line.

A counterpart that gets no more than the digest asks the whole source, whose members then answer
over their own channels. So a faulty collector can keep a message only from those whose counterparts
are all faulty. Over a third of the target still gets it, which is enough to have it logged. It is
not enough to say anything further, but then the next cluster asks again, and those who are asked
again remind their own cluster of the message that they had acted on.

A message that is said again goes from every member to every member.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

from pydantic import Field

from now.cluster.attestation import GENERATION_BEATS, Attestations
from now.cluster.roster_store import RosterStore
from now.runtime.context import Context
from now.runtime.generations import Generations
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, Signatures, digest, items, messages

NODE = bytes(8)
"""The target of a cluster message that is meant for one node, whichever cluster it is in."""

MAX_CLUSTER_MESSAGE_BYTES = 2**18
MAX_MESSAGES = 16

_ERA_EPOCHS = 8

ClusterMessage = Annotated[bytes, Field(max_length=MAX_CLUSTER_MESSAGE_BYTES)]
Digests = Annotated[tuple[Digest, ...], Field(max_length=MAX_MESSAGES)]
Subject = tuple[bytes, bytes, bytes]
"""Source, target and the digest of a cluster message."""


@messages.tag(30)
class Envelope(NamedTuple):
    """One member's copy of some cluster messages."""

    source: Id
    epoch: Count
    """Of the source's roster that the sender is a member of."""
    target: Id
    known: Count
    """The target's latest epoch that the sender knows of."""
    messages: Annotated[tuple[ClusterMessage, ...], Field(max_length=MAX_MESSAGES)]
    digests: Digests = ()
    """Of further messages, whose bytes others send."""


@messages.tag(35)
class Attested(NamedTuple):
    """A cluster message with a majority's signatures, from its collector."""

    source: Id
    epoch: Count
    target: Id
    known: Count
    """The target's epoch. Its members pass the message on as that roster, to have one collector."""
    message: ClusterMessage
    signatures: Signatures


@messages.tag(36)
class Missing(NamedTuple):
    """Asks a member of `source` for its copy of these messages."""

    source: Id
    target: Id
    digests: Digests
    again: bool


@messages.tag(37)
class Reminder(NamedTuple):
    """Tells fellow members of a message that they may have been kept from."""

    source: Id
    target: Id
    digest: Digest


class Accepted(NamedTuple):
    """A cluster message that a majority of its source has sent."""

    source: bytes
    target: bytes
    epoch: int | None
    """The target's, if a collector has named one. That is only its word."""
    data: bytes


@dataclass(slots=True)
class _Said:
    speaker: Roster
    message: bytes
    counterparts: list[bytes]
    reminder: Reminder | None = None
    """Of what it was said because of, until that has been sent."""


def turn_of(name: bytes) -> int:
    """Which member collects for the message with this digest."""
    return int.from_bytes(name[:4], "big")


def era_of(epoch: int) -> int:
    """What is signed of the target's epoch. Members often differ by one, and must sign the same."""
    return epoch // _ERA_EPOCHS


class ClusterSender:
    """Sends this node's share of its cluster's messages, and keeps them for those who ask."""

    def __init__(self, ctx: Context, roster_store: RosterStore, attestations: Attestations) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._attestations = attestations
        self._cause: Accepted | None = None
        self._said: Generations[Subject, _Said] = Generations()
        self._beats = 0
        self._memory = GENERATION_BEATS * ctx.timing.beat
        ctx.on(Missing, self._on_missing)

    @contextmanager
    def because_of(self, cause: Accepted) -> Iterator[None]:
        """What is said meanwhile follows from this message, with no block between."""
        self._cause = cause
        try:
            yield
        finally:
            self._cause = None

    def say(self, speaker: Roster, target: bytes, message: object, *, direct: bool = False) -> None:
        """Do this node's part, as a member of `speaker`, in telling the cluster `target`.

        `direct` is for a message that every honest member there must get, whoever collects.
        """
        ctx, store, cause, data = self._ctx, self._roster_store, self._cause, items.encode(message)
        name, roster = digest(data), store.latest(target)
        subject, known = (speaker.cluster, target, name), roster.epoch if roster else 0
        if direct or roster is None or subject in self._said:
            self._said[subject] = _Said(speaker, data, [])
            peers = store.recent_members(target, ctx.timing.grace).items()
            ctx.multicast(peers, Envelope(*speaker.epoch_id, target, known, (data,)))
            return
        if cause and cause.epoch is not None:
            named = store.speaker(cause.target, cause.epoch, within=self._memory)
            speaker = named if named and ctx.key in named.keys else speaker
        counterparts = speaker.counterparts(ctx.key, roster)
        said = self._said[subject] = _Said(speaker, data, [key for key, _ in counterparts])
        said.reminder = Reminder(cause.source, cause.target, digest(cause.data)) if cause else None
        pass_on = partial(self._pass_on, speaker, target, known, data)
        self._attestations.attest(speaker, turn_of(name), (target, era_of(known), name), pass_on)
        ctx.multicast(counterparts, Envelope(*speaker.epoch_id, target, known, (), (name,)))

    def tell(self, speaker: Roster, peers: Iterable[tuple[bytes, str]], message: object) -> None:
        """Like `say`, but to single nodes, which may be in no cluster."""
        self._ctx.multicast(peers, Envelope(*speaker.epoch_id, NODE, 0, (items.encode(message),)))

    def answer(self, speaker: Roster, peer: bytes, target: bytes, message: object) -> None:
        """Like `say`, but only to the member of `target` that has asked."""
        self._reply(speaker, peer, target, items.encode(message))

    def beat(self) -> None:
        self._beats += 1
        if self._beats % GENERATION_BEATS == 0:
            self._said.age()

    def _pass_on(
        self, speaker: Roster, target: bytes, known: int, data: bytes, signatures: Signatures
    ) -> None:
        attested = Attested(*speaker.epoch_id, target, known, data, signatures)
        ctx = self._ctx
        peers = self._roster_store.recent_members(target, ctx.patience(ctx.timing.grace, 2))
        ctx.multicast(peers.items(), attested)

    def _reply(self, speaker: Roster, peer: bytes, target: bytes, data: bytes) -> None:
        roster = self._roster_store.latest(target)
        known = roster.epoch if roster else 0
        self._ctx.reply(peer, Envelope(*speaker.epoch_id, target, known, (data,)))

    def _on_missing(self, sender: bytes, missing: Missing) -> None:
        for name in missing.digests if sender in self._ctx.named else ():
            if said := self._said.get((missing.source, missing.target, name)):
                self._reply(said.speaker, sender, missing.target, said.message)
                if missing.again and said.reminder and sender in said.counterparts:
                    self._ctx.multicast(said.speaker.peers(), said.reminder)
                    said.reminder = None
