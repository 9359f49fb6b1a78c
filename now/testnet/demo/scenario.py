"""The demo's scenario: a network founds itself, grows and shrinks, with a faulty node in it.

Each stage is checked, so the demo is also an end-to-end test over TCP in several processes.
"""

import asyncio
import contextlib
import itertools
import math
import random
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from pathlib import Path
from typing import NamedTuple

from now.core import Status
from now.errors import Error
from now.node.deadline import within
from now.runtime.settings import Params, Timing
from now.testnet import descriptors
from now.testnet.audit import History, omissions, violations
from now.testnet.demo.calls import run_calls
from now.testnet.demo.network import DemoNetwork
from now.testnet.founding import Founder, found_network
from now.testnet.process import spawn
from now.testnet.registrar import Registrar
from now.testnet.settled import clusters_of, summary, unsettled

PROCESSES = 4
FOUNDERS, PEAK, SURVIVORS = 24, 48, 16

_PARAMS = Params(cluster_size=8)
_TIMING = Timing()

_WORKER = "now.testnet.demo.worker"
_STAGE_SECONDS = 180
_POLL_SECONDS = 0.2
_BROADCAST_SECONDS = 1 / 3
_LIAR_SPEAKS_EVERY = 5


class Scene(NamedTuple):
    """The network as its honest nodes last reported it."""

    stage: str
    clusters: dict[str, Status]
    liar: str
    counts: dict[str, int]


class Demo:
    """Runs the stages in order while nodes broadcast, and passes each `Scene` to `show`."""

    def __init__(self, logs: Path, show: Callable[[Scene], None]) -> None:
        self.stages: dict[str, float] = {}
        """The seconds that each finished stage took."""
        self._logs = logs
        self._show = show
        self._registrar = Registrar(_PARAMS, _TIMING)
        self._random = random.Random()
        self._network = DemoNetwork([])
        self._equivocator = ""
        self._liar = ""
        """The current faulty node: first the equivocator, and then one that leaves no proof."""
        self._victim = ""
        self._stage_name = ""
        self._peak = 0
        self._polled = asyncio.Event()
        self._awaited: list[str] = []
        self._tasks = asyncio.TaskGroup()
        self._background: list[asyncio.Task[None]] = []

    async def run(self) -> None:
        """Raises `Error` if a check fails or the network gets stuck."""
        descriptors.reserve(PEAK // PROCESSES, PEAK)
        async with contextlib.AsyncExitStack() as stack:
            logs = [self._logs / f"worker-{number}.log" for number in range(PROCESSES)]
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

    def counts(self) -> dict[str, int]:
        network, honest = self._network, self._honest()
        events = Counter(event.kind for event in network.events)
        calls = [call for history in network.histories.values() for call in history.calls]
        clusters = clusters_of(self._statuses())
        lied = [call for h in network.histories.values() if not h.honest for call in h.calls]
        return {
            "processes": PROCESSES,
            "founders": FOUNDERS,
            "peak_nodes": self._peak,
            "nodes": len(network.statuses),
            "clusters": len(clusters),
            "seats": sum(len(view.members) for view in clusters.values()),
            "joins": len({event.node for event in network.events if event.kind == "joined"}),
            "leaves": events["left"],
            "evictions": events["failed"],
            "expulsions": len(network.expelled),
            "splits": events["split"],
            "merges": events["merged"],
            "broadcasts": sum(call.committed < math.inf for call in calls),
            "deliveries": sum(len(history.delivered) for history in honest),
            "liar_broadcasts": sum(call.committed < math.inf for call in lied),
            "lies": sum(network.lies.values()),
        }

    async def _run_stages(self) -> None:
        async with self._stage("found"):
            await self._found()
        broadcasting = self._in_background(self._keep_broadcasting())
        async with self._stage("expel"):
            await self._until(self._unexpelled)
        async with self._stage("grow"):
            await self._grow()
        async with self._stage("crash"):
            await self._crash()
        async with self._stage("shrink"):
            await self._shrink()
        async with self._stage("use"):
            await run_calls(self._network, [status.id for status in self._statuses()])
        broadcasting.cancel()
        async with self._stage("check"):
            await self._until(lambda: _uncommitted(self._honest()) + self._omissions())
        if problems := self._unmet_goals():
            raise Error(summary(problems))

    async def _found(self) -> None:
        async def start(founder: Founder) -> str:
            if founder.behaviour:
                self._liar = self._equivocator = founder.config.identity.id
            return await self._network.launch(founder.config, founder.behaviour)

        await found_network(self._registrar, [*[None] * (FOUNDERS - 1), "contradict"], start)
        await asyncio.gather(*map(self._network.become_member, self._network.histories))

    async def _grow(self) -> None:
        seeds = [status.address for status in self._statuses()]

        async def join(behaviour: str | None = None) -> None:
            config = self._registrar.enrol(seeds)
            if behaviour:
                self._liar = config.identity.id
            await self._network.launch(config, behaviour)
            await self._network.become_member(config.identity.id)

        await asyncio.gather(*(join() for _ in range(PEAK - FOUNDERS)), join("rumour"))

    async def _crash(self) -> None:
        """Crash a node outside the liar's cluster, since a roster of six tolerates only one fault.

        The network is settled, and stays so until the eviction: nobody is moved meanwhile.
        """
        apart = [status for status in self._statuses() if self._liar not in status.members]
        self._victim = max(apart, key=lambda status: len(status.members)).id
        await self._drain([self._victim])
        await self._network.crash(self._victim)

    async def _shrink(self) -> None:
        staying = [status.id for status in self._statuses()]
        leavers = self._random.sample(staying, len(self._network.statuses) - SURVIVORS)
        await self._drain(leavers)
        await asyncio.gather(*map(self._network.leave, leavers))

    async def _drain(self, nodes: Collection[str]) -> None:
        """Give these nodes no more to send, and let them deliver all that is committed so far."""
        histories = [self._network.histories[node] for node in nodes]
        for history in histories:
            history.until = time.monotonic()
        await self._until(lambda: _uncommitted(histories) + self._omissions(nodes))

    async def _keep_broadcasting(self) -> None:
        for number in itertools.count(1):
            members = [h.id for h in self._honest() if h.joined < math.inf and h.until == math.inf]
            speaks = not number % _LIAR_SPEAKS_EVERY and self._liar in self._network.statuses
            sender = self._liar if speaks else self._random.choice(members)
            self._in_background(self._network.broadcast(sender, b"message %d" % number))
            await asyncio.sleep(_BROADCAST_SECONDS)

    async def _keep_polling(self) -> None:
        while True:
            await self._network.poll()
            self._peak = max(self._peak, len(self._network.statuses))
            self._show(self._scene())
            self._polled.set()
            self._polled.clear()
            await asyncio.sleep(_POLL_SECONDS)

    @contextlib.asynccontextmanager
    async def _stage(self, name: str) -> AsyncIterator[None]:
        """Run a stage, then wait for the network to settle, and audit the deliveries so far."""
        self._stage_name, began = name, time.monotonic()
        async with within(_STAGE_SECONDS, lambda: f"stage {name!r} is stuck: {self._stuck_on()}"):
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

    def _unmet_goals(self) -> list[str]:
        """What the demo was meant to show, and has not."""
        counts = self.counts()
        exactly = {"peak_nodes": PEAK, "nodes": SURVIVORS, "seats": SURVIVORS, "expulsions": 1}
        evicted = {event.node for event in self._network.events if event.kind == "failed"}
        some = ("splits", "merges", "broadcasts", "liar_broadcasts", "lies")
        return [
            *(f"{k} is {counts[k]}, not {n}" for k, n in exactly.items() if counts[k] != n),
            *(f"there were no {k}" for k in some if not counts[k]),
            *(
                f"cluster {event.cluster[:8]} evicted node {event.node:.8}, which had not crashed"
                for event in self._network.events
                if event.kind == "failed" and event.node not in (self._victim, self._equivocator)
            ),
            *["the crashed node was not evicted"] * (self._victim not in evicted),
        ]

    def _unexpelled(self) -> list[str]:
        told = self._network.expelled.get(self._equivocator, ())
        return [
            f"node {history.id[:8]} has not heard that the liar is expelled"
            for history in self._honest()
            if history.id not in told
        ] or ["the expelled liar still runs"] * (self._equivocator in self._network.statuses)

    def _stuck_on(self) -> str:
        return summary(self._awaited or self._unsettled() or ["a call has not returned"])

    def _omissions(self, nodes: Collection[str] | None = None) -> list[str]:
        return omissions(self._network.histories.values(), nodes)

    def _unsettled(self) -> list[str]:
        return unsettled(self._statuses(), {self._liar} - self._network.expelled.keys(), _PARAMS)

    def _honest(self) -> list[History]:
        return [history for history in self._network.histories.values() if history.honest]

    def _statuses(self) -> list[Status]:
        return [status for status in self._network.statuses.values() if status.id != self._liar]

    def _scene(self) -> Scene:
        return Scene(self._stage_name, clusters_of(self._statuses()), self._liar, self.counts())


def _uncommitted(histories: Collection[History]) -> list[str]:
    return [
        f"a broadcast of node {history.id[:8]} is not committed"
        for history in histories
        if any(call.committed == math.inf for call in history.calls)
    ]
