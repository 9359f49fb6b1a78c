"""Measures the events that the paper's lemmas bound, and its discovery theorem.

The lemmas are taken with τ = 0.2 and ε = 0.5: a cluster is *raised* from a quarter faulty, and
*over* above 30%.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from now.analysis.models import composition
from now.core import Output
from now.membership.discovery import Founders
from now.runtime.settings import Params
from now.runtime.wire import messages
from now.sim.checks import Stall
from now.sim.world import TICK, Host, NetworkConditions, World

TAU, EPSILON = 0.2, 0.5

_CLUSTERS = 256


def over_after_exchange(size: int, trials: int, rng: Generator) -> float:
    """Lemma 1: how often a cluster that was a third faulty is over after its exchange."""
    params = Params(size)
    sizes = np.full(_CLUSTERS, size, np.int64)
    faulty = np.full(_CLUSTERS, round(TAU * size), np.int64)
    faulty[0] = size // 3
    net = composition.arrange(sizes, faulty, params.min_size, params.max_size, "exchange")
    over, (_, top) = 0, _thresholds(size)
    for _ in range(trials):
        net.faulty[:_CLUSTERS] = faulty
        composition.exchange(net, rng, 0)
        over += int(net.faulty[0]) > top
    return over / trials


def over_between_exchanges(size: int) -> float:
    """Lemma 2: the exact chance that a cluster just short of raised goes over in `size` swaps."""
    raised, top = _thresholds(size)
    return _reaches(size, raised - 1, size, top + 1).reached


def slow_to_recover(size: int) -> float:
    """Lemma 3: the exact chance that a cluster at 30% stays raised for `2 * size` swaps."""
    raised, top = _thresholds(size)
    return _reaches(size, top, 2 * size, raised - 1).not_reached


def _thresholds(size: int) -> tuple[int, int]:
    """The fewest faulty members of a raised cluster, and the most of one that is not over."""
    return round(TAU * (1 + EPSILON / 2) * size), round(TAU * (1 + EPSILON) * size)


class _Chances(NamedTuple):
    reached: float
    not_reached: float


def _reaches(size: int, start: int, swaps: int, goal: int) -> _Chances:
    """The chances that the faulty count does, and does not, reach `goal` under uniform swaps."""
    share = np.arange(size + 1) / size
    up, down = (1 - share) * TAU, share * (1 - TAU)
    chance, reached = np.zeros(size + 1), 0.0
    chance[start] = 1
    for _ in range(swaps):
        chance = chance * (1 - up - down) + np.roll(chance * up, 1) + np.roll(chance * down, -1)
        reached += chance[goal]
        chance[goal] = 0
    return _Chances(float(reached), float(chance.sum()))


class Discovery(NamedTuple):
    founders: int
    links: int
    diameter: int
    rounds: int
    records: int


def discover(founders: int, neighbors: int, seed: int) -> Discovery:
    """Theorem 4: run a real founding, a round to a tick, until all founders know of all."""
    world, watch = World(seed, Params(), disks=False), _Records()
    world.conditions = NetworkConditions(delay=TICK)
    world.observers.append(watch)
    hosts = world.found(founders, neighbors=neighbors)
    if not world.run_until(lambda: watch.learnt == founders**2, 60_000, every=TICK):
        raise Stall(f"the founders did not find each other, with seed {seed}")
    places = {host.address: place for place, host in enumerate(hosts)}
    near = np.eye(founders, dtype=bool)
    for place, host in enumerate(hosts):
        near[place, [places[seed] for seed in host.seeds]] = True
    near |= near.T
    diameter, reach = 1, near
    while not reach.all():
        diameter, reach = diameter + 1, reach @ near
    links = (int(near.sum()) - founders) // 2
    return Discovery(founders, links, diameter, world.now // TICK - 1, watch.sent)


class _Records:
    def __init__(self) -> None:
        self.learnt = self.sent = 0

    def observe(self, host: Host, output: Output) -> None:
        self.learnt += sum(path[0] == "founder" for path, value in output.writes if value)
        for data, copies in Counter(packet.data for packet in output.packets).items():
            for message in messages.decode_bundle(data):
                if isinstance(message, Founders):
                    self.sent += copies * len(message.records)
