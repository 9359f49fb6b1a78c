"""The `node.left` file, which keeps a node that has left from being brought back by a supervisor.

Docker and Kubernetes restart a container however it ended. So `now run --stay-out` does not exit
while the file is there: it waits, alive but not ready.
"""

import asyncio
import shlex
from pathlib import Path

from aiohttp import web

from now.config import directories, files
from now.control import site, token
from now.control.listener import listening
from now.daemon import endpoint
from now.errors import ConfigError, Stopped
from now.node.log import log

FILE = "node.left"

_POLL_SECONDS = 0.5


def record(directory: Path) -> None:
    """A failure is only logged: a node whose disk is full must still be able to leave."""
    try:
        files.replace(directory / FILE, "This node has left. Delete this file to let it join.\n")
    except ConfigError as error:
        log.error("a restart may bring the node back", reason=str(error))


def forget(directory: Path) -> None:
    if (path := directory / FILE).exists():
        with files.reporting("delete", path):
            path.unlink()
            directories.sync(directory)


async def stay_out(directory: Path, api: str) -> None:
    """Return once there is no such file. Until then, the API answers every call with the reason."""
    if not (path := directory / FILE).exists():
        return
    reason = f"the node has left, and stays out; `rm {shlex.quote(str(path))}` lets it join again"

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        return web.Response(text="left\n", status=503)

    async def refuse(_: web.Request) -> web.Response:
        raise Stopped(reason)

    with endpoint.claim(directory) as publish:
        probes = {"/healthz": healthz, "/readyz": readyz}
        app = site.application(token.ensure(directory), probes)
        app.add_routes(web.get(route, handler) for route, handler in probes.items())
        app.router.add_route("*", "/{route:.+}", refuse)
        async with listening(app, api) as url:
            publish(url)
            log.warning("staying out", reason=reason)
            while await asyncio.to_thread(path.exists):  # noqa: ASYNC110 - a file sends no event
                await asyncio.sleep(_POLL_SECONDS)
