"""A `Node` under a test harness, which can crash it, cut it off or give it a faulty core."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from now.config.config import Config, admission_of
from now.core import Core
from now.errors import ConfigError
from now.node.node import Node
from transport import MemoryNetwork, MemoryTransport, Transport
from transport.address import Address

if TYPE_CHECKING:
    from now.sim.faulty import Coalition


class CoreFactory:
    """Makes the cores, honest or faulty, of one process. The faulty ones share one coalition."""

    def __init__(self) -> None:
        self._coalition: Coalition | None = None

    def core(self, behaviour: str | None) -> Callable[..., Core]:
        if behaviour is None:
            return Core
        from now.sim import faulty  # An honest network never loads the simulator.

        if behaviour not in faulty.BEHAVIOURS:
            known = ", ".join(sorted(faulty.BEHAVIOURS))
            raise ConfigError(f"unknown faulty behaviour {behaviour!r}; choose from {known}")
        if self._coalition is None:
            self._coalition = faulty.Coalition()
        return functools.partial(faulty.BEHAVIOURS[behaviour], coalition=self._coalition)


class HostedNode(Node):
    """A node that starts in two steps: `launch`, and then `become_member`.

    Founders need each other's addresses before any of them can become a member.
    """

    def __init__(
        self,
        config: Config,
        core: Callable[..., Core] = Core,
        memory: MemoryNetwork | None = None,
        *,
        sync: bool = True,
    ) -> None:
        self.config = config
        self.honest = core is Core
        self.hears: Callable[[bytes], bool] = lambda _: True
        """Whether packets from a peer get through. A partition replaces it."""
        self._make_core = core
        self._memory = memory
        self._syncs = sync
        super().__init__(config)

    @property
    def running(self) -> bool:
        return self._task is not None and self._end is None

    @property
    def lies(self) -> int:
        return getattr(self._core, "lies", 0)

    def has_banned(self, node: "HostedNode") -> bool:
        return self._core is not None and self._core.is_banned(node.config.identity.key)

    def check(self) -> None:
        """Raise `Stopped` if the node has failed."""
        if self._failed:
            self._check_not_ended()

    async def launch(self) -> str:
        """Start listening, and return the node's address."""
        await self._launch()
        return self._driver.transport.address

    async def become_member(self) -> None:
        await self._become_member()

    async def crash(self) -> None:
        """Cut every connection, and lose what was not yet written to it."""
        self._driver.transport.abort()
        self._finish("the node was crashed")
        await self.stop()

    def _on_packet(self, peer: bytes, packet: bytes) -> None:
        if self.hears(peer):
            super()._on_packet(peer, packet)

    def _make_transport(self, listen: str) -> Transport:
        if self._memory is None:
            return super()._make_transport(listen)
        config = self._config
        return MemoryTransport(
            self._memory,
            config.identity,
            admission_of(config),
            config.certificate,
            listen=f"memory:{Address.parse(listen).port}",
            limits=config.limits,
        )
