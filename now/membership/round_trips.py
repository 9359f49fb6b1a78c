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
    round_trip: int | None


class RoundTrips:
    """One member's last round trip to each of the others."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._heard: dict[bytes, _Heard] = {}

    def stamps(self, roster: Roster) -> bytes:
        """For a heartbeat: an echo for each member, and in this node's own place its clock."""
        return b"".join(self._stamp(key).to_bytes(STAMP_SIZE, "big") for key in roster.keys)

    def hear(self, sender: bytes, roster: Roster, stamps: bytes) -> None:
        """Take a heartbeat's stamps, which are in the order of `roster`."""
        now, own = self._ctx.clock.real, self._ctx.key
        if sender != own and sender in roster.keys and own in roster.keys:
            stamp, echo = (_read(stamps, roster.keys.index(key)) for key in (sender, own))
            self._heard[sender] = _Heard(stamp, now, None if echo == _NONE else _since(echo, now))

    def median(self, roster: Roster) -> int | None:
        """What a majority's round trips stay within. None unless so many have lately been heard.

        While few have been, it is less, so that the `f` longest never count.
        """
        lately = self._ctx.clock.real - self._ctx.timing.suspect * self._ctx.clock.slowdown
        self._heard = {
            key: heard
            for key in roster.keys
            if (heard := self._heard.get(key)) and heard.at > lately
        }
        times = [0, *(each.round_trip for each in self._heard.values())]  # The first is its own.
        known = sorted(time for time in times if time is not None)
        if 2 * len(known) <= roster.size:
            return None
        return known[min(roster.majority, len(known) - roster.f) - 1]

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
