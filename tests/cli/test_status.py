"""`now status` on a node that is not ready, or has warnings."""

import asyncio
import contextlib
import json
import re
from pathlib import Path

import aiohttp
import pytest

from now import Config, Node
from now.control import bodies
from now.daemon import agent, endpoint


@pytest.fixture
def config(now):
    def make(directory, **settings):
        Config(open_network="test", **settings).save(directory)
        return Config.load(directory)

    return make


@contextlib.asynccontextmanager
async def served(config):
    node = Node(config)
    async with agent.serving(node, config):
        await node.start()
        yield node


def status(now, *flags):
    """In a thread, so that the node can answer."""
    return asyncio.to_thread(now.run, "status", "--dir", "a", *flags)


async def readyz():
    async with aiohttp.request("GET", f"{endpoint.find(Path('a')).url}/readyz") as response:
        return response.status


async def test_a_restarted_node_is_not_ready_until_its_cluster_answers(now, config):
    a = config("a", sole_founder=True)
    async with served(a) as first:
        b = config("b", seeds=[first.status().address])
        async with Node(b) as second:
            await second.broadcast(b"")
    async with served(a):
        assert await readyz() == 503
        waited = await status(now, "--wait", 0.01)
        assert (waited.status, waited.out) == (1, "")
        assert "waits for a quorum" in waited.err
        shown = await status(now)
        assert re.search(r"^ready +no\nwaits for +a quorum", shown.out, re.MULTILINE)
        async with Node(b):
            view = json.loads((await status(now, "--wait", 120, "--json")).out)
            assert (view["ready"], view["waiting_for"]) == (True, None)
            assert await readyz() == 200


async def test_warnings_are_shown_and_do_not_fail_the_wait(now, config):
    async with Node(config("b", sole_founder=True, cluster_size=8)) as founder:
        a = config("a", seeds=[founder.status().address], cluster_size=32)
        async with served(a) as node:
            shown = await status(now, "--wait", 120)
            (warning,) = node.status().warnings
            assert "cluster_size" in warning
            assert re.findall("^warning +(.*)", shown.out, re.MULTILINE) == [warning]
            assert json.loads((await status(now, "--json")).out)["warnings"] == [warning]


async def test_a_node_of_an_earlier_release_is_ready_as_a_member(now, config, monkeypatch):
    def earlier(value, whole=bodies.status):
        return {k: v for k, v in whole(value).items() if k not in ("ready", "warnings")}

    monkeypatch.setattr(bodies, "status", earlier)
    async with served(config("a", sole_founder=True)):
        assert re.search("^ready +yes$", (await status(now, "--wait", 120)).out, re.MULTILINE)


async def test_the_wait_outlasts_a_node_that_has_failed_and_gives_its_cause(now, config):
    async with served(config("a", sole_founder=True)) as node:
        node._finish("the disk is full", OSError())
        assert (await status(now, "--wait", 0.01)).err == "now: after 0.01 s, the disk is full"
