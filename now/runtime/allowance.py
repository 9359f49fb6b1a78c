"""How much one member may ask for, and at which rate, so that it cannot load everybody.

Each allowance is a token bucket for each key. What is spent beyond it is a debt that must be paid
off, so the rate holds in the long run even if several members grant the same tokens at once.
"""

import math
from typing import NamedTuple

from now.runtime.context import Context


class Rate(NamedTuple):
    burst: int
    """So much at once."""
    refill: int
    """And so much more in each period."""


class Allowance:
    """A token bucket for each key, kept as the time at which it will be full again."""

    def __init__(self, ctx: Context, rate: Rate, period: int) -> None:
        self._ctx = ctx
        self._rate = rate
        self._period = period
        self._full_at: dict[bytes, float] = {}

    def left(self, key: bytes) -> int:
        """What the key may spend now. It is 0 while the key is in debt."""
        spent = max(0, self._full_at.get(key, 0) - self._ctx.now) / self._time(1)
        return max(0, int(self._rate.burst - spent))

    def wait(self, key: bytes, cost: int) -> int:
        """Milliseconds until the key can afford this."""
        fits_at = self._full_at.get(key, 0) + self._time(cost - self._rate.burst)
        return max(0, math.ceil(fits_at - self._ctx.now))

    def charge(self, key: bytes, cost: float) -> None:
        self._full_at[key] = max(self._full_at.get(key, 0), self._ctx.now) + self._time(cost)

    def sweep(self) -> None:
        """Forget the keys whose buckets are full."""
        if self._full_at:
            self._full_at = {key: at for key, at in self._full_at.items() if at > self._ctx.now}

    def _time(self, cost: float) -> float:
        return cost * self._period / self._rate.refill
