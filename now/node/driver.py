"""The driver: one task and one timer that connect a core to a transport, a store and a clock.

The core does no I/O, so all of it happens here, in turns. A turn feeds the core the packets that
have come, flushes it, makes its writes durable, and only then delivers its notes and sends its
packets.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable

from now.core import Core, Output
from now.errors import Error
from now.storage.store import Store
from transport import Transport
from transport.address import Address
from transport.inbox import Inbox
from transport.switchboard import PacketHandler

# A turn takes packets for this long at most, and then lets the rest of the loop run.
_TURN_SECONDS = 0.01


def clock() -> int:
    """Milliseconds. Not `loop.time`, which uvloop holds still for a whole turn of the loop."""
    return time.monotonic_ns() // 1_000_000


class Driver:
    """Runs one core's turns, whenever a packet, a call or the core's deadline asks for one."""

    def __init__(self, transport: Transport, store: Store, max_inbound_bytes: int) -> None:
        self._max_inbound_bytes = max_inbound_bytes
        self._use(transport)
        self._store = store
        self._halted = False
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_deadline = 0

    async def listen(
        self, listen: str, make: Callable[[str], Transport], on_packet: PacketHandler
    ) -> str:
        """Start a transport and return its address, which means nothing after a `halt`.

        If any port will do, the last one is best: a seat is tied to its address.
        """
        host, port = Address.parse(listen)
        if not port and self._store.port:
            with contextlib.suppress(OSError):
                return await self._start(make(str(Address(host, self._store.port))), on_packet)
        try:
            return await self._start(make(listen), on_packet)
        except OSError as error:
            raise Error(f"cannot listen on {listen}: {error}; change `listen`") from error

    def on_packet(self, peer: bytes, packet: bytes) -> None:
        self._inbox.put(peer, packet)
        self._due.set()

    def wake(self) -> None:
        """Ask for a turn. All that comes before it starts shares its one flush."""
        self._due.set()

    def halt(self) -> None:
        """End `run` after the turn under way, whose deliveries the store may already count."""
        self._halted = True
        self._due.set()

    async def run(
        self, core: Core, before_flush: Callable[[], None], after_flush: Callable[[Output], None]
    ) -> None:
        """Drive the core until it has left, or `halt`. What it raises is a broken invariant."""
        try:
            while not self._halted:
                self._due.clear()
                self._inbox.serve(lambda *packet: core.receive(clock(), *packet), _TURN_SECONDS)
                before_flush()
                output = core.flush(clock())
                if self._store.pending:
                    output = output._replace(notes=[*self._store.pending, *output.notes])
                # Nobody may hear of what depends on these writes until they are durable. Packets
                # and calls that come meanwhile share the next turn, and so its one sync.
                await self._store.commit(output.writes, output.notes)
                after_flush(output)
                for packet in output.packets:
                    self.transport.send(packet.peer, packet.address, packet.data)
                if output.deadline is None:
                    return
                self._wake_by(output.deadline)
                if delay := self._inbox.delay():
                    self._wake_by(clock() + 1 + int(1000 * delay))
                if delay == 0 or self._due.is_set():
                    await asyncio.sleep(0)
                else:
                    await self._due.wait()
        finally:
            self._inbox.clear()
            if self._timer:
                self._timer.cancel()

    def _use(self, transport: Transport) -> None:
        self.transport = transport
        self._inbox = Inbox(transport, self._max_inbound_bytes)

    async def _start(self, transport: Transport, on_packet: PacketHandler) -> str:
        if self._halted:
            return ""
        self._use(transport)
        try:
            await transport.start(on_packet)
        except RuntimeError:
            if self._halted:  # It was closed while it started.
                return ""
            raise
        self._store.port = Address.parse(transport.address).port
        return transport.address

    def _wake_by(self, deadline: int) -> None:
        # The timer is only ever moved earlier: an idle turn now and then is cheaper than moving
        # it on every turn. A timer that the loop fires early costs no more than that.
        if self._timer:
            if self._timer_deadline <= deadline:
                return
            self._timer.cancel()
        delay = max(0, deadline - clock()) / 1000
        self._timer = asyncio.get_running_loop().call_later(delay, self._on_timer)
        self._timer_deadline = deadline

    def _on_timer(self) -> None:
        self._timer = None
        self._due.set()
