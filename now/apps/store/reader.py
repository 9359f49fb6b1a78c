"""The node that reads the store."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.reads.app import Answered, Pending, ReadsApp, decoded
from now.apps.reads.download import Download
from now.apps.store.questions import AskChanges, Changes, Get, List, Listed
from now.apps.store.records import Change, Entry, Stored
from now.apps.store.tree import digests_in

_AT_ONCE = 64


class Entries(NamedTuple):
    """The entries at a revision, or the changes up to it."""

    revision: int
    entries: list[Entry] | None
    """None if the changes are not known."""


class Reader:
    """Has a bounded number of reads under way, besides those that wait for a change."""

    def __init__(self, node: AppContext) -> None:
        self._node = node
        self._reads = node.app(ReadsApp)
        self._queue: deque[tuple[int, Callable[[int], None]]] = deque()
        self._under_way: dict[int, Pending | Download] = {}  # By call, as is the next.
        self._waiting: dict[int, Pending] = {}

    def get(self, key: str) -> int:
        return self._enqueue(lambda call: self._ask(call, Get(key), self._on_leaf))

    def list(self, prefix: str) -> int:
        """Its result is `Entries`."""
        return self._enqueue(partial(self._list, prefix, {}))

    def changes(self, prefix: str, after: int, *, wait: bool) -> int:
        """Its result is `Entries`, which may be none even if it was to `wait`."""
        call, question = self._node.call(), AskChanges(prefix, after, wait)
        on_answer = partial(self._on_changes, call)
        self._waiting[call] = self._reads.read(self._arbiter, question, on_answer, waits=wait)
        return call

    def beat(self) -> None:
        if not (self._under_way or self._waiting):  # Then nothing is queued either.
            return
        for calls in (self._under_way, self._waiting):
            for call in [call for call in calls if call not in self._node.open]:
                if isinstance(work := calls.pop(call), Download):
                    work.cancel()
                else:
                    self._reads.cancel(work)
        self._queue = deque(each for each in self._queue if each[0] in self._node.open)
        self._start_queued()

    def _enqueue(self, start: Callable[[int], None]) -> int:
        self._queue.append((call := self._node.call(), start))
        self._start_queued()
        return call

    def _start_queued(self) -> None:
        while self._queue and len(self._under_way) < _AT_ONCE:
            call, start = self._queue.popleft()
            if call in self._node.open:
                start(call)

    def _ask(self, call: int, question: object, then: Callable[[int, Answered], None]) -> None:
        self._under_way[call] = self._reads.read(self._arbiter, question, partial(then, call))

    def _answer(self, call: int, result: object) -> None:
        self._under_way.pop(call, None)
        self._waiting.pop(call, None)
        self._node.answer(call, result)
        self._start_queued()

    def _on_leaf(self, call: int, answered: Answered) -> None:
        self._answer(call, entry_in(answered.data))

    def _list(self, prefix: str, leaves: dict[bytes, bytes], call: int) -> None:
        """If a leaf is replaced before it has been fetched, the next try keeps the others."""

        def on_listed(call: int, answered: Answered) -> None:
            revision, joined = decoded(Listed, answered.data) or (0, b"")
            names = digests_in(joined)
            kept = {name: leaves[name] for name in names if name in leaves}

            def on_end(complete: bool) -> None:
                if complete:
                    entries = filter(None, (entry_in(kept[name]) for name in names))
                    self._answer(call, Entries(revision, [*entries]))
                else:
                    self._list(prefix, kept, call)

            lacking = [name for name in names if name not in kept]
            download = self._reads.download(lacking, answered.sources, kept.__setitem__, on_end)
            self._under_way[call] = download

        self._ask(call, List(prefix), on_listed)

    def _on_changes(self, call: int, answered: Answered) -> None:
        through, changes = decoded(Changes, answered.data) or (0, None)
        entries = None if changes is None else [change.entry() for change in changes]
        self._answer(call, Entries(through, entries))

    def _arbiter(self) -> bytes | None:
        return self._node.arbiter


def entry_in(leaf: bytes) -> Entry | None:
    name, row = decoded(tuple[str, Stored], leaf) or ("", None)
    return Change(name[1:], *row).entry() if row else None
