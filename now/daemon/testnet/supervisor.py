"""The process that `now testnet up` leaves behind. It serves the page, and takes orders."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import uvloop
from aiohttp import web

from now.control import token
from now.control.dashboard import Entry, serve_testnet
from now.daemon import endpoint, logs
from now.daemon.testnet.manifest import Manifest, Shape
from now.daemon.testnet.worker_pool import WorkerPool
from now.errors import Error
from now.node.log import log

_LOOK_SECONDS = 2


class Supervisor:
    """Its routes are for the commands of the same release, and are no part of the HTTP API."""

    def __init__(self, directory: Path, shape: Shape | None) -> None:
        self._directory = directory
        self._shape = shape
        self._turn = asyncio.Lock()
        self._orders: set[asyncio.Task[object]] = set()

    async def run(self) -> None:
        """Until a signal comes, or the directory is deleted."""
        directory, done = self._directory, asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, done.set)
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
            async with serve_testnet(lambda: self._roll(pool), token=secret, routes=routes) as url:
                try:
                    publish(url)
                    log.info("supervising", page=url)
                    while not done.is_set() and endpoint.find(directory, endpoint.TESTNET):
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(done.wait(), _LOOK_SECONDS)
                finally:
                    for order in self._orders:
                        order.cancel()
                    await asyncio.gather(*self._orders, return_exceptions=True)
                    await self._turn.acquire()
                    await pool.stop()

    def _route(self, name: str, act: Callable[..., Awaitable[object]]) -> web.RouteDef:
        async def in_turn(arguments: dict[str, Any]) -> object:
            async with self._turn:
                return await act(**arguments)

        async def handle(request: web.Request) -> web.Response:
            order = asyncio.create_task(in_turn(await request.json()))
            self._orders.add(order)
            order.add_done_callback(self._orders.discard)
            # A command that is interrupted must not leave its order half done.
            return web.json_response({"result": await asyncio.shield(order)})

        return web.post(f"/testnet/{name}", handle)

    def _roll(self, pool: WorkerPool) -> Iterator[Entry]:
        for node in pool.manifest.nodes:
            home, api, secret = self._directory / node.name, None, ""
            with contextlib.suppress(Error):
                if found := endpoint.find(home):
                    api, secret = found.url, token.read(home)
            yield Entry(node.name, api, secret, node.faulty, node.id)


if __name__ == "__main__":
    logs.to_stderr()
    new = Shape.model_validate_json(sys.argv[2]) if sys.argv[2:] else None
    try:
        uvloop.run(Supervisor(Path(sys.argv[1]), new).run())
    except Error as error:
        sys.exit(str(error))
