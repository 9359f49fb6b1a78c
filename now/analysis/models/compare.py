"""Compares the composition model with the real protocol under one attack, to validate the model.

The simulator's nodes all follow the protocol. Some are marked as faulty, and the model's adversary
says which of those leaves and joins again. So a run can go on past a capture, and both sides can be
compared over the whole distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from now.analysis import plan
from now.analysis.models import composition
from now.analysis.models.attack import Attack
from now.core import Output
from now.errors import ConfigError
from now.machine.state import State
from now.runtime.roster import Roster
from now.sim.checks import Stall, rest
from now.sim.world import Host, World

LEVEL = 0.01
"""The chance that a faithful model is rejected."""

_REFERENCE_RUNS = 999
_MAX_NODES = 1_024
_MAX_SIZE = 16


@dataclass(frozen=True, slots=True)
class Comparison:
    protocol: list[float]
    """The share of rosters with no faulty member, with one, and so on."""
    model: list[float]
    distance: float
    """In total variation."""
    p_value: float
    """The share of the model's own runs, of the same length, that are as far from its mean."""
    unshuffled_p_value: float
    """The same for a model without exchanges. It shows whether the run could tell them apart."""
    protocol_rosters: int
    model_rosters: int
    planned_rosters: int

    @property
    def ok(self) -> bool:
        return self.p_value >= LEVEL and self.protocol_rosters <= self.planned_rosters


def compare(
    attack: Attack, rounds: int, seed: int, advance: Callable[[int], None] = lambda _: None
) -> Comparison:
    if attack.nodes > _MAX_NODES or attack.cluster_size > _MAX_SIZE:
        raise ConfigError(f"the protocol is run with up to {_MAX_NODES:,} nodes, in {_MAX_SIZE}s")
    if attack.shuffle == "none" or attack.burst != 1:
        raise ConfigError("the protocol always exchanges, and is run one rejoin at a time")
    if attack.adversary.endswith("aim"):
        raise ConfigError("nodes of the protocol cannot choose where they join, as aim needs")
    if attack.adversary in ("steer", "delay"):
        raise ConfigError(f"the protocol is run with no hold on walks, as {attack.adversary} needs")
    if not attack.planned:
        raise ConfigError("the protocol's groups cannot be changed")
    if rounds < 1:
        raise ConfigError(f"rounds must be positive, not {rounds}")
    real = _simulate(attack, rounds, seed, advance)
    rng = np.random.default_rng(seed)

    def judge(model: Attack) -> tuple[NDArray[np.float64], float, float, int]:
        # Successive rosters are far from independent, so the test takes its null from whole runs.
        runs = np.array(
            [model.count_rosters(rounds, rng).sum(axis=0) for _ in range(_REFERENCE_RUNS)]
        )
        shares = runs / runs.sum(axis=1, keepdims=True)
        mean = shares.mean(axis=0)
        distance = np.abs(real / real.sum() - mean).sum() / 2
        further = np.sum(np.abs(shares - mean).sum(axis=1) / 2 >= distance)
        return mean, float(distance), float(1 + further) / (1 + len(runs)), runs.sum() // len(runs)

    mean, distance, p_value, rosters = judge(attack)
    _, _, unshuffled_p_value, _ = judge(replace(attack, shuffle="none"))
    return Comparison(
        protocol=(real / real.sum()).tolist(),
        model=mean.tolist(),
        distance=distance,
        p_value=p_value,
        unshuffled_p_value=unshuffled_p_value,
        protocol_rosters=int(real.sum()),
        model_rosters=int(rosters),
        planned_rosters=plan.rosters(attack.params, attack.nodes, 2 * rounds),
    )


class _Rosters:
    """Every roster that any node has served in."""

    def __init__(self) -> None:
        self.seen: dict[tuple[object, ...], Roster] = {}

    def observe(self, host: Host, output: Output) -> None:
        for path, value in output.writes:
            if value and path[-1] == "snapshot" and path not in self.seen:
                self.seen[path] = State.restore(value).roster


def _simulate(
    attack: Attack, rounds: int, seed: int, advance: Callable[[int], None]
) -> composition.Counts:
    """The real protocol's rosters, counted by faulty members."""
    params, rng = attack.params, np.random.default_rng(seed)
    world, rosters = World(seed, params, disks=False), _Rosters()
    world.observers.append(rosters)
    founders = world.generate(attack.nodes)
    marked = {host.key for host in founders[: plan.faulty_nodes(attack.nodes, attack.faulty)]}

    def settle() -> None:
        world.run(250)
        if not world.run_until(lambda: rest.outstanding(world) is None, 180_000):
            raise Stall(f"no rest with seed {seed}: {rest.outstanding(world)}")

    settle()
    for _ in range(rounds):
        clusters = [state.roster for state in rest.clusters(world).values()]
        sizes = np.array([roster.size for roster in clusters], np.int64)
        counts = np.array([roster.among(marked) for roster in clusters], np.int64)
        view = composition.arrange(sizes, counts, params.min_size, params.max_size, attack.shuffle)
        place, faulty, _ = composition.choose(
            view, rng, composition.ADVERSARIES.index(attack.adversary), 1
        )
        keys = [key for key in clusters[place].keys if (key in marked) == faulty]
        world.leave(world.hosts[world.random.choice(keys)])
        settle()
        joiner = world.join([world.random.choice(world.members())])
        if faulty:
            marked.add(joiner.key)
        settle()
        advance(1)
    drawn = [roster.among(marked) for roster in rosters.seen.values()]
    return np.bincount(drawn, minlength=params.max_size + 2)
