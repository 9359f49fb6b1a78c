"""`node.kv`: the calls of the store, and its watches."""

import asyncio
import builtins
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Protocol, Self
from weakref import finalize

from now.apps.store.app import StoreApp
from now.apps.store.reader import Entries
from now.apps.store.records import MAX_KEY, MAX_VALUE, Entry, Mode, Operation
from now.errors import Error, Gap, LimitError, Stopped
from now.node.deadline import within
from now.node.send_queue import check_integer, check_text
from now.node.subscription import Feed, Selector, Subscription

MAX_WAITS = 128
"""A node's watches and locks together."""
_MAX_REVISION = 2**62 - 1
_AHEAD_BYTES = 4 * 2**20
_AHEAD_ENTRIES = 4096


class CallStore(Protocol):
    def __call__(
        self,
        begin: Callable[[StoreApp], int],
        timeout: float | None,
        failure: str,
        awaited: str = ...,
    ) -> Awaitable[Any]: ...


class Waits:
    """Counts the watches and locks. The arbiter's members hold a question for each."""

    def __init__(self) -> None:
        self._count = 0

    @contextlib.contextmanager
    def one_more(self) -> Iterator[None]:
        if self._count >= MAX_WAITS:
            raise LimitError(f"a node has at most {MAX_WAITS} watches and locks; close some")
        self._count += 1
        try:
            yield
        finally:
            self._count -= 1


class KeyValueStore:
    """Keys are text, and values bytes. Every call is linearizable, and may be cancelled.

    After a time-out or a cancellation a change may yet be made, but never twice.
    """

    def __init__(self, call: CallStore, check_not_ended: Callable[[], None]) -> None:
        self._call = call
        self._check_not_ended = check_not_ended
        self._waits = Waits()

    async def get(self, key: str, *, timeout: float | None = None) -> Entry | None:
        check_key(key)
        entry: Entry | None = await self._call(
            lambda store: store.reader.get(key), timeout, f"{key!r} is not read"
        )
        return entry

    async def put(
        self,
        key: str,
        value: bytes,
        if_revision: int | None = None,
        owned: bool = False,
        ephemeral: bool = False,
        *,
        timeout: float | None = None,
    ) -> int:
        """Returns the new revision. If the key lacks `if_revision` (0: absent), raises `Conflict`.

        Only this node may change an `owned` key. An `ephemeral` one is owned, and goes when this
        node leaves or is evicted. A key stays so until it is deleted.
        """
        if not isinstance(value, bytes):
            raise TypeError(f"a value is bytes, not {type(value).__name__}")
        if len(value) > MAX_VALUE:
            raise LimitError(f"a value is at most {MAX_VALUE} bytes, not {len(value)}; split it")
        mode = Mode.EPHEMERAL if ephemeral else Mode.OWNED if owned else Mode.SHARED
        revision: int = await self._write(Operation(key, value, if_revision, mode), timeout)
        return revision

    async def delete(
        self, key: str, if_revision: int | None = None, *, timeout: float | None = None
    ) -> bool:
        """Returns whether the key was there."""
        return bool(await self._write(Operation(key, None, if_revision), timeout))

    async def list(self, prefix: str = "", *, timeout: float | None = None) -> list[Entry]:
        """The entries whose keys start with `prefix`, by key, as of one revision."""
        return (await self._list(prefix, timeout)).entries or []

    def watch(
        self, prefix: str = "", after: int | None = None, *, timeout: float | None = None
    ) -> Subscription[Entry]:
        """The present entries, then every change, in the order of revisions.

        A deletion has the value None. With `after`, it gives only the changes after that revision.
        If those are no longer kept it raises `Gap`, and reading on gives the present entries anew.
        `async with` waits until it has begun, for `timeout` at most.
        """
        check_key(prefix, "prefix", empty=True)
        if after is not None:
            check_integer("after", after, 0, _MAX_REVISION)
        self._check_not_ended()
        return Watch(self, prefix, after, timeout)

    async def _list(self, prefix: str, timeout: float | None) -> Entries:
        check_key(prefix, "prefix", empty=True)
        listed: Entries = await self._call(
            lambda store: store.reader.list(prefix), timeout, "the keys are not listed"
        )
        return listed

    async def _changes(self, prefix: str, after: int, *, wait: bool) -> Entries:
        changes: Entries = await self._call(
            lambda store: store.reader.changes(prefix, after, wait=wait), None, ""
        )
        return changes

    async def _write(self, operation: Operation, timeout: float | None) -> Any:
        check_key(operation.key)
        if operation.if_revision is not None:
            check_integer("if_revision", operation.if_revision, 0, _MAX_REVISION)
        failure = f"{operation.key!r} is not changed, though it may yet be"
        return await self._call(lambda store: store.write(operation), timeout, failure)


class _Follower:
    """Fetches a watch's changes ahead of its reader, and pauses while that has much to read."""

    def __init__(self, kv: KeyValueStore, prefix: str, after: int | None) -> None:
        self.fetched: asyncio.Queue[tuple[Entries | Error, bool]] = asyncio.Queue()
        """Each with whether it holds the present entries, and not changes."""
        self.begun = asyncio.Event()
        self.error: Error | None = None
        self._kv = kv
        self._prefix = prefix
        self._ahead = self._ahead_bytes = 0
        self._room = asyncio.Event()
        self.task = asyncio.get_running_loop().create_task(self._run(after))

    def taken(self, entry: Entry) -> None:
        self._ahead, self._ahead_bytes = (
            self._ahead - 1,
            self._ahead_bytes - len(entry.value or b""),
        )
        self._room.set()

    async def _run(self, after: int | None) -> None:
        try:
            with self._kv._waits.one_more():
                while True:
                    after = await self._fetch(after)
                    self.begun.set()
                    while self._ahead > _AHEAD_ENTRIES or self._ahead_bytes > _AHEAD_BYTES:
                        self._room.clear()
                        await self._room.wait()
        except Error as error:
            self.error = None if self.begun.is_set() else error
            self.fetched.put_nowait((error, False))
        finally:
            self.begun.set()

    async def _fetch(self, after: int | None) -> int | None:
        if after is None:
            found = await self._kv._list(self._prefix, None)
            (found.entries or []).sort(key=lambda entry: entry.revision)
        else:
            found = await self._kv._changes(self._prefix, after, wait=self.begun.is_set())
        if found.entries is None and after is not None:
            if found.revision < after:
                raise LimitError(f"after is {after}, but the store is at revision {found.revision}")
            self.fetched.put_nowait((Gap(0), False))
            return None
        self._ahead += len(found.entries or ())
        self._ahead_bytes += sum(len(entry.value or b"") for entry in found.entries or ())
        self.fetched.put_nowait((found, after is None))
        return found.revision


class Watch(Subscription[Entry]):
    """It loses nothing to a slow reader, as long as the store's history holds what that lacks."""

    def __init__(
        self, kv: KeyValueStore, prefix: str, after: int | None, timeout: float | None
    ) -> None:
        super().__init__(Feed(0, 0), Selector(), 0, 0)
        self._revision = after
        self._timeout = timeout
        self._follower = _Follower(kv, prefix, after)
        self._entries: builtins.list[Entry] = []  # The next is last.
        self._through = after
        self._are_present = False
        finalize(self, _cancel, self._follower.task)

    @property
    def cursor(self) -> str | None:
        """A revision, in digits. There is none amid the present entries."""
        return None if self._revision is None else str(self._revision)

    async def __aenter__(self) -> Self:
        try:
            async with within(self._timeout, lambda: "the watch waits for the arbiter cluster"):
                await self._follower.begun.wait()
            if self._follower.error:
                raise self._follower.error
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closed, self._entries = True, []
        self._follower.task.cancel()
        self._follower.fetched.put_nowait((Stopped(), False))
        await asyncio.wait([self._follower.task])

    async def __anext__(self) -> Entry:
        while not self._entries:
            if self._closed:
                raise StopAsyncIteration
            self._take(*await self._follower.fetched.get())
        self._follower.taken(entry := self._entries.pop())
        if not self._entries:
            self._revision = self._through
        elif not self._are_present:
            self._revision = entry.revision
        return entry

    def _take(self, fetched: Entries | Error, are_present: bool) -> None:
        if isinstance(fetched, Entries):
            self._entries, self._through = (fetched.entries or [])[::-1], fetched.revision
            self._are_present = are_present
            if not self._entries or are_present:
                self._revision = None if self._entries else fetched.revision
            return
        self._closed |= not isinstance(fetched, Gap)
        if not isinstance(fetched, Stopped) or fetched.__cause__:
            raise fetched


def _cancel(task: asyncio.Task[None]) -> None:
    """For a watch that is dropped without being closed."""
    with contextlib.suppress(RuntimeError):  # The loop has been closed.
        task.get_loop().call_soon_threadsafe(task.cancel)


def check_key(key: str, what: str = "key", *, empty: bool = False) -> None:
    check_text(what, key, MAX_KEY)
    if "\0" in key:
        raise LimitError(f"a {what} cannot hold the character NUL")
    if not (key or empty):
        raise LimitError(f"a {what} cannot be empty")
