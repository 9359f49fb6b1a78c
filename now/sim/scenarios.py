"""`simulate`, which plays a scenario and reports on it, and the two scenarios of plain churn.

A scenario controls only the users' calls, the faults and the network. The real cores do the rest.
"""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from now.runtime import quorum
from now.runtime.settings import Exchange, Params
from now.sim.applications import Workload
from now.sim.bad_network import bad_conditions
from now.sim.checks import AssumptionBroken, Violation
from now.sim.faulty import Faulty
from now.sim.hostile import Hostile
from now.sim.outages import Outages
from now.sim.run import Run
from now.sim.store import StoreWorkload
from now.sim.twins import Twins
from now.sim.world import Host, World

Progress = Callable[[str], None]

_STEP = 250


class RosterBlocks(NamedTuple):
    """How many blocks were decided by rosters of one size with so many faulty members."""

    size: int
    faulty: int
    blocks: int


@dataclass(frozen=True, slots=True)
class Report:
    """The outcome of one run. Its fields are the keys of `now sim --json`."""

    ok: bool
    scenario: str
    seed: int
    digest: str
    problem: str | None
    virtual_seconds: float
    figures: dict[str, float]
    in_assumption: bool
    """False if a roster had more faulty members than it tolerates. The run then shows nothing."""
    rosters: list[RosterBlocks]
    lies: dict[str, int]
    """Messages changed, withheld or made up, by behaviour."""


class Churn:
    """Joins, leaves, crashes and broadcasts all at once, on a bad network.

    The seed picks the size, the founders, the faults and the network conditions. Faulty and crashed
    nodes together stay within what the smallest roster tolerates.
    """

    def __init__(self, seed: int, nodes: int | None, size: int | None = None) -> None:
        dice = random.Random(f"churn {seed}")
        drawn = dice.choice([4, 6, 8, 8, 8, 8, 12])
        size = size or drawn
        self.run = Run(seed, Params(size, cascade=dice.random() < 0.15))
        self._founders = nodes or dice.choice([1, size, 2 * size, 2 * size, 20, 28])

    def play(self, progress: Progress) -> None:
        world, dice = self.run.world, self.run.world.random
        # A roster is one under the minimum while it waits for a merge.
        budget = quorum.tolerated(world.params.min_size - 1)
        liars = dice.randint(0, budget) if self._founders >= world.params.min_size else 0
        world.conditions = bad_conditions(dice)
        world.found(self._founders, ["equivocate"] * liars)
        if not world.run_until(lambda: bool(world.members()), 60_000):
            raise Violation("the founders did not agree within a minute")
        anchors = world.members()[:1]
        for growing in dice.sample([True, False], 2):
            progress(f"{len(world.running())} nodes, {'growing' if growing else 'shrinking'}")
            world.conditions = bad_conditions(dice)
            for _ in range(24):
                self._act(
                    anchors, 0.3 if growing else 0.06, 0.06 if growing else 0.3, budget - liars
                )
                world.run(_STEP)
        self.run.settle()
        self.run.linger()

    def _act(self, anchors: list[Host], joins: float, leaves: float, crashes: int) -> None:
        world, dice = self.run.world, self.run.world.random
        members = world.members()
        if dice.random() < joins:
            world.join([*anchors, *dice.sample(members, min(2, len(members)))])
        removable = [host for host in members if host not in anchors]
        roomy = len(members) > world.params.min_size + 1
        if removable and roomy and dice.random() < leaves:
            world.leave(dice.choice(removable))
        elif roomy and _unevicted(world) < crashes and dice.random() < 0.1:
            world.crash(dice.choice([host for host in world.honest() if host not in anchors]))
        senders = [h for h in world.running() if not h.leaving and h.core.state == "member"]
        for host in dice.sample(senders, min(2, len(senders))):
            for _ in range(dice.randint(0, 2)):
                self.run.delivery.broadcast(host)


class Polynomial:
    """Grows from the square root of `nodes` to `nodes` and back, with broadcasts all the way."""

    def __init__(self, seed: int, nodes: int | None, size: int | None = None) -> None:
        self._peak = nodes or 1024
        self.run = Run(seed, Params(size or 8), traffic=self._peak <= 256, disks=False)

    def play(self, progress: Progress) -> None:
        run, world = self.run, self.run.world
        base = math.isqrt(self._peak)
        world.found(base)
        run.settle()
        anchor = world.members()[0]
        for target in (self._peak, base):
            while self._move_towards(target, anchor):
                if world.now % 2_000 < _STEP and (members := world.members()):
                    run.delivery.broadcast(world.random.choice(members))
                    progress(f"{len(members)} members after {world.now // 1000} virtual seconds")
                world.run(_STEP)
            run.settle()
            run.linger()
            progress(f"at rest with {len(world.members())} members")

    def _move_towards(self, target: int, anchor: Host) -> bool:
        """Keep up to half of the nodes joining or leaving. False once all have been asked."""
        world = self.run.world
        members, staying = world.members(), sum(not host.leaving for host in world.running())
        room = len(members) - (len(world.running()) - len(members))
        for _ in range(min(room, target - staying)):
            world.join([world.random.choice(members)])
        removable = [host for host in members if host is not anchor]
        leavers = min(room // 2, staying - target, len(removable))
        for host in world.random.sample(removable, max(0, leavers)):
            world.leave(host)
        return staying != target


SCENARIOS: dict[
    str, type[Churn | Polynomial | Hostile | Workload | Twins | Outages | StoreWorkload]
] = {
    "churn": Churn,
    "polynomial": Polynomial,
    "hostile": Hostile,
    "applications": Workload,
    "twins": Twins,
    "outages": Outages,
    "store": StoreWorkload,
}


def simulate(
    scenario: str,
    seed: int,
    nodes: int | None = None,
    cluster_size: int | None = None,
    progress: Progress = lambda _: None,
    behaviour: str | None = None,
    exchange: Exchange = "grouped",
) -> Report:
    kind = SCENARIOS[scenario]
    if not behaviour:
        player = kind(seed, nodes, cluster_size)
    elif issubclass(kind, Hostile | Workload | StoreWorkload):
        player = kind(seed, nodes, cluster_size, behaviour)
    else:
        raise ValueError(f"the {scenario} scenario takes no behaviour")
    run, problem, in_assumption = player.run, None, True
    run.world.params = run.world.params._replace(exchange=exchange)
    try:
        player.play(progress)
    except Violation as violation:
        problem = str(violation)
    except AssumptionBroken as broken:
        problem, in_assumption = f"assumption broken: {broken}", False
    figures = {
        "nodes": len(run.world.hosts),
        "packets": run.world.packets,
        "restarts": sum(host.restarts for host in run.world.hosts.values()),
        "broadcasts": run.delivery.sent,
        "deliveries": run.delivery.delivered,
        "most_rounds": run.progress.most,
        **dict(sorted(run.history.counts.items())),
        **dict(sorted(run.applications.counts.items())),
        **run.figures,
    }
    lies: Counter[str] = Counter()
    for host in run.world.hosts.values():
        if host.behaviour and isinstance(host.core, Faulty):
            lies[host.behaviour] += host.core.lies
    return Report(
        ok=problem is None,
        scenario=scenario,
        seed=seed,
        digest=run.world.digest,
        problem=problem,
        virtual_seconds=run.world.now / 1000,
        figures=figures,
        in_assumption=in_assumption,
        rosters=[
            RosterBlocks(size, faulty, blocks)
            for (size, faulty), blocks in sorted(run.history.exposure.items())
        ],
        lies=dict(lies),
    )


def _unevicted(world: World) -> int:
    """Crashed nodes that hold a seat, or may yet be given one."""
    seated = {
        member.key
        for replica in world.replicas()
        for member in (
            *replica.state.members.values(),
            *replica.state.joiners(),
            *(
                moving
                for entry in replica.state.outbox.values()
                for moving in entry.decision.members
            ),
        )
    }
    return sum(host.crashed and host.key in seated for host in world.hosts.values())
