"""The values in a cluster's state, and the items that change it."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Address, Count, Id, Key, Signatures, items

NO_ID = bytes(8)

# What a walk is for.
SWAP, JOIN, LINK, MERGE, WIRE = range(5)
# The message of a deal that is in question. All but the first are notices.
OFFER, ACCEPT, UNLINK, FAREWELL = range(4)

# Why a key is barred. These are kinds of news too.
MISBEHAVED, REVOKED = 6, 7

MAX_ATTEMPT = 2**40 - 1
MAX_BANNED = 4096
"""For each cause."""
MAX_STAMPS = 32

Purpose = Annotated[int, Field(ge=SWAP, le=WIRE)]
Phase = Annotated[int, Field(ge=OFFER, le=FAREWELL)]
Cause = Annotated[int, Field(ge=MISBEHAVED, le=REVOKED)]
Attempt = Annotated[int, Field(ge=0, le=MAX_ATTEMPT)]
Tags = Annotated[tuple[tuple[str, str], ...], Field(max_length=32)]


class Incarnation(NamedTuple):
    """One admission of an identity. The greatest ticket is the one that keeps its seat."""

    attempt: Attempt
    cluster: Id
    height: Count


FOUNDING_INCARNATION = Incarnation(0, NO_ID, 0)

Rank = tuple[Incarnation, int]


class BatchId(NamedTuple):
    """Names a batch."""

    origin: Id
    number: Count


class Member(NamedTuple):
    """A seat, with all that moves with it."""

    key: Key
    address: Address
    incarnation: Incarnation
    nonce: Id
    """Of the node's memory. One that has forgotten its votes must not take this seat again."""
    moves: Count = 0
    seq: Count = 0
    """Of its last broadcast."""
    last: BatchId | None = None
    """The batch that holds its last broadcast."""
    revision: Count = 0
    """Of its tags."""
    tags: Tags = ()
    counted: Annotated[tuple[Count, ...], Field(max_length=MAX_STAMPS)] = ()
    """The stamps of the censuses that may not count it again."""
    announced: BatchId | None = None
    """The batch that announces a joiner's ticket, until the cluster that is to seat it has that."""
    clock: Count = 0
    """The greatest stamp of a census that had reached the cluster which first seated it."""

    @property
    def rank(self) -> Rank:
        """Of two records of one node, the greater is the later."""
        return self.incarnation, self.moves

    def moved(self) -> "Member":
        return self._replace(moves=self.moves + 1)


Members = Annotated[tuple[Member, ...], Field(max_length=MAX_MEMBERS)]


class WalkRequest(NamedTuple):
    """A reason to walk."""

    purpose: Purpose
    subject: bytes = b""
    """The key of the member to be swapped."""
    joiner: Member | None = None
    cascade: bool = False
    failures: Count = 0


class Walk(NamedTuple):
    id: Id
    request: WalkRequest
    since: Count


class Link(NamedTuple):
    transaction: Id
    cluster: Id
    since: Count
    """A height of the other cluster at which it knew of this deal."""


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
    """Steps so far, with those that stayed put."""
    time_left: Count
    trail: tuple[Id, ...]
    """A way back to the origin, which comes first."""


class Prepared(NamedTuple):
    """What the cluster at the end of a walk holds ready until the origin has decided."""

    transaction: Id
    hop: Hop
    since: Count
    members: Members = ()
    inherited_links: tuple[InheritedLink, ...] = ()


@items.tag(11)
class Offer(NamedTuple):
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
    phase: Phase
    transaction: Id
    height: Count
    members: Members = ()
    cascade: bool = False
    neighbors: tuple[Id, ...] = ()
    """Of the cluster that says farewell."""


class OutboxEntry(NamedTuple):
    """A notice in the outbox. Whoever holds the seats sends it until it is settled."""

    target: Id
    since: Count
    """A height of the target at which it knew of the deal."""
    decision: Decision

    @property
    def question(self) -> "Ack":
        return Ack(self.decision.phase, self.decision.transaction, self.since, NO_ID)


@items.tag(14)
class Ack(NamedTuple):
    """A cluster is past height `since`, and will never act on this offer or notice from now on.

    That can be read off its state, so it need not remember the deals that it has finished.
    """

    phase: Phase
    transaction: Id
    since: Count
    walk: Id


@items.tag(15)
class Referral(NamedTuple):
    """Tells a node without a seat which cluster is going to give it one."""

    member: Member
    roster: Roster


@items.tag(16)
class Pending(NamedTuple):
    """Tells a node without a seat that the cluster is still looking for one."""

    member: Member


@items.tag(17)
class LinkWoken(NamedTuple):
    """A neighbour has woken a link, so walks may now find clusters that they could not before."""

    cluster: Id
    wakes: Count


@items.tag(18)
class BanList(NamedTuple):
    """Keys that a cluster has barred, with the causes, for a neighbour that missed the news."""

    banned: tuple[tuple[Key, Cause], ...]


@items.tag(20)
class Join(NamedTuple):
    key: Key
    address: Annotated[Address, Field(min_length=1)]
    attempt: Attempt
    nonce: Id
    seq: Annotated[int, Field(ge=0, lt=2**60)]
    last: BatchId | None = None
    """For a node that joins again. Its witnesses have delivered that batch."""


@items.tag(21)
class Leave(NamedTuple):
    key: Key
    incarnation: Incarnation


@items.tag(22)
class Evict(NamedTuple):
    cluster: Id
    epoch: Count
    key: Key
    signatures: Signatures
    """A quorum's suspicion."""


@items.tag(23)
class Drop(NamedTuple):
    """A greater ticket of this identity has been announced."""

    key: Key
    incarnation: Incarnation


@items.tag(24)
class Refute(NamedTuple):
    """A lesser ticket of this identity has been announced, so this one is announced again."""

    key: Key
    incarnation: Incarnation
    against: Incarnation


@items.tag(25)
class Expire(NamedTuple):
    """Gives up on a walk, or on the answer to a farewell."""

    id: Id


@items.tag(26)
class Ban(NamedTuple):
    """Keeps an identity out for good."""

    key: Key
    cause: Cause
    announce: bool
    """Its witnesses have seen the proof, and have not heard it from another cluster."""


@items.tag(27)
class Suspend(NamedTuple):
    """A contact has long shown no sign of a quorum."""

    cluster: Id
    wakes: Count
    """This cluster's count, so that the item is good for nothing once that contact has woken."""


@items.tag(28)
class Wake(NamedTuple):
    """A majority of a dormant contact says that it works."""

    cluster: Id
    since: Count


@items.tag(31)
class Confirm(NamedTuple):
    """Lets a waiting joiner have its seat, or sends it away."""

    key: Key
    incarnation: Incarnation
    heard: bool
    """Its witnesses have delivered the announcement of this ticket, and of no greater one."""


@items.tag(32)
class RollCall(NamedTuple):
    """Has the cluster announce all its tickets."""

    number: Count


@items.tag(33)
class RosterUpdate(NamedTuple):
    """A contact's roster, to which no certificates lead any longer."""

    roster: Roster
    transaction: Id = NO_ID
    """A dormant link that this cluster now holds, whichever had it before."""


@items.tag(34)
class Upgrade(NamedTuple):
    """From here on, the cluster applies its blocks by the rules of this version."""

    version: Count
