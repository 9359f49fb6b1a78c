"""Fixtures that serve a node's HTTP API."""

import asyncio
import contextlib

import aiohttp
import pytest

import now
from now.control import token
from now.control.server import serve
from tests.live import brisk, founder, joiner, nothing_is_left_behind  # noqa: F401


class Served:
    """A node, and an HTTP session that bears its token."""

    def __init__(self, node, url, secret, http):
        self.node, self.url, self.token, self.http = node, url, secret, http

    async def get(self, path, **options):
        async with self.http.get(path, **options) as response:
            kind = response.content_type
            read = response.json if kind == "application/json" else response.text
            return response.status, await read()

    async def post(self, path, **body):
        async with self.http.post(path, json=body) as response:
            return response.status, await response.json()


@pytest.fixture
async def served():
    """Serves a node until the test ends."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(node: now.Node):
            secret = token.new()
            stack.push_async_callback(node.stop)
            url = await stack.enter_async_context(serve(node, token=secret))
            headers = {"Authorization": f"Bearer {secret}"}
            session = aiohttp.ClientSession(url, headers=headers, read_bufsize=8 << 20)
            return Served(node, url, secret, await stack.enter_async_context(session))

        yield start


@pytest.fixture
async def api(served, founder):  # noqa: F811
    """A network of one node."""
    node = founder(tags={"zone": "a"})
    await node.start()
    return await served(node)


@pytest.fixture
def until():
    async def wait(condition):
        async with asyncio.timeout(60):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.01)

    return wait
