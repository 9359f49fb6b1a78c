"""What the core has to tell the program that embeds it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat
from typing import Literal, NamedTuple, cast

EventKind = Literal["joined", "left", "failed", "moved", "split", "merged", "misbehaved"]


@dataclass(frozen=True, slots=True)
class Message:
    """A delivered broadcast, or a `direct` message to this node alone."""

    sender: str
    topic: str
    seq: int
    """Counts the sender's broadcasts over all topics, from 1. It is 0 in a direct message."""
    payload: bytes
    direct: bool = False


class _Draft:
    """Becomes a broadcast's `Message`, whose own constructor takes three times as long."""

    __slots__ = Message.__slots__

    def __init__(self, sender: str, topic: str, seq: int, payload: bytes) -> None:
        self.sender, self.topic, self.seq = sender, topic, seq
        self.payload, self.direct = payload, False
        self.__class__ = Message  # type: ignore[assignment]


@dataclass(frozen=True, slots=True)
class Broadcasts:
    """Consecutive broadcasts of one sender on one topic.

    Each becomes a `Message` only when it is read. Thousands of them at once would live long enough
    to set off full garbage collections.
    """

    sender: str
    topic: str
    first: int
    payloads: tuple[bytes, ...]
    run: bytes = b""
    """With the first of a run's notes: the whole run, packed as it is in its batch."""

    def __iter__(self) -> Iterator[Message]:
        seqs = count(self.first)
        drafts = map(_Draft, repeat(self.sender), repeat(self.topic), seqs, self.payloads)
        return cast(Iterator[Message], drafts)


@dataclass(frozen=True, slots=True)
class Event:
    """A change of membership.

    `joined`, `left` and `failed` name a node, and the cluster that admitted or removed it. `split`
    names a cluster and the `other` that split off it; `merged` names a cluster that is gone and the
    `other` that its members took over. `misbehaved` names a node that is banned for signing two
    conflicting statements. Every member hears of all these.

    `moved` is about this node alone, now in `cluster` and before in `other`. A `misbehaved` with
    this node as `other` is a fault that it has seen for itself, which may not be provable.
    """

    kind: EventKind
    cluster: str
    node: str | None = None
    other: str | None = None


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


Note = Broadcasts | Message | Event | Missed | Sent | Answer | AppNote
