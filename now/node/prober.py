"""Finds out who answers at a node's own address, and wherever else its key has been seen.

Only a holder of the key can complete a handshake as this node, so no peer can feign a copy of it.
"""

import asyncio
from collections.abc import Callable, Iterable

from structlog.stdlib import BoundLogger

from now.runtime.settings import Timing
from transport import Answerer, Transport

_AT_ONCE = 16


class Prober:
    """Reports each copy of the node that it finds, and an address at which the node is not."""

    def __init__(
        self, transport: Transport, timing: Timing, log: BoundLogger, on_copy: Callable[[str], None]
    ) -> None:
        self.warning: str | None = None
        self._transport = transport
        self._timing = timing
        self._log = log
        self._on_copy = on_copy
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, elsewhere: Iterable[str]) -> None:
        """Return when each address has been tried, or after a beat. Slower tries go on."""
        tried = asyncio.get_running_loop().create_future()
        self.look_at(elsewhere)
        first = [tried, *self._tasks]
        self._keep(asyncio.create_task(self._watch_own_address(tried)))
        await asyncio.wait(first, timeout=self._timing.beat / 1000)

    def look_at(self, addresses: Iterable[str]) -> None:
        for address in addresses:
            if len(self._tasks) < _AT_ONCE:
                self._keep(asyncio.create_task(self._look(address)))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _look(self, address: str) -> None:
        await self._why_not_here(address)

    async def _why_not_here(self, address: str) -> str | None:
        """None if this very node answers at the address."""
        try:
            answerer = await self._transport.probe(address)
        except OSError as error:
            return str(error)
        if answerer is Answerer.TWIN:
            self._on_copy(address)
        return None if answerer is Answerer.ITSELF else "another node answers there"

    async def _watch_own_address(self, tried: asyncio.Future[None]) -> None:
        """A name or a forwarded port may begin to work only after the node has started."""
        address, delay = self._transport.address, self._timing.beat
        while True:
            reason = await self._why_not_here(address)
            if not tried.done():
                tried.set_result(None)
            if reason is None:
                self.warning = None
                return
            warning = (
                f"it cannot reach itself at {address}, so peers may not either ({reason}); check"
                " `advertise`, `listen`, and any firewall or forwarded port"
            )
            if self.warning is None:
                self._log.warning("unreachable address", reason=warning)
            self.warning = warning
            await asyncio.sleep(delay / 1000)
            delay = min(2 * delay, self._timing.linger)
