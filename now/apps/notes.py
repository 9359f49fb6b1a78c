"""What the core has to tell the program that embeds it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

EventKind = Literal["joined", "left", "failed", "moved", "split", "merged", "misbehaved"]


@dataclass(frozen=True, slots=True)
class Message:
    """A delivered broadcast."""

    sender: str
    topic: str
    seq: int
    """Counts the sender's broadcasts over all topics, from 1."""
    payload: bytes
    direct: bool = False


@dataclass(frozen=True, slots=True)
class Event:
    """A change of membership.

    `joined`, `left` and `failed` name a node, and the cluster that admitted or removed it. `split`
    names a cluster and the `other` that split off it; `merged` names a cluster that is gone and the
    `other` that its members took over. `misbehaved` names a node that is barred for signing two
    conflicting statements. Every member hears of all these.

    `moved` is about this node alone, now in `cluster` and before in `other`. A `misbehaved` with
    this node as `other` is a fault that it has seen for itself, which may not be provable.
    """

    kind: EventKind
    cluster: str
    node: str | None = None
    other: str | None = None


class Missed(NamedTuple):
    """Batches are lost to this node for good. They may have held events too."""

    broadcasts: int


class Sent(NamedTuple):
    """The fate of the broadcast calls numbered up to `call` that had none yet."""

    call: int
    committed: bool
    """False means unknown: the node lost its seat while they were in flight."""


Note = Message | Event | Missed | Sent
