"""The `outages` scenario: crashes and delays that outlast every time-out, with all disks intact.

Time-outs may affect only progress. So once the outage is over, there must be one network again, and
nothing that it has answered meanwhile may be wrong.
"""

import random
from collections.abc import Callable

from now.apps.agree.records import Subject
from now.apps.broadcast.push import Collected, Push
from now.apps.broadcast.repair import Have, Vouch
from now.cluster.attestation import Attestation
from now.cluster.handover import Endorse, Snapshot
from now.cluster.mempool import Echo
from now.cluster.roster_store import Handovers
from now.cluster.sending import Attested, Envelope
from now.cluster.votes import Decided, Vote, Votes
from now.core import Output
from now.runtime import quorum
from now.runtime.settings import Params, Timing
from now.sim.checks.applications import ROLL
from now.sim.packets import batch_origin, messages_in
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
_DELAYED = (
    *(Vote, Votes, Decided, Echo, Endorse, Handovers, Snapshot),
    *(Envelope, Attestation, Attested, Collected, Push, Have, Vouch),
)


class Outages:
    """One outage of one of the `KINDS`, with calls before, during and after it."""

    def __init__(self, seed: int, nodes: int | None, size: int | None = None) -> None:
        dice = self._dice = random.Random(f"outages {seed}")
        self.kind = KINDS[seed % len(KINDS)]
        self._size = size or 5
        # Only among many clusters does an exchange scatter all those who missed an announcement.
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
        affected = groups[place]
        length = LONGEST + dice.randrange(2 * _STEP, TIMING.linger)
        which = "the arbiter" if affected is groups[0] else "a cluster"
        progress(f"{self.kind}: {which} of {len(groups)}, for {length // 1000} virtual seconds")
        self._call()
        world.run(dice.randrange(100))  # So that the outage finds those calls under way.
        self._run_outage(affected, world.now + length)
        progress(f"healing after {world.now // 1000} virtual seconds")
        self._heal()
        self._check_answers()

    def _run_outage(self, affected: list[Host], until: int) -> None:
        world, dice = self.run.world, self._dice
        others = [host for host in world.hosts.values() if host not in affected]
        if self.kind in ("quorum", "cluster"):
            self._crash(affected)
        elif self.kind == "partition":
            across = dice.sample([*affected, *others], dice.randint(1, len(world.hosts) // 2))
            self._partition(dice.choice([affected, across]))
        elif self.kind == "twin":
            self._partition(affected)
        else:
            self._delay(affected, others, until)
        # A join starts an exchange, which moves senders and counted nodes between clusters.
        joins_at = dice.choice([None, 0, dice.randrange(12)])
        # Calls spread announcements, and so can repair by chance what an idle network never would.
        idle = self.kind == "twin" and dice.random() < 0.7
        for step in range((until - world.now) // _STEP + 1):
            if step == joins_at and not idle:
                self._join(others)
            if step == 2 and self.kind == "twin":
                self.run.applications.contribute(world.twin(affected[0], seeds=others[:3]))
            if step < 4 and self.kind == "batches":
                self._move_senders(affected, step)
            if not idle:
                self._call()
            world.run(_STEP)

    def _move_senders(self, affected: list[Host], step: int) -> None:
        """They broadcast before and after an exchange, so later batches wait for the held ones."""
        leaver, *senders = affected
        for host in senders:
            self.run.delivery.broadcast(host)
        if step == 0:
            self.run.world.leave(leaver)

    def _crash(self, affected: list[Host]) -> None:
        """All of a cluster, or so many that the rest are no quorum."""
        size = count = len(affected)
        if self.kind == "quorum":
            count = self._dice.randrange(size - quorum.quorum(size) + 1, size)
        self._down = self._dice.sample(affected, count)
        for host in self._down:
            self.run.world.crash(host)

    def _partition(self, side: list[Host]) -> None:
        apart = set(side)
        self.run.world.scheduler = lambda one, other, _: (
            0 if (one in apart) == (other in apart) else None
        )

    def _delay(self, affected: list[Host], others: list[Host], until: int) -> None:
        """Hold one kind of message to some nodes, or one cluster's batches to an outsider."""
        world, dice, replica = self.run.world, self._dice, affected[0].core.lifecycle.current
        assert replica
        origin, kind = replica.roster.cluster, dice.choice(_DELAYED)
        late = dice.choice([affected, affected[:1], affected[:2]])
        if self.kind == "batches":
            late = [dice.choice(others)]

        def is_held(message: object) -> bool:
            if self.kind == "batches":
                return batch_origin(message) == origin
            return type(message) is kind

        def scheduler(sender: Host, receiver: Host, packet: bytes) -> int:
            held = receiver in late and any(map(is_held, messages_in(packet)))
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
