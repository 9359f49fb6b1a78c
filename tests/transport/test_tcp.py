"""What only TCP has: addresses, raw bytes and handshakes that stall. All traffic is on loopback."""

import asyncio
import contextlib
import dataclasses
import errno
import socket
import struct
import subprocess
import sys
from unittest.mock import Mock

import msgpack
import pytest
from noise.connection import Keypair, NoiseConnection

from transport import WIRE_VERSION, Answerer, Identity, Limits
from transport.address import Address
from transport.noise import KeyPair


@pytest.fixture
def kind():
    return "tcp"


class Client:
    """A peer written from docs/reference/transport.md, on another implementation of Noise."""

    identity = Identity(b"r" * 32)

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.noise = NoiseConnection.from_name(b"Noise_XX_25519_ChaChaPoly_SHA256")

    async def shake(self, authority):
        network, static, key = authority.admission.network, KeyPair.generate(), self.identity.key
        self.noise.set_as_initiator()
        self.noise.set_keypair_from_private_bytes(Keypair.STATIC, static.secret)
        self.noise.set_prologue(b"now/transport/" + network)
        self.noise.start_handshake()
        self.write_record(self.noise.write_message(msgpack.packb(WIRE_VERSION)))
        self.noise.read_message(await self.read_record())
        signature = self.identity.sign(network, b"noise-static-key", static.public)
        hello = msgpack.packb([key, authority.admit(key), signature])
        self.write_record(self.noise.write_message(hello))

    def write_record(self, message):
        self.writer.write(struct.pack(">H", len(message)) + message)

    async def read_record(self):
        return await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(2)))

    async def hung_up(self):
        with contextlib.suppress(ConnectionError):
            await asyncio.wait_for(self.reader.read(), 20)


@contextlib.asynccontextmanager
async def client_of(node, **options):
    reader, writer = await asyncio.open_connection(*Address.parse(node.address), **options)
    try:
        yield Client(reader, writer)
    finally:
        writer.close()
        with contextlib.suppress(ConnectionError):
            await writer.wait_closed()


async def test_the_wire_format_is_as_documented(harness):
    a = await harness.start()
    async with client_of(a) as client:
        await client.shake(harness.authority)
        client.write_record(client.noise.encrypt(b"\0\0\0\3one\0\0"))
        client.write_record(client.noise.encrypt(b"\0\3two"))
        await harness.until(lambda: a.packets == [b"one", b"two"])

        a.transport.send(client.identity.key, None, b"in one")
        a.transport.send(client.identity.key, None, b"record")
        assert client.noise.decrypt(await client.read_record()) == b"\0\0\0\6in one\0\0\0\6record"

        client.write_record(client.noise.encrypt(b"\xff\xff\xff\xff\0\0\0\4late"))
        assert client.noise.decrypt(await client.read_record()) == b"\xff\xff\xff\xff"
        await client.hung_up()
    assert a.packets == [b"one", b"two"]


@pytest.mark.parametrize(
    "data", [b"GET / HTTP/1.1\r\n\r\n", bytes(100), b"\0\x21" + bytes(32) + b"\1"]
)
async def test_a_stranger_is_dropped(harness, data):
    a, b = await harness.start(), await harness.start()
    async with client_of(a) as client:
        client.writer.write(data)
        await client.hung_up()
    assert harness.logged("connection dropped")
    await harness.connect(b, a)


@pytest.mark.parametrize("record", [b"", bytes(15), bytes(100)], ids=len)
async def test_a_forged_record_ends_the_channel(harness, record):
    a = await harness.start()
    async with client_of(a) as client:
        await client.shake(harness.authority)
        client.write_record(record)
        client.write_record(client.noise.encrypt(b"\0\0\0\0"))
        await client.hung_up()
    assert not a.received


async def test_one_identity_cannot_hoard_connections(harness):
    a = await harness.start()
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(6):
            client = await stack.enter_async_context(client_of(a))
            await client.shake(harness.authority)
        await harness.until(lambda: harness.logged("channel opened") == 6)
        assert harness.channel_ends() <= 3


async def test_a_silent_caller_is_timed_out(harness):
    async with client_of(await harness.start(handshake_timeout=0.01)) as client:
        await client.hung_up()
    assert harness.logged("timed out")


async def test_silent_callers_lock_nobody_out(harness):
    a, b = await harness.start(max_handshakes=2, handshake_timeout=600), await harness.start()
    async with client_of(a) as oldest, client_of(a), client_of(a):
        await oldest.hung_up()
        await harness.connect(b, a)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
async def test_a_flood_of_callers_displaces_only_its_own(harness):
    a = await harness.start(max_handshakes=3, handshake_timeout=600)
    async with client_of(a) as slow, contextlib.AsyncExitStack() as stack:
        for _ in range(10):
            await stack.enter_async_context(client_of(a, local_addr=("127.0.0.2", 0)))
        await harness.until(lambda: harness.logged("too many handshakes") == 8)
        await slow.shake(harness.authority)
        await harness.until(lambda: harness.logged("channel opened"))


async def test_the_oldest_unfinished_packet_gives_way(harness):
    a = await harness.start(max_packet=300_000, max_receiving=400_000)
    async with client_of(a) as old, client_of(a) as new:
        new.identity = Identity(b"n" * 32)
        for client in (old, new):
            await client.shake(harness.authority)
            for data in [struct.pack(">I", 240_001), *[bytes(60_000)] * 4]:
                client.write_record(client.noise.encrypt(data))
            await harness.until(lambda: a.transport._board.receiving.room <= 160_000)
        await old.hung_up()
        new.write_record(new.noise.encrypt(b"\0"))
        await harness.until(lambda: a.received == [(new.identity.key, bytes(240_001))])
    assert harness.logged("unfinished packets") == 1


async def test_a_burst_of_tiny_records_lets_the_loop_turn_and_loses_nothing(harness):
    a = await harness.start()
    async with client_of(a) as client:
        await client.shake(harness.authority)
        records = [client.noise.encrypt(b"\0\0\0\0" * (n % 2)) for n in range(6000)]
        client.writer.write(b"".join(struct.pack(">H", len(each)) + each for each in records))
        client.writer.write_eof()
        while (before := len(a.received)) < 3000:
            await asyncio.sleep(0)
            assert len(a.received) - before <= 256


async def test_a_silent_listener_is_timed_out(harness):
    a = await harness.start(handshake_timeout=0.01)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        a.transport.send(None, f"127.0.0.1:{silent.getsockname()[1]}", b"packet")
        await harness.until(lambda: harness.logged("timed out"))
        a.transport.abort()


async def test_running_out_of_descriptors_only_delays_accepting(harness, monkeypatch):
    a, b = await harness.start(), await harness.start()
    with monkeypatch.context() as patch:
        patch.setattr(socket.socket, "accept", Mock(side_effect=OSError(errno.EMFILE, "too many")))
        a.send(b, b"packet")
        await harness.until(lambda: harness.logged("cannot accept"))
    await harness.until(lambda: b.received)


async def test_listening_and_advertising_are_separate(harness):
    assert (await harness.start(advertise="node.example:7000")).address == "node.example:7000"
    a, b = await harness.start(), await harness.start(advertise="localhost:0")
    assert b.address.startswith("localhost:")
    await harness.connect(a, b)
    harness.build(listen="0.0.0.0:0", advertise="node.example:7000")
    with pytest.raises(ValueError, match="wildcard"):
        harness.build(advertise="0.0.0.0:7000")


@pytest.mark.parametrize("host", ["[::1]", "localhost"])
async def test_it_listens_on_ipv6_and_on_names(harness, host):
    try:
        b = await harness.start(listen=f"{host}:0")
    except OSError:
        pytest.skip(f"this machine has no {host}")
    assert b.address.startswith(host)
    await harness.connect(await harness.start(), b)


def test_it_is_silent_unless_logging_is_configured():
    script = """
import asyncio
from transport import Admission, Identity, TcpTransport

async def main():
    node = TcpTransport(Identity.generate(), Admission.open("quiet"), None)
    await node.start(print)
    node.send(None, node.address, b"a failed dial is logged")
    await node.close()

asyncio.run(main())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stdout + result.stderr == b""


@pytest.mark.parametrize("turns", range(5))
async def test_it_closes_after_its_tasks_were_cancelled_amid_an_accept(harness, turns):
    """`asyncio.run` cancels every task as it ends."""
    a = await harness.start()
    with socket.create_connection(Address.parse(a.address)):
        a.transport._listener._accept()
        for _ in range(turns):
            await asyncio.sleep(0)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await asyncio.wait_for(a.transport.close(), 20)
    assert not a.transport._connections


async def test_running_out_of_descriptors_only_delays_dialling(harness):
    resource = pytest.importorskip("resource")
    a, b = await harness.start(), await harness.start()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        a.send(b, b"packet")
        await harness.until(lambda: a.transport.failure(b.address))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert "out of file descriptors" in a.transport.failure(b.address)
    await harness.until(lambda: b.received)


async def test_the_longest_time_outs_work_and_longer_ones_are_refused(harness):
    names = [field.name for field in dataclasses.fields(Limits) if field.name.endswith("_timeout")]
    longest = dict.fromkeys(names, sys.float_info.max)
    a, b = await harness.start(**longest), await harness.start(**longest)
    await harness.connect(a, b)
    assert await a.transport.probe(b.address) is Answerer.OTHER
    for seconds in (10**400, float("inf"), float("nan")):
        with pytest.raises(ValueError, match="positive and finite"):
            Limits(dial_timeout=seconds)
