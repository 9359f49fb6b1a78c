"""A whole network in one process, for tests."""

import asyncio
from collections.abc import Mapping
from typing import Literal, Self

from now.cluster.settings import Params, Timing
from now.config import Config
from now.deadline import within
from now.errors import ConfigError, Error
from now.membership.founding import MAX_FOUNDERS
from now.node import Node
from now.testnet import descriptors
from now.testnet.hosted import HostedNode, core_type
from now.testnet.registrar import Registrar
from now.testnet.settled import summary, unsettled
from transport import MemoryNetwork

_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.05


class Testnet:
    """Real nodes that found a network among themselves. The block starts once it is settled.

    `nodes` counts the founders, among them the `faulty`, which maps a behaviour to how many have
    it. The harness hands out certificates and seeds, and decides nothing else for the nodes.
    """

    __test__ = False  # pytest would collect the class for its name.

    def __init__(
        self,
        nodes: int = 8,
        *,
        cluster_size: int = 8,
        transport: Literal["memory", "tcp"] = "memory",
        faulty: Mapping[str, int] | None = None,
        cascade: bool = False,
        timing: Timing | None = None,
    ) -> None:
        if transport not in ("memory", "tcp"):
            raise ConfigError(f'transport must be "memory" or "tcp", not {transport!r}')
        self._behaviours = _behaviours(nodes, faulty or {})
        self._params = Params(cluster_size, cascade)
        self._registrar = Registrar(self._params, timing or Timing())
        self._memory = MemoryNetwork() if transport == "memory" else None
        self._hosted: list[HostedNode] = []

    async def __aenter__(self) -> Self:
        if self._hosted:
            raise Error("a Testnet runs only once; make a new one")
        try:
            await self._found()
            await self.settle()
        except BaseException:
            await _crash(self._hosted)
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await _crash(self._hosted)
        if kind is None:
            self._check()

    @property
    def nodes(self) -> list[Node]:
        """The honest running nodes, oldest first."""
        return [node for node in self._hosted if node.honest and node.running]

    async def add(self, count: int = 1, *, timeout: float | None = _PATIENCE_SECONDS) -> list[Node]:
        """Start honest nodes that join all at once, and return them when they are members."""
        statuses = [node.status() for node in self.nodes]
        seeds = [status.address for status in statuses if status.state == "member"]
        if not seeds:
            raise Error("the testnet has no honest member to join through; is it running?")
        self._make_room(count)
        added: list[HostedNode] = []
        try:
            for _ in range(count):
                added.append(self._host(self._registrar.enrol(seeds)))
                await added[-1].launch()
            async with within(timeout, lambda: f"not all have joined: {summary(self._problems())}"):
                for node in added:
                    await node.become_member()
        except BaseException:
            await _crash(added)
            raise
        return list(added)

    async def crash(self, node: Node) -> None:
        """Stop a node at once, with no goodbye. Its cluster evicts it after `Timing.suspect`."""
        if not isinstance(node, HostedNode) or node not in self._hosted:
            raise Error(f"{node!r} is not a node of this testnet")
        await node.crash()

    async def settle(self, *, timeout: float | None = _PATIENCE_SECONDS) -> None:
        """Wait until no membership work is left and every honest node has exactly one seat."""
        async with within(timeout, lambda: f"the testnet is stuck: {summary(problems)}"):
            # No one node knows that the network is settled, so there is no event to wait for.
            while problems := self._problems():  # noqa: ASYNC110
                await asyncio.sleep(_POLL_SECONDS)

    async def _found(self) -> None:
        founders = len(self._behaviours)
        self._make_room(founders)
        honest: list[str] = []
        for place, behaviour in enumerate(self._behaviours):
            config = self._registrar.enrol(honest, founder=place, founders=founders)
            address = await self._host(config, behaviour).launch()
            if behaviour is None:
                honest.append(address)

    def _host(self, config: Config, behaviour: str | None = None) -> HostedNode:
        self._hosted.append(HostedNode(config, behaviour, self._memory))
        return self._hosted[-1]

    def _make_room(self, more: int) -> None:
        if self._memory is None:
            total = more + sum(node.running for node in self._hosted)
            descriptors.reserve(total, total)

    def _check(self) -> None:
        for node in self._hosted:
            node.check()

    def _problems(self) -> list[str]:
        self._check()
        faulty = [node.id for node in self._hosted if node.running and not node.honest]
        return unsettled([node.status() for node in self.nodes], faulty, self._params)


def _behaviours(nodes: int, faulty: Mapping[str, int]) -> list[str | None]:
    """One for each founder. The honest come first, to be the seeds of the rest."""
    if not 1 <= nodes <= MAX_FOUNDERS:
        raise ConfigError(f"nodes must be from 1 to {MAX_FOUNDERS}, not {nodes}; add() any more")
    liars: list[str] = []
    for behaviour, count in faulty.items():
        core_type(behaviour)
        if count < 0:
            raise ConfigError(f"faulty[{behaviour!r}] must not be negative: {count}")
        liars += [behaviour] * count
    if 3 * len(liars) >= nodes:
        raise ConfigError(
            f"{len(liars)} of {nodes} founders are faulty; founding needs fewer than a third"
        )
    return [*[None] * (nodes - len(liars)), *liars]


async def _crash(nodes: list[HostedNode]) -> None:
    await asyncio.gather(*(node.crash() for node in nodes))
