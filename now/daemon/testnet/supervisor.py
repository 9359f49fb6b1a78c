"""The background process of `now testnet`. It owns the workers, and serves the live page."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import uvloop
from aiohttp import web

from now.control import token
from now.control.dashboard import Entry, serve_testnet
from now.daemon import endpoint, logs, signals
from now.daemon.testnet.manifest import Manifest, Shape
from now.daemon.testnet.worker_pool import WorkerPool
from now.errors import Error
from now.node.log import log

_POLL_SECONDS = 2


class Supervisor:
    """Serves the commands' requests, one at a time.

    Its routes are for the commands of the same release, and are no part of the HTTP API.
    """

    def __init__(self, directory: Path, shape: Shape | None) -> None:
        self._directory = directory
        self._shape = shape
        self._lock = asyncio.Lock()
        self._requests: set[asyncio.Task[object]] = set()

    async def run(self) -> None:
        """Serve until a signal comes or the directory is deleted."""
        directory, done = self._directory, asyncio.Event()
        signals.on_stop(done.set)
        with endpoint.claim(directory, endpoint.TESTNET) as publish:
            manifest = Manifest(shape=self._shape) if self._shape else Manifest.read(directory)
            pool = WorkerPool(directory, manifest)
            routes = [
                self._route("up", pool.found if self._shape else pool.resume),
                self._route("add", pool.add),
                self._route("kill", pool.kill),
                self._route("restart", pool.restart),
            ]
            secret = token.ensure(directory)
            async with serve_testnet(
                lambda: self._entries(pool), token=secret, routes=routes
            ) as url:
                try:
                    publish(url)
                    log.info("supervising", page=url)
                    while not done.is_set() and endpoint.find(directory, endpoint.TESTNET):
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(done.wait(), _POLL_SECONDS)
                finally:
                    for task in self._requests:
                        task.cancel()
                    await asyncio.gather(*self._requests, return_exceptions=True)
                    await self._lock.acquire()
                    await pool.stop()

    def _route(self, name: str, act: Callable[..., Awaitable[object]]) -> web.RouteDef:
        async def in_turn(arguments: dict[str, Any]) -> object:
            async with self._lock:
                return await act(**arguments)

        async def handle(request: web.Request) -> web.Response:
            task = asyncio.create_task(in_turn(await request.json()))
            self._requests.add(task)
            task.add_done_callback(self._requests.discard)
            # A command that is interrupted must not leave its request half done.
            return web.json_response({"result": await asyncio.shield(task)})

        return web.post(f"/testnet/{name}", handle)

    def _entries(self, pool: WorkerPool) -> Iterator[Entry]:
        for node in pool.manifest.nodes:
            data_dir, api, secret = self._directory / node.name, None, ""
            with contextlib.suppress(Error):
                if found := endpoint.find(data_dir):
                    api, secret = found.url, token.read(data_dir)
            yield Entry(node.name, api, secret, node.faulty, node.id)


if __name__ == "__main__":
    logs.to_stderr()
    new = Shape.model_validate_json(sys.argv[2]) if sys.argv[2:] else None
    try:
        with signals.handled():
            uvloop.run(Supervisor(Path(sys.argv[1]), new).run())
    except Error as error:
        sys.exit(str(error))
