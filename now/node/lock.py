"""`node.lock`."""

import contextlib
from collections.abc import Callable
from typing import Self

from now.apps.registry import Apps
from now.apps.store import locks
from now.apps.store.app import StoreApp
from now.errors import Error, Stopped, Timeout
from now.node.kv import CallStore, Waits


class Lock:
    """One turn at a lock. `async with` waits for it, and releases it at the end of the block.

    The lock passes on if this node leaves, is evicted or restarts. The block is not interrupted
    then, so have it await `lost` too, and give `token` to whatever the lock guards.
    """

    def __init__(
        self,
        apps: Callable[[], Apps],
        call: CallStore,
        waits: Waits,
        name: str,
        timeout: float | None,
    ) -> None:
        self.name = name
        self.token = 0
        """Greater than that of every earlier holder. It is 0 until the lock is held."""
        self._apps = apps
        self._call = call
        self._waits = waits
        self._timeout = timeout
        self._lock: locks.Lock | None = None
        self._held = contextlib.ExitStack()

    async def __aenter__(self) -> Self:
        if self._lock:
            raise Error("a Lock is used once; call `node.lock` again")
        self._held.enter_context(self._waits.one_more())
        try:
            lock = self._lock = self._apps()[StoreApp].lock(self.name)
            failure = f"the lock {self.name!r} is not held"
            awaited = "those before it in the queue, or for the arbiter cluster"
            self.token = await self._call(lambda _: lock.acquire(), self._timeout, failure, awaited)
        except BaseException:
            await self._release(wait=False)
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._release(wait=True)

    async def lost(self) -> None:
        """Return once this node can no longer be sure that it holds the lock, or has stopped."""
        if (lock := self._lock) is None or not self.token:
            raise Error("the lock has not been taken; use it within `async with`")
        with contextlib.suppress(Stopped):
            await self._call(lambda _: lock.lost(), None, "")

    async def _release(self, *, wait: bool) -> None:
        """The node goes on releasing it, however long the arbiter takes."""
        with self._held, contextlib.suppress(Stopped, Timeout):
            if lock := self._lock:
                context = self._apps().context
                if wait and not lock.is_lost:
                    await self._call(
                        lambda _: lock.release(), context.ctx.timing.suspect / 1000, ""
                    )
                else:
                    context.open.discard(lock.release())
