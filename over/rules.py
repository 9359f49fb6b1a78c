"""The overlay's settings. Every vertex of one overlay holds the same ones.

The two constructors that use floats run once, where the overlay is configured. Replicas share
the integers that come out, and never derive them on their own.
"""

import math
from typing import NamedTuple

TICKS = 1_000_000
"""Ticks in one unit of walk time. A walk crosses each link of its vertex at rate 1 per unit."""


class Rules(NamedTuple):
    """How many links a vertex keeps, and how long a walk lasts."""

    links: int = 6
    """Links that Add gives a new vertex, and that Remove makes in place of an old one's."""

    floor: int = 6
    """A vertex that loses a link makes new ones until it has this many."""

    cap: int = 12
    """A vertex with more links than this sheds the surplus. 0 means no cap."""

    tries: int = 5
    """Walks spent on one missing link. In a small overlay there may be nobody left to find."""

    walk_time: int = 3_300_000
    """CTRW's duration T, in ticks. A walk makes about `degree * walk_time / TICKS` hops."""

    @classmethod
    def for_error(cls, error: float, *, gap: float, vertices: int) -> "Rules":
        """The default rules, with walks that provably end within `error` of uniform.

        On any graph of at most `vertices` vertices whose Laplacian gap is at least `gap`, the
        total variation distance after time `t` is at most `sqrt(vertices - 1) / 2 * exp(-gap * t)`.
        """
        if not 0 < error < 0.5:
            raise ValueError(f"error must be between 0 and 0.5, got {error}")
        if not 0 < gap < math.inf:
            raise ValueError(f"gap must be positive and finite, got {gap}")
        if vertices < 2:
            raise ValueError(f"vertices must be at least 2, got {vertices}")
        time = math.log(math.sqrt(vertices - 1) / (2 * error)) / gap
        return cls(walk_time=math.ceil(time * TICKS))

    @classmethod
    def paper(cls, max_nodes: int, alpha: float = 0.0) -> "Rules":
        """The paper's rule: `2 * log2(max_nodes) ** (1 + alpha)` links, no floor and no cap."""
        if max_nodes < 2:
            raise ValueError(f"max_nodes must be at least 2, got {max_nodes}")
        if not 0 <= alpha < math.inf:
            raise ValueError(f"alpha must be finite and not negative, got {alpha}")
        return cls(links=math.ceil(2 * math.log2(max_nodes) ** (1 + alpha)), floor=0, cap=0)

    def check(self) -> None:
        """Raise `ValueError` unless an overlay can run on these rules."""
        for name, value in self._asdict().items():
            least = 0 if name in ("floor", "cap") else 1
            if type(value) is not int or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
            if value >= 2**64:
                raise ValueError(f"{name} must fit in 64 bits")
        if self.cap == 0:
            return
        if self.cap < 3:
            raise ValueError(f"cap ({self.cap}) must be at least 3: a ring is not an expander")
        if self.cap < self.links:
            raise ValueError(f"cap ({self.cap}) must be at least links ({self.links})")
        if self.cap <= self.floor:
            raise ValueError(
                f"cap ({self.cap}) must exceed floor ({self.floor}), or repairs may never end"
            )
