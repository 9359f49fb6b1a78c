"""Worker processes, and the measurements that are the same for every system."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

_LOST_SECONDS = 30


def python_worker(module: str) -> list[str]:
    return [sys.executable, "-m", f"bench.peers.{module}"]


class Load(NamedTuple):
    rate: float
    """Broadcasts a second that reached every node."""
    lost: int
    cpu: float
    """Milliseconds of all nodes' CPU time for each of those."""


class Worker:
    """The benchmark's handle on one worker process."""

    def __init__(self, process: asyncio.subprocess.Process, pool: "WorkerPool") -> None:
        self.process = process
        self._pool = pool
        self._numbers = itertools.count()
        self._calls: dict[int, asyncio.Future[Any]] = {}
        self.reader = asyncio.create_task(self._read())

    def tell(self, *request: object) -> None:
        assert self.process.stdin
        self.process.stdin.write(json.dumps(request).encode() + b"\n")

    async def call(self, method: str, *arguments: object) -> Any:
        number = next(self._numbers)
        answer = self._calls[number] = asyncio.get_running_loop().create_future()
        self.tell(number, method, *arguments)
        await asyncio.wait([answer, self.reader], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            raise RuntimeError(f"a worker exited during {method}")
        return answer.result()

    def kill(self) -> None:
        """Kill the worker and its children, which are in its process group."""
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)

    async def _read(self) -> None:
        assert self.process.stdout
        async for line in self.process.stdout:
            number, result = json.loads(line)
            if number is None:
                self._pool.on_finished(result)
            else:
                self._calls.pop(number).set_result(result)


class WorkerPool:
    """Drives one system's workers, and times its broadcasts. Node `i` is in `worker_of(i)`."""

    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self.pids: list[int] = []
        """The processes whose CPU time and memory count."""
        self.senders: list[int] = []
        self.issued = 0
        self.in_flight: dict[int, float] = {}
        self.latencies: list[float] = []
        self._reports: Counter[int] = Counter()
        self._last_finish = 0.0
        self._progress = asyncio.Event()

    @contextlib.asynccontextmanager
    async def spawn(self, command: Sequence[str]) -> AsyncIterator[Worker]:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=2**24,
            start_new_session=True,
        )
        worker = Worker(process, self)
        try:
            yield worker
        finally:
            worker.kill()
            await process.wait()
            await worker.reader

    def worker_of(self, index: int) -> Worker:
        return self.workers[index % len(self.workers)]

    def publish(self, count: int, size: int) -> None:
        shares: dict[Worker, list[tuple[int, int]]] = {}
        for number in range(self.issued, self.issued + count):
            sender = self.senders[number % len(self.senders)]
            shares.setdefault(self.worker_of(sender), []).append((sender, number))
            self.in_flight[number] = time.monotonic()
        self.issued += count
        for worker, broadcasts in shares.items():
            self._tell_to_publish(worker, size, broadcasts)

    def _tell_to_publish(self, worker: Worker, size: int, shares: list[tuple[int, int]]) -> None:
        worker.tell(None, "publish", size, shares)

    def on_finished(self, finished: list[tuple[int, float]]) -> None:
        for number, at in finished:
            self._reports[number] += 1
            if self._reports[number] == len(self.workers) and number in self.in_flight:
                del self._reports[number]
                self.latencies.append(at - self.in_flight.pop(number))
                self._last_finish = at
        self._progress.set()

    async def until(self, done: Callable[[], bool], seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not done():
                    self._progress.clear()
                    await self._progress.wait()

    async def drain(self, seconds: float = _LOST_SECONDS) -> int:
        """Returns how many broadcasts have not reached every node in that time."""
        await self.until(lambda: not self.in_flight, seconds)
        lost, self.in_flight = len(self.in_flight), {}
        return lost

    async def latency(self, size: int, samples: int = 30) -> float:
        """The median in milliseconds, one broadcast at a time, with a pause for stragglers."""
        self.latencies = []
        for _ in range(samples):
            self.publish(1, size)
            await self.drain(15)
            await asyncio.sleep(0.005 * len(self.senders))
        return 1000 * median(self.latencies or [float("inf")])

    async def load(
        self, size: int, window: int, seconds: float, drain: float = _LOST_SECONDS
    ) -> Load:
        """Keep `window` broadcasts in flight. The time runs until the last has arrived."""
        self.latencies = []
        began, cpu = time.monotonic(), self.cpu_seconds()
        while (left := began + seconds - time.monotonic()) > 0:
            self.publish(window - len(self.in_flight), size)
            await self.until(lambda: len(self.in_flight) < window, left)
        return await self.finish_load(began, cpu, drain)

    async def finish_load(self, began: float, cpu: float, drain: float) -> Load:
        """Wait for a load that began at this time, and with so much CPU time spent."""
        lost, arrived = await self.drain(drain), len(self.latencies)
        cost = 1000 * (self.cpu_seconds() - cpu) / max(1, arrived)
        return Load(arrived / abs(self._last_finish - began), lost, cost)

    async def idle(self, seconds: float = 10) -> float:
        """The CPU use of all nodes together, in percent of one core."""
        before = self.cpu_seconds()
        await asyncio.sleep(seconds)
        return 100 * (self.cpu_seconds() - before) / seconds

    def cpu_seconds(self) -> float:
        stats = (
            Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split() for pid in self.pids
        )
        return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> float:
        """Resident MiB for each node."""
        pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in self.pids)
        return pages * os.sysconf("SC_PAGESIZE") / 2**20 / len(self.senders)
