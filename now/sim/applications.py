"""The `applications` scenario: nodes make every kind of call at once, while faulty nodes attack."""

import random
from collections.abc import Callable

from now.apps.agree.records import Subject
from now.apps.tags.app import TagsApp
from now.runtime import quorum
from now.runtime.settings import Params
from now.sim.bad_network import AdversarialScheduler, bad_conditions
from now.sim.checks.applications import LOAD, PRYING, ROLL, WAGE
from now.sim.faulty import AGAINST_APPLICATIONS
from now.sim.run import Run
from now.sim.world import Host, NetworkConditions

# Only behaviours that keep their seats. An eviction would set off an exchange, which could gather
# more than `f` of the other liars in one cluster.
_STAYING = ("censor", "smuggle", "replay", "withhold", "swallow", "forge", "repeat")
LIARS = (*AGAINST_APPLICATIONS, *_STAYING)

_STEP = 250
_STEPS = 32
_ROUND = 8


class Workload:
    """An even seed puts `f` liars in every cluster. An odd one has a few liars, and churn."""

    def __init__(
        self, seed: int, nodes: int | None, size: int | None = None, behaviour: str | None = None
    ) -> None:
        dice = random.Random(f"applications {seed}")
        self._churns = bool(seed % 2)
        size = size or dice.choice([6, 8, 8] if self._churns else [4, 4, 6, 6, 8])
        self.run = Run(seed, Params(size))
        self._clusters = (
            max(1, round(nodes / size)) if nodes else dice.choice([1, 2, 3, 3, 4, 16 // (size - 3)])
        )
        first = behaviour or LIARS[seed // 2 % len(LIARS)]
        self._liars = [first] if behaviour or dice.random() < 0.6 else [first, *LIARS]
        self._subjects: list[Subject] = []
        self._called: set[tuple[Host, int, Subject]] = set()

    def play(self, progress: Callable[[str], None]) -> None:
        run, world = self.run, self.run.world
        self._start()
        progress(f"{len(world.hosts)} nodes in {self._clusters} clusters; churn: {self._churns}")
        for step in range(_STEPS):
            if step % _ROUND == 0:
                world.conditions = bad_conditions(world.random)
                world.scheduler = (
                    AdversarialScheduler(world) if world.random.random() < 0.3 else None
                )
                self._subjects += [Subject(claimed, f"name {step}") for claimed in (False, True)]
            if self._churns and world.random.random() < 0.2:
                self._churn()
            self._call()
            world.run(_STEP)
        progress(f"healing after {world.now // 1000} virtual seconds")
        world.conditions, world.scheduler = NetworkConditions(), None
        world.run_until(lambda: world.members() == world.honest(), 180_000)
        self._propose(1)
        run.settle()
        if self._churns:
            counts = run.applications.counts
            run.figures |= {"amid_churn": counts["aggregate"], "whole_amid_churn": counts["whole"]}
        # Interrupted aggregations and late joiners' calls are over. Now every node must be counted.
        run.applications.at_rest = True
        for terms in (ROLL, LOAD, WAGE, PRYING):
            run.applications.aggregate(world.random.choice(world.members()), terms)
        self._propose(1)
        run.settle()

    def _start(self) -> None:
        world, dice = self.run.world, self.run.world.random
        params, clusters = world.params, []
        budget = quorum.tolerated(params.min_size - 1)
        for _ in range(self._clusters):
            size = dice.randint(max(4, params.min_size), params.max_size)
            liars = min(budget, 1) if self._churns else quorum.tolerated(size)
            budget -= liars
            clusters.append([None] * (size - liars) + dice.choices(self._liars, k=liars))
        for host in (host for hosts in world.arrange(clusters) for host in hosts):
            self._set_inputs(host)
        world.run(_STEP)

    def _set_inputs(self, host: Host) -> None:
        host.core.apps[TagsApp].configure((("address", host.address),))
        self.run.applications.contribute(host)

    def _churn(self) -> None:
        world, dice = self.run.world, self.run.world.random
        members, draw = world.members(), dice.random()
        if len(members) < 2:
            return
        anchor = next(iter(world.hosts.values()))
        host = dice.choice([host for host in members if host is not anchor])
        if draw < 0.15:
            world.restart(host)
            self._set_inputs(host)
        elif draw < 0.55 and len(members) > world.params.min_size + 1:
            world.leave(host)
        else:
            self._set_inputs(world.join([anchor, host]))

    def _call(self) -> None:
        world, calls, dice = self.run.world, self.run.applications, self.run.world.random
        self._propose(0.2)
        if not (members := world.members()):
            return
        host, draw = dice.choice(members), dice.random()
        if draw < 0.25:
            terms = dice.choice([ROLL, ROLL, LOAD, WAGE])
            for requester in dice.sample(members, dice.choice([1, 1, len(members)])):
                calls.aggregate(requester, terms)
        elif draw < 0.5:
            calls.sample(host, dice.choice([1, 1, 5, 20]))
        elif draw < 0.6:
            self.run.delivery.broadcast(host)
        for _ in range(dice.choice([0, 0, 1, 3])):
            calls.random(host)
            calls.send(host, dice.choice(world.running()[:3]))

    def _propose(self, chance: float) -> None:
        """Each node calls at its own moment. By turns the names get one value, or several."""
        world, dice = self.run.world, self.run.world.random
        for host in world.members():
            for place, subject in enumerate(self._subjects):
                if (
                    name := (host, host.restarts, subject)
                ) not in self._called and dice.random() < chance:
                    self._called.add(name)
                    texts: list[bool | bytes] = [b"one", b"other", host.key]
                    kinds: list[list[bool | bytes]] = [[True], [b"one"], [True, False], texts]
                    values = texts if subject.claimed else kinds[place // 2 % len(kinds)]
                    self.run.applications.agree(host, subject, dice.choice(values))
