"""A process that hosts nodes for the demo. Requests come on stdin, and its log goes to stderr."""

import asyncio
import contextlib
import inspect
import logging
from typing import Generic, TypeVar

from now.config.config import Config
from now.errors import Error, Gap, Stopped
from now.node.subscription import Subscription
from now.runtime.notes import Message
from now.testnet import child
from now.testnet.hosted import CoreFactory, HostedNode
from now.testnet.pipe import DIRECT_TOPIC, Report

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
            except Stopped:  # The node is banned, or has failed and the next report raises that.
                return


class _ObservedNode:
    """A node, with readers for all that it delivers."""

    def __init__(self, node: HostedNode) -> None:
        self.node = node
        self.direct = node.subscribe(DIRECT_TOPIC)
        self._messages = _Reader(node.subscribe())
        self._events = _Reader(node.events())

    def unless_expelled(self) -> contextlib.AbstractContextManager[None]:
        """Suppress the errors of a faulty node's calls. The next report still raises a bug."""
        return contextlib.nullcontext() if self.node.honest else contextlib.suppress(Error)

    def report(self) -> Report:
        node, messages = self.node, self._messages
        node.check()
        status = node.status() if node.running else None
        return Report(
            node.id, status, messages.take(), self._events.take(), messages.gaps, node.lies
        )


class Host:
    """The nodes of one worker. Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._nodes: dict[str, _ObservedNode] = {}
        self._cores = CoreFactory()

    async def launch(self, config: Config, behaviour: str | None) -> str:
        node = HostedNode(config, self._cores.core(behaviour))
        self._nodes[node.id] = _ObservedNode(node)
        return await node.launch()

    async def become_member(self, node: str) -> None:
        with self._nodes[node].unless_expelled():
            await self._nodes[node].node.become_member()

    async def broadcast(self, node: str, payload: bytes) -> bool:
        """Return whether it is known to be committed. An honest node's failure raises."""
        with self._nodes[node].unless_expelled():
            await self._nodes[node].node.broadcast(payload)
            return True
        return False

    async def ask(
        self, node: str, call: str, arguments: tuple[object, ...], options: dict[str, object]
    ) -> object:
        answer = getattr(self._nodes[node].node, call)(*arguments, **options)
        return await answer if inspect.isawaitable(answer) else answer

    async def next_direct(self, node: str) -> Message:
        return await anext(self._nodes[node].direct)

    async def leave(self, node: str) -> None:
        await self._nodes[node].node.leave(timeout=None)

    async def crash(self, node: str) -> None:
        await self._nodes[node].node.crash()

    async def report(self) -> list[Report]:
        return [observed.report() for observed in self._nodes.values()]


if __name__ == "__main__":
    logging.basicConfig(
        level=logging.INFO,
        format="time=%(asctime)s.%(msecs)03d level=%(levelname)s logger=%(name)s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S",
    )
    child.serve(Host())
