"""Plays stages on real nodes in worker processes, while they broadcast, and audits each stage."""

import asyncio
import contextlib
import itertools
import math
import random
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from pathlib import Path

from now.core import Status
from now.errors import Error
from now.node.deadline import within
from now.runtime.settings import Params, Timing
from now.testnet import descriptors
from now.testnet.audit import History, omissions, violations
from now.testnet.demo.network import DemoNetwork
from now.testnet.process import spawn
from now.testnet.registrar import Registrar
from now.testnet.settled import summary, unsettled

_WORKER = "now.testnet.demo.worker"
_LIAR_SPEAKS_EVERY = 5


class Stages:
    """A subclass sets the sizes and the paces, and plays `_run_stages`."""

    params: Params
    processes: int
    peak: int
    """The most nodes that run at once."""
    stage_seconds: float
    poll_seconds: float
    broadcast_seconds: float

    def __init__(self, logs: Path) -> None:
        self.stages: dict[str, float] = {}
        """The seconds that each finished stage took."""
        self._logs = logs
        self._registrar = Registrar(self.params, Timing())
        self._random = random.Random()
        self._network = DemoNetwork([])
        self._stage_name = ""
        self._polled = asyncio.Event()
        self._awaited: list[str] = []
        self._tasks = asyncio.TaskGroup()
        self._background: list[asyncio.Task[None]] = []

    async def run(self) -> None:
        """Raises `Error` if a check fails or the network gets stuck."""
        descriptors.reserve(self.peak // self.processes, self.peak)
        async with contextlib.AsyncExitStack() as stack:
            logs = [self._logs / f"worker-{number}.log" for number in range(self.processes)]
            self._network = DemoNetwork(
                [await stack.enter_async_context(spawn(_WORKER, log)) for log in logs]
            )
            try:
                async with self._tasks:
                    self._in_background(self._keep_polling())
                    await self._run_stages()
                    for task in self._background:
                        task.cancel()
            except* Error as failures:
                raise failures.exceptions[0] from None

    async def _run_stages(self) -> None:
        raise NotImplementedError

    def _on_poll(self) -> None:
        """The nodes have reported."""

    async def _drain(self, nodes: Collection[str]) -> None:
        """Give these nodes no more to send, and let them deliver all that is committed so far."""
        histories = [self._network.histories[node] for node in nodes]
        for history in histories:
            history.until = time.monotonic()
        await self._until(lambda: _uncommitted(histories) + self._omissions(nodes))

    async def _await_deliveries(self) -> None:
        await self._until(lambda: _uncommitted(self._honest()) + self._omissions())

    async def _keep_broadcasting(self) -> None:
        for number in itertools.count(1):
            members = [h.id for h in self._honest() if h.joined < math.inf and h.until == math.inf]
            liars = [] if number % _LIAR_SPEAKS_EVERY else self._liars()
            sender = self._random.choice(liars or members)
            self._in_background(self._network.broadcast(sender, b"message %d" % number))
            await asyncio.sleep(self.broadcast_seconds)

    async def _keep_polling(self) -> None:
        while True:
            await self._network.poll()
            self._on_poll()
            self._polled.set()
            self._polled.clear()
            await asyncio.sleep(self.poll_seconds)

    @contextlib.asynccontextmanager
    async def _stage(self, name: str) -> AsyncIterator[None]:
        """Run a stage, then wait for the network to settle, and audit the deliveries so far."""
        self._stage_name, began = name, time.monotonic()
        async with within(
            self.stage_seconds, lambda: f"stage {name!r} is stuck: {self._stuck_on()}"
        ):
            yield
            await self._settle()
        if problems := violations(self._network.histories.values()):
            raise Error(summary(problems))
        self.stages[name] = round(time.monotonic() - began, 1)

    async def _settle(self) -> None:
        # Processes report at slightly different moments, so it takes two polls that agree.
        earlier, latest = None, list[Status]()
        while earlier != latest:
            await self._until(self._unsettled)
            earlier, latest = latest, self._statuses()

    async def _until(self, problems: Callable[[], list[str]]) -> None:
        """Wait for a poll after which there are no problems."""
        while True:
            await self._polled.wait()
            self._awaited = problems()
            if not self._awaited:
                return

    def _in_background(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        """Start a task whose failure fails the demo."""
        self._background.append(self._tasks.create_task(work))
        return self._background[-1]

    def _stuck_on(self) -> str:
        return summary(self._awaited or self._unsettled() or ["a call has not returned"])

    def _omissions(self, nodes: Collection[str] | None = None) -> list[str]:
        return omissions(self._network.histories.values(), nodes)

    def _unsettled(self) -> list[str]:
        return unsettled(
            self._statuses(), self._liars() - self._network.expelled.keys(), self.params
        )

    def _honest(self) -> list[History]:
        return [history for history in self._network.histories.values() if history.honest]

    def _statuses(self) -> list[Status]:
        histories = self._network.histories
        return [each for each in self._network.statuses.values() if histories[each.id].honest]

    def _liars(self) -> list[str]:
        """The faulty nodes that run."""
        return [id for id in self._network.statuses if not self._network.histories[id].honest]


def _uncommitted(histories: Collection[History]) -> list[str]:
    return [
        f"a broadcast of node {history.id[:8]} is not committed"
        for history in histories
        if any(call.committed == math.inf for call in history.calls)
    ]
