"""The items, parcels and announcements of the applications."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.records import Incarnation, Tags
from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Address, Count, Id, Index, Key, items

MAX_NAME = 255
"""In characters."""
MAX_VALUE = 4096
MAX_TAG_BYTES = 512
MAX_WALKERS = 512
MIN_INPUT, MAX_INPUT = -(2**63), 2**63 - 1
MAX_PRIVATE_SPAN = 2**24
MIN_R, MAX_R = 3, 4096

EXACT, ESTIMATE, PRIVATE = range(3)
DECIDED, FORGOTTEN, REFUSED = range(3)
# How far a census has got in one cluster. Only its root is ever keying or sealed.
KEYING, COUNTING, DRAWING, WAITING, REPORTED, SEALED, OVER = range(7)

Name = Annotated[str, Field(max_length=MAX_NAME)]
Value = bool | Annotated[bytes, Field(max_length=MAX_VALUE)] | None
Integer = Annotated[int, Field(ge=MIN_INPUT, le=MAX_INPUT)]
Point = Annotated[bytes, Field(min_length=32, max_length=32)]
Ciphertext = Annotated[bytes, Field(min_length=64, max_length=64)]


class Subject(NamedTuple):
    """Claims have names of their own, or one faulty node could decide what others `agree` on."""

    claimed: bool
    name: Name


@items.tag(40)
class ClusterProposal(NamedTuple):
    """A value for the arbiter to decide, unless it has decided."""

    subject: Subject
    value: Value
    claimant: bytes = b""


@items.tag(41)
class NameLookup(NamedTuple):
    """Asks the arbiter to announce again what it has decided."""

    subject: Subject


@items.tag(42)
class NameDecision(NamedTuple):
    subject: Subject
    outcome: Annotated[int, Field(ge=DECIDED, le=REFUSED)]
    value: Value = None
    claimant: bytes = b""


class Terms(NamedTuple):
    name: Name
    method: Annotated[int, Field(ge=EXACT, le=PRIVATE)]
    low: Integer
    high: Integer
    r: Annotated[int, Field(ge=0, le=MAX_R)] = 0

    @property
    def span(self) -> int:
        return self.high - self.low

    @property
    def well_formed(self) -> bool:
        accurate = self.r >= MIN_R if self.method == ESTIMATE else not self.r
        return (
            accurate
            and self.span >= 0
            and (self.method != PRIVATE or self.span <= MAX_PRIVATE_SPAN)
        )


class Tally(NamedTuple):
    """Of a subtree. Inputs count from `low`, so that none is negative."""

    inputs: Count = 0
    total: bytes = b""
    """An integer, the minima of the exponentials, or a ciphertext. Empty stands for zero."""
    least: Integer | None = None
    most: Integer | None = None
    clusters: Count = 0
    absent: Count = 0
    unreached: Count = 0
    dormant: Count = 0


@items.tag(43)
class Query(NamedTuple):
    key: Key
    terms: Terms
    clock: Count
    """The greatest stamp that the asker has seen. A census with a greater one answers it."""


@items.tag(44)
class Dealing(NamedTuple):
    """A part of the key of a private census. Its witnesses know that a quorum holds shares."""

    cluster: Id
    epoch: Count
    stamp: Count
    dealer: Index
    commitments: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_MEMBERS)]


@items.tag(45)
class Explore(NamedTuple):
    """Asks a neighbour to be the source's child, and tells it that the source is not its child."""

    source: Id
    stamp: Count
    terms: Terms
    depth: Count
    public_key: bytes
    wave: Count = 0


@items.tag(46)
class Input(NamedTuple):
    key: Key
    stamp: Count
    value: Integer | Ciphertext | None
    """The witnesses of a ciphertext have checked its range proof."""


@items.tag(47)
class Subtotal(NamedTuple):
    source: Id
    stamp: Count
    tally: Tally
    wave: Count = 0
    unsettled: Count = 0
    newcomers: bool = False


@items.tag(48)
class Cutoff(NamedTuple):
    """Stops waiting for members, or for neighbours, or drops a census altogether."""

    stamp: Count
    phase: Annotated[int, Field(ge=COUNTING, le=OVER)]
    wave: Count = 0


@items.tag(49)
class Unseal(NamedTuple):
    """Has the trustees decrypt the total, and answer to `roster`."""

    roster: Roster
    dealings: tuple[Dealing, ...]
    ciphertext: Ciphertext


@items.tag(50)
class Unsealed(NamedTuple):
    stamp: Count
    total: Count


@items.tag(51)
class Result(NamedTuple):
    stamp: Count
    terms: Terms
    tally: Tally
    """Its total is an integer: for an estimate, the sum of the minima."""


@items.tag(56)
class Recount(NamedTuple):
    """A node that was counted here has been admitted again, and so may be counted elsewhere."""

    stamp: Count


@items.tag(57)
class Newcomers(NamedTuple):
    """Comes just before a `Result` that leaves out nodes which joined after its census began."""

    stamp: Count


class Aggregation(NamedTuple):
    """One cluster's part in one aggregation."""

    stamp: Count
    """Names it. A census that starts after another has passed has a greater one."""
    terms: Terms
    parent: Id | None
    depth: Count
    phase: int
    public_key: bytes = b""
    peers: tuple[tuple[Id, bool], ...] = ()
    """The clusters canvassed, and whether each is still to answer."""
    own: Tally = Tally()
    tally: Tally = Tally()
    key_holders: Roster | None = None
    dealings: tuple[Dealing, ...] = ()
    wave: Count = 0
    unsettled: Count = 0
    """Clusters of this subtree that cannot rule out that the waves so far have missed a member."""
    neighbors: tuple[Id, ...] | None = None
    """Those that this cluster has had since it closed its inputs in the last wave, if it has."""
    uncounted: tuple[Key, ...] = ()
    """Members whose records have been here since then, and that have not been counted here."""
    asked: tuple[Key, ...] = ()
    """Members that have been due since this wave came."""
    absent: tuple[Key, ...] = ()
    """Members that are not waited for again."""
    restarts: Count = 0
    counted: tuple[tuple[Key, Incarnation], ...] = ()
    """Here, in any wave."""
    recount: bool = False
    newcomers: bool = False
    """This subtree may hold nodes that joined too late to be counted."""


@items.tag(52)
class SampleRequest(NamedTuple):
    """Asks for a coin, and for `walkers` samples."""

    key: Key
    nonce: Id
    walkers: Annotated[int, Field(ge=0, le=MAX_WALKERS)]


class Requester(NamedTuple):
    key: Key
    address: Address
    nonce: Id


@items.tag(53)
class SampleWalk(NamedTuple):
    """Independent walks that have so far gone the same way. In a block, they have arrived."""

    requester: Requester
    seed: bytes
    walkers: tuple[tuple[Count, Count, Count], ...]
    """Each has its number, the steps that it has made, and its time left."""
    trail: tuple[Id, ...]


class Pick(NamedTuple):
    walker: Count
    key: Key
    address: Address
    tags: Tags


@items.tag(54)
class SampleResult(NamedTuple):
    requester: Requester
    picks: tuple[Pick, ...]
    trail: tuple[Id, ...]


@items.tag(55)
class SetTags(NamedTuple):
    key: Key
    incarnation: Incarnation
    revision: Count
    tags: Tags
