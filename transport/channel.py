"""A channel: frames packets to and from one authenticated peer, over one byte stream.

A packet is a four-byte length and that many bytes. The length `_END` says that nothing follows.
A side that hears it answers in kind, and hangs up only when it has both said and heard it: so a
channel can be closed under traffic without losing a packet.
"""

import asyncio
import struct
from typing import Protocol

from transport.budget import UNCOUNTED, Budget
from transport.limits import Limits
from transport.log import RationedLog
from transport.session import MAX_PLAINTEXT

_LENGTH = struct.Struct(">I")
_END = 0xFFFF_FFFF
# The most that one channel writes in one turn of the loop, so that a big packet starves nobody.
_WRITE_SIZE = 4 * MAX_PLAINTEXT
# The same for reading: one read can hold 65,536 empty packets.
_PACKETS_PER_READ = 256


class Wire(Protocol):
    """The stream under a channel. It reports back through the channel's `wire_*` methods."""

    def write(self, data: bytes) -> None: ...
    def pause_reading(self) -> None: ...
    def resume_reading(self) -> None: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...


class Owner(Protocol):
    """What a channel needs of the switchboard."""

    loop: asyncio.AbstractEventLoop
    limits: Limits
    log: RationedLog
    paused: set[bytes | None]
    sending: Budget["Channel"]
    receiving: Budget["Channel"]
    backed_up: set["Channel"]

    def deliver(self, peer: bytes, packet: bytes) -> None: ...
    def hold(self, channel: "Channel") -> None: ...
    def update(self, channel: "Channel") -> None: ...


class Channel:
    """Queues and frames the packets of one connection.

    It is open, then `finishing` (it takes no more packets to send), then `closed`.
    """

    def __init__(self, owner: Owner, wire: Wire, peer: bytes) -> None:
        self.peer = peer
        self.finishing = False
        self.closed = False
        self.last_active = owner.loop.time()
        self.reads = 0
        """How many times bytes have come."""
        self._owner = owner
        self._loop = owner.loop
        self._limits = owner.limits
        self._wire = wire
        self._outbox = bytearray()
        self._inbox = bytearray()
        self._flush_due = False
        self._blocked_since: float | None = None
        self._held = False
        self._heard_end = False
        self._max_silence = self._limits.idle_timeout
        self._timer = self._loop.call_later(self._max_silence, self._check_silence)

    @property
    def live(self) -> bool:
        """Whether the peer is taking what is written to it."""
        since = self._blocked_since
        return since is None or self._loop.time() - since < self._limits.stall_timeout

    def send(self, packet: bytes) -> bool:
        outbox = self._outbox
        size = len(outbox) + len(packet)
        if size > self._limits.max_backlog or (size > UNCOUNTED and not self._reserve(size)):
            return False
        outbox += _LENGTH.pack(len(packet))
        outbox += packet
        if len(outbox) > self._limits.high_water:
            self._owner.backed_up.add(self)
        if not self._flush_due:
            self._flush_soon()
        return True

    def allow_silence(self, seconds: float) -> None:
        """Give the channel up once it has carried nothing for this long, counting from now."""
        self._max_silence = seconds
        self._timer.cancel()
        self._timer = self._loop.call_later(seconds, self._check_silence)

    def finish(self) -> None:
        """Close once both sides have sent what they have queued."""
        if self.finishing:
            return
        self.finishing = True
        self._outbox += _LENGTH.pack(_END)
        self._flush_soon()
        self.allow_silence(self._limits.linger)
        self._owner.update(self)

    def abort(self) -> None:
        """Close now, and drop what is queued in both directions."""
        if self.closed:
            return
        self.finishing = self.closed = True
        self._timer.cancel()
        self._outbox.clear()
        self._inbox.clear()
        self._owner.sending.release(self)
        self._owner.receiving.release(self)
        self._wire.abort()
        self._owner.update(self)

    def release(self) -> None:
        """Go on with the packets that a pause held back."""
        self._held = False
        self._read_packets()
        if not (self._held or self.closed):
            self._wire.resume_reading()

    def wire_received(self, data: bytes) -> None:
        if self.closed or self._heard_end:
            return
        self.last_active = self._loop.time()
        self.reads += 1
        self._inbox += data
        self._read_packets()

    def wire_blocked(self) -> None:
        self._blocked_since = self._loop.time()

    def wire_unblocked(self) -> None:
        self._blocked_since = None
        self._flush_soon()

    def _read_packets(self) -> None:
        # `deliver` may pause or abort the transport. The loop sees the first as `paused`, and the
        # second as an empty inbox.
        inbox, owner, paused = self._inbox, self._owner, self._owner.paused
        allowance = 0 if self._held else _PACKETS_PER_READ
        while len(inbox) >= _LENGTH.size:
            if not allowance or None in paused or self.peer in paused:
                self._held = True
                self._wire.pause_reading()
                owner.hold(self)
                return
            (size,) = _LENGTH.unpack_from(inbox)
            if size > self._limits.max_packet:
                self._stop_reading(size)
                return
            end = _LENGTH.size + size
            if len(inbox) < end:
                if len(inbox) > UNCOUNTED:
                    self._count_partial()
                return
            if end > UNCOUNTED:
                owner.receiving.release(self)
            allowance -= 1
            packet = bytes(inbox[_LENGTH.size : end])
            del inbox[:end]
            owner.deliver(self.peer, packet)

    def _count_partial(self) -> None:
        budget = self._owner.receiving
        budget.hold(self, len(self._inbox) - _LENGTH.size, self._loop.time())
        while budget.room < 0:
            budget.oldest().holder._cut("too many bytes of unfinished packets")

    def _reserve(self, size: int) -> bool:
        """Reserve a backlog of `size` for this channel, cutting stalled ones to make room."""
        budget, now = self._owner.sending, self._loop.time()
        while budget.room < size - budget.held_by(self):
            oldest = budget.oldest()
            if oldest.holder is self or now - oldest.since < self._limits.stall_timeout:
                return False
            oldest.holder._cut("too many bytes wait to be read")
        budget.hold(self, size, now)
        return True

    def _cut(self, reason: str) -> None:
        self._owner.log.info("channel cut", peer=self.peer.hex(), reason=reason)
        self.abort()

    def _stop_reading(self, size: int) -> None:
        if size == _END:
            self._heard_end = True
            self._inbox.clear()
            self.finish()
            self._flush_soon()
        else:
            self._owner.log.info("packet too large", peer=self.peer.hex(), size=size)
            self.abort()

    def _flush_soon(self) -> None:
        if not self._flush_due and self._blocked_since is None:
            self._flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flush_due = False
        outbox = self._outbox
        if outbox and self._blocked_since is None:
            data = bytes(outbox[:_WRITE_SIZE])
            del outbox[:_WRITE_SIZE]
            if len(outbox) <= self._limits.high_water:
                self._owner.backed_up.discard(self)
            self.last_active = self._loop.time()
            if len(outbox) > UNCOUNTED:
                self._owner.sending.hold(self, len(outbox), self.last_active)
            else:
                self._owner.sending.release(self)
            self._wire.write(data)
        if outbox:
            self._flush_soon()
        elif self._heard_end and not self.closed:
            self._wire.close()

    def _check_silence(self) -> None:
        # Traffic only stamps `last_active`, which is far cheaper than moving a timer. While the
        # channel is held, the silence is of our own making.
        silence = 0.0 if self._held else self._loop.time() - self.last_active
        if silence < self._max_silence:
            self._timer = self._loop.call_later(self._max_silence - silence, self._check_silence)
        elif self.finishing:
            self.abort()
        else:
            self.finish()
