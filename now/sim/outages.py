"""The outages scenario: absences and delays that outlast every time-out, with all disks intact.

Time-outs bear on progress only. So once all is back, the network must be whole, and nothing that it
has answered meanwhile may be wrong.
"""

import random
from collections.abc import Callable

from now.apps.agree.records import Subject
from now.apps.broadcast.gossip import Have, Vouch
from now.cluster.acceptance import Envelope
from now.cluster.consensus import Decided, Vote
from now.cluster.handover import Endorse, Snapshot
from now.cluster.mempool import Echo
from now.cluster.roster_store import Handovers
from now.core import Output
from now.runtime import quorum
from now.runtime.settings import Params, Timing
from now.sim.checks.applications import ROLL
from now.sim.faulty.coalition import opened
from now.sim.run import Run
from now.sim.world import Host

TIMING = Timing(
    grace=50,
    resend=250,
    propose=400,
    gather=200,
    walk=2_500,
    beat=500,
    suspect=2_000,
    join=6_000,
    farewell=500,
    linger=8_000,
    retention=16_000,
)
"""Few beats to each time-out, since an idle beat costs the same however long it is."""
LONGEST = max(TIMING.join, 3 * TIMING.linger, TIMING.retention)

KINDS = ("quorum", "cluster", "partition", "twin", "batches", "messages")
"""Consecutive seeds go through them."""

_STEP = 1_000
_DELAYED = (Vote, Decided, Echo, Envelope, Endorse, Handovers, Snapshot, Have, Vouch)


class Outages:
    def __init__(self, seed: int, nodes: int | None, size: int | None = None) -> None:
        dice = self._dice = random.Random(f"outages {seed}")
        self.kind = KINDS[seed % len(KINDS)]
        self._size = size or 5
        # Only among many clusters does an exchange scatter all those who have missed some news.
        clusters = dice.choice([3, 6, 6] if self.kind == "twin" else [2, 3, 3, 4])
        self._clusters = max(2, round(nodes / self._size)) if nodes else clusters
        self.run = Run(seed, Params(self._size), TIMING)
        self._names: list[Subject] = []
        self._down: list[Host] = []

    def play(self, progress: Callable[[str], None]) -> None:
        run, world, dice = self.run, self.run.world, self._dice
        place = dice.choice([0, dice.randrange(self._clusters)])  # The first is the arbiter.
        kinds: list[list[str | None]] = [[None] * self._size for _ in range(self._clusters)]
        if self.kind == "twin":  # An honest core would bear witness against its own second seat.
            kinds[place][0] = "swallow"
        groups = world.arrange(kinds)
        for host in world.hosts.values():
            run.applications.contribute(host)
        run.settle()
        self._claim(groups[-1][-1])
        run.settle()
        run.excused = run.delivery.may_miss = set(world.hosts)
        struck = groups[place]
        length = LONGEST + dice.randrange(2 * _STEP, TIMING.linger)
        which = "the arbiter" if struck is groups[0] else "a cluster"
        progress(f"{self.kind}: {which} of {len(groups)}, for {length // 1000} virtual seconds")
        self._call()
        world.run(dice.randrange(100))  # So that the outage finds those calls under way.
        self._endure(struck, world.now + length)
        progress(f"healing after {world.now // 1000} virtual seconds")
        self._heal()
        self._check_answers()

    def _endure(self, struck: list[Host], until: int) -> None:
        world, dice = self.run.world, self._dice
        others = [host for host in world.hosts.values() if host not in struck]
        if self.kind in ("quorum", "cluster"):
            self._crash(struck)
        elif self.kind == "partition":
            across = dice.sample([*struck, *others], dice.randint(1, len(world.hosts) // 2))
            self._part(dice.choice([struck, across]))
        elif self.kind == "twin":
            self._part(struck)
        else:
            self._delay(struck, others, until)
        # A join starts an exchange, which moves senders and the counted from cluster to cluster.
        joins_at = dice.choice([None, 0, dice.randrange(12)])
        # Calls spread news, and so can mend by chance what an idle network never would.
        idle = self.kind == "twin" and dice.random() < 0.7
        for step in range((until - world.now) // _STEP + 1):
            if step == joins_at and not idle:
                self._join(others)
            if step == 2 and self.kind == "twin":
                self.run.applications.contribute(world.twin(struck[0], seeds=others[:3]))
            if step < 4 and self.kind == "batches":
                self._move_senders(struck, step)
            if not idle:
                self._call()
            world.run(_STEP)

    def _move_senders(self, struck: list[Host], step: int) -> None:
        """They broadcast before and after an exchange, so that later batches wait for the held."""
        leaver, *senders = struck
        for host in senders:
            self.run.delivery.broadcast(host)
        if step == 0:
            self.run.world.leave(leaver)

    def _crash(self, struck: list[Host]) -> None:
        """All of a cluster, or so many that the rest are no quorum."""
        size = count = len(struck)
        if self.kind == "quorum":
            count = self._dice.randrange(size - quorum.quorum(size) + 1, size)
        self._down = self._dice.sample(struck, count)
        for host in self._down:
            self.run.world.crash(host)

    def _part(self, side: list[Host]) -> None:
        apart = set(side)
        self.run.world.scheduler = lambda one, other, _: (
            0 if (one in apart) == (other in apart) else None
        )

    def _delay(self, struck: list[Host], others: list[Host], until: int) -> None:
        """Hold one kind of message to some nodes, or one cluster's batches to an outsider."""
        world, dice, current = self.run.world, self._dice, struck[0].core.lifecycle.current
        assert current
        origin, kind = current.roster.cluster, dice.choice(_DELAYED)
        late = dice.choice([struck, struck[:1], struck[:2]])
        if self.kind == "batches":
            late = [dice.choice(others)]

        def is_held(message: object) -> bool:
            if self.kind == "batches":
                return isinstance(message, Vouch) and message.origin == origin
            return type(message) is kind

        def scheduler(sender: Host, receiver: Host, packet: bytes) -> int:
            held = receiver in late and any(map(is_held, opened(packet)))
            return max(0, until - world.now) * held

        world.scheduler = scheduler

    def _heal(self) -> None:
        run, world = self.run, self.run.world
        world.scheduler = None
        for host in self._down:
            world.run(self._dice.choice([0, 0, _STEP]))
            self._restart(host)
        # Twins would take the seat from each other for ever, so the first that asks again stops.
        for twin in list(world.twins.values()):
            for host in (twin, world.hosts[twin.key]):
                world.crash_after_writing(host, _asks_for_admission)
        for _ in range(3):
            self._call()
            world.run(_STEP)
        run.settle(6 * LONGEST)

    def _check_answers(self) -> None:
        """All restart, so that no node answers for a name from what it remembers."""
        run, world = self.run, self.run.world
        for host in world.honest():
            self._restart(host)
        run.settle()
        requester = self._dice.choice(world.members())
        for subject in self._names:
            run.applications.agree(requester, subject, b"too late")
        self._claim(requester)
        run.delivery.broadcast(requester)
        run.applications.at_rest = True
        run.applications.aggregate(requester, ROLL)
        run.settle()

    def _call(self) -> None:
        run, dice = self.run, self._dice
        if not (members := run.world.members()):
            return
        run.delivery.broadcast(dice.choice(members))
        if dice.random() < 0.15:
            self._claim(dice.choice(members))
        if dice.random() < 0.15:
            run.applications.aggregate(dice.choice(members), ROLL)

    def _claim(self, host: Host) -> None:
        self._names.append(Subject(True, f"name {len(self._names)}"))
        self.run.applications.agree(host, self._names[-1], host.key)

    def _join(self, seeds: list[Host]) -> None:
        host = self.run.world.join(self._dice.sample(seeds, min(3, len(seeds))))
        self.run.excused.add(host.key)
        self.run.applications.contribute(host)

    def _restart(self, host: Host) -> None:
        self.run.world.restart(host)
        self.run.applications.contribute(host)


def _asks_for_admission(output: Output) -> bool:
    return any(path == ("attempt",) for path, _ in output.writes)
