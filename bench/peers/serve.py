"""The request loop of a worker that runs on asyncio."""

import asyncio
import json
import os
import signal
import sys

from bench.peers.report import say


async def serve(host: object) -> None:
    """Run a method of `host` for each request, until stdin ends."""
    reader = asyncio.StreamReader(limit=2**24)
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)

    async def answer(request: int | None, method: str, *arguments: object) -> None:
        result = await getattr(host, method)(*arguments)
        if request is not None:
            say(request, result)

    async with asyncio.TaskGroup() as tasks:
        async for line in reader:
            tasks.create_task(answer(*json.loads(line)))
        os.killpg(os.getpid(), signal.SIGKILL)  # The benchmark is gone. Take any children along.
