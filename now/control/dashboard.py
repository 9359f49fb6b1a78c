"""The live page of a testnet. It only watches: all that it shows, it has asked the nodes."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web

from now.control import site
from now.control.bodies import Json

_FRESH_SECONDS = 0.5
_PATIENCE_SECONDS = 3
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


Roll = Callable[[], Iterable[Entry]]


@contextlib.asynccontextmanager
async def serve_testnet(
    roll: Roll, *, token: str, listen: str = site.LISTEN, routes: Iterable[web.RouteDef] = ()
) -> AsyncIterator[str]:
    """Serve the page within the block, and yield its URL. It costs nothing while nobody looks.

    The launcher's own `routes` need the token too, and an `Error` that they raise becomes a reply.
    """
    app = site.application(token)
    app.add_routes(routes)
    patience = aiohttp.ClientTimeout(_PATIENCE_SECONDS)
    connector = aiohttp.TCPConnector(limit=0)  # Or nodes that hang would make others look down.
    async with aiohttp.ClientSession(connector=connector, timeout=patience) as session:
        app.router.add_get(site.VIEW, _Watcher(roll, session).view)
        async with site.listening(app, listen) as url:
            yield url


class Chronicle:
    """The events that honest nodes have reported, each once, however many heard of it."""

    def __init__(self) -> None:
        self.events: list[Json] = []
        self._heard: dict[tuple[object, ...], list[tuple[float, set[str]]]] = {}

    def add(self, reports: Iterable[tuple[str, Json]]) -> None:
        """Each report is a witness and an event. A witness that says it twice has seen two."""
        for witness, event in sorted(reports, key=lambda report: report[1]["time"]):
            at = event["time"]
            alike = self._heard.setdefault(_key(event), [])
            for first, witnesses in alike:
                if witness not in witnesses and abs(at - first) < _ECHO_SECONDS:
                    witnesses.add(witness)
                    break
            else:
                alike.append((at, {witness}))
                self.events.append(event)
        self.events.sort(key=lambda event: event["time"])
        del self.events[:-_EVENTS]
        oldest = self.events[0]["time"] if self.events else 0
        self._heard = {
            key: kept
            for key, alike in self._heard.items()
            if (kept := [heard for heard in alike if heard[0] > oldest - _ECHO_SECONDS])
        }


def _key(event: Json) -> tuple[object, ...]:
    return event["kind"], event["cluster"], event["node"], event["other"]


class _Watcher:
    def __init__(self, roll: Roll, session: aiohttp.ClientSession) -> None:
        self._roll = roll
        self._session = session
        self._chronicle = Chronicle()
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
        return web.json_response({"nodes": self._nodes, "events": self._chronicle.events})

    async def _refresh(self) -> None:
        entries = list(self._roll())
        views = await asyncio.gather(*map(self._ask, entries))
        self._nodes = []
        reports: list[tuple[str, Json]] = []
        for entry, view in zip(entries, views, strict=True):
            name = entry.name
            status = {"id": entry.id or self._ids.get(name), "state": "down"}
            if view:
                status = view["status"]
                self._ids[name] = view["status"]["id"]
                if view["events"] and not entry.faulty:
                    self._read_to[name] = view["events"][-1]["time"]
                    reports += [(name, event) for event in view["events"]]
            self._nodes.append({**status, "name": name, "faulty": entry.faulty})
        self._chronicle.add(reports)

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
