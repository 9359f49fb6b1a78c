"""A fair queue of received packets, which shares the reader's time among their senders.

In one queue, every honest packet would wait behind all that a flooder has sent. Here each peer has
its own, and the next packet is that of the peer which has lately cost the least.
"""

import heapq
import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from transport.base import Transport
from transport.switchboard import PacketHandler

# About what a queued packet costs in memory besides its bytes, so that empty ones are bounded too.
_OVERHEAD = 128
# It takes this many peers, each with a packet of the largest size, to stop reading from the rest.
_LARGE_PACKETS = 8
# A peer that takes more than one part in this many of the time runs up a debt.
_SHARES = 4
# The debt, in seconds, up to which a peer is never made to rest.
_CREDIT = 1.0
# A packet cannot be interrupted, so going last is not enough for a debtor whose packets take
# longer than this. It also rests between them.
_LONG = 0.02


@dataclass(slots=True)
class _Sender:
    packets: deque[bytes] = field(default_factory=deque)
    paid_at: float = 0.0
    """When its share of the time will have covered what its packets have cost."""
    rests_until: float = 0.0


class _Turn(NamedTuple):
    """A peer's place in a heap."""

    at: float
    order: int
    """Breaks ties, first come first served."""
    peer: bytes


class Inbox:
    """One queue for each peer, served in order of who has cost the least time.

    Pass `put` to `Transport.start`, and call `serve` whenever `delay` says so.

    With `max_bytes` waiting, reading stops from each peer that sends more, until it has been
    served. `clock` tells the time and `meter` the work done so far, both in seconds.
    """

    def __init__(
        self,
        transport: Transport,
        max_bytes: int,
        *,
        clock: Callable[[], float] = time.monotonic,
        meter: Callable[[], float] = time.thread_time,
    ) -> None:
        self._transport = transport
        self._clock = clock
        self._meter = meter
        self._bytes = 0
        self._crowded = max_bytes
        self._full = max_bytes + _LARGE_PACKETS * transport.limits.max_packet
        self._senders: dict[bytes, _Sender] = {}
        self._sweep_at = 64
        self._order = itertools.count()
        # Each peer with packets is in one of these heaps: by `paid_at`, or by `rests_until`.
        self._ready: list[_Turn] = []
        self._resting: list[_Turn] = []
        self._paused: set[bytes | None] = set()  # None stands for all

    def put(self, peer: bytes, packet: bytes) -> None:
        sender = self._senders.get(peer) or self._add_sender(peer)
        if not sender.packets:
            self._schedule(peer, sender, self._clock())
        sender.packets.append(packet)
        self._bytes += len(packet) + _OVERHEAD
        if self._bytes >= self._crowded:
            self._pause(peer)
            if self._bytes >= self._full:
                self._pause(None)

    def delay(self) -> float | None:
        """Seconds until `serve` has something to do, or None if no packet waits."""
        if self._ready or None in self._paused:
            return 0
        return max(0, self._resting[0].at - self._clock()) if self._resting else None

    def serve(self, handle: PacketHandler, seconds: float) -> None:
        """Hand over packets, in order for each peer, until none is due or `seconds` have passed."""
        now, worked = self._clock(), self._meter()
        end = now + seconds
        while now < end and (peer := self._next(now)):
            sender = self._senders[peer]
            packet = sender.packets.popleft()
            self._bytes -= len(packet) + _OVERHEAD
            handle(peer, packet)
            began, now, before, worked = now, self._clock(), worked, self._meter()
            cost = worked - before
            # A debt is capped, so that a peer which was busy for an hour is not last for another.
            debt = min(max(0, sender.paid_at - began), 2 * _CREDIT) + _SHARES * cost
            sender.paid_at = began + debt
            if cost > _LONG and debt > _CREDIT:
                sender.rests_until = began + _SHARES * cost
            if sender.packets:
                self._schedule(peer, sender, now)
            else:
                self._resume(peer)
            if self._bytes < self._full:
                self._resume(None)

    def clear(self) -> None:
        """Drop every packet, and undo the pauses that they have caused."""
        self._senders, self._ready, self._resting, self._bytes = {}, [], [], 0
        for peer in list(self._paused):
            self._resume(peer)

    def _add_sender(self, peer: bytes) -> _Sender:
        if len(self._senders) >= self._sweep_at:
            now = self._clock()
            self._senders = {k: s for k, s in self._senders.items() if s.packets or s.paid_at > now}
            self._sweep_at = 2 * len(self._senders) + 64
        sender = self._senders[peer] = _Sender()
        return sender

    def _schedule(self, peer: bytes, sender: _Sender, now: float) -> None:
        if sender.rests_until > now:
            heapq.heappush(self._resting, _Turn(sender.rests_until, next(self._order), peer))
        else:
            heapq.heappush(self._ready, _Turn(max(now, sender.paid_at), next(self._order), peer))

    def _next(self, now: float) -> bytes | None:
        resting = self._resting
        while resting and resting[0].at <= now:
            peer = heapq.heappop(resting).peer
            self._schedule(peer, self._senders[peer], now)
        if self._ready:
            return heapq.heappop(self._ready).peer
        # While nobody is read from, a rest would only keep the others waiting.
        return heapq.heappop(resting).peer if resting and None in self._paused else None

    def _pause(self, peer: bytes | None) -> None:
        self._paused.add(peer)
        self._transport.pause_reading(peer)

    def _resume(self, peer: bytes | None) -> None:
        if peer in self._paused:
            self._paused.remove(peer)
            self._transport.resume_reading(peer)
