"""Dials peers with backoff, and queues their packets until there is a channel.

There is a dial for each pair of peer and address, so a wrong or stale address for a peer never
delays the right one.
"""

import asyncio
import random
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from transport.address import Address, dialable
from transport.channel import Channel
from transport.failures import explain
from transport.limits import Limits
from transport.log import RationedLog, log

Connect = Callable[[Address, str, bytes | None], Awaitable[None]]
"""Takes an address, as parsed and as written, and the key expected there.

It raises `OSError` unless it succeeds within `Limits.handshake_timeout`.
"""

# About what a queue entry takes besides its packet. Counting it bounds a queue of empty packets.
_ENTRY_SIZE = 128


class _Queued(NamedTuple):
    deadline: float
    packet: bytes


@dataclass(slots=True, eq=False)
class _Dial:
    peer: bytes | None
    address: str
    task: asyncio.Task[None] = field(init=False)
    packets: deque[_Queued] = field(default_factory=deque)
    size: int = 0
    deadline: float = 0.0
    failure: str | None = None


class Dialer:
    """The dials of one transport. Each retries until it has a channel or its time is up."""

    def __init__(self, limits: Limits, connect: Connect) -> None:
        self._loop = asyncio.get_running_loop()
        self._limits = limits
        self._connect = connect
        self._dials: dict[tuple[bytes | None, str], _Dial] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # includes those cancelled but not yet done
        self._size = 0
        self._failures: dict[str, str] = {}  # by address, oldest first
        self._retrying = True
        self._log = RationedLog()
        self._random = random.Random()

    def send(self, peer: bytes | None, address: str, packet: bytes) -> bool:
        dial = self._dials.get((peer, address)) or self._begin(peer, address)
        if dial is None:
            return False
        # Even a dropped packet keeps the dial going: a channel is what makes room.
        dial.deadline = self._loop.time() + self._limits.dial_timeout
        room = min(self._limits.max_backlog - dial.size, self._limits.max_waiting - self._size)
        if len(packet) > room:
            return False
        dial.packets.append(_Queued(dial.deadline, packet))
        self._count(dial, len(packet) + _ENTRY_SIZE)
        return True

    def hand_over(self, channel: Channel, dialled: str | None) -> None:
        """Give a new channel the packets that wait for it, whichever side made it."""
        if dialled is not None:
            self._failures.pop(dialled, None)
        for dial in list(self._dials.values()):
            if dial.peer == channel.peer or (dial.peer is None and dial.address == dialled):
                self._expire(dial)
                for queued in dial.packets:
                    channel.send(queued.packet)
                self._end(dial)

    def failure(self, address: str) -> str | None:
        return self._failures.get(address)

    def note_failure(self, address: str, reason: str) -> None:
        self._failures.pop(address, None)
        self._failures[address] = reason
        if len(self._failures) > self._limits.max_dials:
            del self._failures[next(iter(self._failures))]

    async def finish(self) -> None:
        """Wait for the dials that are on their first attempt, and give up the rest."""
        self._retrying = False
        for dial in list(self._dials.values()):
            if dial.failure is not None:
                self._end(dial)
        await self.wait_closed()

    def abort(self) -> None:
        for dial in list(self._dials.values()):
            self._end(dial)

    async def wait_closed(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks)

    def _begin(self, peer: bytes | None, address: str) -> _Dial | None:
        endpoint = dialable(address)
        if endpoint is None or len(self._dials) >= self._limits.max_dials:
            return None
        dial = self._dials[peer, address] = _Dial(peer, address)
        dial.task = self._loop.create_task(self._run(dial, endpoint), name=f"dial {address}")
        self._tasks.add(dial.task)
        dial.task.add_done_callback(self._tasks.discard)
        return dial

    async def _run(self, dial: _Dial, endpoint: Address) -> None:
        # With an eager task factory this would otherwise connect before the packet is queued.
        await asyncio.sleep(0)
        backoff = self._limits.min_backoff
        try:
            while not await self._attempt(dial, endpoint) and self._retrying:
                await asyncio.sleep(backoff * self._random.uniform(0.5, 1))
                backoff = min(2 * backoff, self._limits.max_backoff)
                self._expire(dial)
                if self._loop.time() >= dial.deadline:
                    log.debug("dial abandoned", address=dial.address)
                    break
        finally:
            self._remove(dial)

    async def _attempt(self, dial: _Dial, endpoint: Address) -> bool:
        try:
            await self._connect(endpoint, dial.address, dial.peer)
        except OSError as error:
            failure = explain(error)
            self.note_failure(dial.address, failure)
            if failure != dial.failure:
                self._log.info("waiting for peer", address=dial.address, reason=failure)
            dial.failure = failure
            return False
        return True

    def _expire(self, dial: _Dial) -> None:
        now = self._loop.time()
        while dial.packets and dial.packets[0].deadline <= now:
            packet = dial.packets.popleft().packet
            self._count(dial, -len(packet) - _ENTRY_SIZE)

    def _count(self, dial: _Dial, size: int) -> None:
        dial.size += size
        self._size += size

    def _end(self, dial: _Dial) -> None:
        self._remove(dial)
        dial.task.cancel()

    def _remove(self, dial: _Dial) -> None:
        if self._dials.get((dial.peer, dial.address)) is dial:
            del self._dials[dial.peer, dial.address]
            self._count(dial, -dial.size)
