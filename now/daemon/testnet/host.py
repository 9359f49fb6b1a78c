"""A process that holds some of a testnet's nodes, each with its directory and its API."""

import asyncio
import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from now.config.config import Config
from now.daemon import agent, logs
from now.errors import Error, Stopped
from now.testnet import child, descriptors
from now.testnet.hosted import CoreFactory, HostedNode

_OPEN_FILES = 1 << 20  # As many as are allowed: nodes may be added at any time.


class _Guest(NamedTuple):
    node: HostedNode
    life: asyncio.Task[tuple[str, bool]]


class Host:
    """Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._guests: dict[Path, _Guest] = {}
        self._cores = CoreFactory()

    async def prepare(self, behaviours: list[str | None]) -> None:
        """Load all that is slow to load, so that founders can start together."""
        for behaviour in behaviours:
            self._cores.core(behaviour)

    async def launch(self, home: Path, behaviour: str | None, seeds: list[str]) -> str:
        """Returns the node's address. Any `seeds` take the place of those in its settings."""
        config = Config.load(home)
        config = replace(config, seeds=seeds or config.seeds)
        # Killing a node spares the machine, so there is no need to wait for the disk.
        node = HostedNode(config, self._cores.core(behaviour), sync=False)
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(agent.serving(node, config))
            address = await node.launch()
            self._guests[home] = _Guest(node, asyncio.create_task(_live(node, stack.pop_all())))
        return address

    async def wait(self, home: Path) -> tuple[str, bool]:
        """Once the node has ended: why, and whether it is out of the network."""
        return await self._guests[home].life

    async def crash(self, home: Path) -> None:
        await self._guests[home].node.crash()


async def _live(node: HostedNode, serving: contextlib.AsyncExitStack) -> tuple[str, bool]:
    reason = "the node has left the network"
    async with serving:
        try:
            events = node.events()
            await node.become_member()
            async for _ in agent.follow(events):
                pass
        except Stopped as stopped:
            reason = str(stopped)
    try:
        return reason, node.status().state == "left"
    except Error as failure:
        return str(failure), False


if __name__ == "__main__":
    logs.to_stderr()
    descriptors.allow(_OPEN_FILES)
    child.serve(Host())
