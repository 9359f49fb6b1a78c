"""What operators do to real nodes: copy and restore directories, and get settings wrong."""

import asyncio
import contextlib
import dataclasses
import shutil
import socket

import pytest

import now
from now.config import advice
from now.runtime.settings import Params
from now.testnet.settled import wait_until_clear
from over import Rules


async def until(condition):
    await wait_until_clear(lambda: [] if condition() else ["the condition does not hold"], 30, 0.02)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return f"127.0.0.1:{sock.getsockname()[1]}"


@pytest.fixture
def config(tmp_path, brisk):
    """With no seed, it is the founder's."""

    def make(name, *seeds, **settings):
        settings = {"sole_founder": not seeds, "timing": brisk, "open_network": "a", **settings}
        now.Config(seeds=seeds, **settings).save(tmp_path / name)
        return now.Config.load(tmp_path / name)

    return make


@pytest.fixture
async def run():
    """Starts a node, which is stopped after the test. Without `wait`, it need not get a seat."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(config, *, wait=True):
            node = now.Node(config)
            starting = asyncio.create_task(node.start())
            stack.push_async_callback(asyncio.gather, starting, return_exceptions=True)
            stack.push_async_callback(node.stop)
            await (starting if wait else until(lambda: node.status().address))
            return node

        yield start


@pytest.fixture
async def four(config, run):
    """Four members, and the settings of each."""
    configs = [config("n0")]
    nodes = [await run(configs[0])]
    for number in (1, 2, 3):
        configs.append(config(f"n{number}", nodes[0].status().address))
        nodes.append(await run(configs[-1]))
    await until(lambda: all(len(node.status().members) == 4 for node in nodes))
    return nodes, configs


async def test_a_restored_node_stops_with_the_reason_and_then_joins_afresh(four, run, tmp_path):
    (first, *_, node), (*_, config) = four
    await node.stop()
    shutil.copytree(config.directory, tmp_path / "backup")
    node = await run(config)
    for _ in range(3):
        await node.broadcast(b"forgotten")
    await node.stop()
    shutil.rmtree(config.directory)
    shutil.copytree(tmp_path / "backup", config.directory)

    with pytest.raises(now.Stopped, match="out of date, as a backup or a copy is") as stopped:
        async with now.Node(config) as restored:
            await restored.broadcast(b"never signed")
    assert isinstance(stopped.value.__cause__, now.OutOfDate)
    async with first.subscribe() as inbox:
        await (await run(config)).broadcast(b"afresh")
        assert await anext(inbox) == now.Message(node.id, "", 1, b"afresh")
    assert (config.directory / "damaged-1" / "state.db").exists()
    assert not first._meters.faults


@pytest.mark.parametrize("copied", ["all, and moved", "all", "the key"])
async def test_a_copy_of_a_running_node_stops_and_harms_nobody(four, run, tmp_path, copied):
    nodes, (*_, config) = four
    await nodes[3].stop()
    ignore = shutil.ignore_patterns("state.db*", "node.ran") if copied == "the key" else None
    shutil.copytree(config.directory, tmp_path / "copy", ignore=ignore)
    original = await run(config)
    await original.broadcast(b"before")
    before = original.status()
    advertise = before.address if copied == "all" else None
    copy = dataclasses.replace(config, directory=tmp_path / "copy", advertise=advertise)

    with pytest.raises(now.Stopped, match=f"its key is in use by the node at {before.address}"):
        await run(copy)
    await original.broadcast(b"after")
    assert original.status().epoch == before.epoch == nodes[0].status().epoch
    assert not any(node._meters.faults for node in nodes)


@pytest.mark.parametrize("long_ready", [False, True])
async def test_a_member_tells_a_copy_that_it_sees_admitted_to_stop(
    config, run, brisk, caplog, long_ready
):
    """In a large network, no roster that the copy's seeds name need have the original."""
    original = await run(settings := config("n0"))
    copy = await run(dataclasses.replace(settings, directory=None))
    events = copy.events()
    copy._prober._ready_at -= long_ready * (brisk.linger + 1)
    original._core.lifecycle.sightings.see(copy.status().address)
    if long_ready:
        await until(lambda: "stop one of the two" in caplog.text)
        await copy.broadcast(b"it may be the original")
    else:
        with pytest.raises(now.Stopped, match="in use by another node, which had its seat first"):
            await anext(events)
    await original.broadcast(b"unharmed")


async def test_a_restarted_node_starts_at_once_but_is_ready_only_with_a_quorum(four, run):
    nodes, configs = four
    addresses = [node.status().address for node in nodes]
    await asyncio.gather(*(node.stop() for node in nodes))
    first = await run(configs[0])
    assert (first.status().state, first.status().ready) == ("member", False)
    await until(lambda: "refused" in first.status().waiting_for)
    assert "3 of its cluster's 4 members are silent; start" in first.status().waiting_for
    assert addresses[1] in first.status().waiting_for
    await run(configs[1])
    assert not first.status().ready
    await run(configs[2])
    await until(lambda: first.status().ready)
    assert first.status().waiting_for is None


async def test_a_seed_of_another_network_shows_in_the_status(config, run):
    seed = (await run(config("n0"))).status().address
    node = await run(config("n1", seed, open_network="b"), wait=False)
    await until(lambda: "another network" in node.status().waiting_for)
    assert f"at {seed}: " in node.status().waiting_for
    assert "open_network" in node.status().waiting_for


async def test_a_seed_that_hangs_up_as_wire_3_does_shows_in_the_status(config, run):
    async def hang_up(reader, writer):
        await reader.read(1024)
        writer.close()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
        seed = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        node = await run(config("n1", seed), wait=False)
        await until(lambda: "wire version" in node.status().waiting_for)
        await node.stop()


async def test_an_address_that_leads_nowhere_is_a_warning_until_it_works(config, run, caplog):
    address = free_address()
    node = await run(config("n0", advertise=address))
    (warning,) = node.status().warnings
    assert f"cannot reach itself at {address}" in warning and "`advertise`" in warning
    assert "unreachable address" in caplog.text

    async def pump(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(4096):
                writer.write(data)

    async def forward(reader, writer):
        forwarded.append(asyncio.current_task())
        port = node._driver.transport._listener.port
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    forwarded = []
    async with await asyncio.start_server(forward, *address.split(":")):
        await until(lambda: not node.status().warnings)
        await asyncio.wait(forwarded)


async def test_a_setting_that_the_network_overrides_is_a_warning(config, run, caplog):
    founder = await run(settings := config("n0", cluster_size=8))
    seed = founder.status().address
    assert not founder.status().warnings
    assert not (await run(config("n1", seed))).status().warnings
    (warning,) = (await run(config("n2", seed, cluster_size=12))).status().warnings
    assert "cluster_size = 12 has no effect, since the network was founded with 8" in warning
    assert "cluster_size = 12 has no effect" in caplog.text
    await founder.stop()
    (warning,) = (await run(dataclasses.replace(settings, cluster_size=16))).status().warnings
    assert "cluster_size = 16" in warning


def test_each_overridden_setting_is_named():
    overlay = Rules(walk_time=9)
    config = now.Config(open_network="a", sole_founder=True, cascade=True, overlay=overlay)
    warnings = advice.of_params(config, Params(exchange="paper"))
    assert [warning.split(" has ")[0] for warning in warnings] == [
        "its setting cascade = true",
        'its setting exchange = "grouped"',
        "its setting overlay.walk_time = 9",
    ]


@pytest.mark.parametrize(
    ("listen", "seed", "warns"),
    [
        ("127.0.0.1:0", "192.0.2.1:7000", True),
        ("localhost:0", "[2001:db8::1]:7000", True),
        ("[::1]:0", "127.0.0.2:7000", False),
        ("127.0.0.1:0", "localhost:7000", False),
        ("192.0.2.2:0", "192.0.2.1:7000", False),
    ],
)
def test_a_loopback_address_with_seeds_elsewhere_is_a_warning(listen, seed, warns):
    config = now.Config(open_network="a", listen=listen, seeds=[seed])  # It is never started.
    assert bool(advice.of_addresses(config)) == warns
