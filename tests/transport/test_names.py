"""Names that are slow, that fail, that change, and that have several addresses on loopback."""

import asyncio
import contextlib
import socket
import sys
import threading
from unittest.mock import AsyncMock, Mock

import pytest

from tests.transport.names import Names
from transport import Admission, Answerer, Limits, race, resolver
from transport.address import Address
from transport.resolver import Resolver
from transport.rotation import Rotation

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs many loopback addresses")


@pytest.fixture
def kind():
    return "tcp"


@pytest.fixture
def names(monkeypatch):
    with Names(monkeypatch) as fake:
        yield fake


class Service:
    """The name `peers.test`, whose addresses share one port."""

    def __init__(self, harness, names, stack):
        self._harness, self._stack = harness, stack
        self.hosts = names.hosts["peers.test"] = []
        self._made = 0
        holder = stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("0.0.0.0", 0))  # It never listens, and only keeps the port from others.
        self.port = holder.getsockname()[1]
        self.address = f"peers.test:{self.port}"

    def refusing(self):
        self._made += 1
        self.hosts.append(f"127.0.9.{self._made}")
        return self.hosts[-1]

    def silent(self):
        self._stack.enter_context(socket.create_server((self.refusing(), self.port)))

    async def node(self, identity=None, **options):
        return await self._harness.start(
            identity, listen=f"{self.refusing()}:{self.port}", **options
        )


@pytest.fixture
def service(harness, names, monkeypatch):
    monkeypatch.setattr(race, "_HEAD_START", 0.005)
    with contextlib.ExitStack() as stack:
        yield Service(harness, names, stack)


async def resend(harness, node, address, condition):
    await harness.until(lambda: node.transport.send(None, address, b"request") and condition())


def port_of(node):
    return Address.parse(node.address).port


async def test_a_name_that_does_not_resolve_is_tried_until_it_does(harness, names):
    a, seed = await harness.start(), await harness.start()
    a.transport.send(None, address := f"seed.test:{port_of(seed)}", b"hello")
    await harness.until(lambda: names.asked["seed.test"] > 2)
    assert "does not resolve (no such name)" in a.transport.failure(address)
    names.hosts["seed.test"] = ["127.0.0.1"]
    await harness.until(lambda: seed.received)
    assert harness.logged("no such name") == 1


async def test_stuck_lookups_delay_no_other_dial_and_not_the_close(harness, names):
    a, named, numeric = [await harness.start() for _ in range(3)]
    names.hold(*(stuck := [f"stuck-{number}.test" for number in range(6)]))
    names.hosts["live.test"] = ["127.0.0.1"]
    for name in stuck:
        a.transport.send(None, f"{name}:1", b"packet")
    a.transport.send(None, f"live.test:{port_of(named)}", b"packet")
    a.send(numeric, b"packet")
    await harness.until(lambda: named.received and numeric.received and len(names.asked) == 7)
    a.transport.abort()
    await a.transport.close()
    lookups = [each for each in threading.enumerate() if each.name == "transport-lookup"]
    assert len(lookups) >= 6
    assert all(each.daemon for each in lookups)


async def test_a_lookup_that_outlasts_its_attempts_is_shared_and_used(harness, names):
    a, seed = await harness.start(handshake_timeout=0.05), await harness.start()
    names.hold("slow.test")
    names.hosts["slow.test"] = ["127.0.0.1"]
    for peer in (None, seed.key):
        a.transport.send(peer, address := f"slow.test:{port_of(seed)}", b"packet")
    await harness.until(lambda: a.transport.failure(address))
    assert "does not resolve in time" in a.transport.failure(address)
    assert names.asked["slow.test"] == 1
    names.release("slow.test")
    await harness.until(lambda: seed.received)


async def test_an_answer_that_nobody_waited_for_is_kept_for_the_next_attempt(harness, names):
    looker = Resolver(Limits(max_backoff=600))
    names.hold("slow.test")
    names.hosts["slow.test"] = ["127.0.0.1", "::1", "127.0.0.1"]
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(looker.resolve("slow.test"), 0.001)
    names.release("slow.test")
    await harness.until(lambda: not looker._threads.total())
    assert await looker.resolve("slow.test") == ["127.0.0.1", "::1"]
    assert names.asked["slow.test"] == 1


async def test_a_flood_of_stuck_names_has_few_threads_and_starves_nobody(harness, names):
    looker = Resolver(Limits(max_lookups=2))
    with pytest.raises(socket.gaierror):
        await looker.resolve("known.test")
    names.hosts.update({"known.test": ["127.0.0.2"], "new.test": ["127.0.0.3"]})
    names.hold(*(stuck := [f"stuck-{number}.test" for number in range(50)]))
    flood = [asyncio.create_task(looker.resolve(name)) for name in stuck]
    new = asyncio.create_task(looker.resolve("new.test"))
    await harness.until(lambda: len(names.asked) == 3)
    assert await looker.resolve("known.test") == ["127.0.0.2"]
    assert await looker.resolve("127.0.0.4") == ["127.0.0.4"]
    assert set(names.asked) == {"known.test", *stuck[:2]}
    names.release(stuck[0])
    assert await new == ["127.0.0.3"]
    for task in flood:
        task.cancel()
    await asyncio.gather(*flood, return_exceptions=True)
    for name in stuck:
        names.release(name)
    await harness.until(lambda: not looker._threads.total())
    assert len(names.asked) == 5, "a lookup that nobody waits for is not made"


async def test_names_that_were_slow_leave_the_threads_for_new_ones(names, monkeypatch):
    monkeypatch.setattr(resolver, "_SLOW_SECONDS", 0)
    looker = Resolver(Limits(max_lookups=1))
    with pytest.raises(socket.gaierror):
        await looker.resolve("slow.test")
    names.hold("slow.test")
    names.hosts["new.test"] = ["127.0.0.2"]
    slow = asyncio.create_task(looker.resolve("slow.test"))
    await asyncio.sleep(0)
    assert await looker.resolve("new.test") == ["127.0.0.2"]
    slow.cancel()
    await asyncio.wait([slow])


@pytest.mark.usefixtures("names")
async def test_only_so_many_names_are_remembered():
    looker = Resolver(Limits(max_dials=2))
    for number in range(10):
        with pytest.raises(socket.gaierror):
            await looker.resolve(f"name-{number}.test")
    assert len(looker._names) == 4


async def test_a_thread_that_cannot_start_fails_only_that_lookup(names, monkeypatch):
    looker = Resolver(Limits(max_lookups=1))
    names.hosts["seed.test"] = ["127.0.0.2"]
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError))
        with pytest.raises(OSError, match="cannot start a thread"):
            await looker.resolve("seed.test")
    assert await looker.resolve("seed.test") == ["127.0.0.2"]


async def test_a_close_ends_a_start_whose_listen_name_is_stuck(harness, names):
    names.hold("stuck.test")
    transport = harness.build(listen="stuck.test:0").transport
    start = asyncio.create_task(transport.start(print))
    await harness.until(lambda: names.asked)
    transport.abort()
    with pytest.raises(RuntimeError, match="closed while it started"):
        await start


async def test_a_listen_name_is_bound_where_it_is_this_machine(harness, names):
    names.hosts["me.test"] = ["::1", "192.0.2.1", "127.0.0.1"]  # The second is only ever bound.
    port = port_of(node := await harness.start(listen="me.test:0"))
    assert await node.transport.probe(f"127.0.0.1:{port}") is Answerer.ITSELF
    with pytest.raises(OSError, match="in use"):
        await harness.start(listen=f"me.test:{port}")


@pytest.mark.parametrize("by_key", [True, False])
async def test_no_bad_address_hides_a_good_one(harness, service, by_key):
    service.refusing()
    service.silent()
    a = await service.node(handshake_timeout=600)
    await service.node(a.identity)
    await service.node(admission=Admission.open("other"))
    if by_key:
        await service.node()
    good = await service.node()
    a.transport.send(good.key if by_key else None, service.address, b"packet")
    await harness.until(lambda: good.received)
    assert sum(len(node.received) for node in harness.nodes) == 1
    assert a.transport.failure(service.address) is None


async def test_a_name_with_more_addresses_than_one_attempt_takes(harness, service, monkeypatch):
    monkeypatch.setattr(race, "_MAX_HOSTS", 2)
    for _ in range(4):
        service.refusing()
    a, good = await harness.start(), await service.node()
    a.transport.send(good.key, service.address, b"packet")
    await harness.until(lambda: good.received)
    assert good.packets == [b"packet"]


async def test_the_failure_of_a_name_has_the_reason_at_each_address(harness, service):
    for _ in range(3):
        service.refusing()
    a = await service.node()
    a.transport.send(None, service.address, b"packet")
    await harness.until(lambda: a.transport.failure(service.address))
    refused, itself = a.transport.failure(service.address).split("; ")
    assert refused.startswith("at 127.0.9.1, 127.0.9.2 and 1 more: connection refused")
    assert itself.startswith("at 127.0.9.4: the other side is this node itself")


async def test_a_probe_asks_at_every_address(harness, service):
    service.refusing()
    await service.node()
    a = await harness.start(handshake_timeout=600, max_backoff=0.005)
    assert await a.transport.probe(service.address) is Answerer.OTHER
    twin = await service.node(a.identity, handshake_timeout=600)
    assert await twin.transport.probe(service.address) is Answerer.ITSELF
    service.silent()
    a.transport._resolver._names.clear()
    assert await a.transport.probe(service.address) is Answerer.TWIN
    assert not harness.logged("channel opened")


@pytest.mark.parametrize("chatty", [False, True])
async def test_every_node_of_a_name_has_its_turn(harness, service, chatty):
    """What a chatty node sends passes for replies, though it may be of no use."""
    service.refusing()
    a = await service.node(reply_timeout=0.002)
    nodes = [await service.node() for _ in range(3)]
    for node in nodes if chatty else ():
        node.on_packet = lambda peer, packet, node=node: (
            node.received.append((peer, packet)),
            node.transport.send(peer, None, b"noise"),
        )
    for _round in range(2):
        await resend(harness, a, service.address, lambda: all(node.received for node in nodes))
        for node in nodes:
            node.received.clear()
    assert a.transport.failure(service.address) is None


async def test_a_node_that_replies_keeps_its_turn_and_the_next_is_longer(names):
    names.hosts["peers.test"] = ["127.0.9.1", "127.0.9.2"]
    limits, reach, channel = Limits(reply_timeout=0.001), AsyncMock(), Mock(reads=0)
    rotation = Rotation(limits, Resolver(limits), reach)
    rotation.reached("peers.test:1", "127.0.9.1")
    turn = rotation._turns["peers.test:1"]

    async def ask(*, began):
        turn.began = asyncio.get_running_loop().time() + began
        rotation.sent("peers.test:1", channel)
        channel.reads += 1
        await rotation.wait_closed()

    await ask(began=600)
    reach.assert_not_called()
    for length in (4, 8, 16, 16):
        await ask(began=-600)
        assert turn.length == length
    reach.assert_called_with(["127.0.9.2"], "peers.test:1")


async def test_a_name_that_has_moved_is_followed_while_its_old_node_lives(harness, service):
    a, old = await harness.start(reply_timeout=0.002), await service.node()
    await resend(harness, a, service.address, lambda: old.received)
    service.hosts.clear()
    new = await service.node()
    await resend(harness, a, service.address, lambda: new.received)
    assert a.transport._channel_at(service.address).peer == new.key


async def test_a_key_is_followed_to_its_names_new_address(harness, service):
    a, old = await harness.start(), await service.node()
    a.transport.send(old.key, service.address, b"packet")
    await harness.until(lambda: old.received)
    await old.transport.close()
    service.hosts.clear()
    new = await service.node(old.identity)
    await harness.until(lambda: a.transport.send(new.key, service.address, b"") and new.received)
    assert new.received[0] == (a.key, b"")


async def test_a_lone_node_keeps_its_channel_and_its_packets_when_dns_stops(
    harness, service, names
):
    a, lone = await harness.start(reply_timeout=0.002), await service.node()
    await resend(harness, a, service.address, lambda: names.asked["peers.test"] > 1)
    names.hold("peers.test")
    asked = names.asked["peers.test"]
    await resend(harness, a, service.address, lambda: names.asked["peers.test"] > asked)
    a.transport.send(None, service.address, b"last")
    await harness.until(lambda: b"last" in lone.packets)
    assert harness.logged("channel opened") == 2
