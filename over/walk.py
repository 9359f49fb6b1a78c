"""CTRW, one hop at a time. It picks a vertex close to uniformly, with no view of the whole graph.

This is the paper's Algorithm 3, "Continuous Time Random Walk: CTRW(v)". A walk crosses each link at
rate 1, so it leaves a vertex of high degree sooner, and on a connected graph with mutual links its
end tends to the uniform distribution whatever the degrees.

Algorithm 3 makes a first move that takes no time, and moves once more after time has run out, which
favours the neighbours of low-degree vertices. Here, as in the paper's Appendix A, every move takes
time and the walk ends where time runs out. Its duration T is `Rules.walk_time`.
"""

from collections.abc import Collection, Sequence
from hashlib import blake2b
from typing import TypeVar

from over.dice import Dice
from over.rules import TICKS

V = TypeVar("V")

_BITS = 64
_LN_2 = 0xB17217F7D1CF79AC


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


def race(
    seed: bytes, hop: int, time_left: int, neighbors: Collection[bytes]
) -> tuple[bytes, int] | None:
    """Like `step`, for replicas that may differ by a link. Neighbours are named by bytes.

    Each link has an exponential clock of its own, and the first to ring is crossed. That is the
    same CTRW, but one link more or less changes only the hops that it would win.
    """
    if not neighbors:
        return None
    key = blake2b(seed + hop.to_bytes(8, "big"), digest_size=32, person=b"over.race").digest()
    draw, winner = max((blake2b(key + each, digest_size=8).digest(), each) for each in neighbors)
    stay = (_minus_log(int.from_bytes(draw, "big") + 1) * TICKS >> _BITS) + 1
    return None if stay > time_left else (winner, time_left - stay)


def _minus_log(uniform: int) -> int:
    """`-ln(x)` for `x` in (0, 1], to about 1e-9. Both are fixed-point, so all platforms agree."""
    halvings = max(0, _BITS - uniform.bit_length())
    x, one = uniform << halvings, 1 << _BITS
    # For x from 1/2 to 1, -ln(x) = 2 (z + z³/3 + z⁵/5 + ...), with z at most 1/3.
    power = z = ((one - x) << _BITS) // (one + x)
    total, square = 0, z * z >> _BITS
    for divisor in range(1, 19, 2):
        total += power // divisor
        power = power * square >> _BITS
    return halvings * _LN_2 + 2 * total


def accepts(dice: Dice, weight: int, max_weight: int) -> bool:
    """Whether a vertex keeps a walk that ended on it: true with chance `weight / max_weight`.

    This is the biased CTRW of the paper's Appendix A, on which randCl rests. A refused walk goes
    on from there with a fresh seed and the full walk time, so the vertex that keeps it is drawn in
    proportion to its weight. A weight above `max_weight` counts as `max_weight`: a cluster may be
    oversized while it waits to split.
    """
    return dice.below(max_weight) < weight
