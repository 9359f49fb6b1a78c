"""CTRW, one hop at a time. It picks a vertex close to uniformly, with no view of the whole graph.

This is the paper's Algorithm 3, "Continuous Time Random Walk: CTRW(v)". A walk crosses each link at
rate 1, so it leaves a vertex of high degree sooner, and on a connected graph with mutual links its
end tends to the uniform distribution whatever the degrees.

Algorithm 3 makes a first move that takes no time, and moves once more after time has run out, which
favours the neighbours of low-degree vertices. Here, as in the paper's Appendix A, every move takes
time and the walk ends where time runs out. Its duration T is `Rules.walk_time`.
"""

from collections.abc import Sequence
from typing import TypeVar

from over.dice import Dice
from over.rules import TICKS

V = TypeVar("V")


def step(seed: bytes, hop: int, time_left: int, neighbors: Sequence[V]) -> tuple[V, int] | None:
    """The next vertex and the time left on reaching it, or None if the walk ends here.

    `hop` counts the hops made so far. `neighbors` must be sorted, so that replicas agree.
    Every hop costs at least one tick, so every walk ends.
    """
    if not neighbors:
        return None
    dice = Dice(seed, "hop", hop)
    stay = dice.exponential(TICKS) // len(neighbors) + 1  # The paper's log(1/U) / d.
    if stay > time_left:
        return None
    return dice.choice(neighbors), time_left - stay


def accepts(dice: Dice, weight: int, max_weight: int) -> bool:
    """Whether a vertex keeps a walk that ended on it: true with chance `weight / max_weight`.

    This is the biased CTRW of the paper's Appendix A, on which randCl rests. A refused walk goes
    on from there with a fresh seed and the full walk time, so the vertex that keeps it is drawn in
    proportion to its weight. A weight above `max_weight` counts as `max_weight`: a cluster may be
    oversized while it waits to split.
    """
    return dice.below(max_weight) < weight
