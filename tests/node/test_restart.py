"""Nodes with directories, over TCP: restarted, with lost state, and with a full disk."""

import asyncio
import dataclasses
import shutil
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import now
from now.core import Core
from now.node.subscription import Feed, Selector
from now.runtime.settings import Params
from now.storage.data_dir import STATE
from now.storage.database import Database
from now.testnet.founding import found_network
from now.testnet.registrar import Registrar
from transport import TcpTransport


async def take(subscription, count):
    return [await anext(subscription) for _ in range(count)]


@pytest.fixture
def config(tmp_path, brisk):
    """Makes the settings of a node in an open network. With no seed, it is the founder."""

    def make(name, *seeds, **settings):
        settings = {"sole_founder": not seeds, "timing": brisk, **settings}
        now.Config(open_network="test", seeds=seeds, **settings).save(tmp_path / name)
        return now.Config.load(tmp_path / name)

    return make


@pytest.fixture
async def founders(tmp_path, brisk):
    """Four running founders, and their settings. A test puts those that it starts in the list."""
    nodes, configs, starts = [], [], []

    async def start(founder):
        config = dataclasses.replace(founder.config, directory=tmp_path / str(founder.number))
        node = now.Node(config)
        configs.append(config)
        nodes.append(node)
        starts.append(asyncio.create_task(node.start()))
        while not node.status().address:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        return node.status().address

    addresses = await found_network(Registrar(Params(4), brisk), [None] * 4, start)
    await asyncio.gather(*starts)
    yield nodes, [dataclasses.replace(config, seeds=addresses) for config in configs]
    await asyncio.gather(*(node.stop() for node in nodes))


async def test_a_sole_founder_resumes_its_network_at_its_port(config):
    settings, places = config("a"), set()
    for seq in (1, 2, 3):
        async with now.Node(settings) as node, node.subscribe() as inbox:
            await node.broadcast(b"%d" % seq)
            assert await anext(inbox) == now.Message(node.id, "", seq, b"%d" % seq)
            places.add((node.status().cluster, node.status().address))
    assert len(places) == 1


async def test_a_node_resumes_from_a_released_directory(tmp_path):
    """It was a sole founder, at an address that it cannot have here. Never regenerate the files."""
    data_dir = shutil.copytree(Path(__file__).parents[1] / "golden" / "resumed", tmp_path / "node")
    async with now.Node(now.Config.load(data_dir)) as node, node.subscribe() as inbox:
        await node.broadcast(b"third")
        assert await anext(inbox) == now.Message(node.id, "", 3, b"third")
        assert node.status().cluster == "b597efae4bcfef16"


async def test_without_a_directory_nothing_is_kept(brisk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings, clusters = now.Config(open_network="test", sole_founder=True, timing=brisk), set()
    for _ in range(2):
        async with now.Node(settings) as node:
            clusters.add(node.status().cluster)
    assert len(clusters) == 2
    assert not list(tmp_path.iterdir())


async def test_a_directory_serves_one_node_at_a_time(config):
    settings = config("a")
    code = "import asyncio, now, sys; asyncio.run(now.Node(now.Config.load(sys.argv[1])).start())"
    async with now.Node(settings) as node:
        with pytest.raises(now.StorageError, match="is in use by another node"):
            await now.Node(settings).start()
        command = [sys.executable, "-c", code, settings.directory]
        other = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert "is in use by another node" in other.stderr
        await node.broadcast(b"unharmed")


@pytest.mark.parametrize("turns", [1, 2, 5])
async def test_a_cancelled_start_frees_the_directory(config, turns):
    settings = config("a")
    starting = asyncio.create_task(now.Node(settings).start())
    for _ in range(turns):
        await asyncio.sleep(0)
    starting.cancel()
    with pytest.raises(asyncio.CancelledError):
        await starting
    async with now.Node(settings) as node:
        await node.broadcast(b"")
    assert not [thread for thread in threading.enumerate() if "now-store" in thread.name]


async def test_nothing_leaves_before_it_is_stored_and_the_loop_runs_meanwhile(config, monkeypatch):
    """The disk hangs in a turn that delivers. A stop then waits for it, and loses nothing."""
    loop, reached, released = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
    commit, send, sent = Database.commit, TcpTransport.send, []

    def hang(database, writes):
        if database.header.key.hex() == a.id and database.header.notes:
            sent.clear()
            loop.call_soon_threadsafe(reached.set)
            released.wait()
        commit(database, writes)

    def watch(transport, *packet):
        if transport.address == a.status().address:
            sent.append(packet)
        return send(transport, *packet)

    async with now.Node(config("a")) as a, now.Node(config("b", a.status().address)) as b:
        while a.status().busy or b.status().busy:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        await a.broadcast(b"all before this is delivered")
        monkeypatch.setattr(Database, "commit", hang)
        monkeypatch.setattr(TcpTransport, "send", watch)
        reading = asyncio.ensure_future(anext(a.subscribe()))
        calling = asyncio.create_task(a.broadcast(b"slow"))
        try:
            await reached.wait()
            stopping = asyncio.create_task(a.stop())
            done, _ = await asyncio.wait([reading, calling, stopping], timeout=0.3)
            assert not done
            assert not sent
        finally:
            released.set()
        await asyncio.gather(calling, stopping)
        assert (await reading).payload == b"slow"


@pytest.mark.skipif(sys.platform != "linux", reason="it takes Linux's boot id")
@pytest.mark.parametrize("rebooted", [False, True])
async def test_a_crash_during_the_sync_loses_no_message(config, rebooted, monkeypatch, tmp_path):
    """Unless the machine went down too. It may then have been delivered, so it is not again."""
    commit = Database.commit

    def fatal(database, writes):
        commit(database, writes)
        if database.header.notes:
            raise OSError("the process dies here")

    settings = config("a")
    with monkeypatch.context() as patch:
        patch.setattr(Database, "commit", fatal)
        async with now.Node(settings) as node:
            with pytest.raises(now.Stopped, match="dies here"):
                await node.broadcast(b"caught")
        with pytest.raises(now.Stopped, match="dies here"):
            await now.Node(settings).start()
    if rebooted:
        (tmp_path / "boot_id").write_text("another")
        monkeypatch.setattr("now.storage.data_dir._BOOT_ID", tmp_path / "boot_id")
    delivered = []
    for _ in range(2):
        async with now.Node(settings) as node:
            inbox = node.subscribe()
            await node.broadcast(b"later")
        delivered += [message.seq async for message in inbox]
    assert delivered == ([2, 3] if rebooted else [1, 2, 3])


async def test_what_came_meanwhile_is_delivered_once_to_a_late_subscriber(founders):
    nodes, configs = founders
    async with nodes[0].subscribe() as inbox:
        await nodes[1].broadcast(b"before")
        await anext(inbox)
    await nodes[0].stop()
    for topic in ("", "other", ""):
        await nodes[1].broadcast(b"meanwhile", topic)
    # On another address it has to join, and so catches up before `start` returns.
    async with now.Node(dataclasses.replace(configs[0], listen="127.0.0.2:0")) as node:
        inbox, other = node.subscribe(), node.subscribe("other")
        await nodes[1].broadcast(b"after")
        assert [message.seq for message in await take(inbox, 3)] == [2, 4, 5]
        assert (await anext(other)).seq == 3


async def test_a_backlog_is_bounded_and_for_the_first_subscriber_alone():
    feed = Feed(max_items=3, max_bytes=100)
    feed.keep()
    for item in range(5):
        feed.publish(item, "topic")
    feed.stop_keeping(60_000)
    feed.publish("nobody listens", "topic")
    first, second = feed.subscribe(Selector("topic")), feed.subscribe(Selector("topic"))
    feed.publish("live", "topic")
    feed.end(None)
    with pytest.raises(now.Gap, match="missed 3"):
        await anext(first)
    assert [item async for item in first] == [3, 4, "live"]
    assert [item async for item in second] == ["live"]


@pytest.mark.parametrize("how", ["left", "lost"])
async def test_a_founder_without_its_state_joins_and_never_founds(
    founders, how, monkeypatch, caplog
):
    nodes, configs = founders
    events = nodes[1].events()
    if how == "left":
        await nodes[0].leave()
    else:
        await nodes[0].stop()
        (configs[0].directory / STATE).write_bytes(b"rubbish" * 1000)
    monkeypatch.delattr(Core, "found")
    for _ in range(2):
        async with now.Node(configs[0]) as node, nodes[1].subscribe() as inbox:
            await node.broadcast(b"back")
            assert (await anext(inbox)).sender == node.id
    assert await anext(e.node async for e in events if e.kind == "joined") == node.id
    assert caplog.text.count("state lost") == (how == "lost")


@pytest.mark.parametrize(("how", "cause"), [("left", "has left"), ("lost", "is missing")])
async def test_a_sole_founder_without_its_state_needs_seeds(config, how, cause):
    settings = config("a")
    async with now.Node(settings) as node:
        if how == "left":
            await node.leave()
    if how == "lost":
        (settings.directory / STATE).unlink()
    with pytest.raises(now.StorageError, match=f"{cause}.*Set `seeds`"):
        await now.Node(settings).start()
    for path in [*settings.directory.glob("state.db*"), settings.directory / "node.ran"]:
        path.unlink()
    async with now.Node(settings) as node:
        await node.broadcast(b"a new network")


async def test_a_full_disk_stops_the_node_until_there_is_room(config, monkeypatch):
    class Cramped(sqlite3.Connection):
        """SQLite reports a file that may not grow just as it does a full disk."""

        def __init__(self, *arguments, **settings):
            super().__init__(*arguments, **settings)
            self.execute("PRAGMA max_page_count = 100")

    settings = config("a")
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", Cramped)
        async with now.Node(settings) as node, node.subscribe() as inbox:
            await node.broadcast(b"fits")
            with pytest.raises(now.Stopped, match="is full; make room") as caught:
                await node.broadcast(bytes(1 << 20))
            assert isinstance(caught.value.__cause__, now.StorageError)
            assert (await anext(inbox)).payload == b"fits"
            with pytest.raises(now.Stopped, match="is full"):
                await anext(inbox)
    async with now.Node(settings) as node, node.subscribe() as inbox:
        await node.broadcast(b"room again")
        assert await anext(inbox) == now.Message(node.id, "", 2, b"room again")
