"""The items and cluster messages of NOW-Aggregate, and what a cluster keeps of one aggregation."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.records import Incarnation
from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Count, Id, Index, Key, Name, items

MIN_INPUT, MAX_INPUT = -(2**63), 2**63 - 1
MAX_PRIVATE_SPAN = 2**24
MIN_R, MAX_R = 3, 4096

Integer = Annotated[int, Field(ge=MIN_INPUT, le=MAX_INPUT)]
Point = Annotated[bytes, Field(min_length=32, max_length=32)]
Ciphertext = Annotated[bytes, Field(min_length=64, max_length=64)]


class Method(IntEnum):
    EXACT = 0
    ESTIMATE = 1
    PRIVATE = 2


class Step(IntEnum):
    """How far an aggregation has got in one cluster."""

    KEYING = 0
    """At the root of a private one: its members deal the key."""
    COUNTING = 1
    DRAWING = 2
    """An estimate waits for the coin."""
    WAITING = 3
    """For the answers of neighbours."""
    REPORTED = 4
    SEALED = 5
    """At the root of a private one: the key holders decrypt the total."""
    OVER = 6


class Terms(NamedTuple):
    """What is asked. Calls on equal terms can share one aggregation."""

    name: Name
    method: Method
    low: Integer
    high: Integer
    r: Annotated[int, Field(ge=0, le=MAX_R)] = 0

    @property
    def private(self) -> bool:
        return self.method == Method.PRIVATE

    @property
    def span(self) -> int:
        return self.high - self.low

    @property
    def well_formed(self) -> bool:
        accurate = self.r >= MIN_R if self.method == Method.ESTIMATE else not self.r
        return accurate and self.span >= 0 and (not self.private or self.span <= MAX_PRIVATE_SPAN)


class Tally(NamedTuple):
    """The inputs of a subtree, combined. They count from `low`, so that none is negative."""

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
    """A member asks its cluster to be the root of an aggregation."""

    key: Key
    terms: Terms
    clock: Count
    """The greatest stamp that the requester has seen. An aggregation with a greater one will do."""


@items.tag(44)
class Dealing(NamedTuple):
    """A part of the key of a private aggregation. A quorum is known to hold its shares."""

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
    """Stops waiting for members, or for neighbours, or drops an aggregation altogether."""

    stamp: Count
    step: Annotated[Step, Field(ge=Step.COUNTING)]
    wave: Count = 0


@items.tag(49)
class Unseal(NamedTuple):
    """Has the key holders decrypt the total, and answer to `roster`."""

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
    """Comes just before a `Result` that leaves out nodes which joined after it was begun."""

    stamp: Count


class Aggregation(NamedTuple):
    """One cluster's part in one aggregation."""

    stamp: Count
    """Names it. One that starts after another has passed has a greater one."""
    terms: Terms
    parent: Id | None
    depth: Count
    step: Step
    public_key: bytes = b""
    peers: tuple[tuple[Id, bool], ...] = ()
    """The clusters explored, and whether each is still to answer."""
    own: Tally = Tally()
    tally: Tally = Tally()
    key_holders: Roster | None = None
    dealings: tuple[Dealing, ...] = ()
    wave: Count = 0
    unsettled: Count = 0
    """Clusters of this subtree that cannot rule out that the waves so far have missed a member."""
    neighbors: tuple[Id, ...] | None = None
    """The neighbours since this cluster closed its inputs in the last wave, if it has."""
    uncounted: tuple[Key, ...] = ()
    """Members whose records have been here since then, and that have not been counted here."""
    asked: tuple[Key, ...] = ()
    """Members that have been due since this wave came."""
    absent: tuple[Key, ...] = ()
    """Members that are not waited for again."""
    restarts: Count = 0
    counted: tuple[tuple[Key, Incarnation], ...] = ()
    """The members counted here, in any wave."""
    recount: bool = False
    newcomers: bool = False
    """This subtree may hold nodes that joined too late to be counted."""

    @property
    def unanswered(self) -> list[bytes]:
        return [id for id, due in self.peers if due]
