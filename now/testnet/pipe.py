"""What a launcher and its worker processes say to each other.

Frames are pickles, which is safe only because the pipes join a process to its own children.
"""

import pickle
import struct
from typing import Any, NamedTuple

from now.core import Status
from now.runtime.notes import Event, Message

LENGTH = struct.Struct(">I")
LETTERS = "letters"
"""The topic of direct messages, which reports leave out."""


class Request(NamedTuple):
    number: int
    method: str
    """Of `Host`."""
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


def frame(value: Request | Reply) -> bytes:
    data = pickle.dumps(value)
    return LENGTH.pack(len(data)) + data
