"""The `store` scenario: the store, locks and lists of members, under every kind of fault."""

import random
from collections.abc import Callable

from now.apps.store.records import Mode, Operation
from now.apps.tags.app import TagsApp
from now.runtime import quorum
from now.runtime.settings import Params
from now.sim.bad_network import AdversarialScheduler, bad_conditions
from now.sim.checks import AssumptionBroken, Stall, rest
from now.sim.checks.store import Store
from now.sim.faulty import AGAINST_STORE
from now.sim.outages import LONGEST, TIMING
from now.sim.run import Run
from now.sim.world import Host, NetworkConditions

# These keep their seats. An eviction could gather more than `f` of the other liars in one cluster.
LIARS = (*AGAINST_STORE, *AGAINST_STORE, "censor", "hoard", "miscollect", "late", "forge")
FAULTS = ("liars", "churn", "restarts", "partition")
"""Consecutive seeds go through them. The first puts `f` liars in every cluster, and the others one
in the network."""

_STEP = 100
_STEPS = 80
_KEYS = ("k0", "k1", "k2", "ka/0", "ka/1")


class StoreWorkload:
    """Few keys, so that calls meet. Their history is checked once the network has been healed."""

    def __init__(
        self, seed: int, nodes: int | None, size: int | None = None, behaviour: str | None = None
    ) -> None:
        dice = random.Random(f"store {seed}")
        self.fault = FAULTS[seed % len(FAULTS)]
        size = size or dice.choice([4, 6, 8] if self.fault == "liars" else [7, 8])
        self.run = Run(seed, Params(size), TIMING)
        self.store = Store(self.run.world)
        self._clusters = max(1, round(nodes / size)) if nodes else dice.choice([1, 2, 2, 3, 3])
        self._liar = behaviour or LIARS[seed // len(FAULTS) % len(LIARS)]
        self._down: dict[Host, int] = {}  # When each restarts.
        self._values = 0

    def play(self, progress: Callable[[str], None]) -> None:
        run, world, dice = self.run, self.run.world, self.run.world.random
        self._start()
        progress(f"{self.fault}, with {self._liar}: {len(world.hosts)} nodes")
        for step in range(_STEPS):
            if step % 20 == 0 and not world.cut_off:
                world.conditions = bad_conditions(dice)
                world.scheduler = AdversarialScheduler(world) if dice.random() < 0.3 else None
            self._disturb(step)
            for _ in range(dice.choice([0, 1, 2, 4])):
                self._call()
            world.run(_STEP * dice.choice([1, 5]) if world.cut_off else _STEP)
        progress(f"healing after {world.now // 1000} virtual seconds")
        self._heal()
        try:
            self._finish()
        except Stall:
            self._check_assumption()
            raise
        run.figures |= self.store.counts

    def _start(self) -> None:
        world, dice, clusters = self.run.world, self.run.world.random, []
        for place in range(self._clusters):
            size = dice.randint(max(4, world.params.min_size), world.params.max_size)
            liars = quorum.tolerated(size) if self.fault == "liars" else place == 0
            clusters.append([None] * (size - liars) + [self._liar] * liars)
        world.arrange(clusters)
        # These time-outs are short, so a bad network may get any node evicted.
        self.run.excused = self.run.delivery.may_miss = set(world.hosts)
        world.run(_STEP)
        for host, prefix in zip(dice.sample(world.members(), 2), ("k", "ka/"), strict=True):
            self.store.watch(host, prefix)

    def _disturb(self, step: int) -> None:
        world, dice = self.run.world, self.run.world.random
        for host in [host for host, until in self._down.items() if until <= world.now]:
            del self._down[host]
            world.restart(host)
        members = world.members()
        if self.fault == "liars" or len(members) < 2:
            return
        if dice.random() < (0.12 if self.fault == "churn" else 0.02):
            self._churn(members)
        if self.fault == "restarts" and dice.random() < 0.12:
            arbiter = [host for host in members if host.core.apps.context.arbiter_replica]
            for host in dice.choice(
                [arbiter, members, *([each] for each in dice.sample(members, 2))]
            ):
                self._down.setdefault(host, world.now + dice.randrange(1_200))
                world.crash_after_writing(host)
        if self.fault == "partition" and step in (20, 60):
            side = dice.sample(members, dice.randint(1, len(members) // 2))
            cluster = side[0].core.status().cluster
            side = dice.choice([side, [h for h in members if h.core.status().cluster == cluster]])
            world.cut_off = {host.key for host in side} if step == 20 else set()
            self.store.disturbed.update(world.hosts)

    def _churn(self, members: list[Host]) -> None:
        world, dice = self.run.world, self.run.world.random
        anchor, *others = members
        if dice.random() < 0.5 and len(members) > world.params.min_size + 1:
            # Preferably the lock's holder.
            holders = [turn.host for turn in self.store.turns if turn.lock.token]
            world.leave(dice.choice([host for host in holders if host in others] or others))
        else:
            host = world.join([anchor, *dice.sample(others, min(2, len(others)))])
            host.core.apps[TagsApp].configure((("address", host.address),))
            self.run.excused.add(host.key)

    def _call(self) -> None:
        world, store, dice = self.run.world, self.store, self.run.world.random
        if not (
            callers := [h for h in world.honest() if not h.leaving and h.core.lifecycle.record]
        ):
            return
        host, key, draw = dice.choice(callers[::2]), dice.choice(_KEYS), dice.random()
        self._values += 1
        value = b"%d" % self._values + b"." * dice.choice([0, 0, 2000])
        if_revision = dice.choice([None, None, 0, store.seen.get(key)])
        if draw < 0.35:
            mode = dice.choice(list(Mode)) if key in _KEYS[2:4] else Mode.SHARED
            call = store.write(host, Operation(key, value, if_revision, mode))
            if dice.random() < 0.1:
                world.run(dice.choice([0, 20]))
                store.cancel(host, call)
        elif draw < 0.45:
            store.write(host, Operation(key, None, if_revision))
        elif draw < 0.75:
            store.get(host, key)
        elif draw < 0.82:
            store.list_keys(host, dice.choice(["k", "ka/"]))
        elif draw < 0.87:
            store.members(host)
        elif draw < 0.89:
            host.core.apps[TagsApp].set((("role", str(self._values)),))
            world.wake(host)
        elif draw < 0.95 and len(store.turns) < 4:
            store.lock(host)
        elif store.turns:
            store.release(dice.choice([*store.turns[:1], *store.turns]))

    def _heal(self) -> None:
        world = self.run.world
        world.conditions, world.scheduler, world.cut_off = NetworkConditions(), None, set()
        world.coalition.admissions = 0
        for host in self._down:
            world.restart(host)

    def _finish(self) -> None:
        """Every waiter gets the lock, though holders that have gone never release it."""
        run, store, world = self.run, self.store, self.run.world
        run.settle(6 * LONGEST)
        store.lock(world.members()[-1])

        def is_over() -> bool:
            for turn in list(store.turns):
                if turn.lock.token or turn.restarts < turn.host.restarts or not turn.host.running:
                    store.release(turn)
            return store.outstanding() is None and not store.turns

        if not world.run_until(is_over, 6 * LONGEST):
            raise Stall(store.outstanding())
        epochs = None
        while epochs != run.history.counts["epochs"] or rest.outstanding(world):
            run.settle()
            epochs = run.history.counts["epochs"]
            world.run(4 * TIMING.beat)  # For the last announcements, and the sessions they end.
        store.check()

    def _check_assumption(self) -> None:
        """Progress needs the faulty and those that have gone for good to be at most `f`."""
        world = self.run.world
        for replica in world.replicas():
            hosts = [world.hosts[key] for key in replica.roster.keys]
            if sum(not (each.honest and each.running) for each in hosts) > replica.roster.f:
                raise AssumptionBroken("a roster has too many members that are faulty or gone")
