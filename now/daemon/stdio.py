"""Standard streams that cannot block or break a process that runs nodes.

A write to a full pipe or a paused terminal blocks, and with it the event loop. So stderr goes
through a bounded queue to a thread, which alone waits for the reader.
"""

import atexit
import io
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_STDERR = 2
_MAX_QUEUED_BYTES = 1 << 20
_EXIT_SECONDS = 2


def protect(describe_loss: Callable[[int], str]) -> None:
    """Put a `QueuedWriter` behind `sys.stderr`. These processes print nothing to stdout."""
    # Or a database or a socket would get the number of a closed stream, and then our output.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if sys.stderr is not sys.__stderr__:  # Whoever has replaced it wants the output.
        return
    writer = QueuedWriter(_STDERR, describe_loss)
    encoding = sys.stderr.encoding if sys.stderr else "utf-8"
    stream = io.TextIOWrapper(writer, encoding, "backslashreplace", line_buffering=True)
    sys.stderr = stream
    # These run in reverse, and after Python has printed the error or traceback that ends it.
    atexit.register(writer.drain, _EXIT_SECONDS)
    atexit.register(stream.flush)


class QueuedWriter(io.RawIOBase):
    """Never blocks or fails. It drops the oldest lines first, since the last say why we ended.

    In place of the lines that it drops or cannot write, it writes `describe_loss(count)`.
    """

    def __init__(
        self, descriptor: int, describe_loss: Callable[[int], str], limit: int = _MAX_QUEUED_BYTES
    ) -> None:
        self._descriptor = descriptor
        self._describe_loss = describe_loss
        self._limit = limit
        self._changed = threading.Condition()  # It is reentrant, so a signal handler may log.
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._dropped_lines = 0
        self._writing = False
        threading.Thread(target=self._work, name="now-stderr", daemon=True).start()

    @property
    def name(self) -> int:
        return self._descriptor

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer", /) -> int:
        chunk = bytes(data)
        with self._changed:
            self._queue.append(chunk)
            self._queued_bytes += len(chunk)
            while self._queued_bytes > self._limit and len(self._queue) > 1:
                self._dropped_lines += self._take().count(b"\n")
            self._changed.notify_all()
        return len(chunk)

    def drain(self, timeout: float) -> bool:
        """Wait until nothing is left to write, and return whether that came about in time."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._queue or self._writing), timeout)

    def _take(self) -> bytes:
        chunk = self._queue.popleft()
        self._queued_bytes -= len(chunk)
        return chunk

    def _work(self) -> None:
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue)
                self._writing = True
                chunk, dropped, self._dropped_lines = self._take(), self._dropped_lines, 0
            try:
                if dropped:
                    self._write_all(self._describe_loss(dropped).encode())
                    dropped = 0
                self._write_all(chunk)
            except OSError:  # The reader is gone or the disk is full, perhaps only for now.
                with self._changed:
                    self._dropped_lines += dropped + chunk.count(b"\n")

    def _write_all(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:  # Any process that shares the stream can make it so.
                select.select([], [self._descriptor], [])
