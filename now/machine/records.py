"""The values in a cluster's state, and the messages of walks and transactions.

The items of each operation are declared in its own module.
"""

from collections.abc import Iterable
from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Address, Count, Id, Key, items

NO_ID = bytes(8)
MAX_ATTEMPT = 2**40 - 1
MAX_STAMPS = 32
MAX_KNOWN = 32
MAX_TAG_BYTES = 512
_KEY = 32

Attempt = Annotated[int, Field(ge=0, le=MAX_ATTEMPT)]
Tags = Annotated[tuple[tuple[str, str], ...], Field(max_length=32)]
KnownLinks = Annotated[tuple[tuple[Id, Count], ...], Field(max_length=MAX_KNOWN)]
"""Clusters, each with a bit for every one of them that it is linked to, or 0 if that is unknown."""


def tag_bytes(tags: Tags) -> int:
    return sum(len(text.encode()) for pair in tags for text in pair)


class Purpose(IntEnum):
    """The operation that a walk is for."""

    EXCHANGE = 0
    JOIN = 1
    LINK = 2
    MERGE = 3
    REMOVE = 4


class Phase(IntEnum):
    """A message in the life of a transaction. All but the first are decisions."""

    OFFER = 0
    COMMIT = 1
    UNLINK = 2
    """The link that the transaction made is cut."""
    FAREWELL = 3
    """The cluster at one end of that link is being removed from the overlay."""


class BanCause(IntEnum):
    MISBEHAVED = 6
    REVOKED = 7


class Incarnation(NamedTuple):
    """One admission of a key. Of several, the greatest keeps its seat."""

    attempt: Attempt
    cluster: Id
    height: Count


FOUNDING_INCARNATION = Incarnation(0, NO_ID, 0)

Rank = tuple[Incarnation, int]
"""An incarnation, and how often it has moved."""


class BatchId(NamedTuple):
    origin: Id
    number: Count


class Member(NamedTuple):
    """The record of a member, which moves with it from cluster to cluster.

    The fields from `seq` to `counted`, and `clock`, belong to applications. The operations carry
    them along.
    """

    key: Key
    address: Address
    incarnation: Incarnation
    nonce: Id
    """Names the node's stored state. A node that has lost its votes must not take this seat."""
    moves: Count = 0
    seq: Count = 0
    """The number of its last broadcast."""
    last: BatchId | None = None
    """The batch that holds its last broadcast."""
    revision: Count = 0
    """How often its tags have changed."""
    tags: Tags = ()
    counted: Annotated[tuple[Count, ...], Field(max_length=MAX_STAMPS)] = ()
    """The stamps of the aggregations that may not count it again."""
    announced: BatchId | None = None
    """The batch that announces a joiner, until the cluster that is to seat it has delivered it."""
    clock: Count = 0
    """The greatest stamp of an aggregation that had reached the cluster which first seated it."""

    @property
    def rank(self) -> Rank:
        """Of two records of one node, the one of greater rank is the later."""
        return self.incarnation, self.moves

    @property
    def peer(self) -> tuple[bytes, str]:
        return self.key, self.address

    def is_of(self, key: bytes, incarnation: Incarnation) -> bool:
        return self.key == key and self.incarnation == incarnation

    def moved(self) -> "Member":
        return self._replace(moves=self.moves + 1)


Members = Annotated[tuple[Member, ...], Field(max_length=MAX_MEMBERS)]


class WalkRequest(NamedTuple):
    """An operation's need for a random cluster."""

    purpose: Purpose
    subject: bytes = b""
    """In an exchange, the keys of `group`, joined."""
    joiner: Member | None = None
    cascade: bool = False
    failures: Count = 0

    @property
    def group(self) -> list[bytes]:
        """The keys of the members to be swapped. There are none until a coin has drawn them."""
        return [self.subject[at : at + _KEY] for at in range(0, len(self.subject), _KEY)]

    def for_group(self, keys: Iterable[bytes]) -> "WalkRequest":
        return self._replace(subject=b"".join(keys))


class Walk(NamedTuple):
    """A walk that its origin has started, and waits for."""

    id: Id
    request: WalkRequest
    since: Count


class Link(NamedTuple):
    """One end of an edge of the overlay. It is named by the transaction that made it."""

    transaction: Id
    cluster: Id
    since: Count
    """A height of the other cluster at which it knew of that transaction."""


class InheritedLink(NamedTuple):
    """A dormant link, which a cluster that is merged away leaves to the one that it joins."""

    link: Link
    roster: Roster


@items.tag(10)
class Hop(NamedTuple):
    """A walk under way. In a block, it is that walk's arrival."""

    walk: Id
    purpose: Purpose
    origin: Roster
    since: Count
    """The origin's height when the walk began."""
    leg: Count
    """How often a cluster has refused it."""
    seed: bytes
    hops: Count
    """Steps so far in this leg."""
    time_left: Count
    trail: tuple[Id, ...]
    """A way back to the origin, which comes first."""
    group_size: Count = 1
    """In an exchange, how many members the origin wants to swap."""
    known: KnownLinks | None = None
    """The links of the clusters that it has visited. None once they have proved too many."""


class Prepared(NamedTuple):
    """A transaction at its participant, which holds these ready until the origin has decided."""

    transaction: Id
    hop: Hop
    since: Count
    members: Members = ()
    inherited_links: tuple[InheritedLink, ...] = ()


@items.tag(11)
class Offer(NamedTuple):
    """The participant's vote to commit, with what it gives."""

    walk: Id
    roster: Roster | None
    """None if the walk found nothing."""
    transaction: Id = NO_ID
    since: Count = 0
    members: Members = ()
    inherited_links: tuple[InheritedLink, ...] = ()


@items.tag(12)
class Return(NamedTuple):
    """An offer on its way back. Each cluster on the trail vouches for it to the one before."""

    trail: tuple[Id, ...]
    offer: Offer


@items.tag(13)
class Decision(NamedTuple):
    """What one cluster of a transaction has decided, for the other to act on."""

    phase: Phase
    transaction: Id
    height: Count
    members: Members = ()
    cascade: bool = False
    neighbors: tuple[Id, ...] = ()
    """In a farewell, the neighbours of the cluster that is being removed."""
    declined: Count = 0
    """How many of the members on offer, from the last, the origin has not taken."""

    @property
    def outbox_key(self) -> tuple[Phase, bytes]:
        return self.phase, self.transaction


@items.tag(14)
class Ack(NamedTuple):
    """A cluster is past height `since`, and will never act on this offer or decision from now on.

    That can be read off its state, so it need not remember the transactions that it has finished.
    """

    phase: Phase
    transaction: Id
    since: Count
    walk: Id

    @property
    def outbox_key(self) -> tuple[Phase, bytes]:
        return self.phase, self.transaction


class OutboxEntry(NamedTuple):
    """A decision that whoever holds the seats sends until it is acknowledged."""

    target: Id
    since: Count
    """A height of the target at which it knew of the transaction."""
    decision: Decision

    @property
    def ack(self) -> Ack:
        return Ack(self.decision.phase, self.decision.transaction, self.since, NO_ID)


@items.tag(15)
class Referral(NamedTuple):
    """Tells a node without a seat which cluster is going to give it one."""

    member: Member
    roster: Roster
