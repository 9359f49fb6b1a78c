"""Round-trip times within a roster. They stretch a node's time-outs while packets queue.

The median over the members counts, so `f` of them can neither raise it nor lower it at will. A node
pings only one or two in a beat. When an answer is far from the median, it asks them all.
"""

from now.runtime.context import Context
from now.runtime.roster import Roster

_REST_BEATS = 3


class RoundTrips:
    """One member's last round trip to each of the others."""

    def __init__(self, ctx: Context) -> None:
        self._in_doubt = False
        self._beats = _REST_BEATS  # Since all were last pinged.
        self._ctx = ctx
        self._times = {ctx.key: 0}

    def hear(self, sender: bytes, sent_at: int) -> None:
        """An answer has come to the ping of that time."""
        ctx = self._ctx
        time = self._times[sender] = max(0, ctx.clock.real - sent_at)
        shorter, longer = sorted((time, ctx.round_trip))
        self._in_doubt |= longer > 2 * shorter + ctx.timing.beat // 2

    def wants_all(self) -> bool:
        """Asked once in a beat: whether the median may be out of date."""
        self._beats += 1
        if wanted := self._in_doubt and self._beats > _REST_BEATS:
            self._beats = 0
        self._in_doubt = False
        return wanted

    def median(self, roster: Roster) -> int | None:
        """What a majority's round trips stay within, once so many are known.

        While few are known it is less, so that the `f` longest never count. It at most doubles, or
        a node that wakes to a pile of old answers would take its pause for the network's pace.
        """
        ctx = self._ctx
        self._times = {key: self._times[key] for key in roster.keys if key in self._times}
        known = sorted(self._times.values())
        if 2 * len(known) <= roster.size:
            return None
        median = known[min(roster.majority, len(known) - roster.f) - 1]
        return min(median, 2 * max(ctx.round_trip, ctx.timing.beat))
