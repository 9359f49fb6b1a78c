"""The store to which a node commits its writes. It uses a thread, so the loop never blocks."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from structlog.stdlib import BoundLogger

from now.config.config import Config, founders_of
from now.runtime.notes import Note
from now.runtime.writes import Write
from now.storage import pending
from now.storage.data_dir import DataDir
from now.storage.rows import Entries

_T = TypeVar("_T")


class Stored(NamedTuple):
    """What a node finds in its store when it starts."""

    entries: Entries
    founder: bool
    """Whether the node may found. A founder may not, once it has left or lost its state."""


class Store:
    """The async interface to a node's data directory.

    Without a directory it keeps nothing, and the node joins afresh at each start.

    Without `sync` it neither syncs nor needs a thread: what it keeps outlasts the node and its
    process, but not a crash of the machine.
    """

    def __init__(self, config: Config, log: BoundLogger, *, sync: bool = True) -> None:
        self.port = 0
        """Where the node last listened. A change is stored with the next commit."""
        self.pending: list[Note] = []
        """Notes that a crash has kept from the application. They belong with the next commit."""
        self._founder = founders_of(config) > 0
        self._data_dir = DataDir(config, log, sync=sync) if config.directory else None
        self._thread = ThreadPoolExecutor(1, "now-store") if self._data_dir and sync else None
        self._closing: Future[None] | None = None

    async def open(self) -> Stored:
        if self._data_dir is None:
            return Stored({}, self._founder)
        header, entries = await self._run(self._data_dir.open)
        self.port, self.pending = header.port, pending.decode(header.notes)
        return Stored(entries, header.founder and self._founder)

    async def commit(self, writes: Sequence[Write], notes: Sequence[Note]) -> None:
        """Return once the writes are durable. The notes then count as handed over.

        After a `StorageError`, only `close` may follow.
        """
        if (writes or self.pending) and (data_dir := self._data_dir):
            encoded, self.pending = pending.encode(notes), []
            await self._run(lambda: data_dir.commit(writes, self.port, encoded))
            if encoded:
                # On the loop: a kill between here and the reader loses the notes.
                data_dir.confirm()

    async def clear(self) -> None:
        if self._data_dir:
            await self._run(self._data_dir.clear)

    async def close(self) -> None:
        """Release the directory, after any call under way. Cancelling this does not prevent it."""
        if self._data_dir and self._thread:
            if self._closing is None:
                self._closing = self._thread.submit(self._data_dir.close)
                self._thread.shutdown(wait=False)
            await asyncio.shield(asyncio.wrap_future(self._closing))
            self._thread.shutdown()
        elif self._data_dir:
            self._data_dir.close()

    async def _run(self, call: Callable[[], _T]) -> _T:
        if self._thread is None:
            return call()
        return await asyncio.get_running_loop().run_in_executor(self._thread, call)
