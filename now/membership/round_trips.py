"""Round-trip times within a roster. They stretch a node's time-outs while packets queue.

A heartbeat has its sender's clock. It also echoes each member's last one, moved on by the time for
which the sender has held it, as RTCP's reports do. So clocks need not agree, and there is no
message more. The median counts, so `f` members can neither raise it nor lower it at will.
"""

from typing import NamedTuple

from now.runtime.context import Context
from now.runtime.roster import Roster

STAMP_SIZE = 3
_PERIOD = 0xFFFFFF  # In milliseconds. The one value left over is no stamp.
_NONE = _PERIOD
_DRIFT = 1_000


class _Heard(NamedTuple):
    stamp: int
    at: int


class RoundTrips:
    """One member's last round trip to each of the others."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._heard: dict[bytes, _Heard] = {}
        self._times = {ctx.key: 0}
        self._fresh = {ctx.key}

    def stamps(self, roster: Roster) -> bytes:
        """For a heartbeat: an echo for each member, and in this node's own place its clock."""
        return b"".join(self._stamp(key).to_bytes(STAMP_SIZE, "big") for key in roster.keys)

    def hear(self, sender: bytes, roster: Roster, stamps: bytes) -> None:
        """Take a heartbeat's stamps, which are in the order of `roster`."""
        now, own = self._ctx.clock.real, self._ctx.key
        if sender != own and sender in roster.keys and own in roster.keys:
            stamp, echo = (_read(stamps, roster.keys.index(key)) for key in (sender, own))
            self._heard[sender] = _Heard(stamp, now)
            if echo != _NONE:
                self._times[sender] = _since(echo, now)
                self._fresh.add(sender)

    def median(self, roster: Roster) -> int | None:
        """What a majority's round trips stay within, each time that so many have been heard afresh.

        While few are known it is less, so that the `f` longest never count. It at most doubles, or
        a node that wakes to a pile of old heartbeats would take its pause for the network's pace.
        """
        ctx = self._ctx
        self._heard = {key: self._heard[key] for key in roster.keys if key in self._heard}
        self._times = {key: self._times[key] for key in roster.keys if key in self._times}
        self._fresh.intersection_update(roster.keys)
        if 2 * len(self._fresh) <= roster.size:
            return None
        self._fresh, known = {ctx.key}, sorted(self._times.values())
        median = known[min(roster.majority, len(known) - roster.f) - 1]
        return min(median, 2 * max(ctx.round_trip, ctx.timing.beat))

    def _stamp(self, key: bytes) -> int:
        now = self._ctx.clock.real
        if heard := self._heard.get(key):
            return (heard.stamp + now - heard.at) % _PERIOD
        return now % _PERIOD if key == self._ctx.key else _NONE


def _read(stamps: bytes, index: int) -> int:
    return int.from_bytes(stamps[index * STAMP_SIZE : (index + 1) * STAMP_SIZE], "big")


def _since(stamp: int, now: int) -> int:
    """Clocks round to milliseconds and drift, so a stamp may seem to be from the near future."""
    elapsed = (now - stamp) % _PERIOD
    return elapsed if elapsed < _PERIOD - _DRIFT else 0
