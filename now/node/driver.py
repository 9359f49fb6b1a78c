"""The driver connects a core to a transport, a store and a clock.

The core does no I/O, so all of it happens here, in turns. A turn feeds the core the packets that
have come, flushes it, makes its writes durable, and only then delivers its notes and sends its
packets. Most turns take one small packet, so they are plain callbacks: waking a task costs more.
"""

import asyncio
import contextlib
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from now.core import Core, Output
from now.errors import Error
from now.storage.store import Store
from transport import Transport
from transport.address import Address
from transport.inbox import Inbox
from transport.switchboard import PacketHandler

# A turn takes packets for this long at most, and then lets the rest of the loop run.
_TURN_SECONDS = 0.01

if sys.platform == "linux":
    _nanoseconds = partial(time.clock_gettime_ns, time.CLOCK_BOOTTIME)
elif sys.platform == "darwin":
    _nanoseconds = partial(time.clock_gettime_ns, time.CLOCK_MONOTONIC_RAW)
else:
    _nanoseconds = time.monotonic_ns


def clock() -> int:
    """Milliseconds that never step, and that go on while the machine is suspended.

    The other nodes' do, and may evict this one meanwhile, so a lock's holder must count that time.
    `time.monotonic` leaves it out, and uvloop's `loop.time` also holds still for a whole turn.
    """
    return _nanoseconds() // 1_000_000


class _Running(NamedTuple):
    core: Core
    before_flush: Callable[[], None]
    after_flush: Callable[[Output], None]
    ended: asyncio.Future[None]


class Driver:
    """Runs one core's turns, whenever a packet, a call or the core's deadline asks for one."""

    def __init__(self, transport: Transport, store: Store, max_inbound_bytes: int) -> None:
        self._max_inbound_bytes = max_inbound_bytes
        self._use(transport)
        self._store = store
        self._halted = False
        self._running: _Running | None = None
        self._due = False
        self._busy = True  # No turn may be scheduled: one is, or is under way, or `run` is not.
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
        self.wake()

    def wake(self) -> None:
        """Ask for a turn. All that comes before it starts shares its one flush."""
        self._due = True
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._step, self._begin_turn)

    def halt(self) -> None:
        """End `run` after the turn under way, whose deliveries the store may already count."""
        self._halted = True
        self.wake()

    async def run(
        self, core: Core, before_flush: Callable[[], None], after_flush: Callable[[Output], None]
    ) -> None:
        """Drive the core until it has left, or `halt`. What it raises is a broken invariant.

        Once it has ended other than by `halt`, it may be called again with another core.
        """
        self._loop = asyncio.get_running_loop()
        self._running = _Running(core, before_flush, after_flush, self._loop.create_future())
        self._busy = False
        self.wake()
        try:
            await self._running.ended
        finally:
            self._running, self._busy = None, True
            self._inbox.clear()
            if self._timer:
                self._timer.cancel()
                self._timer = None

    def _step(self, step: Callable[[_Running], None]) -> None:
        if (running := self._running) and not running.ended.done():
            try:
                step(running)
            except Exception as error:  # noqa: BLE001 - `run` raises it
                running.ended.set_exception(error)

    def _begin_turn(self, running: _Running) -> None:
        if self._halted:
            running.ended.set_result(None)
            return
        core, store, self._due = running.core, self._store, False
        self._inbox.serve(lambda peer, data: core.receive(clock(), peer, data), _TURN_SECONDS)
        running.before_flush()
        output = core.flush(clock())
        if not output.writes and store.pending is None:
            self._end_turn(output, running)
            return
        # Nobody may hear of what depends on these writes until they are durable. Packets and calls
        # that come meanwhile share the next turn, and so its one sync.
        store.commit(output.writes, output.notes, partial(self._on_commit, output))

    def _on_commit(self, output: Output, confirm: Callable[[], None]) -> None:
        def step(running: _Running) -> None:
            confirm()
            self._end_turn(output, running)

        self._step(step)

    def _end_turn(self, output: Output, running: _Running) -> None:
        running.after_flush(output)
        for peer, address, data in output.packets:
            self.transport.send(peer, address, data)
        if (deadline := output.deadline) is None:
            running.ended.set_result(None)
            return
        if delay := self._inbox.delay():
            deadline = min(deadline, clock() + 1 + int(1000 * delay))
        self._wake_at(deadline)
        self._busy = False
        if self._due or delay == 0:
            self.wake()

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

    def _wake_at(self, deadline: int) -> None:
        if self._timer:
            if self._timer_deadline == deadline:
                return
            self._timer.cancel()
        # The loop rounds to milliseconds, and a turn that came early would do nothing.
        delay = max(0, deadline + 1 - clock()) / 1000
        self._timer = self._loop.call_later(delay, self._on_timer)
        self._timer_deadline = deadline

    def _on_timer(self) -> None:
        self._timer = None
        self.wake()
