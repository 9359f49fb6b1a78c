"""Mishaps that have hurt the users of other systems, and that take real nodes to show."""

import asyncio
import dataclasses
import random
import socket
import time

import pytest

import now
from now.runtime.settings import Params
from tests.endurance.network import Network
from tests.testnet.test_testnet import assert_all_hear_all, both_transports
from transport.address import Address


@pytest.fixture
def patient(brisk):
    """No node is evicted for the time that a restart takes."""
    return dataclasses.replace(brisk, suspect=60_000)


async def test_a_node_restarts_on_another_address(patient):
    async with now.Testnet(8, cluster_size=4, transport="tcp", timing=patient) as net:
        old, *others = net.nodes
        await old.broadcast(b"from the old address")
        await net.crash(old)
        before = old.status().address
        with socket.socket() as squatter:
            squatter.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            squatter.bind(Address.parse(before))
            squatter.listen()
            new = await net.restart(old)
            assert new.status().address != before
            await net.settle()
            async with others[-1].subscribe("news") as inbox:
                await new.broadcast(b"from the new one", "news")
                assert (await anext(inbox)).seq == 2
            await assert_all_hear_all(net.nodes)


async def test_a_node_listens_on_one_address_and_is_reached_on_another(founder, joiner):
    """A relay stands in for a port mapping. The third node learns of it from the roster."""
    relayed = []

    async def copy(reader, writer):
        try:
            while data := await reader.read(1 << 16):
                writer.write(data)
        except ConnectionError:
            pass
        writer.close()

    async def relay(reader, writer):
        relayed.append(asyncio.current_task())
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.2", port)
        except ConnectionError:  # The founder stops last, and may dial once more.
            writer.close()
            return
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server, founder() as a:
        port = server.sockets[0].getsockname()[1]
        seed, public = a.status().address, f"127.0.0.1:{port}"
        async with joiner(seed, listen=f"127.0.0.2:{port}", advertise=public) as b:
            assert b.status().address == public
            async with joiner(seed) as c:
                await assert_all_hear_all([a, b, c])
    await asyncio.wait(relayed)
    assert relayed


@pytest.mark.parametrize("wildcard", ["0.0.0.0:7000", "[::]:7000"])
@pytest.mark.parametrize("setting", ["listen", "advertise"])
async def test_advertising_a_wildcard_is_refused(founder, setting, wildcard):
    with pytest.raises(now.ConfigError, match=f"{setting}: cannot advertise the wildcard"):
        founder(**{setting: wildcard})


async def test_a_seed_does_not_resolve_at_start(founder, joiner, monkeypatch):
    resolve, failures, tried = socket.getaddrinfo, [], asyncio.Event()
    loop, known = asyncio.get_running_loop(), {"127.0.0.1": "127.0.0.1"}

    def resolver(host, *arguments, **options):
        """It asks no name server."""
        if host in known:
            return resolve(known[host], *arguments, **options)
        failures.append(host)
        if len(failures) == 2:
            loop.call_soon_threadsafe(tried.set)
        raise socket.gaierror(socket.EAI_NONAME, "no such name")

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    async with founder() as a:
        seed = f"seed.test:{Address.parse(a.status().address).port}"
        b = joiner(seed)
        starting = asyncio.create_task(b.start())
        await tried.wait()
        assert b.status().state == "joining"
        cause = f"a member to answer at {seed}; at {seed}: the name does not resolve"
        assert b.status().waiting_for.startswith(cause)
        known["seed.test"] = "127.0.0.1"
        await starting
        await assert_all_hear_all([a, b])
        await b.stop()


async def test_a_subscriber_stops_reading(founder, joiner):
    """Both nodes are needed for every block, so none would be decided if one waited."""
    async with founder() as a, joiner(a.status().address, max_unread=5) as b:
        asleep, awake = b.subscribe(), b.subscribe()
        for number in range(40):
            await a.broadcast(b"%d" % number)
            assert (await anext(awake)).payload == b"%d" % number
        with pytest.raises(now.Gap, match="missed 35"):
            await anext(asleep)
        assert (await anext(asleep)).payload == b"35"


async def test_wall_clocks_differ_and_jump(brisk, monkeypatch):
    """No two readings are alike, so neither are the clocks of two nodes, or of two runs of one."""
    dice = random.Random(1)
    monkeypatch.setattr(time, "time", lambda: dice.uniform(1e8, 4e9))
    monkeypatch.setattr(time, "time_ns", lambda: int(time.time() * 1e9))
    async with now.Testnet(4, cluster_size=4, transport="tcp", timing=brisk) as net:
        events = net.nodes[0].events()
        await net.restart(net.nodes[1])
        (added,) = await net.add(1)
        await net.settle()
        await assert_all_hear_all(net.nodes)
    assert [(event.kind, event.node) async for event in events] == [("joined", added.id)]


@both_transports
async def test_every_node_stops_at_once(transport, patient):
    async with now.Testnet(8, cluster_size=4, transport=transport, timing=patient) as net:
        await net.add(1)
        await net.settle()
        for _ in range(2):
            stopped = net.nodes
            await assert_all_hear_all(stopped)
            before = [node.status() for node in stopped]
            await asyncio.gather(*map(net.crash, stopped))
            await asyncio.gather(*map(net.restart, stopped))
            await net.settle()
            assert [node.status() for node in net.nodes] == before
        await assert_all_hear_all(net.nodes)


async def test_processes_are_killed_at_any_moment(patient, tmp_path):
    """The load is such that a node is nearly always between a vote and a commit."""
    seed = random.getrandbits(32)
    print("seed", seed)
    dice = random.Random(seed)
    async with Network(tmp_path, 4, Params(4), patient, patience=100) as network:
        members = network.members

        async def progress():
            goal = len(members[0].history.delivered) + dice.randint(5, 30)
            await network.until(
                lambda: [m.log.stem for m in members if len(m.history.delivered) < goal]
            )

        for member in members:
            member.talk(20)
        for count in (1, 2, 4):
            await progress()
            victims = dice.sample(members, count)
            await asyncio.gather(*(victim.kill() for victim in victims))
            await asyncio.gather(*(victim.start(20) for victim in victims))
        await progress()
        await network.conclude()
        assert all(member.committed for member in members)
        assert not any(member.events for member in members), "a node lost its seat"
        assert not any("state lost" in member.log.read_text() for member in members)
