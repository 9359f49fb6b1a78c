"""The demo's network as its parent process sees it.

It forwards calls to the workers that host the nodes, and records each node's history for the audit.
"""

import asyncio
import itertools
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from now.config.config import Config
from now.core import Status
from now.runtime.notes import Event, Message
from now.testnet.audit import Call, History
from now.testnet.pipe import Report
from now.testnet.process import Worker


class DemoNetwork:
    """Nodes spread over worker processes, and named by their ids.

    What is known of them is as fresh as the last `poll`.
    """

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.histories: dict[str, History] = {}
        self.statuses: dict[str, Status] = {}
        """The status of each running node."""
        self.events: set[Event] = set()
        """The events that any honest node has heard of."""
        self.expelled: defaultdict[str, set[str]] = defaultdict(set)
        """For each node that was expelled for lying, the honest nodes that have heard so."""
        self.lies: dict[str, int] = {}
        self._workers = workers
        self._turns = itertools.cycle(workers)
        self._worker_of: dict[str, Worker] = {}

    async def launch(self, config: Config, behaviour: str | None = None) -> str:
        """Start a node in the next worker, and return its address."""
        node = config.identity.id
        self.histories[node] = History(node, honest=behaviour is None)
        self._worker_of[node] = next(self._turns)
        address: str = await self._worker_of[node].call("launch", config, behaviour)
        return address

    async def become_member(self, node: str) -> None:
        await self._worker_of[node].call("become_member", node)
        self.histories[node].joined = time.monotonic()

    async def broadcast(self, node: str, payload: bytes) -> None:
        call = Call(payload, time.monotonic())
        self.histories[node].calls.append(call)
        if await self._worker_of[node].call("broadcast", node, payload):
            call.committed = time.monotonic()

    async def ask(self, node: str, call: str, *arguments: object, **options: object) -> Any:
        """Make any other call of `Node`."""
        return await self._worker_of[node].call("ask", node, call, arguments, options)

    async def next_direct(self, node: str) -> Message:
        """The next message that a node has had on the topic `DIRECT_TOPIC`."""
        message: Message = await self._worker_of[node].call("next_direct", node)
        return message

    async def leave(self, node: str) -> None:
        await self._worker_of[node].call("leave", node)

    async def crash(self, node: str) -> None:
        await self._worker_of[node].call("crash", node)

    async def poll(self) -> None:
        replies: list[list[Report]] = await asyncio.gather(
            *(worker.call("report") for worker in self._workers)
        )
        reports = [report for reply in replies for report in reply]
        self.statuses = {report.id: report.status for report in reports if report.status}
        for report in reports:
            history = self.histories[report.id]
            history.delivered += report.messages
            history.gaps = report.gaps
            if history.honest:
                self.events.update(report.events)
                for event in report.events:
                    if event.kind == "misbehaved" and event.node:
                        history.accused.add(event.node)
                        if event.other is None:
                            self.expelled[event.node].add(report.id)
            else:
                self.lies[report.id] = report.lies
