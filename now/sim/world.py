"""A network of cores in virtual time. It carries packets and keeps the clock and the disks.

All that happens follows from the seed, so any run can be replayed. The cores make every protocol
decision, and share only a cache of the signatures that have been found valid.
"""

import gc
import hashlib
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Protocol

import over
from now.core import Core, Output
from now.machine.clusterization import clusterize
from now.machine.records import FOUNDING_INCARNATION, Link, Member
from now.machine.state import State
from now.membership.replica import Replica
from now.runtime.recovered import Path
from now.runtime.roster import Roster
from now.runtime.settings import Params, Timing
from now.runtime.wire import messages
from now.runtime.writes import Write
from now.sim.faulty import BEHAVIOURS, Coalition
from now.sim.packets import head_of, messages_in
from transport.identity import Authority, Certificate, Identity, verify

TICK = 5
"""Milliseconds. A node handles all that reaches it within a tick in one turn."""


@dataclass(frozen=True, slots=True)
class NetworkConditions:
    """What the network does to packets. Each is delayed on its own, so they overtake each other."""

    delay: int = 10
    """A packet takes from one tick to this many milliseconds."""
    straggle: float = 0.0
    """The share of packets that take up to `late` milliseconds instead."""
    late: int = 400
    breaks: float = 0.0
    """The chance that a packet breaks its connection, which then loses all for up to `outage`."""
    outage: int = 300
    throughput: int = 0
    """Packets a second for the whole network, beyond which they queue. 0 means no limit."""


_CALM = NetworkConditions()


@dataclass(slots=True, eq=False)
class Host:
    """A simulated machine: a core, and the disk and inbox that its driver would keep."""

    key: bytes
    address: str
    core: Core
    honest: bool
    identity: Identity
    seeds: list[str]
    behaviour: str | None = None
    founder: Certificate | None = None
    running: bool = True
    crashed: bool = False
    leaving: bool = False
    disk: dict[Path, bytes] = field(default_factory=dict)
    restarts: int = 0
    disks_lost: int = 0
    restored: bool = False
    """Whether it has ever been started from a backup."""
    absent: int = 0
    """Milliseconds for which it has been paused, or was down before a restart."""
    stopped_at: int = 0
    paused_until: int = 0
    crash_when: Callable[[Output], bool] | None = None
    """See `World.crash_after_writing`."""
    alarm: int = -1
    """The tick of its next turn, unless a packet comes first."""
    inbox: list[tuple[bytes, bytes]] = field(default_factory=list)

    def store(self, writes: list[Write]) -> None:
        for path, value in writes:
            if value is not None:
                self.disk[path] = value
            elif self.disk.pop(path, None) is None:  # A path with a value has none under it.
                self.disk = {p: kept for p, kept in self.disk.items() if p[: len(path)] != path}


class Observer(Protocol):
    def observe(self, host: Host, output: Output) -> None: ...


class World:
    """The hosts, the packets in flight and the clock.

    `found`, `generate` and `arrange` start a network. `join`, `leave`, `crash`, `restart`,
    `restore`, `pause` and `twin` act on a host. `conditions`, `cut_off`, `scheduler` and
    `message_filter` disturb the packets. Time passes only in `run`, and `observers` see the output
    of every turn.
    """

    def __init__(
        self, seed: int, params: Params, timing: Timing | None = None, *, disks: bool = True
    ) -> None:
        """Without `disks` the hosts' writes are dropped, which saves memory in a large run."""
        self.random = random.Random(seed)
        self.params = params
        self.timing = timing or Timing()
        self.conditions = NetworkConditions()
        self.hosts: dict[bytes, Host] = {}
        self.observers: list[Observer] = []
        self.on_core: list[Callable[[Core], None]] = []
        """Told of each new core, before its first turn."""
        self.cut_off: set[bytes] = set()
        """Hosts that reach only each other."""
        self.scheduler: Callable[[Host, Host, bytes], int | None] | None = None
        """Given a packet's sender, receiver and bytes: its extra delay, or None to lose it."""
        self.message_filter: Callable[[Host, Host, object], bool] | None = None
        """Given a sender, a receiver and one message of a packet: whether that arrives."""
        self.twins: dict[bytes, Host] = {}
        """The second host of each key that has two. It is not among `hosts`."""
        self.calm_since: int | None = 0
        """From when every packet has been on time. None while the network is disturbed."""
        self.packets = 0
        self.coalition = Coalition()
        self.coalition.visible_rosters = self._rosters
        self._disks = disks
        self.authority = Authority(Identity(self.random.randbytes(32)))
        self._tick = 0
        self._by_address: dict[str, Host] = {}
        self._arrivals: defaultdict[int, list[tuple[Host, bytes, bytes]]] = defaultdict(list)
        self._alarms: defaultdict[int, list[Host]] = defaultdict(list)
        self._broken: dict[tuple[bytes, bytes], int] = {}
        self._queue_ends = 0.0  # When the packets that wait for `throughput` will all have gone.
        self.verify = lru_cache(maxsize=2**15)(verify)
        self._trace = hashlib.blake2b(digest_size=16)

    @property
    def now(self) -> int:
        return self._tick * TICK

    @property
    def digest(self) -> str:
        """A hash of every packet sent so far, and of when it was sent."""
        return self._trace.hexdigest()

    def running(self) -> list[Host]:
        return [host for host in self.hosts.values() if host.running]

    def honest(self) -> list[Host]:
        return [host for host in self.hosts.values() if host.running and host.honest]

    def members(self) -> list[Host]:
        """The honest members that are not leaving."""
        return [h for h in self.honest() if not h.leaving and h.core.state == "member"]

    def replicas(self) -> list[Replica]:
        """The live replicas of the honest nodes."""
        return [each for host in self.honest() for each in host.core.lifecycle.replicas.live]

    def found(self, count: int, faulty: Sequence[str] = (), neighbors: int = 3) -> list[Host]:
        """Start founders that each know the next honest one, and a few others at random."""
        first, honest = len(self.hosts), count - len(faulty)
        hosts = []
        for place, kind in enumerate([None] * honest + list(faulty)):
            known = [(place + 1) % honest, *self.random.choices(range(count), k=neighbors - 1)]
            host = self._add([_address(first + other) for other in dict.fromkeys(known)], kind)
            host.founder = self.authority.admit(host.key, founder=place, founders=count)
            host.core.found(self.now, self.params, host.founder)
            hosts.append(host)
        return hosts

    def generate(self, count: int) -> list[Host]:
        """Start from a state that founders could have drawn, without running the founding."""
        hosts = [self._add([], None) for _ in range(count)]
        self._seat(clusterize(self.params, _records(hosts), self.random.randbytes(32)))
        return hosts

    def arrange(
        self, clusters: Sequence[Sequence[str | None]], arbiter: bytes | None = None
    ) -> list[list[Host]]:
        """Like `generate`, with each cluster given as its members' behaviours. None is honest.

        With an `arbiter`, they are of its network, though no link leads there.
        """
        hosts = [[self._add([], kind) for kind in kinds] for kinds in clusters]
        dice = over.Dice(self.random.randbytes(32))
        made = [State.new(self.params, dice.token(8), 0, _records(members)) for members in hosts]
        states = {state.cluster: state for state in made}
        for cluster, others in over.first_links(list(states), self.params.overlay, dice).items():
            states[cluster].arbiter = arbiter or made[0].cluster
            for other in others:
                transaction = over.Dice(min(cluster, other), max(cluster, other)).token(8)
                states[cluster].links[transaction] = Link(transaction, other, 0)
                states[cluster].add_contact(states[other].roster)
        self._seat(made)
        return hosts

    def join(self, seeds: Sequence[Host], kind: str | None = None) -> Host:
        host = self._add([seed.address for seed in seeds], kind)
        host.core.join(self.now)
        return host

    def twin(self, host: Host, seeds: Sequence[Host] = ()) -> Host:
        """Run a second core like a host's own under its key, which makes that key a faulty one.

        It starts from a copy of the host's disk, or without one if it has `seeds` to join through.
        Both get the packets for the key. If either crashes, the other is the key's only host.
        """
        addresses = [seed.address for seed in seeds]
        core = self._core(host.identity, host.address, addresses, host.behaviour)
        twin = self.twins[host.key] = Host(
            host.key, host.address, core, False, host.identity, addresses, host.behaviour
        )
        host.honest, twin.disk = False, {} if seeds else dict(host.disk)
        self.coalition.identities[host.key] = host.identity
        self.coalition.addresses[host.key] = host.address
        core.restore(dict(twin.disk))
        core.join(self.now)
        self.wake(twin)
        return twin

    def leave(self, host: Host) -> None:
        host.leaving = True
        host.core.leave()
        self.wake(host)

    def crash(self, host: Host) -> None:
        if host.running:
            host.stopped_at = self.now
        host.running, host.crashed, host.crash_when = False, True, None
        if (twin := self.twins.pop(host.key, host)) is not host:
            self.hosts[host.key] = self._by_address[host.address] = twin

    def crash_after_writing(
        self, host: Host, when: Callable[[Output], bool] = lambda output: bool(output.writes)
    ) -> None:
        """Crash a host in its first turn that satisfies `when`, between its writes and packets."""
        host.crash_when = when

    def restart(self, host: Host, *, address: str | None = None, lost: bool = False) -> None:
        """Start a new core from a host's disk, crashing the old one if it still runs.

        It starts as it first did. If the disk is `lost` it joins, as a generated host does, and
        both are given a few members as further seeds.
        """
        if not (self._disks or lost):
            raise ValueError("this world keeps no disks, so a host can restart only as `lost`")
        if address and self._by_address.get(address, host) is not host:
            raise ValueError(f"{address} belongs to another host")
        self.crash(host)
        if address:
            del self._by_address[host.address]
            host.address, self._by_address[address] = address, host
        if lost:
            host.disk, host.founder = {}, None
            host.disks_lost += 1
        if lost or not (host.seeds or host.founder):
            members = [member.address for member in self.members()]
            chosen = self.random.sample(members, min(3, len(members)))
            host.seeds = list(dict.fromkeys(host.seeds + chosen))
        host.core = self._core(host.identity, host.address, host.seeds, host.behaviour)
        host.running, host.crashed, host.leaving, host.paused_until = True, False, False, 0
        host.restarts += 1
        host.absent += self.now - host.stopped_at
        host.inbox.clear()
        host.core.restore(dict(host.disk))
        if host.founder:
            host.core.found(self.now, self.params, host.founder)
        else:
            host.core.join(self.now)
        self.wake(host)

    def restore(self, host: Host, backup: dict[Path, bytes], *, address: str | None = None) -> None:
        """Restart a host from an earlier copy of its disk. Its application starts anew."""
        self.crash(host)
        host.disk, host.restored = dict(backup), True
        host.disks_lost += 1
        self.restart(host, address=address)

    def pause(self, host: Host, milliseconds: int) -> None:
        """Starve a host's loop: it gets no turn, and its packets queue."""
        until = max(host.paused_until, self.now + milliseconds)
        host.absent += until - max(host.paused_until, self.now)
        host.paused_until = until

    def wake(self, host: Host) -> None:
        """Give a host a turn, after a call on its core."""
        self._alarms[self._tick + 1].append(host)
        host.alarm = self._tick + 1

    def run(self, milliseconds: int) -> None:
        # With the default thresholds, scanning a thousand nodes' objects takes a third of the time.
        thresholds = gc.get_threshold()
        gc.set_threshold(200_000, 50, 50)
        try:
            for _ in range(-(-milliseconds // TICK)):
                self._step()
        finally:
            gc.set_threshold(*thresholds)

    def run_until(self, done: Callable[[], bool], limit: int, every: int = 100) -> bool:
        end = self.now + limit
        while not done():
            if self.now >= end:
                return False
            self.run(every)
        return True

    def _seat(self, states: list[State]) -> None:
        for state in states:
            for key in state.members:
                self.hosts[key].core.start_founded(self.now, State.restore(state.snapshot()))

    def _add(self, seeds: list[str], kind: str | None) -> Host:
        identity, address = Identity(self.random.randbytes(32)), _address(len(self.hosts))
        core = self._core(identity, address, seeds, kind)
        host = Host(identity.key, address, core, kind is None, identity, seeds, kind)
        self.hosts[host.key] = self._by_address[address] = host
        self.wake(host)
        return host

    def _core(self, identity: Identity, address: str, seeds: list[str], kind: str | None) -> Core:
        make: Callable[..., Core] = Core
        if kind:
            make = partial(BEHAVIOURS[kind], coalition=self.coalition)
        core = make(
            identity,
            self.authority.admission,
            address,
            seeds=seeds,
            timing=self.timing,
            entropy=self.random.randbytes(32),
            verify=self.verify,
        )
        for listener in self.on_core:
            listener(core)
        return core

    def _rosters(self) -> list[Roster]:
        return [
            replica.roster for host in self.honest() if (replica := host.core.lifecycle.current)
        ]

    def _step(self) -> None:
        self._tick += 1
        tick, now = self._tick, self.now
        if self.scheduler or self.message_filter or self.cut_off or self.conditions != _CALM:
            self.calm_since = None
        elif self.calm_since is None:
            self.calm_since = max([tick, *self._arrivals]) * TICK
        due = {host: None for host in self._alarms.pop(tick, ()) if host.alarm == tick}
        for host, sender, data in self._arrivals.pop(tick, ()):
            if host.running:
                host.inbox.append((sender, data))
                due[host] = None
        for host in due:
            if not host.running:
                continue
            deadline = host.paused_until if host.paused_until > now else self._turn(host)
            if host.core.out_of_date and host.running and host.key not in self.twins:
                self.restart(host, lost=True)
            elif deadline is None:
                host.running, host.stopped_at = False, now
            elif (alarm := max(tick + 1, -(-deadline // TICK))) != host.alarm:
                host.alarm = alarm
                self._alarms[alarm].append(host)

    def _turn(self, host: Host) -> int | None:
        """Returns when the host wants its next turn, or None if it has stopped."""
        now = self.now
        for sender, data in host.inbox:
            host.core.receive(now, sender, data)
        host.inbox.clear()
        output = host.core.flush(now)
        if self._disks and output.writes:
            host.store(output.writes)
        if host.crash_when and host.crash_when(output):
            self.crash(host)
            output = output._replace(packets=[], deadline=None)
        for observer in self.observers:
            observer.observe(host, output)
        if output.packets:
            self._carry(host, output)
        return output.deadline

    def _carry(self, sender: Host, output: Output) -> None:
        self._trace.update(sender.key + self._tick.to_bytes(8, "big"))
        self.packets += len(output.packets)
        last = None
        for peer, address, data in output.packets:
            self._trace.update(peer or b"" if data is last else data)
            if self.coalition.listening and data is not last:
                self.coalition.hear(sender.key, data)
            last = data
            host = self.hosts.get(peer) if peer else self._by_address.get(address or "")
            if host is None or (address and address != host.address):
                continue
            if self.cut_off and (sender.key in self.cut_off) != (host.key in self.cut_off):
                continue
            self._send(sender, host, data)
            if self.twins and host.key in self.twins:
                self._send(sender, self.twins[host.key], data)

    def _send(self, sender: Host, host: Host, data: bytes) -> None:
        conditions, draw = self.conditions, self.random.random
        if conditions.breaks and self._is_broken(sender, host):
            return
        slow = conditions.straggle and draw() < conditions.straggle
        ticks = 1 + int(draw() * (conditions.late if slow else conditions.delay) / TICK)
        if conditions.throughput:
            self._queue_ends = max(self._queue_ends, self.now) + 1000 / conditions.throughput
            ticks += int(self._queue_ends - self.now) // TICK
        if self.scheduler:
            if (extra := self.scheduler(sender, host, data)) is None:
                return
            ticks += extra // TICK
        if self.message_filter:
            kept = [
                message
                for message in messages_in(data)
                if self.message_filter(sender, host, message)
            ]
            if not kept:
                return
            data = messages.bundle(list(map(messages.encode, [*head_of(data), *kept])))
        self._arrivals[self._tick + ticks].append((host, sender.key, data))

    def _is_broken(self, one: Host, other: Host) -> bool:
        pair = min(one.key, other.key), max(one.key, other.key)
        if self.random.random() < self.conditions.breaks:
            self._broken[pair] = self.now + 1 + self.random.randrange(self.conditions.outage)
        return self._broken.get(pair, 0) > self.now


def _records(hosts: list[Host]) -> list[Member]:
    return [Member(h.key, h.address, FOUNDING_INCARNATION, h.core.lifecycle.nonce) for h in hosts]


def _address(number: int) -> str:
    return f"n{number}:1"
