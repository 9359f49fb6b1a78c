"""The rows of the store, in a Merkle tree of two levels.

A *leaf* is a packed name and row. The first byte of its digest picks one of 256 buckets, a bucket
is its leaves' digests in order, and the root is the digest of the buckets' digests. A change thus
costs two buckets, and a node can fetch just the leaves that it lacks, from anyone.
"""

import heapq
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from now.apps.store.records import ROWS
from now.runtime.wire import digest
from transport.codec import Malformed, pack, unpack, validate

_Row = TypeVar("_Row")

EMPTY = b""
"""The root of no rows."""
BUCKETS = 256
_DIGEST = 32
_NO_LEAVES = digest(b"")


def digests_in(blob: bytes) -> list[bytes]:
    """Of the buckets under a root, or of the leaves in a bucket."""
    return [blob[at : at + _DIGEST] for at in range(0, len(blob), _DIGEST)]


def row_of(kind: type[_Row], leaf: bytes) -> tuple[str, _Row]:
    return unpack(tuple[str, kind], leaf)  # type: ignore[valid-type]


def name_of(leaf: bytes) -> str:
    """Raises `Malformed` unless the row is of the type that its name calls for."""
    name, row = unpack(tuple[str, tuple[object, ...]], leaf)
    if name[:1] not in ROWS:
        raise Malformed("a row of no known type")
    validate(ROWS[name[:1]], row)
    return name


class Delta(NamedTuple):
    """What takes a tree from one root to another."""

    root: bytes
    leaves: dict[str, tuple[bytes, bytes] | None]
    """By name, the digest and the leaf."""
    buckets: dict[int, tuple[list[bytes], bytes]]
    """By number, the digests in it and its own."""


class Tree:
    def __init__(self) -> None:
        self.root = EMPTY
        self.leaves: dict[bytes, bytes] = {}
        """By digest."""
        self._digests: dict[str, bytes] = {}
        self._names: list[str] = []
        self._buckets: list[list[bytes]] = []  # Most nodes never hold a store.
        self._bucket_digests: list[bytes] = []

    def digest(self, name: str) -> bytes | None:
        return self._digests.get(name)

    def leaf(self, name: str) -> bytes | None:
        return self.leaves.get(self._digests.get(name, b""))

    def get(self, kind: type[_Row], name: str) -> _Row | None:
        return row_of(kind, leaf)[1] if (leaf := self.leaf(name)) else None

    def names(self, prefix: str, start: str = "") -> Iterator[str]:
        for place in range(bisect_left(self._names, max(prefix, start)), len(self._names)):
            if not self._names[place].startswith(prefix):
                return
            yield self._names[place]

    def blob(self, name: bytes) -> bytes | None:
        """The leaf, bucket or list of buckets that has this digest."""
        if (leaf := self.leaves.get(name)) is not None:
            return leaf
        if name == _NO_LEAVES:
            return b""
        if name in self._bucket_digests:
            return b"".join(self._buckets[self._bucket_digests.index(name)])
        return b"".join(self._bucket_digests) if name and name == self.root else None

    def branches(self, numbers: Iterable[int]) -> Iterator[tuple[bytes, bytes]]:
        """The list of buckets, and these buckets, each with its digest."""
        if self.root:
            yield self.root, b"".join(self._bucket_digests)
            for number in numbers:
                yield self._bucket_digests[number], b"".join(self._buckets[number])

    def delta(self, changes: dict[str, bytes | None]) -> Delta:
        leaves: dict[str, tuple[bytes, bytes] | None] = {}
        edited: dict[int, list[bytes]] = {}
        count = len(self.leaves)

        def bucket(leaf_digest: bytes) -> list[bytes]:
            if (number := leaf_digest[0]) not in edited:
                edited[number] = self._buckets[number].copy() if self._buckets else []
            return edited[number]

        for name, leaf in changes.items():
            old, new = self._digests.get(name), digest(leaf) if leaf else None
            if old != new:
                leaves[name] = (new, leaf) if new and leaf else None
                count += (new is not None) - (old is not None)
                if old:
                    bucket(old).remove(old)
                if new:
                    insort(bucket(new), new)
        buckets = {number: (each, digest(b"".join(each))) for number, each in edited.items()}
        top = self._bucket_digests.copy() or [_NO_LEAVES] * BUCKETS
        for number, (_, bucket_digest) in buckets.items():
            top[number] = bucket_digest
        return Delta(digest(b"".join(top)) if count else EMPTY, leaves, buckets)

    def apply(self, delta: Delta) -> dict[bytes, bytes]:
        """Returns the leaves that have gone, by digest."""
        gone, added = {}, []
        for name, new in delta.leaves.items():
            if old := self._digests.pop(name, None):
                gone[old] = self.leaves.pop(old)
            if new:
                self._digests[name], self.leaves[new[0]] = new
            if new and not old:
                added.append(name)
            elif not new:
                del self._names[bisect_left(self._names, name)]
        for name in sorted(added):
            insort(self._names, name)
        if not self._buckets:
            self._buckets = [[] for _ in range(BUCKETS)]
            self._bucket_digests = [_NO_LEAVES] * BUCKETS
        for number, bucket in delta.buckets.items():
            self._buckets[number], self._bucket_digests[number] = bucket
        self.root = delta.root
        return gone


class Draft:
    """Changes on top of a tree, which stays as it is."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._changes: dict[str, bytes | None] = {}

    def leaf(self, name: str) -> bytes | None:
        return self._changes[name] if name in self._changes else self._tree.leaf(name)

    def get(self, kind: type[_Row], name: str) -> _Row | None:
        return row_of(kind, leaf)[1] if (leaf := self.leaf(name)) else None

    def put(self, name: str, row: tuple[object, ...] | None) -> int:
        """Returns the size of its leaf. None deletes the row."""
        leaf = self._changes[name] = None if row is None else pack((name, row))
        return len(leaf or b"")

    def names(self, prefix: str) -> Iterator[str]:
        """In order. Those that are deleted meanwhile are left out."""
        new = (n for n in self._changes if n.startswith(prefix) and not self._tree.digest(n))
        names = heapq.merge(self._tree.names(prefix), sorted(new))
        return (name for name in names if self._changes.get(name, b"") is not None)

    def delta(self) -> Delta:
        return self._tree.delta(self._changes)
