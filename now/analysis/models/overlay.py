"""Takes an `over` graph through growth, shrinking and crashes, and measures its expansion."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from now.errors import ConfigError
from now.sim.checks.rest import WALK_ERROR as TARGET_ERROR
from over import TICKS, Dice, Overlay, Rules

__all__ = ["RULES", "TARGET_ERROR", "Point", "Spectrum", "life", "steps", "trace"]

RULES: dict[str, Callable[[int], Rules]] = {"bounded": lambda _: Rules(), "paper": Rules.paper}

_MAX_VERTICES = 4_096
_POINTS_PER_DOUBLING = 4


class Spectrum:
    """The eigenvalues and eigenvectors of a graph's Laplacian. Nothing here is sampled."""

    def __init__(self, overlay: Overlay[int]) -> None:
        index = {vertex: place for place, vertex in enumerate(overlay)}
        adjacency = np.zeros((len(index), len(index)))
        for vertex, place in index.items():
            adjacency[place, [index[other] for other in overlay.neighbors(vertex)]] = 1
        self.degrees = adjacency.sum(axis=1)
        self._adjacency = adjacency
        self._rates, self._modes = np.linalg.eigh(np.diag(self.degrees) - adjacency)

    @property
    def gap(self) -> float:
        return max(0.0, float(self._rates[1]))

    def error(self, time: float) -> float:
        """The total variation distance from uniform of a walk's end, from the worst start."""
        ends = (self._modes * np.exp(-self._rates * time)) @ self._modes.T
        return float(np.abs(ends - 1 / len(ends)).sum(axis=1).max() / 2)

    def isoperimetric(self) -> tuple[float, float]:
        """Bounds on the fewest links per vertex that leave a set of at most half the vertices.

        The lower is half the gap. The upper is the best cut along the second eigenvector.
        """
        order = np.argsort(self._modes[:, 1])
        to_earlier = np.tril(self._adjacency[np.ix_(order, order)]).sum(axis=1)
        cuts = np.cumsum(self.degrees[order] - 2 * to_earlier)[:-1]
        sides = np.arange(1, len(order))
        best = (cuts / np.minimum(sides, sides[::-1])).min()
        return self.gap / 2, float(min(best, self.degrees.min()))


@dataclass(frozen=True, slots=True)
class Point:
    """The measurements of one graph."""

    phase: str
    vertices: int
    min_degree: int
    mean_degree: float
    max_degree: int
    gap: float
    isoperimetric_low: float
    isoperimetric_high: float
    error: float

    @classmethod
    def of(cls, phase: str, overlay: Overlay[int]) -> "Point":
        graph = Spectrum(overlay)
        return cls(
            phase,
            len(overlay),
            int(graph.degrees.min()),
            float(graph.degrees.mean()),
            int(graph.degrees.max()),
            graph.gap,
            *graph.isoperimetric(),
            graph.error(overlay.rules.walk_time / TICKS),
        )


def life(
    overlay: Overlay[int], dice: Dice, peak: int, churn: int, crash: bool, end: int = 2
) -> Iterator[str]:
    """Grow to `peak`, replace `churn` vertices and shrink to `end`. Yield each step's phase."""
    names = count(len(overlay))
    depart = overlay.crash if crash else overlay.remove
    yield "grow"
    while len(overlay) < peak:
        overlay.add(next(names), dice.choice(list(overlay)))
        yield "grow"
    for _ in range(churn):
        depart(dice.choice(list(overlay)))
        overlay.add(next(names), dice.choice(list(overlay)))
        yield "churn"
    while len(overlay) > end:
        depart(dice.choice(list(overlay)))
        yield "shrink"


def steps(peak: int, crashes: float) -> int:
    """How many times `trace` advances."""
    if not 4 <= peak <= _MAX_VERTICES:
        raise ConfigError(f"vertices must be from 4 to {_MAX_VERTICES:,}, not {peak}")
    if not 0 <= crashes <= 0.5:
        raise ConfigError(f"crashes must be a share from 0 to 0.5, not {crashes}")
    return 1 + 2 * (peak - math.isqrt(peak)) + int(peak * crashes)


def trace(
    rules: Rules,
    peak: int,
    crashes: float,
    seed: int,
    *,
    every_size: bool = False,
    advance: Callable[[int], None] = lambda _: None,
) -> list[Point]:
    """From √peak vertices to `peak` and back. Then from the same peak, a share crashes."""
    steps(peak, crashes)
    first, survivors = math.isqrt(peak), peak - int(peak * crashes)
    rungs = range(_POINTS_PER_DOUBLING * peak.bit_length())
    due = {first, survivors} | {round(peak / 2 ** (r / _POINTS_PER_DOUBLING)) for r in rungs}
    points = []

    def note(phase: str, overlay: Overlay[int]) -> None:
        if every_size or len(overlay) in due:
            points.append(Point.of(phase, overlay))
        advance(1)

    overlay, dice = Overlay(range(first), rules, seed=b"%d" % seed), Dice(b"trace", str(seed))
    for phase in life(overlay, dice, peak, churn=0, crash=False, end=peak):
        note(phase, overlay)
    for phase, end in ("shrink", first), ("crash", survivors):
        rest = deepcopy(overlay)
        for _ in islice(life(rest, dice, peak, 0, phase == "crash", end), 1, None):
            note(phase, rest)
    return points
