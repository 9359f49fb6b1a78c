"""The `hostile` scenario: `f` faulty members in one cluster, with churn, crashes and delays.

It tests safety and progress at the very limit of the assumption.
"""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from now.core import Output
from now.membership.discovery import MAX_FOUNDERS
from now.runtime import quorum
from now.runtime.roster import Roster
from now.runtime.settings import Params
from now.sim.bad_network import AdversarialScheduler, bad_conditions
from now.sim.checks import AssumptionBroken, Stall, Violation, name
from now.sim.checks.growth import check_growth
from now.sim.faulty import AGAINST_CLUSTERS
from now.sim.run import Run
from now.sim.world import Host

SIZES = (*range(4, 13), 16)
"""The sizes of the attacked roster."""

_STEP = 250
_STEPS = 40
_NEED_WALKS = ("steer", "swallow", "squat", "rejoin")
_BLATANT = ("contradict", "pad")


class Plan(NamedTuple):
    """What one seed plays. `liars` has the behaviour of each faulty member."""

    size: int
    """Of the attacked roster, when it is at its weakest."""
    liars: tuple[str, ...]
    clusters: int
    params: Params


def plan(seed: int, nodes: int | None, size: int | None, behaviour: str | None) -> Plan:
    """Consecutive seeds go through every pair of a size and a behaviour."""
    dice, names = random.Random(f"hostile {seed}"), list(AGAINST_CLUSTERS)
    size = size or SIZES[seed % len(SIZES)]
    first = behaviour or names[(seed + seed // math.lcm(len(SIZES), len(names))) % len(names)]
    liars = [first] * quorum.tolerated(size)
    if behaviour is None and dice.random() < 0.3:
        liars[1:] = dice.choices(names, k=len(liars) - 1)
    clusters = dice.choice([1, 2, 2, 3] if size < 10 else [1, 2])
    if nodes:
        clusters = max(1, round(nodes / size))
    elif first == "mislead":  # Discovery needs a founding, which would scatter the liars.
        clusters = 1
    elif first in _NEED_WALKS:
        clusters = max(2, clusters)
    # Mostly there is room to grow. Otherwise the roster is at a bound, and will split or merge.
    fitting = [p for p in map(Params, range(4, 129)) if p.min_size <= size <= p.max_size]
    if clusters == 1:  # Founders that are half as many again would form two clusters.
        fitting = [p for p in fitting if size + 1 + p.cluster_size // 2 < 2 * p.cluster_size]
    roomy = [p for p in fitting if size + 2 <= p.max_size]
    params = dice.choice(roomy if roomy and (first == "oust" or dice.random() < 0.8) else fitting)
    cascade = size < 10 and dice.random() < 0.1
    return Plan(size, tuple(liars), clusters, params._replace(cascade=cascade))


class Hostile:
    """An attack phase that must be safe, then a healed phase that must make progress.

    The liars go on lying in both. Churn spares a roster that could not lose an honest member, but a
    split or an exchange may still gather more liars than a roster tolerates.
    """

    def __init__(
        self, seed: int, nodes: int | None, size: int | None = None, behaviour: str | None = None
    ) -> None:
        """`size` is that of the attacked roster. `nodes` decides the number of clusters."""
        self.plan = plan(seed, nodes, size, behaviour)
        self.run = Run(seed, self.plan.params)
        self._anchor: Host | None = None  # An honest seed for joiners, which never leaves.
        self._down: dict[Host, int] = {}  # When each crashed host restarts.
        self._revoked: list[Host] = []

    def play(self, progress: Callable[[str], None]) -> None:
        run, world, plan = self.run, self.run.world, self.plan
        progress(f"{', '.join(plan.liars)} in a roster of {plan.size}; clusters: {plan.clusters}")
        self._start()
        self._attack()
        progress(f"healing after {world.now // 1000} virtual seconds")
        for host in list(self._down):
            self._restart(host)
        world.coalition.admissions = 0
        try:
            run.settle()
        except Stall:
            self._check_assumption()
            raise
        self._make_progress()
        self._check_bans()
        if "flood" in plan.liars:
            run.figures["flood_kept"] = check_growth(world)
        if "flood" in plan.liars or world.random.random() < 0.2:
            run.linger()

    def _start(self) -> None:
        world, (size, liars, clusters, params) = self.run.world, self.plan
        world.conditions = bad_conditions(world.random)
        size += "oust" in liars and size < min(params.max_size, MAX_FOUNDERS)
        if clusters == 1:
            self._anchor, other, *_ = world.found(size, liars)
            if world.random.random() < 0.5:
                world.run(world.random.randrange(150))
                world.restart(other)
            if not world.run_until(lambda: len(world.members()) == size - len(liars), 120_000):
                raise Violation("the founders did not agree within two minutes")
        else:
            # One member more than the attacked roster, so that these can afford a leave.
            others = [[None] * min(params.max_size, self.plan.size + 1)] * (clusters - 1)
            self._anchor = world.arrange([[None] * (size - len(liars)) + [*liars], *others])[-1][0]
            world.run(_STEP)

    def _attack(self) -> None:
        world, dice = self.run.world, self.run.world.random
        # An exchange is expensive in a large roster.
        changes = 6 if self.plan.size < 7 else 4 if self.plan.size < 10 else 3
        # The first blocks are decided before anything can scatter or evict the liars.
        moments = sorted(dice.sample(range(6, _STEPS), changes))
        moments[0] = 6
        if "oust" in self.plan.liars:
            self._oust()
        for step in range(_STEPS):
            if step % 8 == 0:
                world.conditions = bad_conditions(dice)
                world.scheduler = (
                    AdversarialScheduler(world) if step and dice.random() < 0.7 else None
                )
            if step in moments and (step == moments[0] or dice.random() < 0.4 or not self._leave()):
                self._join()
            if step > 4 and dice.random() < 0.15:
                self._pause_or_crash()
            if step > 4 and dice.random() < 0.01:
                self._blackout()
            if step == _STEPS // 2 and dice.random() < 0.15:
                self._revoke()
            for host in [host for host, until in self._down.items() if until <= world.now]:
                self._restart(host)
            if step < 4 or dice.random() < 0.5:
                self._broadcast()
            world.run(_STEP)

    def _make_progress(self) -> None:
        """The liars that are left stop neither a join nor a broadcast."""
        run, world = self.run, self.run.world
        if self.plan.size < 10 or self.plan.clusters == 1:
            self._join()
        self._announce_revocations()
        senders = world.members()
        for host in world.random.sample(senders, min(3, len(senders))):
            run.delivery.broadcast(host)
        run.settle()
        if "late" in self.plan.liars:
            self._let_each_propose()

    def _let_each_propose(self) -> None:
        """On a calm network, a late voter has its chance only at a height that it opens."""
        run, world = self.run, self.run.world
        rosters = world.coalition.clusters()
        roster = max(rosters, key=lambda roster: roster.among(world.coalition))
        for key, _ in (world.coalition.honest(roster) * 2)[: roster.size]:
            run.delivery.broadcast(world.hosts[key])
            run.settle(check_walks=False)

    def _check_assumption(self) -> None:
        """Progress is required only if liars and abandoned seats together are at most `f`."""
        world = self.run.world
        states = [replica.state for replica in world.replicas()]
        rosters = [(state.cluster, state.members) for state in states]
        rosters += [(id, self.run.history.members[id]) for state in states for id in state.dormant]
        for cluster, members in rosters:
            lost = sum(  # A seat is abandoned once its node has another address or disk.
                not host.honest
                or (host.address, host.core.lifecycle.nonce) != (each.address, each.nonce)
                for each in members.values()
                if (host := world.hosts[each.key])
            )
            if lost > quorum.tolerated(len(members)):
                where = f"{len(members)} in {name(cluster)}"
                raise AssumptionBroken(f"{lost} of {where} are faulty or gone for good")

    def _check_bans(self) -> None:
        """Those who were revoked, or contradicted themselves for all to see, are out."""
        world = self.run.world
        blatant = [host for host in world.hosts.values() if host.behaviour in _BLATANT]
        for host in (*blatant, *self._revoked):
            if not all(member.core.is_banned(host.key) for member in world.members()):
                raise Violation(f"{name(host.key)} is not banned everywhere")

    def _revoke(self) -> None:
        world = self.run.world
        liar = world.random.choice([host for host in world.hosts.values() if not host.honest])
        self._revoked.append(liar)
        self._announce_revocations()

    def _announce_revocations(self) -> None:
        """A node that crashes forgets one that is not logged yet, so the operator tries again."""
        world = self.run.world
        for liar in self._revoked:
            for host in world.members()[:1]:
                host.core.revoke(world.authority.revoke(liar.key))
                world.wake(host)

    def _join(self) -> None:
        world = self.run.world
        members = world.members()
        assert self._anchor
        world.join([self._anchor, *world.random.sample(members, min(1, len(members)))])

    def _leave(self) -> bool:
        spare = self._spare()
        if spare:
            self.run.world.leave(self.run.world.random.choice(spare))
        return bool(spare)

    def _oust(self) -> None:
        """Starve the coalition's victim until it has been evicted."""
        world = self.run.world
        if (target := world.coalition.target()) and target.size > self.plan.size:
            victim = world.hosts[world.coalition.victim(target) or b""]
            world.pause(victim, 3 * world.timing.suspect)
            world.run(world.timing.suspect + 2 * world.timing.beat)

    def _pause_or_crash(self) -> None:
        """Pause an honest node, or crash it: at once, or between a vote and its packets."""
        world, dice = self.run.world, self.run.world.random
        spare = self._spare()
        # An absence that ends in eviction is only for those whom their roster can do without.
        long = bool(spare) and dice.random() < 0.25
        hosts = spare if long else [h for h in world.members() if h not in self._down]
        if not hosts:
            return
        host = dice.choice(hosts)
        absence = dice.randrange(6_000, 9_000) if long else dice.randrange(1_500)
        if dice.random() < 0.3:
            world.pause(host, absence)
            return
        self._down[host] = world.now + absence
        if dice.random() < 0.3:
            world.crash(host)
        else:
            world.crash_after_writing(host, dice.choice([_votes, lambda out: bool(out.writes)]))

    def _blackout(self) -> None:
        """Crash the attacked roster's honest members, or all honest nodes, as they next write."""
        world, dice = self.run.world, self.run.world.random
        target = dice.choice([world.coalition.target(), None])
        for host in world.honest():
            if not host.leaving and (target is None or host.key in target.keys):
                self._down.setdefault(host, world.now + dice.randrange(1_500))
                world.crash_after_writing(host)

    def _restart(self, host: Host) -> None:
        world, dice = self.run.world, self.run.world.random
        del self._down[host]
        # Without its disk or its address, a node is as good as down until it has been replaced.
        rosters = [roster for roster in world.coalition.clusters() if host.key in roster.keys]
        room = all(roster.among(world.coalition) < roster.f for roster in rosters)
        draw = dice.random() if room and host in self._spare(host) else 1
        address = f"moved{host.restarts}.{host.address}" if 0.15 <= draw < 0.3 else None
        world.restart(host, lost=draw < 0.15, address=address)

    def _broadcast(self) -> None:
        world, dice = self.run.world, self.run.world.random
        senders = [h for h in world.running() if not h.leaving and h.core.state == "member"]
        liars = [host for host in senders if not host.honest]
        target = world.coalition.target()
        attacked = [host for host in senders if target and host.key in target.keys]
        for hosts in (attacked, dice.choice([senders, senders, liars])):
            if hosts:
                self.run.delivery.broadcast(dice.choice(hosts))

    def _spare(self, also: Host | None = None) -> list[Host]:
        """Honest members of a roster that lacks nobody, and tolerates all liars without them."""
        world = self.run.world
        spare: list[Host] = []
        for roster in world.coalition.clusters():
            if self._has_slack(roster, also):
                spare += [world.hosts[key] for key, _ in world.coalition.honest(roster)]
        fit = [*world.members(), also]
        return [h for h in spare if h in fit and h is not self._anchor and h not in self._down]

    def _has_slack(self, roster: Roster, also: Host | None) -> bool:
        world = self.run.world
        gone = sum(
            host.leaving or host in self._down or host.paused_until > world.now
            or (host.honest and host.core.state != "member")
            for host in world.hosts.values()
            if host is not also and (host.running or host.crashed) and host.key in roster.keys
        )  # fmt: skip
        liars = len(self.plan.liars)
        return not gone and quorum.tolerated(roster.size - 1) >= liars


def _votes(output: Output) -> bool:
    return any("vote" in path for path, _ in output.writes)
