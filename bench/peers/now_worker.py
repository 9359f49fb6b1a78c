"""A worker that hosts NOW nodes as users get them: TCP, synced directories, default timing."""

import asyncio
import dataclasses
from pathlib import Path

import now
from bench.peers.report import Audience, payload
from bench.peers.serve import serve
from now.core import Core
from now.machine.state import State
from now.node.driver import clock
from now.storage.store import Stored
from now.testnet import child
from now.testnet.hosted import CoreFactory, HostedNode


class Placed(HostedNode):
    """A node that listens, and is then given its first cluster instead of founding or joining."""

    def __init__(self, config: now.Config) -> None:
        super().__init__(config)
        self.first: asyncio.Future[State] = asyncio.get_running_loop().create_future()

    @property
    def nonce(self) -> bytes:
        assert self._core
        return self._core.lifecycle.nonce

    async def _run(self, core: Core, recovered: Stored) -> None:
        await self.first
        await super()._run(core, recovered)

    def _begin(self, core: Core, recovered: Stored) -> None:
        core.start_founded(clock(), self.first.result())


class Host:
    """The nodes of one worker. Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._nodes: dict[int, HostedNode] = {}
        self._audience = Audience()
        self._cores = CoreFactory()
        self._readers: list[asyncio.Task[None]] = []

    async def launch(self, index: int, directory: str, behaviour: str | None, stores: bool) -> str:
        config = now.Config.load(Path(directory))
        config = config if stores else dataclasses.replace(config, directory=None)
        return await self._host(index, HostedNode(config, self._cores.core(behaviour)))

    async def prepare(self, index: int, directory: str) -> tuple[str, str]:
        node = Placed(now.Config.load(Path(directory)))
        return await self._host(index, node), node.nonce.hex()

    async def place(self, index: int, snapshot: str) -> None:
        node = self._nodes[index]
        assert isinstance(node, Placed)
        node.first.set_result(State.restore(bytes.fromhex(snapshot)))

    async def become_member(self, index: int) -> None:
        await self._nodes[index].become_member()

    async def listen(self, index: int, since: int) -> None:
        self._audience.add(index, since)

    async def publish(self, size: int, broadcasts: list[tuple[int, int]]) -> None:
        calls = (self._nodes[index].broadcast(payload(n, size)) for index, n in broadcasts)
        await asyncio.gather(*calls)

    async def leave(self, index: int) -> None:
        await asyncio.sleep(0)  # For the calls of a `publish` that came just before.
        self._audience.remove(index)
        self._audience.flush()
        await self._nodes[index].leave(timeout=None)
        del self._nodes[index]

    async def views(self) -> list[tuple[bool, tuple[str, ...]]]:
        statuses = (node.status() for node in self._nodes.values() if node.honest)
        return [(status.busy, status.members) for status in statuses]

    async def _host(self, index: int, node: HostedNode) -> str:
        self._nodes[index] = node
        self._readers.append(asyncio.create_task(self._read(index, node.subscribe())))
        return await node.launch()

    async def _read(self, index: int, inbox: now.Subscription[now.Message]) -> None:
        audience = self._audience
        async for message in inbox:
            if audience.hear(index, message.payload):
                asyncio.get_running_loop().call_soon(audience.flush)


if __name__ == "__main__":
    child.run(serve(Host()))
