"""Starts worker processes and calls them, so that a launcher can spread nodes over cores."""

import asyncio
import contextlib
import itertools
import os
import pickle
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from now.errors import Error
from now.testnet.pipe import LENGTH, Reply, Request, frame


class Worker:
    """The parent's handle on one worker process, whose end of the pipe is `child.serve`."""

    def __init__(self, process: asyncio.subprocess.Process, name: str) -> None:
        assert process.stdin and process.stdout
        self._process = process
        self._requests = process.stdin
        self._replies = process.stdout
        self._name = name
        self._numbers = itertools.count()
        self._pending: dict[int, asyncio.Future[Reply | None]] = {}
        self._reader = asyncio.create_task(self._read())

    @property
    def alive(self) -> bool:
        return not self._reader.done()

    async def call(self, method: str, *arguments: object) -> Any:
        """Run a method of the worker's `Host`. Calls start there in the order they were made."""
        reply = None
        if not self._reader.done() and not self._requests.is_closing():
            number = next(self._numbers)
            answer = self._pending[number] = asyncio.get_running_loop().create_future()
            self._requests.write(frame(Request(number, method, arguments)))
            reply = await answer
        if reply is None:
            raise Error(f"{self._name} exited with status {await self._process.wait()}")
        if reply.error is not None:
            raise Error(f"{method} in {self._name}: {reply.error}")
        return reply.result

    async def kill(self) -> None:
        """Send SIGKILL. A node's state survives that, and the log is flushed line by line."""
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()
        self._requests.close()
        await self._reader
        await self._process.wait()

    async def _read(self) -> None:
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (size,) = LENGTH.unpack(await self._replies.readexactly(LENGTH.size))
                reply: Reply = pickle.loads(await self._replies.readexactly(size))
                if not (answer := self._pending.pop(reply.number)).done():
                    answer.set_result(reply)
        for answer in self._pending.values():
            if not answer.done():
                answer.set_result(None)


@contextlib.asynccontextmanager
async def spawn(module: str, log: Path) -> AsyncIterator[Worker]:
    """Start a worker, and kill it when the block ends."""
    worker = await start(module, log)
    try:
        yield worker
    finally:
        await worker.kill()


async def start(module: str, log: Path) -> Worker:
    """Run `module` in a fresh interpreter, which exits when this process does."""
    with log.open("ab") as stderr:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", module),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=stderr,
            env=environment(),
            # Ctrl-C is for the parent alone, which then ends its workers.
            start_new_session=True,
        )
    return Worker(process, log.stem)


def environment() -> dict[str, str]:
    """The environment in which a child imports the same code as this process, wherever it is."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
