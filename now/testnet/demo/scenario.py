"""The demo's scenario: a network founds itself, grows and shrinks, with a faulty node in it.

Each stage is checked, so the demo is also an end-to-end test over TCP in several processes.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from now.core import Status
from now.errors import Error
from now.runtime.settings import Params
from now.testnet.demo.calls import run_calls
from now.testnet.demo.stages import Stages
from now.testnet.founding import Founder, found_network
from now.testnet.settled import clusters_of, summary

PROCESSES = 4
FOUNDERS, PEAK, SURVIVORS = 24, 48, 16


class Scene(NamedTuple):
    """The network as its honest nodes last reported it."""

    stage: str
    clusters: dict[str, Status]
    liar: str
    counts: dict[str, int]


class Demo(Stages):
    """Runs the stages in order while nodes broadcast, and passes each `Scene` to `show`."""

    params = Params(cluster_size=8)
    processes, peak = PROCESSES, PEAK
    stage_seconds, poll_seconds, broadcast_seconds = 180, 0.2, 1 / 3

    def __init__(self, logs: Path, show: Callable[[Scene], None]) -> None:
        super().__init__(logs)
        self._show = show
        self._equivocator = ""
        self._liar = ""
        """The current faulty node: first the equivocator, and then one that leaves no proof."""
        self._victim = ""
        self._most = 0

    def counts(self) -> dict[str, int]:
        network, honest = self._network, self._honest()
        events = Counter(event.kind for event in network.events)
        calls = [call for history in network.histories.values() for call in history.calls]
        clusters = clusters_of(self._statuses())
        lied = [call for h in network.histories.values() if not h.honest for call in h.calls]
        return {
            "processes": PROCESSES,
            "founders": FOUNDERS,
            "peak_nodes": self._most,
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
            await self._await_deliveries()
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

    def _on_poll(self) -> None:
        self._most = max(self._most, len(self._network.statuses))
        clusters = clusters_of(self._statuses())
        self._show(Scene(self._stage_name, clusters, self._liar, self.counts()))
