"""The rows that hold a node's entries, with each large payload in one row only.

A broadcast is part of its sender's run, of a lock, a block and a batch, and of the notes that
deliver it. Their rows have *holes* where it goes. Its own row is named by its digest, and is
deleted with the last row that has a hole for it.
"""

import hashlib
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgpack

from now.runtime.recovered import Path
from now.runtime.writes import SHARED_BYTES, WithPayloads, Write

Entries = dict[Path, bytes]

_PAYLOAD = b"#"  # Begins a payload's name, as "/" does an entry's.


class Row(NamedTuple):
    name: bytes
    tag: int
    """A checksum of the other fields."""
    value: bytes | None
    """None deletes the row."""
    holes: bytes = b""
    """Packed pairs of an offset in `value`, and the name of the payload that goes there."""

    @classmethod
    def of(cls, name: bytes, value: bytes, holes: bytes = b"") -> "Row":
        return cls(name, tag(name, value, holes) if holes else tag(name, value), value, holes)

    @property
    def intact(self) -> bool:
        if self.value is None:
            return False
        if self.name.startswith(_PAYLOAD):
            return self == _payload_row(self.value)
        return self == Row.of(self.name, self.value, self.holes)


class Rows:
    """An index of the stored rows, by which writes become changes of rows with no query."""

    def __init__(self, stored: Iterable[tuple[bytes, int, bytes]]) -> None:
        """Takes the name, tag and holes of each row."""
        self.seal = 0
        """The XOR of all their tags."""
        self._tags: dict[bytes, int] = {}
        self._holes: dict[bytes, list[bytes]] = {}
        self._uses: Counter[bytes] = Counter()
        for name, checksum, holes in stored:
            self._index(Row(name, checksum, b"", holes))
        self._names = sorted(self._tags)
        self._changes: dict[bytes, Row] = {}

    def changes(self, writes: Iterable[Write]) -> list[Row]:
        """What these writes do, in their order. The index then takes it as done."""
        payloads: dict[int, Row] = {}  # By `id`, since most come twice and hashing is slow.
        unused: list[bytes] = []
        for path, value in writes:
            name = _encode(path)
            if value is None:
                first, end = (bisect_left(self._names, each) for each in (name, name + b"0"))
                for each in self._names[first:end]:
                    unused += self._remove(each)
            else:
                unused += self._put(_entry_row(name, value, payloads))
        for row in payloads.values():
            if row.name not in self._tags and self._uses[row.name]:
                self._put(row)
        for name in unused:
            if name in self._tags and not self._uses[name]:
                self._remove(name)
        changes, self._changes = self._changes, {}
        return list(changes.values())

    def _put(self, row: Row) -> list[bytes]:
        """Returns the payloads that the row had holes for before, as `_remove` does."""
        if row.name not in self._tags:
            insort(self._names, row.name)
        released = self._unindex(row.name)
        self._index(row)
        self._changes[row.name] = row
        return released

    def _remove(self, name: bytes) -> list[bytes]:
        del self._names[bisect_left(self._names, name)]
        self._changes[name] = Row(name, 0, None)
        return self._unindex(name)

    def _index(self, row: Row) -> None:
        self._tags[row.name] = row.tag
        self.seal ^= row.tag
        if row.holes:
            self._holes[row.name] = [payload for _, payload in msgpack.unpackb(row.holes)]
            self._uses.update(self._holes[row.name])

    def _unindex(self, name: bytes) -> list[bytes]:
        self.seal ^= self._tags.pop(name, 0)
        payloads = self._holes.pop(name, [])
        for payload in payloads:
            self._uses[payload] -= 1
            if not self._uses[payload]:
                del self._uses[payload]
        return payloads


def entries(rows: list[Row]) -> Entries:
    """What these intact rows hold, with the payloads put back."""
    values = {row.name: row.value or b"" for row in rows}
    found = {}
    for row in rows:
        if not row.name.startswith(_PAYLOAD):
            value, start = values[row.name], 0
            parts: list[bytes] = []
            for offset, payload in msgpack.unpackb(row.holes) if row.holes else ():
                parts += value[start:offset], values[payload]
                start = offset
            found[tuple(_decode(row.name))] = b"".join([*parts, value[start:]])
    return found


def tag(*fields: object) -> int:
    digest = hashlib.blake2b(msgpack.packb(fields), digest_size=8).digest()
    return int.from_bytes(digest, "big", signed=True)


def _entry_row(name: bytes, value: bytes, payloads: dict[int, Row]) -> Row:
    """Adds the rows of the value's payloads to `payloads`."""
    if not isinstance(value, WithPayloads):
        return Row.of(name, value)
    parts, holes, start, kept = [], [], 0, 0
    for payload in value.payloads:
        # A search for all of it would take as long again to prepare.
        at = value.find(payload[:SHARED_BYTES], start)
        if at >= 0 and value.startswith(payload, at):
            if id(payload) not in payloads:
                payloads[id(payload)] = _payload_row(payload)
            parts.append(value[start:at])
            kept += at - start
            holes.append((kept, payloads[id(payload)].name))
            start = at + len(payload)
    return Row.of(name, b"".join([*parts, value[start:]]), msgpack.packb(holes))


def _payload_row(payload: bytes) -> Row:
    name = _PAYLOAD + hashlib.sha256(payload).digest()
    return Row(name, tag(name), payload)


def _encode(path: Path) -> bytes:
    """Encode a path so that it and all paths under it form one range of names.

    Those under it continue its name with "/", so they sort before its name followed by "0".
    """
    return b"".join(b"/" + msgpack.packb(part) for part in path)


def _decode(name: bytes) -> Iterator[bytes | int | str]:
    unpacker = msgpack.Unpacker()
    unpacker.feed(name)
    while unpacker.read_bytes(1):
        yield unpacker.unpack()
