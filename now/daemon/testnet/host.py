"""A worker process of `now testnet`. It runs some nodes, each with its directory and its API."""

import asyncio
import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from now.config.config import Config
from now.daemon import agent, logs, signals
from now.errors import Error, Stopped
from now.testnet import child, descriptors
from now.testnet.hosted import CoreFactory, HostedNode
from now.testnet.pipe import Ending

_OPEN_FILES = 1 << 20  # As many as are allowed: nodes may be added at any time.


class _Running(NamedTuple):
    node: HostedNode
    ending: asyncio.Task[Ending]


class Host:
    """The nodes of one worker. Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._nodes: dict[Path, _Running] = {}
        self._cores = CoreFactory()

    async def prepare(self, behaviours: list[str | None]) -> None:
        """Load all that is slow to load, so that founders can start together."""
        for behaviour in behaviours:
            self._cores.core(behaviour)

    async def launch(self, data_dir: Path, behaviour: str | None, seeds: list[str]) -> str:
        """Start a node, and return its address. Any `seeds` replace those in its settings."""
        config = Config.load(data_dir)
        config = replace(config, seeds=seeds or config.seeds)
        # Killing a node spares the machine, so there is no need to wait for the disk.
        node = HostedNode(config, self._cores.core(behaviour), sync=False)
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(agent.serving(node, config))
            address = await node.launch()
            ending = asyncio.create_task(_run_to_end(node, stack.pop_all()))
            self._nodes[data_dir] = _Running(node, ending)
        return address

    async def wait(self, data_dir: Path) -> Ending:
        """Return once the node has ended."""
        return await self._nodes[data_dir].ending

    async def crash(self, data_dir: Path) -> None:
        await self._nodes[data_dir].node.crash()


async def _run_to_end(node: HostedNode, serving: contextlib.AsyncExitStack) -> Ending:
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
        return Ending(reason, left=node.status().state == "left")
    except Error as failure:
        return Ending(str(failure), left=False)


if __name__ == "__main__":
    logs.to_stderr()
    descriptors.allow(_OPEN_FILES)
    with signals.handled():
        child.serve(Host())
