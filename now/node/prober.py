"""Finds out who answers at a node's own address, and wherever else its key has been seen.

Only a holder of the key can complete a handshake as this node, so no peer can feign a copy of it.

Of two nodes that run under one key, the newcomer gives way. A node that has yet to be ready stops
if it finds a copy. One that has been ready tells the copy, which stops unless it has long been too.
"""

import asyncio
from collections.abc import Callable, Iterable

from structlog.stdlib import BoundLogger

from now.node.driver import clock
from now.runtime.settings import Timing
from transport import Answerer, Transport

_AT_ONCE = 16


class Prober:
    """Stops a node that is a copy of a running one, and warns of an address at which it is not."""

    def __init__(
        self, transport: Transport, timing: Timing, log: BoundLogger, stop: Callable[[str], None]
    ) -> None:
        self.warning: str | None = None
        self._transport = transport
        self._timing = timing
        self._log = log
        self._stop = stop
        self._ready_at: int | None = None
        transport.on_twin(self._on_told)
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, elsewhere: Iterable[str]) -> None:
        """Return when each address has been tried, or after a beat. Slower tries go on."""
        tried = asyncio.get_running_loop().create_future()
        self.look_at(elsewhere)
        first = [tried, *self._tasks]
        self._keep(asyncio.create_task(self._watch_own_address(tried)))
        await asyncio.wait(first, timeout=self._timing.beat / 1000)

    def on_ready(self) -> None:
        self._ready_at = self._ready_at or clock()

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

    def _on_told(self) -> None:
        self._give_way("another node, which had its seat first")

    def _give_way(self, other: str) -> None:
        reason = f"its key is in use by {other}"
        if self._ready_at is not None and clock() - self._ready_at > self._timing.linger:
            self._log.warning("key in use elsewhere", reason=f"{reason}; stop one of the two")
        else:
            self._stop(f"{reason}; stop that one first, or make this one a key in a new directory")

    async def _look(self, address: str) -> None:
        await self._why_not_here(address)

    async def _why_not_here(self, address: str) -> str | None:
        """None if this very node answers at the address."""
        seated = self._ready_at is not None and address != self._transport.address
        try:
            answerer = await self._transport.probe(address, tell_twin=seated)
        except OSError as error:
            return str(error)
        if answerer is Answerer.TWIN and seated:
            self._log.warning("key in use elsewhere", address=address, reason="it is told to stop")
        elif answerer is Answerer.TWIN:
            self._give_way(f"the node at {address}")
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
