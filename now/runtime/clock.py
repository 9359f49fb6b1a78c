"""The protocol's clock, which slows down with the network.

Time-outs repeat messages, and give up work that is nearly done. When packets queue, both add to the
queue, until nothing is ever finished. So once a round trip takes longer than a beat, time passes so
much more slowly that it takes one beat again. Every time-out, repeat and expiry then stretches
alike, and an overloaded network is only a slow one. Safety depends on no clock.
"""

import math

MAX_SLOWDOWN = 64


class Clock:
    """Turns the driver's milliseconds into the protocol's, and back."""

    def __init__(self) -> None:
        self.slowdown = 1.0
        self.real = 0
        """The driver's time."""
        self._behind = 0.0

    def advance(self, real: int) -> int:
        """Returns the protocol's time."""
        self._behind += (real - self.real) * (1 - 1 / self.slowdown)
        self.real = real
        return math.floor(real - self._behind)

    def when(self, time: int) -> int:
        """The driver's time at which the protocol's will be `time`, at the present pace."""
        return self.real + math.ceil((time - self.real + self._behind) * self.slowdown)
