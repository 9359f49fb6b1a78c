"""The request loop of a worker process. Requests come on stdin, and replies go to stdout."""

import asyncio
import gc
import os
import pickle
import sys
import threading
from collections.abc import Callable, Coroutine

import uvloop

from now.errors import Error
from now.node.log import log
from now.testnet.pipe import LENGTH, Reply, Request, frame


def serve(host: object) -> None:
    """Answer each request with the host's coroutine of that name, until the parent is gone."""
    run(_serve(host))


def run(main: Coroutine[object, object, None]) -> None:
    """The loop of a process that hosts many nodes."""
    # The modules last as long as the process, and nodes make many objects but few cycles.
    gc.freeze()
    gc.set_threshold(20_000)
    uvloop.run(main)


async def _serve(host: object) -> None:
    loop, requests = asyncio.get_running_loop(), asyncio.Queue[Request]()

    def deliver(request: Request) -> None:
        loop.call_soon_threadsafe(requests.put_nowait, request)

    threading.Thread(target=_listen, args=(deliver,), daemon=True).start()
    log.info("worker started", pid=os.getpid(), loop=type(loop).__module__)
    async with asyncio.TaskGroup() as tasks:
        while True:
            tasks.create_task(_answer(host, await requests.get()))


async def _answer(host: object, request: Request) -> None:
    try:
        reply = Reply(request.number, await getattr(host, request.method)(*request.arguments), None)
    except Error as error:
        reply = Reply(request.number, None, str(error))
    sys.stdout.buffer.write(frame(reply))
    sys.stdout.buffer.flush()


def _listen(deliver: Callable[[Request], object]) -> None:
    """Read requests in a thread, and exit the process when stdin ends.

    Stdin ends however the parent dies, and a thread sees that even if the event loop is stuck.
    """
    try:
        # Not `sys.stdin`, whose lock this thread would hold while the interpreter shuts down.
        with open(sys.stdin.fileno(), "rb", closefd=False) as pipe:
            while len(header := pipe.read(LENGTH.size)) == LENGTH.size:
                deliver(pickle.loads(pipe.read(*LENGTH.unpack(header))))
    finally:
        os._exit(0)
