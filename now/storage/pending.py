"""A turn's news for the application, as it is stored until it has been handed over."""

from collections.abc import Iterable

import msgpack

from now.runtime.notes import Broadcasts, Event, Message, Missed, Note

_KINDS = Message, Event, Missed


def encode(notes: Iterable[Note]) -> bytes:
    """Empty if there is none. The callers that a `Sent` answers do not outlive a crash."""
    rows: list[tuple[object, ...]] = []
    for note in notes:
        match note:
            case Broadcasts(sender, topic, first, payloads):
                numbered = enumerate(payloads, first)
                rows += [(0, sender, topic, seq, payload, False) for seq, payload in numbered]
            case Message():
                rows.append((0, note.sender, note.topic, note.seq, note.payload, note.direct))
            case Event():
                rows.append((1, note.kind, note.cluster, note.node, note.other))
            case Missed():
                rows.append((2, note.broadcasts))
    return msgpack.packb(rows) if rows else b""


def decode(data: bytes) -> list[Note]:
    return [_KINDS[kind](*fields) for kind, *fields in msgpack.unpackb(data)] if data else []
