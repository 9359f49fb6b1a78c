"""`Testnet`: a whole network of real nodes in one process, for tests."""

import asyncio
import itertools
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from now.apps.recovery.plan import Salvaged
from now.config.config import Config
from now.errors import ConfigError, Error
from now.node.deadline import within
from now.node.node import Node
from now.runtime.settings import Exchange, Params, Timing
from now.testnet import descriptors
from now.testnet.founding import Founder, found_network, founder_behaviours
from now.testnet.hosted import CoreFactory, HostedNode
from now.testnet.registrar import Registrar
from now.testnet.settled import summary, unsettled, wait_until_clear
from transport import MemoryNetwork

_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.05

Tags = Mapping[str, str] | Sequence[Mapping[str, str]] | Callable[[int], Mapping[str, str]]


class Testnet:
    """Real nodes that found a network among themselves. The block starts once it is settled.

    `nodes` counts the founders, among them the `faulty`, which maps a behaviour to how many have
    it. `tags` are the same for all, a list of each one's, or a function of a node's number. The
    harness hands out certificates and seeds, and decides nothing else for the nodes.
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
        exchange: Exchange = "grouped",
        tags: Tags = (),
    ) -> None:
        if transport not in ("memory", "tcp"):
            raise ConfigError(f'transport must be "memory" or "tcp", not {transport!r}')
        self._behaviours = founder_behaviours(nodes, faulty or {})
        self._tags = _for_each(tags, nodes)
        self._params = Params(cluster_size, cascade, exchange=exchange)
        self._registrar = Registrar(self._params, timing or Timing())
        self._memory = MemoryNetwork() if transport == "memory" else None
        self._cores = CoreFactory()
        self._hosted: dict[str, HostedNode] = {}
        """The latest `Node` under each id, since a restart makes a new one."""
        self._disk: tempfile.TemporaryDirectory[str] | None = None
        self._sides: dict[bytes, int] = {}
        self._cuts = itertools.count(1)

    async def __aenter__(self) -> Self:
        if self._hosted:
            raise Error("a Testnet runs only once; make a new one")
        self._disk = tempfile.TemporaryDirectory(prefix="now-testnet-")
        try:
            self._make_room(len(self._behaviours))
            await found_network(self._registrar, self._behaviours, self._start_founder)
            await self.settle()
        except BaseException:
            await self._shut_down()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._shut_down()
        if kind is None:
            self._check()

    @property
    def nodes(self) -> list[Node]:
        """The honest running nodes, oldest first."""
        return [node for node in self._hosted.values() if node.honest and node.running]

    @property
    def faulty(self) -> list[str]:
        """The ids of the faulty nodes, whether or not they have been expelled."""
        return [node.id for node in self._hosted.values() if not node.honest]

    async def add(
        self, count: int = 1, *, timeout: float | None = _PATIENCE_SECONDS, tags: Tags = ()
    ) -> list[Node]:
        """Start honest nodes that join all at once, and return them when they are members."""
        if not (seeds := self._seeds(side=0)):
            raise Error("the testnet has no honest member to join through; is it running?")
        self._make_room(count)
        added: list[HostedNode] = []
        try:
            for own in _for_each(tags, count):
                added.append(self._host(replace(self._registrar.enrol(seeds), tags=own)))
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
        await self._latest(node).crash()

    async def restart(self, node: Node, *, timeout: float | None = _PATIENCE_SECONDS) -> Node:
        """Start a node again from its directory, and return the new `Node` once it is a member.

        One that still runs is crashed first. One that has left joins afresh.
        """
        old = self._latest(node)
        await old.crash()
        old.check()
        if self._latest(node) is not old:
            raise Error(f"{node!r} is being restarted already")
        members = self._seeds(self._sides.get(old.config.identity.key, 0))
        new = self._host(
            replace(old.config, seeds=self._registrar.seeds(members) or old.config.seeds)
        )
        await new.start(timeout=timeout)
        return new

    async def revoke(self, node: Node | str, *, timeout: float | None = _PATIENCE_SECONDS) -> None:
        """Revoke a node's certificate through another member. `settle` waits until it is out.

        A faulty node is named by its id.
        """
        target = self._hosted.get(node) if isinstance(node, str) else self._latest(node)
        if target is None:
            raise Error(f"{node!r} is not a node of this testnet")
        others = [member for member in self._members(side=0) if member is not target]
        if not others:
            raise Error("the testnet has no other honest member to hand the revocation to")
        await others[0].revoke(self._registrar.revoke(target.config.identity.key), timeout=timeout)

    async def recover(self, via: Node | None = None, **options: Any) -> Salvaged:
        """Have the authority replace the arbiter, as `Node.recover` does with these options."""
        if (node := via or next(iter(self._members(side=0) or self.nodes), None)) is None:
            raise Error("the testnet has no honest node to recover through; is it running?")
        options.setdefault("timeout", _PATIENCE_SECONDS)
        return await node.recover(self._registrar.authority, **options)

    def partition(self, nodes: Iterable[Node]) -> None:
        """Lose every packet between these nodes and the others, until `heal`.

        Each call makes one more side. A node keeps its side when it restarts, and one that is added
        is with those that no call has named.
        """
        keys = [self._latest(node).config.identity.key for node in nodes]
        self._sides.update(dict.fromkeys(keys, next(self._cuts)))

    def heal(self) -> None:
        """End every partition."""
        self._sides.clear()

    async def settle(self, *, timeout: float | None = _PATIENCE_SECONDS) -> None:
        """Wait until no membership work is left and every honest node has exactly one seat."""
        await wait_until_clear(self._problems, timeout, _POLL_SECONDS)

    async def _start_founder(self, founder: Founder) -> str:
        config = replace(founder.config, tags=self._tags[founder.number])
        return await self._host(config, founder.behaviour).launch()

    def _host(self, config: Config, behaviour: str | None = None) -> HostedNode:
        if self._disk is None:
            raise Error("the testnet is not running; use it within `async with`")
        config = replace(config, directory=Path(self._disk.name, config.identity.id))
        # A crash here spares the machine, so there is no need to wait for the disk.
        node = HostedNode(config, self._cores.core(behaviour), self._memory, sync=False)
        key, sides = config.identity.key, self._sides
        node.hears = lambda peer: sides.get(peer) == sides.get(key)
        self._hosted[node.id] = node
        return node

    def _latest(self, node: Node) -> HostedNode:
        if not isinstance(node, HostedNode) or node.id not in self._hosted:
            raise Error(f"{node!r} is not a node of this testnet")
        return self._hosted[node.id]

    def _members(self, side: int) -> list[Node]:
        near = [n for n in self.nodes if self._sides.get(bytes.fromhex(n.id), 0) == side]
        return [node for node in near if node.status().state == "member"]

    def _seeds(self, side: int) -> list[str]:
        return [node.status().address for node in self._members(side)]

    async def _shut_down(self) -> None:
        disk, self._disk = self._disk, None
        try:
            await _crash(self._hosted.values())
        finally:
            if disk:
                disk.cleanup()

    def _make_room(self, more: int) -> None:
        total = more + sum(node.running for node in self._hosted.values())
        descriptors.reserve(total, 0 if self._memory else total)

    def _check(self) -> None:
        for node in self._hosted.values():
            node.check()

    def _problems(self) -> list[str]:
        self._check()
        running = [node for node in self._hosted.values() if node.running]
        honest = [node for node in running if node.honest]
        banned = {node.id for node in running if any(h.has_banned(node) for h in honest)}
        # A banned faulty node may run on for as long as it likes, but not in a seat.
        faulty = [node.id for node in running if not node.honest and node.id not in banned]
        return [
            *(f"node {n.id[:8]} is banned, and still runs" for n in honest if n.id in banned),
            *unsettled([node.status() for node in honest], faulty, self._params),
        ]


def _for_each(tags: Tags, count: int) -> list[Mapping[str, str]]:
    if isinstance(tags, Mapping):
        return [tags] * count
    if callable(tags):
        return [tags(number) for number in range(count)]
    if len(tags) > count:
        raise ConfigError(f"tags has {len(tags)} entries, for {count} nodes")
    return [*tags, *[{}] * (count - len(tags))]


async def _crash(nodes: Iterable[HostedNode]) -> None:
    await asyncio.gather(*(node.crash() for node in nodes))
