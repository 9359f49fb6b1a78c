"""A network that version 0.1.0 left in the middle of an exchange. Never regenerate the archive.

Its 15 nodes, in three clusters, were all cut off in the same instant. One cluster's members were in
two epochs, a node was between two seats, and swaps, notices and an aggregate were under way. Before
that, "leader" had been claimed, and each of the 14 founders had broadcast once.
"""

import asyncio
import contextlib
import tarfile
from pathlib import Path

import pytest

import now
from now.config.config import admission_of
from now.core import Core
from now.runtime.settings import Params
from now.storage import database
from now.testnet.hosted import HostedNode
from now.testnet.settled import unsettled
from transport import MemoryNetwork


@pytest.fixture
def configs(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "golden" / "mid-exchange.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    return [now.Config.load(directory) for directory in sorted(tmp_path.iterdir())]


def test_stored_blocks_replay_to_the_stored_snapshots(configs):
    replayed = 0
    for config in configs:
        header, stored = database.read(config.directory / "state.db")
        address = f"memory:{header.port}"
        core = Core(
            config.identity, admission_of(config), address, timing=config.timing, entropy=b"seed"
        )
        core.restore(stored)
        core.join(0)
        for path, value in core.flush(0).writes:
            assert path[-1] not in ("snapshot", "block", "coin") or value == stored.get(path, value)
        replayed += core.blocks
    assert replayed > 100


async def test_the_network_resumes_with_all_that_it_had(configs):
    memory = MemoryNetwork()
    nodes = [HostedNode(config, memory=memory, sync=False) for config in configs]
    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(120):
        for node in nodes:
            stack.push_async_callback(node.stop)
            node.contribute("load", 1)
            await node.launch()
        while unsettled([node.status() for node in nodes], (), Params(5)):  # noqa: ASYNC110
            await asyncio.sleep(0.05)

        rules = {node._core.lifecycle.current.state.params.exchange for node in nodes}
        assert rules == {"paper"}
        assert await nodes[-1].claim("leader", b"second") == b"first"
        result = await nodes[1].aggregate("load", low=0, high=1)
        assert (result.count, result.complete) == (15, True)
        inboxes = [await stack.enter_async_context(node.subscribe("after")) for node in nodes]
        await nodes[0].broadcast(b"resumed", "after")
        for inbox in inboxes:
            assert await anext(inbox) == now.Message(nodes[0].id, "after", 2, b"resumed")
        assert not any(node._meters.faults or node._meters.events["failed"] for node in nodes)
