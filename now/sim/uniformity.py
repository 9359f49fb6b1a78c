"""Chi-square tests that the coin, a joiner's seat and an exchange stay uniform under attack.

Each trial is one join or leave in a fresh network in which every roster has a full `f` liars. So
trials are independent, and the clusters' sizes at the time of the draw are known exactly.
"""

import itertools
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from now.core import Output
from now.runtime import quorum
from now.runtime.recovered import Path
from now.runtime.settings import Exchange, Params
from now.sim.checks import Violation
from now.sim.world import Host, World

LEVEL = 0.001
"""The chance that a test rejects a fair protocol."""

_COIN_BINS = 4
_COIN_LIARS = ("withhold", "corrupt", "withhold", "misdeal")
_SEAT_SIZES = (4, 4, 8)
_SEAT_LIARS = ("steer", "withhold", "swallow", "censor", "forge")
_SWAP_SIZES = (5, 6, 9)


class Sample(NamedTuple):
    """Pearson's chi-square test of `counts` against `shares`."""

    subject: str
    counts: list[int]
    shares: list[float]

    @property
    def p_value(self) -> float:
        total = sum(self.counts)
        statistic = total * self._distance([count / total for count in self.counts])
        return _tail(statistic, len(self.counts) - 1)

    def power(self, skewed: Sequence[float]) -> float:
        """The chance that a sample of this size is rejected if the true shares are `skewed`."""
        freedom, half = len(self.counts) - 1, sum(self.counts) * self._distance(skewed) / 2
        critical = next(x / 100 for x in itertools.count(1) if _tail(x / 100, freedom) < LEVEL)
        # The noncentral distribution is a Poisson mixture of central ones.
        return 1 - sum(
            _poisson(k, half) * (1 - _tail(critical, freedom + 2 * k)) for k in range(100)
        )

    def check(self) -> None:
        if self.p_value < LEVEL:
            raise Violation(f"{self.subject} is biased: {self.counts}, p = {self.p_value:.1e}")

    def _distance(self, others: Sequence[float]) -> float:
        return sum((b - a) ** 2 / a for a, b in zip(self.shares, others, strict=True))


def coins(seed: int, count: int, exchange: Exchange = "grouped") -> Sample:
    """Coins by their first two bits. The liars want the first to be 0."""
    dice, counts = random.Random(f"coins {seed}"), [0] * _COIN_BINS
    for liar in itertools.cycle(_COIN_LIARS):
        for coin in _join(dice, dice.choice([(4, 4), (4, 4), (7, 4)]), liar, exchange).coins:
            counts[coin[0] * _COIN_BINS // 256] += 1
            if sum(counts) == count:
                return Sample("the coin", counts, [1 / _COIN_BINS] * _COIN_BINS)
    raise AssertionError("a cycle does not end")


def seats(seed: int, count: int, exchange: Exchange = "grouped") -> Sample:
    """Seats by cluster. Joiners ask the first, and the liars want them in the last."""
    dice, counts = random.Random(f"seats {seed}"), [0] * len(_SEAT_SIZES)
    for liar in itertools.islice(itertools.cycle(_SEAT_LIARS), count):
        counts[_join(dice, _SEAT_SIZES, liar, exchange).cluster] += 1
    return Sample("the seat", counts, [size / sum(_SEAT_SIZES) for size in _SEAT_SIZES])


def swaps(seed: int, count: int, exchange: Exchange = "grouped") -> Sample:
    """The first cluster loses a member. Who takes the place of the first that it swaps?

    The counts are of the honest and the faulty members of each other cluster. By the paper's rule
    the walk may end at its origin, and such a trial does not count. Nor does one that stalls
    because the other swaps have put more than `f` liars in a roster.
    """
    dice = random.Random(f"swaps {seed}")
    seats = [n for m in _SWAP_SIZES[1:] for n in (m - quorum.tolerated(m), quorum.tolerated(m))]
    counts = [0] * len(seats)
    for liar in itertools.cycle(_SEAT_LIARS):
        if (drawn := _leave(dice, liar, exchange)) is not None:
            counts[drawn] += 1
        if sum(counts) == count:
            return Sample("the swap", counts, [n / sum(seats) for n in seats])
    raise AssertionError("a cycle does not end")


class _Coins:
    def __init__(self) -> None:
        self.drawn: dict[Path, bytes] = {}

    def observe(self, host: Host, output: Output) -> None:
        for path, coin in output.writes:
            if host.honest and coin and path[-1] == "coin":
                self.drawn.setdefault(path, coin)


class _Trial(NamedTuple):
    cluster: int
    """The index of the cluster that took the joiner."""
    coins: list[bytes]
    """Those drawn until then."""


def _arrange(
    dice: random.Random, sizes: Sequence[int], liar: str, exchange: Exchange
) -> tuple[World, list[list[Host]]]:
    world = World(dice.getrandbits(64), Params(6, exchange=exchange), disks=False)
    liars = map(quorum.tolerated, sizes)
    kinds = [[None] * (m - f) + [liar] * f for m, f in zip(sizes, liars, strict=True)]
    return world, world.arrange(kinds)


def _leave(dice: random.Random, liar: str, exchange: Exchange) -> int | None:
    world, hosts = _arrange(dice, _SWAP_SIZES, liar, exchange)
    world.leave(hosts[0][0])
    origin, *others = (cluster[1].core.lifecycle.current for cluster in hosts)
    assert origin
    places = {other.roster.cluster: place for place, other in enumerate(others) if other}
    state, drawn = origin.state, list[int]()

    def has_ended() -> bool:
        """The other group's swap may overtake this one, and move any member meanwhile."""
        states = [replica.state for replica in world.replicas()]
        drawn.extend(
            2 * places[each.cluster] + (not world.hosts[prepared.members[0].key].honest)
            for each in states
            for prepared in each.prepared.values()
            if prepared.hop.walk == first
        )
        return bool(drawn) or not any(first in each.walks for each in states)

    if not world.run_until(lambda: bool(state.walks), 120_000, every=5):
        raise Violation(f"liars that {liar} kept an exchange from beginning")
    first = next(iter(state.walks))
    if not world.run_until(has_ended, 120_000, every=5) and _in_assumption(world):
        raise Violation(f"liars that {liar} kept a walk from ending")
    return drawn[0] if drawn else None


def _in_assumption(world: World) -> bool:
    rosters = (replica.roster for replica in world.replicas())
    return all(sum(not world.hosts[key].honest for key in r.keys) <= r.f for r in rosters)


def _join(dice: random.Random, sizes: Sequence[int], liar: str, exchange: Exchange) -> _Trial:
    (world, hosts), watch = _arrange(dice, sizes, liar, exchange), _Coins()
    world.observers.append(watch)
    replicas = [cluster[0].core.lifecycle.current for cluster in hosts]
    places = {replica.roster.cluster: place for place, replica in enumerate(replicas) if replica}
    lifecycle = world.join(hosts[0][:1]).core.lifecycle
    if (
        not world.run_until(lambda: bool(lifecycle.current), 120_000, every=5)
        or not lifecycle.current
    ):
        raise Violation(f"liars that {liar} kept a node from joining")
    return _Trial(places[lifecycle.current.roster.cluster], list(watch.drawn.values()))


def _poisson(k: float, mean: float) -> float:
    return math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) if mean else float(k == 0)


def _tail(statistic: float, freedom: int) -> float:
    """The chance that a chi-square variable exceeds `statistic`, in closed form."""
    half, odd = statistic / 2, freedom % 2
    terms = sum(_poisson(k + odd / 2, half) for k in range(freedom // 2))
    return terms + odd * math.erfc(math.sqrt(half))
