"""The stored form of the notes that a commit delivers to the application.

They are stored with the commit, so that a crash before they are handed over does not lose them.
"""

from collections.abc import Iterable
from enum import IntEnum

import msgpack

from now.runtime.notes import Broadcasts, Event, Message, Missed, Note


class _Kind(IntEnum):
    """The first field of a row. These numbers are stored, so they never change."""

    MESSAGE = 0
    EVENT = 1
    MISSED = 2


_CLASSES = {_Kind.MESSAGE: Message, _Kind.EVENT: Event, _Kind.MISSED: Missed}


def encode(notes: Iterable[Note]) -> bytes:
    """Encode the notes that are worth keeping, or return no bytes if there are none.

    A `Sent` is not, because the caller that it answers does not outlive a crash.
    """
    rows: list[tuple[object, ...]] = []
    for note in notes:
        match note:
            case Broadcasts(sender, topic, first, payloads):
                numbered = enumerate(payloads, first)
                rows += [
                    (_Kind.MESSAGE, sender, topic, seq, payload, False) for seq, payload in numbered
                ]
            case Message():
                rows.append(
                    (_Kind.MESSAGE, note.sender, note.topic, note.seq, note.payload, note.direct)
                )
            case Event():
                rows.append((_Kind.EVENT, note.kind, note.cluster, note.node, note.other))
            case Missed():
                rows.append((_Kind.MISSED, note.broadcasts))
    return msgpack.packb(rows) if rows else b""


def decode(data: bytes) -> list[Note]:
    return [_CLASSES[kind](*fields) for kind, *fields in msgpack.unpackb(data)] if data else []
