"""Fixtures that start transports of each kind, on each event loop."""

import asyncio
import logging
import os
import stat

import pytest
import uvloop

from transport import Authority, Identity, Limits, MemoryNetwork, MemoryTransport, TcpTransport


def pytest_asyncio_loop_factories():
    return {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}


class Node:
    """A transport, and what it has received."""

    def __init__(self, identity, transport):
        self.identity = identity
        self.key = identity.key
        self.transport = transport
        self.received = []

    @property
    def address(self):
        return self.transport.address

    @property
    def packets(self):
        return [packet for _, packet in self.received]

    def on_packet(self, peer, packet):
        self.received.append((peer, packet))

    def send(self, other, packet):
        return self.transport.send(other.key, other.address, packet)


class Harness:
    """One network, of one kind of transport."""

    def __init__(self, kind, caplog):
        self.kind = kind
        self.authority = Authority(Identity(bytes(32)))
        self.nodes = []
        self._memory = MemoryNetwork()
        self._caplog = caplog

    def build(self, identity=None, *, admission=None, listen=None, advertise=None, **limits):
        identity = identity or Identity((len(self.nodes) + 1).to_bytes(32))
        certificate = None if admission else self.authority.admit(identity.key)
        credentials = (identity, admission or self.authority.admission, certificate)
        options = {"limits": Limits(**{"min_backoff": 0.005, "max_backoff": 0.02, **limits})}
        if listen:
            options["listen"] = listen
        if self.kind == "tcp":
            transport = TcpTransport(*credentials, advertise=advertise, **options)
        else:
            transport = MemoryTransport(self._memory, *credentials, **options)
        self.nodes.append(Node(identity, transport))
        return self.nodes[-1]

    async def start(self, identity=None, **options):
        node = self.build(identity, **options)
        await node.transport.start(lambda peer, packet: node.on_packet(peer, packet))
        return node

    async def stopped(self):
        """A node that is down, with the address that it had."""
        node = await self.start()
        await node.transport.close()
        return node

    async def connect(self, a, b):
        """Wait until both sides hold a channel, leaving nothing in `received`."""
        before = len(b.received)
        assert a.send(b, b"connect")
        await self.until(lambda: len(b.received) > before)
        b.received.pop()

    async def until(self, condition):
        async with asyncio.timeout(20):
            while not condition():  # noqa: ASYNC110 - any condition, so no event to wait on
                await asyncio.sleep(0.001)

    def logged(self, text):
        return sum(text in message for message in self._caplog.messages)

    def channel_ends(self):
        return self.logged("channel opened") - self.logged("channel closed")


def open_sockets():
    count = 0
    for name in os.listdir("/dev/fd"):
        try:
            count += stat.S_ISSOCK(os.fstat(int(name)).st_mode)
        except OSError:
            continue
    return count


@pytest.fixture(params=["memory", "tcp"])
def kind(request):
    return request.param


@pytest.fixture
async def harness(kind, caplog):
    """Also checks that nothing raised into the loop, and that closing leaks no task or socket."""
    caplog.set_level(logging.DEBUG, "transport")
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    harness = Harness(kind, caplog)
    sockets = open_sockets()
    yield harness
    await asyncio.gather(*(node.transport.close() for node in harness.nodes))
    assert asyncio.all_tasks() == {asyncio.current_task()}
    assert open_sockets() <= sockets
    assert not errors
