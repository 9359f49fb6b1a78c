"""The HTTP server of one node: its API, health probes, metrics and live page."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web

from now.control import bodies, site
from now.control.api import Api
from now.control.listener import listening
from now.control.metrics import Metrics
from now.errors import Error
from now.node.node import Node

_LIST_SECONDS = 0.5


@contextlib.asynccontextmanager
async def serve(node: Node, *, token: str, listen: str = site.LISTEN) -> AsyncIterator[str]:
    """Serve the node's API, probes, metrics and page within the block, and yield their URL.

    It neither starts nor stops the node, and may be entered first. A client can make it leave.
    """
    api, metrics, meters = Api(node), Metrics(node), node._meters

    async def healthz(_: web.Request) -> web.Response:
        """A stalled node is healthy: it waits for others, and a restart would only add to that."""
        return _probe(not meters.stopped, "stopped" if meters.stopped else "ok")

    async def readyz(_: web.Request) -> web.Response:
        if meters.stopped:
            return _probe(False, "stopped")
        status = node.status()
        waits = status.state == "member" and not status.ready
        return _probe(status.ready, "not ready" if waits else status.state)

    async def view(request: web.Request) -> web.Response:
        try:
            after = float(request.query.get("after", 0))
        except ValueError:
            raise site.Invalid("after must be a Unix time") from None
        events = [{"time": at, **bodies.event(event)} for at, event in meters.recent if at > after]
        counts = {"delivered": meters.delivered, "faults": meters.faults}
        shown = {"status": api.status() | counts, "events": events, "network": None}
        if "members" in request.query:  # A testnet's page asks every node, and needs no lists.
            with contextlib.suppress(Error):  # The list goes on being made, for the next request.
                shown["network"] = bodies.members(await node.members(timeout=_LIST_SECONDS))
        return web.json_response(shown)

    public = {"/healthz": healthz, "/readyz": readyz, "/metrics": metrics.scrape}
    app = site.application(token, public, metrics.measure)
    app.add_routes(web.get(path, handler) for path, handler in public.items())
    app.router.add_get(site.VIEW, view)
    api.install(app)
    async with listening(app, listen) as url:
        yield url


def _probe(healthy: bool, word: str) -> web.Response:
    return web.Response(text=f"{word}\n", status=200 if healthy else 503)
