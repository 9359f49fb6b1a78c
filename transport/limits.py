"""`Limits`: every bound on a transport's memory and waiting, so that no peer can exhaust it."""

import sys
from dataclasses import dataclass, fields

_MIB = 1 << 20


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """A transport's bounds, in bytes and seconds. The defaults suit loopback, a LAN and a WAN."""

    max_packet: int = 8 * _MIB
    """The largest packet sent or accepted. Keep it the same across a network."""

    max_backlog: int = 16 * _MIB
    """What may be queued on one channel or behind one dial. Beyond it, `send` drops."""

    high_water: int = 1 * _MIB
    """The backlog above which a live peer makes the transport `congested`."""

    max_waiting: int = 128 * _MIB
    """What may be queued behind all dials together."""

    max_sending: int = 1024 * _MIB
    """What may be queued on all channels together. Beyond it, one that has not caught up for
    `stall_timeout` is cut, or else `send` drops. It is at least `max_backlog`. The default has room
    for one full block to each member of the largest roster."""

    max_receiving: int = 128 * _MIB
    """The packets that have partly arrived, on all channels together. Beyond it, the channel with
    the oldest is cut. It is at least `max_packet`."""

    max_peers: int = 1024
    """Peers connected at once. One more displaces the one that has been quiet for longest."""

    max_dials: int = 1024
    """Dials under way, each at up to 32 of a name's addresses. Beyond it, `send` starts no more."""

    max_lookups: int = 32
    """Threads that look up names, for each of three kinds: those that are new, those whose last
    lookup was quick, and those whose last was slow. Beyond it, a lookup waits."""

    max_handshakes: int = 256
    """Incoming handshakes in flight. One more displaces the oldest from the busiest source."""

    handshake_timeout: float = 10.0
    """The time to resolve, connect and authenticate."""

    dial_timeout: float = 15.0
    """How long a packet waits for a channel. A dial ends this long after its last `send`."""

    reply_timeout: float = 2.0
    """A node that sends nothing for this long after a packet with no `peer` ends its turn, and
    later ones go to another node of that name. No turn lasts much over 16 times this."""

    min_backoff: float = 0.05
    """The first pause between attempts to dial. It is short because peers often start together."""

    max_backoff: float = 2.0
    """The pause doubles up to this, and is shortened by up to half at random."""

    stall_timeout: float = 2.0
    """A peer that takes no bytes for this long is not live: it stops counting for `congested`."""

    dead_timeout: float = 30.0
    """On Linux, a TCP connection whose peer accepts none of the data sent for this long is cut."""

    idle_timeout: float = 120.0
    """A channel that carries nothing in either direction for this long is closed."""

    linger: float = 10.0
    """How long a replaced or closing channel may be silent before it is given up."""

    close_timeout: float = 1.0
    """How long `close` waits for queued packets to reach their peers."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if not 0 < getattr(self, field.name) <= sys.float_info.max:
                raise ValueError(f"{field.name} must be positive and finite")
        if self.max_packet >= 1 << 31:
            raise ValueError("max_packet must be under 2 GiB")
        if self.max_packet > min(self.max_backlog, self.max_waiting):
            raise ValueError("max_backlog and max_waiting must have room for one max_packet")
        if self.high_water >= self.max_backlog:
            raise ValueError("high_water must be below max_backlog")
        if self.min_backoff > self.max_backoff:
            raise ValueError("min_backoff must not exceed max_backoff")


DEFAULT_LIMITS = Limits()
