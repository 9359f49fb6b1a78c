"""The join-leave attack on the composition model: how many rejoins until a roster is captured."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from now.analysis import plan
from now.analysis.models import composition
from now.errors import ConfigError
from now.runtime.settings import MIN_CLUSTER_SIZE, Params

_MAX_NODES = 10**8
_MAX_SIZE = 2_048
_MAX_RUNS = 10**6
_MAX_DRAWS = 1_000
_STEP = 500
"""Rejoins between two reports of progress, at which a run can also be interrupted."""


class Run(NamedTuple):
    """One network, from its founding until a capture or the last rejoin."""

    lasted: int
    rosters: int
    captured: int
    """Of those rosters. One move can capture several."""


@dataclass(frozen=True, slots=True)
class Attack:
    """The parameters of a network and its adversary, and the ways to run the model with them."""

    nodes: int
    cluster_size: int
    faulty: float
    shuffle: str = "exchange"
    adversary: str = "weakest"
    burst: int = 1
    moved: float = composition.MOVED
    """The share of its members that a grouped exchange moves."""
    partners: int = composition.PARTNERS
    """The groups that it deals them into."""
    draws: int = 2
    """The ends of each walk among which `delay` chooses."""
    busy: float = 0.5
    """The share of the clusters that `steer` keeps from swapping."""

    def __post_init__(self) -> None:
        if not MIN_CLUSTER_SIZE <= self.cluster_size <= _MAX_SIZE:
            raise ConfigError(
                f"the cluster size must be from {MIN_CLUSTER_SIZE} to {_MAX_SIZE:,},"
                f" not {self.cluster_size}"
            )
        if not 2 * self.cluster_size <= self.nodes <= _MAX_NODES:
            raise ConfigError(
                f"nodes must be from {2 * self.cluster_size:,}, which make two clusters,"
                f" to {_MAX_NODES:,}, not {self.nodes}"
            )
        if not 0 <= self.faulty <= 1:
            raise ConfigError(
                f"faulty must be a share from 0 to 1, such as 0.05, not {self.faulty}"
            )
        if not 1 <= self.burst <= self.cluster_size:
            raise ConfigError(f"burst must be from 1 to the cluster size, not {self.burst}")
        if not 0 < self.moved <= 1:
            raise ConfigError(f"moved must be a share above 0 and up to 1, not {self.moved}")
        if not 1 <= self.partners <= _MAX_SIZE:
            raise ConfigError(f"partners must be from 1 to {_MAX_SIZE:,}, not {self.partners}")
        if not 1 <= self.draws <= _MAX_DRAWS:
            raise ConfigError(f"draws must be from 1 to {_MAX_DRAWS:,}, not {self.draws}")
        if not 0 <= self.busy <= 1:
            raise ConfigError(f"busy must be a share from 0 to 1, not {self.busy}")
        for name, known in (
            ("shuffle", composition.SHUFFLES),
            ("adversary", composition.ADVERSARIES),
        ):
            if getattr(self, name) not in known:
                raise ConfigError(f"{name} must be one of {', '.join(known)}")

    @property
    def params(self) -> Params:
        return Params(
            self.cluster_size,
            cascade=self.shuffle.endswith("cascade"),
            exchange="grouped" if self.shuffle.startswith("grouped") else "paper",
        )

    def found(self, rng: Generator) -> composition.Clusters:
        """A random partition, of the sizes that founders make."""
        params = self.params
        count = (self.nodes + self.cluster_size // 2) // self.cluster_size
        sizes = self.nodes // count + (np.arange(count, dtype=np.int64) < self.nodes % count)
        faulty = rng.multivariate_hypergeometric(sizes, plan.faulty_nodes(self.nodes, self.faulty))
        return composition.arrange(
            sizes,
            faulty,
            params.min_size,
            params.max_size,
            self.shuffle,
            moved=self.moved,
            partners=self.partners,
            draws=self.draws if self.adversary == "delay" else 1,
            busy=self.busy if self.adversary == "steer" else 0,
        )

    def play(self, net: composition.Clusters, rng: Generator, rounds: int, *, stop: bool) -> int:
        adversary = composition.ADVERSARIES.index(self.adversary)
        return composition.play(net, rng, adversary, self.burst, rounds, stop)

    def count_rosters(self, rounds: int, rng: Generator) -> composition.Counts:
        """All rosters of one run, by size and faulty members. It goes on past any capture."""
        net = self.found(rng)
        self.play(net, rng, rounds, stop=False)
        return net.seen

    def survival(
        self, rounds: int, runs: int, seed: int, advance: Callable[[int], None] = lambda _: None
    ) -> list[int]:
        """The rejoins that each run lasted, which is `rounds` if no roster was captured.

        Runs use every core, and do not depend on how many there are. The amounts given to
        `advance` add up to `rounds * runs`.
        """
        if rounds < 1 or not 1 <= runs <= _MAX_RUNS or seed < 0:
            raise ConfigError(
                f"rounds must be positive, runs from 1 to {_MAX_RUNS:,}, and the seed not negative"
            )
        abandoned = threading.Event()

        def run(number: int) -> int:
            rng = np.random.default_rng([seed, number])
            net, lasted = self.found(rng), 0
            while lasted < rounds and not net.captures[0] and not abandoned.is_set():
                done = self.play(net, rng, min(_STEP, rounds - lasted), stop=True)
                lasted += done
                advance(done)
            advance(rounds - lasted)
            return lasted

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            try:
                return list(pool.map(run, range(runs)))
            finally:
                abandoned.set()

    def until_captured(self, rounds: int, most: int, rng: Generator) -> list[Run]:
        """Found a new network after each capture, for `rounds` rejoins in all or `most` runs."""
        runs: list[Run] = []
        while rounds and len(runs) < most:
            net = self.found(rng)
            lasted = self.play(net, rng, rounds, stop=True)
            runs.append(Run(lasted, int(net.seen.sum()), int(net.captures[0])))
            rounds -= lasted
        return runs

    def survival_at_rest(self, rounds: int, rng: Generator) -> int:
        """One run that overlooks any capture which is undone before the rejoin ends."""
        net = self.found(rng)
        for lasted in range(rounds):
            self.play(net, rng, 1, stop=False)
            if np.any((3 * net.faulty >= net.size)[: net.used[0]]):
                return lasted
        return rounds

    @property
    def planned(self) -> bool:
        """Whether `now plan` claims to cover this rule and this adversary."""
        shipped = (self.moved, self.partners) == (composition.MOVED, composition.PARTNERS)
        return (
            self.shuffle != "none"
            and self.adversary not in ("steer", "delay")
            and (shipped or self.params.exchange == "paper")
        )

    def planned_risk(self, rounds: int) -> float | None:
        """What `now plan` says of so many rejoins, or None if it does not cover this attack."""
        if not self.planned:
            return None
        try:
            return plan.plan(
                self.nodes,
                self.faulty,
                operations=2 * rounds,
                cluster_size=self.cluster_size,
                cascade=self.params.cascade,
                burst=self.burst,
                exchange=self.params.exchange,
            ).risk
        except ConfigError:
            return None
