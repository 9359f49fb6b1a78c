"""A copy's leaves on disk, in a log-structured form, since a record costs far more than its bytes.

A *segment* has the leaves that one turn has added, and the digests of those that it has removed.
Once half of the log is dead, the live leaves of its oldest segments move to its end. That is done a
little with each change, so it never makes a commit much larger.
"""

from collections import deque
from dataclasses import dataclass

import msgpack

from now.apps.store.tree import digests_in
from now.runtime.context import Context
from now.runtime.wire import digest

_SEGMENT_BYTES = 2**18
_SLACK_BYTES = 2**20
_OVERHEAD = 512  # Of a segment, in memory.
_CLEANING = 4  # Bytes of old segments, for each new one.


@dataclass(slots=True)
class _Segment:
    number: int
    size: int
    live: dict[bytes, bytes]


class Segments:
    """A durable set of leaves, by digest. The changes of one turn are in one commit."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._segments: deque[_Segment] = deque()
        self._where: dict[bytes, _Segment] = {}
        self._added: dict[bytes, bytes] = {}
        self._removed: list[bytes] = []
        self._size = self._live_size = self._next = 0

    def resume(self) -> dict[bytes, bytes]:
        for (number,), data in sorted(self._ctx.recovered.take("segment").items()):
            removed, leaves = msgpack.unpackb(data)
            for name in digests_in(removed):
                self._forget(name)
            assert isinstance(number, int)
            self._index(number, len(data), {digest(leaf): leaf for leaf in leaves})
        return {name: segment.live[name] for name, segment in self._where.items()}

    def change(self, added: dict[bytes, bytes], removed: list[bytes]) -> None:
        """`added` must have none that is there already."""
        for name in removed:
            self._added.pop(name, None)
            if self._forget(name):
                self._removed.append(name)
        self._added |= added
        self._ctx.soon(self._save)

    def _save(self) -> None:
        live_size = self._live_size + (new := sum(map(len, self._added.values())))
        room = _CLEANING * (new + 32 * len(self._removed) + _OVERHEAD)
        while room > 0 and self._size + new > 2 * live_size + _SLACK_BYTES and self._segments:
            oldest = self._segments.popleft()
            self._ctx.persist(("segment", oldest.number), None)
            self._added |= oldest.live
            moved = sum(map(len, oldest.live.values()))
            self._size, self._live_size = self._size - oldest.size, self._live_size - moved
            room, new = room - oldest.size, new + moved
        leaves: dict[bytes, bytes] = {}
        size = 0
        for name, leaf in self._added.items():
            leaves[name], size = leaf, size + len(leaf)
            if size >= _SEGMENT_BYTES:
                self._append(leaves)
                leaves, size = {}, 0
        if leaves or self._removed:
            self._append(leaves)
        self._added = {}

    def _append(self, leaves: dict[bytes, bytes]) -> None:
        data, self._removed = msgpack.packb((b"".join(self._removed), [*leaves.values()])), []
        self._ctx.persist(("segment", self._next), data)
        self._index(self._next, len(data), leaves)

    def _index(self, number: int, size: int, leaves: dict[bytes, bytes]) -> None:
        self._segments.append(segment := _Segment(number, size + _OVERHEAD, leaves))
        self._where |= dict.fromkeys(leaves, segment)
        self._size, self._next = self._size + segment.size, number + 1
        self._live_size += sum(map(len, leaves.values()))

    def _forget(self, name: bytes) -> bool:
        if segment := self._where.pop(name, None):
            self._live_size -= len(segment.live.pop(name))
        return segment is not None
