"""Round-trip times within a roster. They stretch a node's time-outs while packets queue.

The median over the members counts, so `f` of them can neither raise it nor lower it at will. A node
pings only one or two in a beat. When an answer is far from the median, it asks them all. If the
median then stays, it does not ask again on that member's account for a while.
"""

from now.runtime.context import Context
from now.runtime.roster import Roster

_REST_BEATS = 3
_FORGIVEN_BEATS = 60


class RoundTrips:
    """One member's last round trip to each of the others."""

    def __init__(self, ctx: Context) -> None:
        self._in_doubt = False
        self._beats = 0
        self._asked_at = -_REST_BEATS  # The beat in which all were last pinged.
        self._usual = 0  # The median when `_odd` was last cleared.
        self._odd: set[bytes] = set()  # Those whose answers have since been far from it.
        self._ctx = ctx
        self._times = {ctx.key: 0}

    def hear(self, sender: bytes, sent_at: int) -> None:
        """An answer has come to the ping of that time."""
        ctx = self._ctx
        time = self._times[sender] = max(0, ctx.clock.real - sent_at)
        if sender not in self._odd and self._differ(time, ctx.round_trip):
            self._odd.add(sender)
            self._in_doubt = True

    def wants_all(self, roster: Roster) -> bool:
        """Asked once in a beat: whether the median may be out of date."""
        self._beats += 1
        median = self._ctx.round_trip
        if self._beats % _FORGIVEN_BEATS == 0 or self._differ(median, self._usual):
            self._odd, self._usual = set(), median
        self._in_doubt |= median > self._ctx.timing.grace and 2 * len(self._times) <= roster.size
        if wanted := self._in_doubt and self._beats - self._asked_at > _REST_BEATS:
            self._in_doubt, self._asked_at = False, self._beats
        return wanted

    def _differ(self, one: int, other: int) -> bool:
        return max(one, other) > 2 * min(one, other) + self._ctx.timing.beat // 2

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
