"""The actor: one task and one timer that connect a core to a transport and a clock."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from now.core import Core, Output
from transport import Transport

# A turn takes packets for this long at most, and then lets the rest of the loop run.
_TURN_MS = 10
# About what a queued packet costs in memory besides its bytes, so that empty ones are bounded too.
_OVERHEAD = 128


def clock() -> int:
    """Milliseconds. Not `loop.time`, which uvloop holds still for a whole turn of the loop."""
    return time.monotonic_ns() // 1_000_000


class Driver:
    def __init__(self, transport: Transport, max_inbound_bytes: int) -> None:
        self._transport = transport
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
            self._transport.pause_reading()
        self._due.set()

    def wake(self) -> None:
        """Ask for a turn. All that comes before it starts shares its one flush."""
        self._due.set()

    async def run(
        self, core: Core, before_flush: Callable[[], None], after_flush: Callable[[Output], None]
    ) -> None:
        """Drive the core until it has left. What the core raises is a broken invariant."""
        try:
            while True:
                self._due.clear()
                self._feed(core)
                before_flush()
                output = core.flush(clock())
                # PERSIST BEFORE SEND: `output.writes` must be durable by this line, before anyone
                # hears of what depends on them. There is no store, so they are dropped. That is
                # safe only because a restarted node joins afresh and never resumes its old seat.
                for peer, address, data in output.packets:
                    self._transport.send(peer, address, data)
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
            self._transport.resume_reading()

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
