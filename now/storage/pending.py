"""The stored form of what a commit delivers to the application.

It is stored with the commit, so that a crash before the hand-over loses nothing. The entries are in
the journal, so this is only the position after which they start. A release that had no journal
stored the entries themselves.
"""

from collections.abc import Sequence

import msgpack

from now.apps.streams import rows
from now.apps.streams.journal import KeptRun
from now.runtime.notes import Journaled, Note

Pending = int | list[Note] | None


def encode(notes: Sequence[Note]) -> bytes:
    last = notes[-1] if notes else None
    return msgpack.packb(last.start) if isinstance(last, Journaled) else b""


def decode(data: bytes) -> Pending:
    if not data:
        return None
    if isinstance(position := msgpack.unpackb(data), int):
        return position
    return [entry for entry in rows.decode(data) if not isinstance(entry, KeptRun)]
