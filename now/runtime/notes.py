"""What the core has to tell the program that embeds it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, repeat
from typing import Literal, NamedTuple, cast

EventKind = Literal["joined", "left", "failed", "moved", "split", "merged", "misbehaved", "updated"]
Reason = Literal["silent", "revoked", "misbehaved"]


@dataclass(frozen=True, slots=True)
class Peer:
    """A member. A faulty one chooses its own address and tags."""

    id: str
    address: str
    tags: Mapping[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, slots=True)
class Message:
    """A delivered broadcast, or a `direct` message to this node alone."""

    sender: str
    topic: str
    seq: int
    """Counts the sender's broadcasts over all topics, from 1. It is 0 in a direct message."""
    payload: bytes
    direct: bool = False
    cursor: str = field(default="", compare=False, repr=False)
    """For `subscribe(after=...)`. It is good at this node alone, also after a restart."""


class _Draft:
    """Becomes a broadcast's `Message`, whose own constructor takes three times as long."""

    __slots__ = Message.__slots__

    def __init__(self, sender: str, topic: str, seq: int, payload: bytes, cursor: str) -> None:
        self.sender, self.topic, self.seq = sender, topic, seq
        self.payload, self.direct, self.cursor = payload, False, cursor
        self.__class__ = Message  # type: ignore[assignment]


class Run(NamedTuple):
    """A sender's run as it travels: packed, and as post number `post` of a packed batch."""

    body: bytes
    batch: bytes
    post: int


@dataclass(slots=True)
class Broadcasts:
    """Consecutive broadcasts of one sender on one topic.

    Each becomes a `Message` only when it is read. Thousands of them at once would live long enough
    to set off full garbage collections.
    """

    sender: str
    topic: str
    first: int
    payloads: tuple[bytes, ...]
    run: Run | None = None
    """With the first of a run's notes."""
    journal: str = ""
    position: int = 0
    """Of the first. A cursor is the journal's name and a position."""

    def __iter__(self) -> Iterator[Message]:
        seqs, cursors = count(self.first), map(f"{self.journal}%d".__mod__, count(self.position))
        drafts = map(_Draft, repeat(self.sender), repeat(self.topic), seqs, self.payloads, cursors)
        return cast(Iterator[Message], drafts)


@dataclass(frozen=True, slots=True)
class Event:
    """A change of membership.

    `joined`, `left` and `failed` name a node, and the cluster that admitted or removed it. `split`
    names a cluster and the `other` that split off it; `merged` names a cluster that is gone and the
    `other` that its members took over. `misbehaved` names a node that is banned for signing two
    conflicting statements. `updated` names a member whose tags or address have changed. Every
    member hears of all these.

    `moved` is about this node alone, now in `cluster` and before in `other`. A `misbehaved` with
    this node as `other` is a fault that it has seen for itself, which may not be provable.
    """

    kind: EventKind
    cluster: str
    node: str | None = None
    other: str | None = None
    peer: Peer | None = field(default=None, compare=False)
    """The address and tags of `node`. None for `misbehaved`."""
    reason: Reason | None = field(default=None, compare=False)
    """Why it `failed`."""
    cursor: str = field(default="", compare=False, repr=False)
    """For `events(after=...)`. It is good at this node alone, also after a restart."""


class AppNote:
    """The base of what an application tells the program besides its answers."""

    __slots__ = ()


class Answer(NamedTuple):
    """The result of a call to an application."""

    call: int
    result: object
    """An `Error` is to be raised."""


class Missed(NamedTuple):
    """Batches are lost to this node for good. They may have held events too."""

    broadcasts: int


class Sent(NamedTuple):
    """The fate of the broadcast calls numbered up to `call` that had none yet."""

    call: int
    committed: bool
    """False means unknown: the node lost its seat while they were in flight."""


class Journaled(NamedTuple):
    """The messages, events and gaps of this turn have the positions after `start`, up to `end`."""

    start: int
    end: int


Note = Broadcasts | Message | Event | Missed | Journaled | Sent | Answer | AppNote
