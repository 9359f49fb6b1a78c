"""The messages between a launcher and its worker processes.

Frames are pickles, which is safe only because the pipes join a process to its own children.
"""

import pickle
import struct
from typing import Any, NamedTuple

from now.core import Status
from now.runtime.notes import Event, Message

LENGTH = struct.Struct(">I")
DIRECT_TOPIC = "direct"
"""The topic of the demo's direct messages, which reports leave out."""


class Request(NamedTuple):
    number: int
    method: str
    """The name of a method of the worker's `Host`."""
    arguments: tuple[Any, ...]


class Reply(NamedTuple):
    number: int
    result: Any
    error: str | None


class Report(NamedTuple):
    """One node's status, and what it has delivered since its last report."""

    id: str
    status: Status | None
    """None once it has left or crashed."""
    messages: list[Message]
    events: list[Event]
    gaps: int
    lies: int


class Ending(NamedTuple):
    """How a node of `now testnet` came to stop."""

    reason: str
    left: bool
    """Whether it is out of the network."""


def frame(value: Request | Reply) -> bytes:
    data = pickle.dumps(value)
    return LENGTH.pack(len(data)) + data
