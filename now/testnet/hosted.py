"""A node with the handles that a test harness needs."""

from now.config import Config, admission_of
from now.core import Core
from now.errors import ConfigError
from now.node import Node
from transport import MemoryNetwork, MemoryTransport, Transport


def core_type(behaviour: str | None) -> type[Core]:
    if behaviour is None:
        return Core
    from now.lab.faulty import BEHAVIOURS  # An honest network never loads the lab.

    if behaviour not in BEHAVIOURS:
        known = ", ".join(sorted(BEHAVIOURS))
        raise ConfigError(f"unknown faulty behaviour {behaviour!r}; choose from {known}")
    return BEHAVIOURS[behaviour]


class HostedNode(Node):
    """It starts in two steps, since founders need each other's addresses to become members."""

    def __init__(
        self, config: Config, behaviour: str | None = None, memory: MemoryNetwork | None = None
    ) -> None:
        self.honest = behaviour is None
        self._core_type = core_type(behaviour)
        self._memory = memory
        super().__init__(config)

    @property
    def running(self) -> bool:
        return self._task is not None and self._end is None

    @property
    def lies(self) -> int:
        return getattr(self._core, "lies", 0)

    def check(self) -> None:
        """Raise `Stopped` if the node has failed."""
        if self._end and self._end.__cause__:
            self._check_not_ended()

    async def launch(self) -> str:
        """Returns the node's address."""
        await self._launch()
        return self._transport.address

    async def become_member(self) -> None:
        await self._become_member()

    async def crash(self) -> None:
        """Cut every connection, and lose what was not yet written to it."""
        self._transport.abort()
        self._finish("the node was crashed")
        await self.stop()

    def _make_transport(self) -> Transport:
        if self._memory is None:
            return super()._make_transport()
        config = self._config
        return MemoryTransport(
            self._memory,
            config.identity,
            admission_of(config),
            config.certificate,
            limits=config.limits,
        )
