"""A network in virtual time. It carries packets and keeps the clock; the cores decide everything.

All that happens follows from the seed. The only thing that nodes share is a cache of the signatures
that have been found good.
"""

import gc
import hashlib
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

from now.cluster.settings import Params, Timing
from now.core import Core, Output
from now.lab.faulty import BEHAVIOURS
from now.membership.founding import first_clusters
from now.membership.records import FOUNDING_TICKET, Member
from now.membership.state import State
from transport.identity import Authority, Identity, verify

TICK = 5
"""Milliseconds. A node handles all that reaches it within a tick in one turn."""


@dataclass(frozen=True, slots=True)
class Weather:
    """What the network does to packets. Each is delayed on its own, so they overtake each other."""

    delay: int = 10
    """A packet takes from one tick to this many milliseconds."""
    straggle: float = 0.0
    """The share of packets that take up to `late` milliseconds instead."""
    late: int = 400
    breaks: float = 0.0
    """The chance that a packet breaks its connection, which then loses all for up to `outage`."""
    outage: int = 300


@dataclass(slots=True, eq=False)
class Host:
    """A simulated machine."""

    key: bytes
    address: str
    core: Core
    honest: bool
    running: bool = True
    crashed: bool = False
    leaving: bool = False
    alarm: int = -1
    inbox: list[tuple[bytes, bytes]] = field(default_factory=list)


class Observer(Protocol):
    def observe(self, host: Host, output: Output) -> None: ...


class World:
    def __init__(self, seed: int, params: Params, timing: Timing | None = None) -> None:
        self.random = random.Random(seed)
        self.params = params
        self.timing = timing or Timing()
        self.weather = Weather()
        self.hosts: dict[bytes, Host] = {}
        self.observers: list[Observer] = []
        self.cut_off: set[bytes] = set()
        """Hosts that reach only each other."""
        self.packets = 0
        self.authority = Authority(Identity(self.random.randbytes(32)))
        self._tick = 0
        self._by_address: dict[str, Host] = {}
        self._arrivals: defaultdict[int, list[tuple[Host, bytes, bytes]]] = defaultdict(list)
        self._alarms: defaultdict[int, list[Host]] = defaultdict(list)
        self._broken: dict[tuple[bytes, bytes], int] = {}
        self._verify = lru_cache(maxsize=2**15)(verify)
        self._trace = hashlib.blake2b(digest_size=16)

    @property
    def now(self) -> int:
        return self._tick * TICK

    @property
    def digest(self) -> str:
        """Of every packet sent so far, and of when it was."""
        return self._trace.hexdigest()

    def running(self) -> list[Host]:
        return [host for host in self.hosts.values() if host.running]

    def honest(self) -> list[Host]:
        return [host for host in self.hosts.values() if host.running and host.honest]

    def members(self) -> list[Host]:
        """The honest members that are not leaving."""
        return [h for h in self.honest() if not h.leaving and h.core.state == "member"]

    def found(self, count: int, faulty: Sequence[str] = (), neighbors: int = 3) -> list[Host]:
        """Start founders that each know the next honest one, and a few others at random."""
        first, honest = len(self.hosts), count - len(faulty)
        hosts = []
        for place, kind in enumerate([None] * honest + list(faulty)):
            known = [(place + 1) % honest, *self.random.choices(range(count), k=neighbors - 1)]
            host = self._add([_address(first + other) for other in dict.fromkeys(known)], kind)
            certificate = self.authority.admit(host.key, founder=place, founders=count)
            host.core.found(self.now, self.params, certificate)
            hosts.append(host)
        return hosts

    def generate(self, count: int) -> list[Host]:
        """Start from a state that founders could have drawn, without running the founding."""
        hosts = [self._add([], None) for _ in range(count)]
        members = [Member(h.key, h.address, FOUNDING_TICKET, h.core.tenancy.nonce) for h in hosts]
        for state in first_clusters(self.params, members, self.random.randbytes(32)):
            for key in state.members:
                self.hosts[key].core.resume(self.now, State.restore(state.snapshot()))
        return hosts

    def join(self, seeds: Sequence[Host], kind: str | None = None) -> Host:
        host = self._add([seed.address for seed in seeds], kind)
        host.core.join(self.now)
        return host

    def leave(self, host: Host) -> None:
        host.leaving = True
        host.core.leave()
        self.wake(host)

    def crash(self, host: Host) -> None:
        host.running, host.crashed = False, True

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

    def _add(self, seeds: list[str], kind: str | None) -> Host:
        identity, address = Identity(self.random.randbytes(32)), _address(len(self.hosts))
        core = (BEHAVIOURS[kind] if kind else Core)(
            identity,
            self.authority.admission,
            address,
            seeds=seeds,
            timing=self.timing,
            entropy=self.random.randbytes(32),
            verify=self._verify,
        )
        host = Host(identity.key, address, core, honest=kind is None)
        self.hosts[host.key] = self._by_address[address] = host
        self.wake(host)
        return host

    def _step(self) -> None:
        self._tick += 1
        tick, now = self._tick, self.now
        due = {host: None for host in self._alarms.pop(tick, ()) if host.alarm == tick}
        for host, sender, data in self._arrivals.pop(tick, ()):
            if host.running:
                host.inbox.append((sender, data))
                due[host] = None
        for host in due:
            if not host.running:
                continue
            for sender, data in host.inbox:
                host.core.receive(now, sender, data)
            host.inbox.clear()
            output = host.core.flush(now)
            for observer in self.observers:
                observer.observe(host, output)
            if output.packets:
                self._carry(host, output)
            if output.deadline is None:
                host.running = False
            elif (alarm := max(tick + 1, -(-output.deadline // TICK))) != host.alarm:
                host.alarm = alarm
                self._alarms[alarm].append(host)

    def _carry(self, sender: Host, output: Output) -> None:
        weather, tick, draw = self.weather, self._tick, self.random.random
        self._trace.update(sender.key + tick.to_bytes(8, "big"))
        self.packets += len(output.packets)
        last = None
        for peer, address, data in output.packets:
            self._trace.update(peer or b"" if data is last else data)
            last = data
            host = self.hosts.get(peer) if peer else self._by_address.get(address or "")
            if host is None or (address and address != host.address):
                continue
            if self.cut_off and (sender.key in self.cut_off) != (host.key in self.cut_off):
                continue
            if weather.breaks and self._is_broken(sender, host):
                continue
            slow = weather.straggle and draw() < weather.straggle
            ticks = 1 + int(draw() * (weather.late if slow else weather.delay) / TICK)
            self._arrivals[tick + ticks].append((host, sender.key, data))

    def _is_broken(self, one: Host, other: Host) -> bool:
        pair = min(one.key, other.key), max(one.key, other.key)
        if self.random.random() < self.weather.breaks:
            self._broken[pair] = self.now + 1 + self.random.randrange(self.weather.outage)
        return self._broken.get(pair, 0) > self.now


def _address(number: int) -> str:
    return f"n{number}:1"
