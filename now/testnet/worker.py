"""A process that hosts nodes for the demo. Requests come on stdin, and its log goes to stderr."""

import asyncio
import contextlib
import inspect
import logging
import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import uvloop

from now.apps.notes import Message
from now.config import Config
from now.errors import Error, Gap, Stopped
from now.log import log
from now.subscription import Subscription
from now.testnet.hosted import Cast, HostedNode
from now.testnet.pipe import LENGTH, LETTERS, Reply, Report, Request, frame

_T = TypeVar("_T")


class _Reader(Generic[_T]):
    """Reads a subscription as an application would, and keeps the items for the next report."""

    def __init__(self, subscription: Subscription[_T]) -> None:
        self.gaps = 0
        self._items: list[_T] = []
        self._task = asyncio.create_task(self._read(subscription))

    def take(self) -> list[_T]:
        items, self._items = self._items, []
        return items

    async def _read(self, subscription: Subscription[_T]) -> None:
        while True:
            try:
                async for item in subscription:
                    self._items.append(item)
                return
            except Gap:
                self.gaps += 1
            except Stopped:  # It is barred, or has failed, which the next report raises.
                return


class _Guest:
    def __init__(self, node: HostedNode) -> None:
        self.node = node
        self.letters = node.subscribe(LETTERS)
        self._messages = _Reader(node.subscribe())
        self._events = _Reader(node.events())

    def unless_expelled(self) -> contextlib.AbstractContextManager[None]:
        """A liar's calls may fail. If that is for a bug, the next report raises it."""
        return contextlib.nullcontext() if self.node.honest else contextlib.suppress(Error)

    def report(self) -> Report:
        node, messages = self.node, self._messages
        node.check()
        status = node.status() if node.running else None
        return Report(
            node.id, status, messages.take(), self._events.take(), messages.gaps, node.lies
        )


class Host:
    """Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._guests: dict[str, _Guest] = {}
        self._cast = Cast()

    async def launch(self, config: Config, behaviour: str | None) -> str:
        node = HostedNode(config, self._cast.core(behaviour))
        self._guests[node.id] = _Guest(node)
        return await node.launch()

    async def become_member(self, node: str) -> None:
        with self._guests[node].unless_expelled():
            await self._guests[node].node.become_member()

    async def broadcast(self, node: str, payload: bytes) -> bool:
        """Whether it is known to be committed. For an honest node, it is or this raises."""
        with self._guests[node].unless_expelled():
            await self._guests[node].node.broadcast(payload)
            return True
        return False

    async def ask(
        self, node: str, call: str, arguments: tuple[object, ...], options: dict[str, object]
    ) -> object:
        answer = getattr(self._guests[node].node, call)(*arguments, **options)
        return await answer if inspect.isawaitable(answer) else answer

    async def letter(self, node: str) -> Message:
        return await anext(self._guests[node].letters)

    async def leave(self, node: str) -> None:
        await self._guests[node].node.leave(timeout=None)

    async def crash(self, node: str) -> None:
        await self._guests[node].node.crash()

    async def report(self) -> list[Report]:
        return [guest.report() for guest in self._guests.values()]


async def _answer(host: Host, request: Request) -> None:
    try:
        reply = Reply(request.number, await getattr(host, request.method)(*request.arguments), None)
    except Error as error:
        reply = Reply(request.number, None, str(error))
    sys.stdout.buffer.write(frame(reply))
    sys.stdout.buffer.flush()


def _listen(deliver: Callable[[Request], object]) -> None:
    """Stdin ends however the parent dies, and a thread sees that even if the loop is stuck."""
    try:
        # Not `sys.stdin`, whose lock this thread would hold while the interpreter shuts down.
        with open(sys.stdin.fileno(), "rb", closefd=False) as pipe:
            while len(header := pipe.read(LENGTH.size)) == LENGTH.size:
                deliver(pickle.loads(pipe.read(*LENGTH.unpack(header))))
    finally:
        os._exit(0)


async def _serve() -> None:
    loop, host = asyncio.get_running_loop(), Host()
    requests = asyncio.Queue[Request]()

    def deliver(request: Request) -> None:
        loop.call_soon_threadsafe(requests.put_nowait, request)

    threading.Thread(target=_listen, args=(deliver,), daemon=True).start()
    log.info("worker started", pid=os.getpid(), loop=type(loop).__module__)
    async with asyncio.TaskGroup() as tasks:
        while True:
            tasks.create_task(_answer(host, await requests.get()))


if __name__ == "__main__":
    logging.basicConfig(
        level=logging.INFO,
        format="time=%(asctime)s.%(msecs)03d level=%(levelname)s logger=%(name)s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S",
    )
    uvloop.run(_serve())
