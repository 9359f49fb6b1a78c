"""The commands for sampling, agreement and aggregation, against nodes in this process."""

import asyncio
import contextlib
import io
import json
import sys

import pytest

from now import Config, Node
from now.daemon import agent


@pytest.fixture
async def nodes(now, request):
    """Members, each in the directory of a letter."""
    async with contextlib.AsyncExitStack() as stack:
        started = []
        for name in getattr(request, "param", "ab"):
            config = Config(
                open_network="test",
                sole_founder=not started,
                seeds=[node.status().address for node in started],
                tags={"name": f"{name}\x1b"},
            )
            config.save(name)
            config = Config.load(name)
            node = Node(config)
            await stack.enter_async_context(agent.serving(node, config))
            await node.start()
            started.append(node)
        yield started


@pytest.fixture
def on_a(now):
    """In a thread, so that the nodes can answer."""
    return lambda *arguments: asyncio.to_thread(now, *arguments, "--dir", "a")


async def test_sample_send_and_random(nodes, on_a, monkeypatch):
    a, b = nodes
    lines = (await on_a("sample", 64)).splitlines()
    assert len(lines) == 64
    assert set(lines) == {
        f"{node.id} {node.status().address} name={name}\\x1b" for node, name in ((a, "a"), (b, "b"))
    }
    assert len(json.loads(await on_a("sample", "--count", 3, "--json"))["peers"]) == 3
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"\xff\0")))
    async with b.subscribe("t") as inbox:
        await on_a("send", b.id, b.status().address, "-", "--topic", "t")
        message = await anext(inbox)
    assert (message.payload, message.direct) == (b"\xff\0", True)
    assert len({bytes.fromhex(await on_a("random")) for _ in range(2)}) == 2


@pytest.mark.parametrize("nodes", ["abcd"], indirect=True)
async def test_agree_and_claim(nodes, on_a, now, monkeypatch):
    _, b, *_ = nodes
    for name, mine, theirs, printed in [
        ("vote", ["false"], [False] * 3, "false\n"),
        ("text", ["true", "--text"], [b"true"] * 3, "true"),
        ("split", ["a"], [b"b", b"c", b"d"], ""),
    ]:
        others = [node.agree(name, value) for node, value in zip(nodes[1:], theirs, strict=True)]
        out, *decisions = await asyncio.gather(on_a("agree", name, *mine), *others)
        assert (out, decisions) == (printed, theirs if printed else [None] * 3)
    document = '{\n\t"path": "a\\\\b\x1b[2J"}\n'
    assert await on_a("claim", "document", document) == document
    await b.claim("lock", b"\xff")
    piped = now.start("claim", "lock", "mine", "--dir", "a", text=False)
    assert await asyncio.to_thread(piped.communicate) == (b"\xff", b"")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert await on_a("claim", "lock", "mine") == "base64:/w==\n"
    assert await on_a("claim", "document", "") == '{\n\\t"path": "a\\\\b\\x1b[2J"}\n'
    assert json.loads(await on_a("claim", "other", "mine", "--json"))["value"] == "mine"


async def test_contribute_and_aggregate(nodes, on_a, now):
    nodes[1].contribute("load", 1000)
    await on_a("contribute", "load", -5)
    out = await on_a("aggregate", "load", "--low", -10, "--high", 10)
    assert out.split() == ["sum", "5", "count", "2", "mean", "2.5", "min", "-5", "max", "10"]
    backwards = ("aggregate", "load", "--low", 1, "--high", 0, "--dir", "a")
    assert "high must be from 1" in await asyncio.to_thread(now.fails, *backwards)
