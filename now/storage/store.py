"""The store to which a node commits its writes. It uses a thread, so the loop never blocks."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

from structlog.stdlib import BoundLogger

from now.config.config import Config, founders_of
from now.runtime.notes import Note
from now.runtime.writes import Write
from now.storage import pending
from now.storage.data_dir import DataDir
from now.storage.rows import Entries
from now.storage.thread import Done, StoreThread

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
        self.pending: pending.Pending = None
        """What a crash has kept from the application. It belongs with the next commit."""
        self._founder = founders_of(config) > 0
        self._data_dir = DataDir(config, log, sync=sync) if config.directory else None
        self._thread = StoreThread() if self._data_dir and sync else None
        self._closing: asyncio.Future[None] | None = None

    async def open(self) -> Stored:
        if self._data_dir is None:
            return Stored({}, self._founder)
        header, entries = await self._run(self._data_dir.open)
        self.port, self.pending = header.port, pending.decode(header.notes)
        return Stored(entries, header.founder and self._founder)

    def commit(
        self,
        writes: Sequence[Write],
        notes: Sequence[Note],
        on_done: Callable[[Callable[[], None]], None],
    ) -> None:
        """Make the writes durable. `on_done` then gets a function, to call just before it delivers.

        That raises a `StorageError` if the commit has failed, after which only `close` may follow.
        Otherwise the notes count as handed over, so a kill between it and the reader loses them.
        """
        if (data_dir := self._data_dir) is None:
            on_done(lambda: None)
            return

        def confirm(error: Exception | None) -> None:
            if error:
                raise error
            data_dir.confirm()

        statements, self.pending = data_dir.prepare(writes, self.port, pending.encode(notes)), None
        write = partial(data_dir.write, statements)
        self._submit(write, lambda _, error: on_done(partial(confirm, error)))

    async def clear(self) -> None:
        if self._data_dir:
            await self._run(self._data_dir.clear)

    async def start_afresh(self, reason: str) -> Stored:
        """Set aside a state that has proved out of date, and return the empty one in its place.

        Make no commit until this returns. With no seeds it raises, and changes nothing.
        """
        if self._data_dir:
            await self._run(lambda: None)  # Commits under way are confirmed in the old marker.
            await self._run(partial(self._data_dir.start_afresh, reason))
        self.pending = None
        return Stored({}, founder=False)

    async def close(self) -> None:
        """Release the directory, after any call under way. Cancelling this does not prevent it."""
        if self._data_dir and self._thread:
            if self._closing is None:
                self._closing = self._run(self._data_dir.close)
                self._thread.stop()
            await asyncio.shield(self._closing)
            self._thread.join()
        elif self._data_dir:
            self._data_dir.close()

    def _run(self, call: Callable[[], _T]) -> asyncio.Future[_T]:
        future: asyncio.Future[_T] = asyncio.get_running_loop().create_future()

        def done(result: object, error: Exception | None) -> None:
            if error and not future.done():
                future.set_exception(error)
            elif not future.done():
                future.set_result(cast(_T, result))

        self._submit(call, done)
        return future

    def _submit(self, call: Callable[[], object], done: Done) -> None:
        if self._thread:
            self._thread.submit(call, done)
        else:
            done(call(), None)
