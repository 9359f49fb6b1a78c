"""The questions that read the store, and how a member answers them from its copy.

An answer that holds a row has version 0, since a row is never the same twice. So it matches while
other keys change. Any other has the number of the update, as a key may be absent at many times.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from now.apps.reads.server import NotYet, Response, Server
from now.apps.store.head import Head
from now.apps.store.records import (
    LOCKS,
    MAX_KEY,
    Change,
    History,
    Session,
    Stored,
    Totals,
    history_name,
)
from now.apps.store.tree import Tree, row_of
from now.machine.records import Incarnation
from now.membership.replica import Replica
from now.runtime.wire import Count, Key, items
from transport.codec import pack

_CHANGES_BYTES = 2**20
_QUIET_ROWS = 32
_KEY_WORK = 256
_SCAN_WORK = 16

_Text = Annotated[str, Field(max_length=MAX_KEY + 32)]


@items.tag(63)
class Get(NamedTuple):
    """Its answer is the leaf, or nothing."""

    key: _Text


@items.tag(64)
class List(NamedTuple):
    prefix: _Text


class Listed(NamedTuple):
    revision: Count
    digests: bytes
    """Of the leaves, by key, joined."""


@items.tag(65)
class AskChanges(NamedTuple):
    prefix: _Text
    after: Count
    wait: bool


class Changes(NamedTuple):
    through: Count
    """The revision after which to ask next."""
    changes: tuple[Change, ...] | None
    """None if the history does not hold that revision."""


@items.tag(66)
class AskSession(NamedTuple):
    """Its answer is the leaf of the writer's session, open or closed, or nothing."""

    key: Key
    wait_for: tuple[Incarnation, Count] | None


@items.tag(67)
class AskTurn(NamedTuple):
    """Its answer is the leaf if that is first in its lock's queue, and nothing if it has gone."""

    key: _Text


def answer_questions(server: Server, rows: Callable[[Replica], Tree | None]) -> None:
    def on(kind: type, handler: Callable[[Tree, int, Any], Response | NotYet]) -> None:
        def answer(replica: Replica, question: object) -> Response | NotYet:
            head, tree = replica.state.app(Head), rows(replica)
            return (
                handler(tree, head.number, question) if tree and not head.recovering else NotYet()
            )

        server.on(kind, answer)

    on(Get, _get)
    on(List, _list)
    on(AskChanges, _changes)
    on(AskSession, _session)
    on(AskTurn, _Turns().answer)


def _leaf_or_nothing(leaf: bytes | None, number: int) -> Response:
    return Response(0, leaf) if leaf else Response(number, b"")


def _get(tree: Tree, number: int, question: Get) -> Response:
    return _leaf_or_nothing(tree.leaf(f"k{question.key}"), number)


def _list(tree: Tree, number: int, question: List) -> Response:
    names = tree.names(f"k{question.prefix}", start=f"k{chr(ord(LOCKS) + 1)}")
    digests = [tree.digest(name) or b"" for name in names]
    listed = Listed((tree.get(Totals, "t") or Totals()).revision, b"".join(digests))
    return Response(number, pack(listed), len(digests) * _KEY_WORK)


def _changes(tree: Tree, number: int, question: AskChanges) -> Response | NotYet:
    """A watch on quiet keys is answered now and then, so that it stays within the history."""
    (prefix, after, wait), totals = question, tree.get(Totals, "t") or Totals()
    if after > totals.revision and wait:
        return NotYet()
    if not totals.forgotten <= after <= totals.revision:
        return Response(number, pack(Changes(totals.revision, None)))
    found: list[Change] = []
    rows = size = work = scanned = 0
    through = totals.revision
    for name in tree.names("h", start=history_name(after + 1)):
        leaf = tree.leaf(name) or b""
        (changes, keys), rows, size = _history(leaf), rows + 1, size + len(leaf)
        work += _KEY_WORK * len(changes)
        first = bisect_left(keys, prefix)
        if first < len(keys) and keys[first].startswith(prefix):
            found += (c for c in changes if c.revision > after and c.key.startswith(prefix))
            scanned += len(changes)
        if size >= _CHANGES_BYTES:
            through = changes[-1].revision
            break
    if found:
        return Response(0, pack(Changes(found[-1].revision, tuple(found))), work)
    if wait and rows < _QUIET_ROWS and size < _CHANGES_BYTES:
        return NotYet(
            rows * _KEY_WORK + scanned * _SCAN_WORK
        )  # The latest rows are unpacked already.
    return Response(0, pack(Changes(through, ())), work)


@lru_cache(2 * _QUIET_ROWS)
def _history(leaf: bytes) -> tuple[tuple[Change, ...], list[str]]:
    """Its changes, and their keys in order."""
    changes = row_of(History, leaf)[1].changes
    return changes, sorted(change.key for change in changes)


def _session(tree: Tree, number: int, question: AskSession) -> Response | NotYet:
    leaf = tree.leaf(f"s{question.key.hex()}") or tree.leaf(f"c{question.key.hex()}")
    if question.wait_for and not (leaf and row_of(Session, leaf)[1][:2] == question.wait_for):
        return NotYet()
    return _leaf_or_nothing(leaf, number)


class _Turns:
    """Works out who holds a lock once for each root, however many wait for it."""

    def __init__(self) -> None:
        self._root = b""
        self._first: dict[str, str] = {}

    def answer(self, tree: Tree, number: int, question: AskTurn) -> Response | NotYet:
        name, work = f"k{question.key}", 0
        queue = name[: name.find(LOCKS, 2) + 1]
        if not (question.key.startswith(LOCKS) and queue and tree.leaf(name)):
            return Response(number, b"")
        if self._root != tree.root:
            self._root, self._first = tree.root, {}
        if queue not in self._first:
            places = [(tree.get(Stored, each), each) for each in tree.names(queue)]
            self._first[queue] = min((row.revision, each) for row, each in places if row)[1]
            work = len(places) * _KEY_WORK
        if self._first[queue] != name:
            return NotYet(work)
        return Response(0, tree.leaf(name) or b"", work)
