"""The planner's bound on the risk that some roster is captured, which is to be a third faulty.

It is a union bound. A roster is *exposed* if it is captured, or would be by `burst` joins or leaves
aimed at it. Members are drawn only by foundings, splits and swaps, so the bound adds up the chance
that each of those makes an exposed roster. That chance is a hypergeometric tail, at the worst sizes
that an adversary can bring about, from a pool that allows for its rejoins and its further seats.

It covers an adversary that chooses who joins and leaves. It does not cover one that has a hold on
walks, by delaying messages or by keeping clusters busy. That the allowances are enough is not
proved; `now.analysis.models` puts it to the test.
"""

import math
from statistics import fmean
from typing import NamedTuple

from now.machine.exchange import PARTNERS
from now.runtime.quorum import tolerated
from now.runtime.settings import Params

SEATS = 2
"""A key that is admitted again has its old seat and its new one, until the old is dropped."""

_TINY = 1e-300  # Tails stop here, so that a risk of 0 means certainty and never underflow.
_SAMPLED_SIZES = 8


def expected_captures(
    params: Params,
    nodes: int,
    faulty: int,
    operations: int,
    burst: int = 1,
    seats: int = SEATS,
    one_in: int | None = None,
) -> float:
    """At most so many captures are expected. Under 1, that bounds the chance of any."""
    smallest = roster_risk(params, nodes, faulty, burst, seats, one_in)
    if smallest in (0, 1):
        return smallest * rosters(params, nodes, operations)

    def per_exchange(size: int) -> float:
        # Each swap makes a roster at both ends. If one member moves, the roster is newly exposed
        # only when that member is among its faulty ones, who are about a third.
        swaps = PARTNERS if params.exchange == "grouped" else _limit(size, one_in) + 1
        return 2 * swaps * roster_risk(params, nodes, faulty, burst, seats, one_in, size)

    count, half = _exchanges(params, nodes, operations), (params.max_size + 1) // 2
    # Each sampled size stands for the larger ones up to the next.
    step = -(-(params.max_size + 1 - half) // _SAMPLED_SIZES)
    growing = [per_exchange(size) for size in range(half, params.max_size + 1, step)]
    return (
        nodes // params.min_size * smallest
        + count.small * per_exchange(params.min_size)
        + count.growing * fmean(growing)
        + count.split * growing[0]
    )


def roster_risk(
    params: Params,
    nodes: int,
    faulty: int,
    burst: int = 1,
    seats: int = SEATS,
    one_in: int | None = None,
    at_least: int = 0,
) -> float:
    """The chance that one roster, of `at_least` so many members, is exposed."""
    if faulty <= for_certain(params, nodes, burst, one_in):  # No roster holds a key twice.
        return 0.0
    if is_lone(params, nodes):
        return 1.0
    all_seats = nodes + (seats - 1) * faulty
    # An adversary that keeps rejoining puts a faulty node into every second exchange. The clusters
    # that it leaves alone then draw from a richer pool, however few the faulty nodes are.
    pool = min(all_seats, seats * faulty + math.ceil(all_seats / (2 * params.min_size)))
    # Tails fall each time that the limit rises, so the worst size comes before its second rise.
    first = min(nodes, max(at_least, params.min_size))
    sizes = range(first, min(first + (one_in or 3), nodes + 1, params.max_size + 1))
    # A faulty join does more towards a capture than an honest leave.
    return max(
        tail(all_seats, pool, size, _limit(size + burst, one_in) + 1 - burst) for size in sizes
    )


def for_certain(params: Params, nodes: int, burst: int = 1, one_in: int | None = None) -> int:
    """The most faulty nodes that can capture no roster, however they are drawn."""
    return _limit(nodes if is_lone(params, nodes) else max(1, params.min_size - burst), one_in)


def rosters(params: Params, nodes: int, operations: int) -> int:
    """The most rosters that a founding and `operations` joins and leaves make."""
    if is_lone(params, nodes):
        return 1 + operations
    # The roster that calls for an exchange, and at worst an epoch for each swap at both ends.
    each = 1 + 2 * _swaps(params)
    return nodes // params.min_size + math.ceil(each * sum(_exchanges(params, nodes, operations)))


def is_lone(params: Params, nodes: int) -> bool:
    """Whether founders make one cluster of so many, and growth never splits it."""
    return 2 * nodes < 3 * params.cluster_size


def tail(nodes: int, faulty: int, size: int, least: int) -> float:
    """The chance that `size` nodes, drawn from `nodes`, include `least` or more of the `faulty`."""
    honest = nodes - faulty
    if least > min(size, faulty):
        return 0.0
    if least <= max(0, size - honest):
        return 1.0
    if least * nodes < size * faulty:  # Sum the side on which the terms fall.
        return 1 - tail(nodes, honest, size, size - least + 1)
    term = math.exp(
        _log_choose(faulty, least) + _log_choose(honest, size - least) - _log_choose(nodes, size)
    )
    total, drawn = 0.0, least
    while total + term > total:
        total += term
        term *= (faulty - drawn) * (size - drawn) / ((drawn + 1) * (honest - size + drawn + 1))
        drawn += 1
    return min(1.0, max(total, _TINY))


class _Exchanges(NamedTuple):
    """The most exchanges that some operations cause, by the sizes of the clusters in them."""

    small: float
    """At any size: an adversary can keep clusters small by undoing each join with a leave."""
    growing: float
    """After joins that no leave undoes, as a cluster passes through each size up to a split."""
    split: float
    """At the size of a split's halves. The split itself counts as one."""


def _exchanges(params: Params, nodes: int, operations: int) -> _Exchanges:
    # Leaves can outnumber joins only by the size of the network.
    leaves = min(operations, (operations + nodes) / 2)
    # A merge makes all members of a cluster join again. It takes some leaves to get there, even
    # from the smaller half of a split.
    half, unseated = (params.max_size + 1) // 2, params.min_size - 1
    rejoins = leaves / (half - unseated) * unseated
    cascades = leaves * _swaps(params) if params.cascade else 0
    return _Exchanges(2 * leaves + cascades, rejoins, 2 * (operations - leaves + rejoins) / half)


def _swaps(params: Params) -> int:
    return PARTNERS if params.exchange == "grouped" else params.max_size


def _limit(size: int, one_in: int | None) -> int:
    """The most faulty members that a roster may have."""
    return tolerated(size) if one_in is None else size // one_in


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
