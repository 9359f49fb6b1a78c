"""The stored form of the notes that a commit delivers to the application.

They are stored with the commit, so that a crash before they are handed over does not lose them.
"""

from collections.abc import Iterable
from enum import IntEnum

import msgpack

from now.apps.body import Body
from now.runtime.notes import Broadcasts, Event, Message, Missed, Note
from now.runtime.writes import with_payloads
from transport.codec import unpack


class _Kind(IntEnum):
    """The first field of a row. These numbers are stored, so they never change."""

    MESSAGE = 0
    EVENT = 1
    MISSED = 2
    RUN = 3


_CLASSES = {_Kind.MESSAGE: Message, _Kind.EVENT: Event, _Kind.MISSED: Missed}


def encode(notes: Iterable[Note]) -> bytes:
    """Encode the notes that are worth keeping, or return no bytes if there are none.

    A `Sent` is not, because the caller that it answers does not outlive a crash.
    """
    rows: list[tuple[object, ...]] = []
    runs: list[bytes] = []
    for note in notes:
        match note:
            case Broadcasts() if note.run:
                rows.append((_Kind.RUN, note.sender, note.first, note.run))
                runs.append(note.run)
            case Message():
                rows.append(
                    (_Kind.MESSAGE, note.sender, note.topic, note.seq, note.payload, note.direct)
                )
            case Event():
                rows.append((_Kind.EVENT, note.kind, note.cluster, note.node, note.other))
            case Missed():
                rows.append((_Kind.MISSED, note.broadcasts))
    return with_payloads(msgpack.packb(rows), runs) if rows else b""


def decode(data: bytes) -> list[Note]:
    notes: list[Note] = []
    for kind, *fields in msgpack.unpackb(data) if data else ():
        notes += _messages(*fields) if kind == _Kind.RUN else [_CLASSES[kind](*fields)]
    return notes


def _messages(sender: str, first: int, run: bytes) -> list[Note]:
    numbered = enumerate(unpack(Body, run).messages, first)
    return [Message(sender, topic, seq, payload) for seq, (topic, payload) in numbered]
