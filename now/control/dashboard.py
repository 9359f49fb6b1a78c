"""The server of a testnet's live page. It only watches: all it shows comes from the nodes."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import aiohttp
from aiohttp import web

from now.control import site
from now.control.bodies import Json
from now.control.listener import listening

_FRESH_SECONDS = 0.5
_TIMEOUT_SECONDS = 3
_EVENTS = 256
# Reports of one event from several nodes come within this time. A later one is a repeat of it.
_ECHO_SECONDS = 30


@dataclass(frozen=True, slots=True)
class Entry:
    """A node of the testnet, as its launcher knows it."""

    name: str
    api: str | None
    token: str = field(repr=False)
    faulty: str | None = None
    id: str | None = None


ListNodes = Callable[[], Iterable[Entry]]


class Report(NamedTuple):
    """An event, and the name of the node that reported it."""

    witness: str
    event: Json


class _Occurrence(NamedTuple):
    """One occurrence of an event, and the nodes that have reported it."""

    time: float
    witnesses: set[str]


@contextlib.asynccontextmanager
async def serve_testnet(
    list_nodes: ListNodes,
    *,
    token: str,
    listen: str = site.LISTEN,
    routes: Iterable[web.RouteDef] = (),
) -> AsyncIterator[str]:
    """Serve the page within the block, and yield its URL. It costs nothing while nobody looks.

    The launcher's own `routes` need the token too, and an `Error` that they raise becomes a reply.
    """
    app = site.application(token)
    app.add_routes(routes)
    timeout = aiohttp.ClientTimeout(_TIMEOUT_SECONDS)
    connector = aiohttp.TCPConnector(limit=0)  # Or nodes that hang would make others look down.
    async with aiohttp.ClientSession(connector=connector, timeout=timeout) as session:
        app.router.add_get(site.VIEW, _Watcher(list_nodes, session).view)
        async with listening(app, listen) as url:
            yield url


class EventLog:
    """The events that honest nodes have reported, each once, however many heard of it."""

    def __init__(self) -> None:
        self.events: list[Json] = []
        self._heard: dict[tuple[object, ...], list[_Occurrence]] = {}

    def add(self, reports: Iterable[Report]) -> None:
        """Merge these reports in. An event that one witness reports twice has happened twice."""
        for witness, event in sorted(reports, key=lambda report: report.event["time"]):
            at = event["time"]
            alike = self._heard.setdefault(_key(event), [])
            for seen in alike:
                if witness not in seen.witnesses and abs(at - seen.time) < _ECHO_SECONDS:
                    seen.witnesses.add(witness)
                    break
            else:
                alike.append(_Occurrence(at, {witness}))
                self.events.append(event)
        self.events.sort(key=lambda event: event["time"])
        del self.events[:-_EVENTS]
        oldest = self.events[0]["time"] if self.events else 0
        self._heard = {
            key: kept
            for key, alike in self._heard.items()
            if (kept := [seen for seen in alike if seen.time > oldest - _ECHO_SECONDS])
        }


def _key(event: Json) -> tuple[object, ...]:
    return event["kind"], event["cluster"], event["node"], event["other"]


class _Watcher:
    """Polls the nodes when the page asks for a view, and caches the result for a moment."""

    def __init__(self, list_nodes: ListNodes, session: aiohttp.ClientSession) -> None:
        self._list_nodes = list_nodes
        self._session = session
        self._log = EventLog()
        self._nodes: list[Json] = []
        self._ids: dict[str, str] = {}
        """By name, so that a node that is down is still known in the rosters that seat it."""
        self._read_to: dict[str, float] = {}
        self._stale_at = 0.0
        self._asking = asyncio.Lock()

    async def view(self, _: web.Request) -> web.Response:
        async with self._asking:
            if time.monotonic() >= self._stale_at:
                await self._refresh()
                self._stale_at = time.monotonic() + _FRESH_SECONDS
        return web.json_response({"nodes": self._nodes, "events": self._log.events})

    async def _refresh(self) -> None:
        entries = list(self._list_nodes())
        views = await asyncio.gather(*map(self._ask, entries))
        self._nodes = []
        reports: list[Report] = []
        for entry, view in zip(entries, views, strict=True):
            name = entry.name
            status = {"id": entry.id or self._ids.get(name), "state": "down"}
            if view:
                status = view["status"]
                self._ids[name] = view["status"]["id"]
                if view["events"] and not entry.faulty:
                    self._read_to[name] = view["events"][-1]["time"]
                    reports += [Report(name, event) for event in view["events"]]
            self._nodes.append({**status, "name": name, "faulty": entry.faulty})
        self._log.add(reports)

    async def _ask(self, entry: Entry) -> Json | None:
        if entry.api is None:
            return None
        after = "inf" if entry.faulty else repr(self._read_to.get(entry.name, 0))
        try:
            async with self._session.get(
                entry.api + site.VIEW,
                params={"after": after},
                headers={"Authorization": f"Bearer {entry.token}"},
                allow_redirects=False,
            ) as response:
                view = await response.json()
        except (aiohttp.ClientError, TimeoutError, ValueError):
            return None
        return view if isinstance(view, dict) and {"status", "events"} <= view.keys() else None
