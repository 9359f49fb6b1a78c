"""The stored form of journal entries."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import msgpack

from now.apps.streams.journal import Kept, KeptRun
from now.runtime.notes import Event, Message, Missed, Peer


class _Kind(IntEnum):
    """The first field of a row. These numbers are stored, so they never change."""

    MESSAGE = 0
    EVENT = 1
    MISSED = 2
    RUN = 3


def encode(entries: Iterable[Kept]) -> bytes:
    """A run must have its own bytes, and not its batch's."""
    return msgpack.packb([_row(kept) for kept in entries])


def decode(data: bytes) -> list[Kept]:
    return [_entry(*row) for row in msgpack.unpackb(data, use_list=False)]


def _row(kept: Kept) -> tuple[object, ...]:
    match kept:
        case KeptRun():
            return _Kind.RUN, kept.sender, kept.first, kept.topics, kept.data
        case Message():
            return _Kind.MESSAGE, kept.sender, kept.topic, kept.seq, kept.payload, kept.direct
        case Event():
            peer = kept.peer and (kept.peer.id, kept.peer.address, tuple(kept.peer.tags.items()))
            return _Kind.EVENT, kept.kind, kept.cluster, kept.node, kept.other, peer, kept.reason
        case Missed():
            return _Kind.MISSED, kept.broadcasts


def _entry(kind: int, *fields: Any) -> Kept:
    if kind == _Kind.EVENT and len(fields) > 4 and fields[4]:
        id, address, tags = fields[4]
        fields = *fields[:4], Peer(id, address, dict(tags)), *fields[5:]
    classes: list[type[Kept]] = [Message, Event, Missed, KeptRun]
    return classes[kind](*fields)
