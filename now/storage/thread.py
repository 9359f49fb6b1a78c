"""The thread in which a store blocks.

It runs as little Python as it can, since the loop stands still whenever this thread has the GIL.
An executor takes several locks for each call, and a sync is needed for most packets.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from queue import SimpleQueue

Done = Callable[[object, Exception | None], None]
"""Told the result of a call, or else what it raised."""


class StoreThread:
    """Runs calls in their order, from the first one until `stop`."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], object], Done] | None] = SimpleQueue()
        self._thread: threading.Thread | None = None

    def submit(self, call: Callable[[], object], done: Done) -> None:
        """`done` is called on the loop."""
        if self._thread is None:
            # A program that ends without stopping its node is a crash, which the store survives.
            loop = asyncio.get_running_loop()
            self._thread = threading.Thread(None, self._work, "now-store", [loop], daemon=True)
            self._thread.start()
        self._calls.put((call, done))

    def stop(self) -> None:
        """Have the thread end after the calls so far."""
        self._calls.put(None)

    def join(self) -> None:
        if self._thread:
            self._thread.join()

    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        while job := self._calls.get():
            call, done = job
            try:
                outcome: tuple[object, Exception | None] = call(), None
            except Exception as error:  # noqa: BLE001 - the loop raises it
                outcome = None, error
            with contextlib.suppress(RuntimeError):  # The loop has been closed.
                loop.call_soon_threadsafe(done, *outcome)
            del job, call, done, outcome  # They may hold megabytes until the next call.
