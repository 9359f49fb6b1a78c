"""The actor: one task and one timer that connect a core to a transport, a store and a clock."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from now.core import Core, Output
from now.store import Store
from transport import Transport

# A turn takes packets for this long at most, and then lets the rest of the loop run.
_TURN_MS = 10
# About what a queued packet costs in memory besides its bytes, so that empty ones are bounded too.
_OVERHEAD = 128


def clock() -> int:
    """Milliseconds. Not `loop.time`, which uvloop holds still for a whole turn of the loop."""
    return time.monotonic_ns() // 1_000_000


class Driver:
    def __init__(self, transport: Transport, store: Store, max_inbound_bytes: int) -> None:
        self.transport = transport
        """It may be replaced until one has started."""
        self._store = store
        self._halted = False
        self._max_inbound_bytes = max_inbound_bytes
        self._inbound: deque[tuple[bytes, bytes]] = deque()
        self._inbound_bytes = 0
        self._paused = False
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_deadline = 0

    def on_packet(self, peer: bytes, packet: bytes) -> None:
        self._inbound.append((peer, packet))
        self._inbound_bytes += len(packet) + _OVERHEAD
        if self._inbound_bytes >= self._max_inbound_bytes:
            self._paused = True
            self.transport.pause_reading()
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
                self._feed(core)
                before_flush()
                output = core.flush(clock())
                # Nobody may hear of what depends on these writes until they are durable. Packets
                # and calls that come meanwhile share the next turn, and so its one sync.
                await self._store.commit(output.writes)
                for peer, address, data in output.packets:
                    self.transport.send(peer, address, data)
                after_flush(output)
                if output.deadline is None:
                    return
                self._wake_by(output.deadline)
                if self._inbound or self._due.is_set():
                    await asyncio.sleep(0)
                else:
                    await self._due.wait()
        finally:
            self._inbound.clear()
            if self._timer:
                self._timer.cancel()

    def _feed(self, core: Core) -> None:
        inbound = self._inbound
        began = now = clock()
        while inbound and now - began < _TURN_MS:
            peer, packet = inbound.popleft()
            self._inbound_bytes -= len(packet) + _OVERHEAD
            core.receive(now, peer, packet)
            now = clock()
        if self._paused and self._inbound_bytes <= self._max_inbound_bytes // 2:
            self._paused = False
            self.transport.resume_reading()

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
