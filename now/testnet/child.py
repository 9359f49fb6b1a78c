"""The request loop of a worker process. Requests come on stdin, and replies go to stdout."""

import asyncio
import contextlib
import gc
import os
import pickle
import threading
from collections.abc import Callable, Coroutine
from queue import SimpleQueue

import uvloop

from now.errors import Error
from now.node.log import log
from now.testnet.pipe import LENGTH, Reply, Request, frame

_STDIN, _STDOUT, _STDERR = 0, 1, 2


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
    replies, pipe = SimpleQueue[bytes](), os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)  # So that a stray `print` is not taken for a reply.
    threading.Thread(target=_reply, args=(replies, pipe), daemon=True).start()
    log.info("worker started", pid=os.getpid(), loop=type(loop).__module__)
    async with asyncio.TaskGroup() as tasks:
        while True:
            tasks.create_task(_answer(host, await requests.get(), replies))


async def _answer(host: object, request: Request, replies: SimpleQueue[bytes]) -> None:
    try:
        reply = Reply(request.number, await getattr(host, request.method)(*request.arguments), None)
    except Error as error:
        reply = Reply(request.number, None, str(error))
    replies.put(frame(reply))


def _reply(replies: SimpleQueue[bytes], descriptor: int) -> None:
    """Write replies in a thread, so that the nodes go on while the parent does not read.

    The queue holds at most one for each request. If the parent is gone, `_listen` ends the process.
    """
    with contextlib.suppress(BrokenPipeError), open(descriptor, "wb") as pipe:
        while True:
            pipe.write(replies.get())
            pipe.flush()


def _listen(deliver: Callable[[Request], object]) -> None:
    """Read requests in a thread, and exit the process when stdin ends.

    Stdin ends however the parent dies, and a thread sees that even if the event loop is stuck.
    """
    try:
        # Not `sys.stdin`, whose lock this thread would hold while the interpreter shuts down.
        with open(_STDIN, "rb", closefd=False) as pipe:
            while len(header := pipe.read(LENGTH.size)) == LENGTH.size:
                deliver(pickle.loads(pipe.read(*LENGTH.unpack(header))))
    finally:
        os._exit(0)
