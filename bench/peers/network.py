"""Starts a NOW network for the benchmark, and measures its joins, evictions, churn and growth."""

import asyncio
import contextlib
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bench.peers.rivals import PROCESSES
from bench.peers.worker_pool import Load, Worker, WorkerPool, python_worker
from now.config.config import Config
from now.machine.clusterization import clusterize
from now.machine.records import FOUNDING_INCARNATION, Member
from now.membership.discovery import MAX_FOUNDERS
from now.runtime.settings import Params, Timing
from now.testnet import descriptors
from now.testnet.founding import Founder, found_network
from now.testnet.registrar import Registrar

CLUSTER_SIZE = 16

_CONNECTIONS = 2**14  # In one process, so as to stay under common limits on open files.
_POLL_SECONDS = 0.05
_CHURN_BROADCASTS = 2  # A second.
_AT_ONCE = 4  # While the network is resized, one node in so many is joining or leaving.


class Minute(NamedTuple):
    """The figures of one minute of churn."""

    joined: int
    left: int
    unfinished: int
    """Joins and leaves still under way at its end."""
    latency: float
    memory: float


class Network(WorkerPool):
    """NOW's nodes in worker processes, each named by its index and with a directory of its own."""

    def __init__(self, folder: Path, *, directories: bool) -> None:
        super().__init__()
        self._directories = directories
        self._folder = folder
        self._registrar = Registrar(Params(CLUSTER_SIZE), Timing())
        self._addresses: dict[int, str] = {}
        self._enrolled = 0

    async def found(self, nodes: int, faulty: Sequence[str]) -> None:
        async def start(founder: Founder) -> str:
            index = self._save(founder.config)
            address = await self._launch(self.worker_of(index), index, founder.behaviour)
            if founder.behaviour is None:
                self._addresses[index] = address
            return address

        await found_network(self._registrar, [*[None] * (nodes - len(faulty)), *faulty], start)
        await asyncio.gather(*map(self._admit, list(self._addresses)))

    async def generate(self, nodes: int) -> None:
        """Start from clusters that founders could have drawn, as the simulator can.

        For more nodes than may found a network: two cores cannot take in the rest by joins.
        """
        members: list[Member] = []
        for _ in range(nodes):
            index, key = self._enrol(founders=0 if members else 1)  # The first has no seeds.
            directory = str(self._folder / str(index))
            address, nonce = await self.worker_of(index).call("prepare", index, directory)
            self._addresses[index] = address
            members.append(
                Member(bytes.fromhex(key), address, FOUNDING_INCARNATION, bytes.fromhex(nonce))
            )
        states = clusterize(Params(CLUSTER_SIZE), members, random.randbytes(32))
        snapshots = {key: state.snapshot().hex() for state in states for key in state.members}
        for index, member in enumerate(members):
            self.worker_of(index).tell(None, "place", index, snapshots[member.key])
        await asyncio.gather(*map(self._admit, range(nodes)))

    async def settle(self) -> None:
        for _ in range(3):  # Work may be on its way from one cluster to another.
            await self._until_all(lambda busy, _: not busy, pause=0.5)
            await asyncio.sleep(0.5)

    async def join_and_kill(self) -> tuple[float, float]:
        """The seconds until a new process has its seat, and from its SIGKILL until it has none."""
        async with self.spawn(python_worker("now_worker")) as worker:
            index, key = self._enrol()
            await worker.call("views")
            began = time.monotonic()
            await self._launch(worker, index)
            await worker.call("become_member", index)
            seated = time.monotonic() - began
            await self.settle()
            worker.kill()
            began = time.monotonic()
            await self._until_all(lambda _, members: key not in members)
        evicted = time.monotonic() - began
        await self.settle()
        return seated, evicted

    async def churn(self, share: float, minutes: int, size: int) -> tuple[list[Minute], int]:
        """Start joins and leaves by turns, on schedule however long the earlier ones take.

        Also returns how many have not finished two minutes after the last began.
        """
        each = round(share * len(self.senders))
        history, dice, began = [], random.Random(1), time.monotonic()
        joins: list[asyncio.Task[None]] = []
        leaves: list[asyncio.Task[None]] = []
        broadcasting = asyncio.create_task(self._keep_broadcasting(size, _CHURN_BROADCASTS))
        for minute in range(minutes):
            self.latencies = []
            for step in range(2 * each):
                if step % 2:
                    leaves.append(asyncio.create_task(self._leave(dice.choice(self.senders))))
                else:
                    joins.append(asyncio.create_task(self._join()))
                await asyncio.sleep(began + 60 * minute + 30 * (step + 1) / each - time.monotonic())
            joined, left = (sum(task.done() for task in tasks) for tasks in (joins, leaves))
            unfinished = len(joins + leaves) - joined - left
            latency = 1000 * median(self.latencies or [float("inf")])
            history.append(Minute(joined, left, unfinished, latency, self.memory()))
            print(history[-1], file=sys.stderr)
        broadcasting.cancel()
        done, pending = await asyncio.wait([*joins, *leaves], timeout=120)
        for task in pending:
            task.cancel()
        await asyncio.gather(*done)
        return history, len(pending)

    async def resize(self, nodes: int, size: int, rate: float) -> None:
        """Join or leave until there are so many nodes, amid `rate` broadcasts a second."""
        dice, under_way = random.Random(1), set[asyncio.Task[None]]()
        left, growing = abs(nodes - len(self.senders)), nodes > len(self.senders)
        broadcasting = asyncio.create_task(self._keep_broadcasting(size, rate))
        while left or under_way:
            while left and len(under_way) < len(self.senders) // _AT_ONCE:
                left -= 1
                under_way.add(asyncio.create_task(self._join() if growing else self._thin(dice)))
            done, under_way = await asyncio.wait(under_way, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        broadcasting.cancel()

    async def flood(self, size: int, calls: int, seconds: float) -> Load:
        """Each node makes so many calls at a time, and more as soon as they have returned."""

        async def send(index: int) -> None:
            while time.monotonic() < began + seconds:
                numbers = range(self.issued, self.issued + calls)
                self.issued += calls
                self.in_flight |= dict.fromkeys(numbers, time.monotonic())
                await self.worker_of(index).call("publish", size, [(index, n) for n in numbers])

        self.latencies, began, cpu = [], time.monotonic(), self.cpu_seconds()
        await asyncio.gather(*map(send, self.senders))
        return await self.finish_load(began, cpu, drain=240)

    async def _keep_broadcasting(self, size: int, rate: float) -> None:
        while True:
            self.publish(1, size)
            await asyncio.sleep(1 / rate)

    async def _thin(self, dice: random.Random) -> None:
        """A node of the fullest process leaves, so that each keeps some to report deliveries."""
        fullest, _ = Counter(map(self.worker_of, self.senders)).most_common(1)[0]
        await self._leave(dice.choice([i for i in self.senders if self.worker_of(i) is fullest]))

    def _enrol(self, founders: int = 0) -> tuple[int, str]:
        """Certify a node and write its directory. Returns its index and its id."""
        config = self._registrar.enrol(list(self._addresses.values()), founders=founders)
        return self._save(config), config.identity.id

    def _save(self, config: Config) -> int:
        index, self._enrolled = self._enrolled, self._enrolled + 1
        config.save(self._folder / str(index))
        return index

    async def _launch(self, worker: Worker, index: int, behaviour: str | None = None) -> str:
        directory = str(self._folder / str(index))
        address: str = await worker.call("launch", index, directory, behaviour, self._directories)
        return address

    async def _admit(self, index: int) -> None:
        await self.worker_of(index).call("become_member", index)
        self.worker_of(index).tell(None, "listen", index, self.issued)
        self.senders.append(index)

    async def _join(self) -> None:
        index, _ = self._enrol()
        address = await self._launch(self.worker_of(index), index)
        await self._admit(index)
        self._addresses[index] = address

    async def _leave(self, index: int) -> None:
        self.senders.remove(index)
        del self._addresses[index]
        await self.worker_of(index).call("leave", index)

    async def _until_all(
        self, holds: Callable[[bool, list[str]], bool], pause: float = _POLL_SECONDS
    ) -> None:
        """Wait until `holds` is true of every node's `busy` and `members`."""
        async with asyncio.timeout(600):
            while not all(holds(*v) for w in await self._views() for v in w):  # noqa: ASYNC110
                await asyncio.sleep(pause)

    async def _views(self) -> list[list[tuple[bool, list[str]]]]:
        return await asyncio.gather(*(worker.call("views") for worker in self.workers))


@contextlib.asynccontextmanager
async def now_network(
    nodes: int,
    faulty: Sequence[str] = (),
    *,
    settled: bool = True,
    directories: bool = True,
    peak: int = 0,
) -> AsyncIterator[Network]:
    """`peak` is how many nodes it is going to grow to, if it is."""
    peak, founded = max(peak, nodes), nodes <= MAX_FOUNDERS
    processes = max(PROCESSES, peak**2 // _CONNECTIONS)
    descriptors.reserve(peak // processes + (CLUSTER_SIZE if peak <= MAX_FOUNDERS else 0), peak)
    async with contextlib.AsyncExitStack() as stack:
        # Not in the temporary directory, which may be in memory and so make syncs free.
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".bench-", dir=Path.cwd()))
        network = Network(Path(folder), directories=directories)
        for _ in range(processes):
            worker = await stack.enter_async_context(network.spawn(python_worker("now_worker")))
            network.workers.append(worker)
            network.pids.append(worker.process.pid)
        await (network.found(nodes, faulty) if founded else network.generate(nodes))
        if settled:
            await network.settle()
        yield network
