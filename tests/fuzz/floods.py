"""Oversized, nested and flooding input, for a node that the caller has started on loopback.

Each function plays one bounded round, and returns once the node has refused or worked off all of
it. tests/node/test_bad_input.py and bench/bad_input.py share them. The network is an open one, the
worst case, since one party can then hold any number of keys.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from now.apps.broadcast.anti_entropy import Frontier
from now.apps.broadcast.delivery_log import Position
from now.apps.broadcast.repair import Want
from now.cluster.rand_num import Reveal
from now.membership.bootstrap import SeedReply, SeedRequest
from now.membership.pings import Heartbeat
from now.runtime.wire import messages
from transport import WIRE_VERSION, Admission, Identity
from transport.address import Address
from transport.codec import MAX_BUNDLE, pack
from transport.noise import KeyPair
from transport.session import Credentials, Session

MIB = 1 << 20
NOWHERE = b"\1" * 8


@dataclass
class Target:
    """The node under test, and how hard to flood it."""

    port: int
    network: str
    cluster: bytes
    keys: int = 64
    """How many keys the floods from many use."""
    callers: int = 800
    """How many handshakes are left half open. At least half must be over `max_handshakes`."""
    packets: int = 80
    """The most packets that one key sends in a round."""
    enough: Callable[[], bool] = lambda: True
    """Until then, callers that do not read go on asking."""
    delays: list[float] = field(default_factory=list)
    """For each round, the seconds from its first byte until it was over."""

    @classmethod
    def of(cls, status, network, **options):
        host, port = Address.parse(status.address)
        assert host == "127.0.0.1"
        return cls(port, network, bytes.fromhex(status.cluster), **options)

    @contextlib.asynccontextmanager
    async def callers_in(self, count, *, authenticated=True):
        callers = []
        try:
            for _ in range(count):
                callers.append(Caller(*await asyncio.open_connection("127.0.0.1", self.port)))
                if authenticated:
                    await callers[-1].handshake(self.network)
            began = time.monotonic()
            yield callers
            self.delays.append(time.monotonic() - began)
        finally:
            for caller in callers:
                caller.writer.transport.abort()


class Caller:
    """One raw connection to the node, with a key of its own."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def handshake(self, network):
        credentials = Credentials(Identity.generate(), Admission.open(network), None)
        self.session = Session(credentials, initiator=True)
        self.writer.write(self.session.take_handshake())
        while self.session.peer is None:
            self.session.receive(await self._read())
        self.writer.write(self.session.take_handshake())

    async def write(self, data):
        """Raw bytes, for as long as the node takes them."""
        with contextlib.suppress(ConnectionError):
            if not self.writer.is_closing():
                self.writer.write(data)
                await self.writer.drain()

    async def stream(self, data):
        for start in range(0, len(data), MIB):
            await self.write(self.session.seal(data[start : start + MIB]))

    async def send(self, packet):
        await self.stream(_framed(packet))

    async def hung_up(self):
        with contextlib.suppress(ConnectionError):
            while await self.reader.read(MIB):
                pass

    async def worked_off(self, *, again=False):
        """A seed request is answered only after all that came before it."""
        answered = asyncio.create_task(self._seed_reply())
        try:
            while not answered.done():
                await self.send(_bundle(SeedRequest(NOWHERE, False)))
                await asyncio.wait([answered], timeout=0.1 if again else None)
            answered.result()
        finally:
            answered.cancel()

    async def _seed_reply(self):
        stream = b""
        while True:
            while len(stream) < 4 or len(stream) < 4 + int.from_bytes(stream[:4]):
                stream += self.session.receive(await self._read())
            end = 4 + int.from_bytes(stream[:4])
            if any(isinstance(each, SeedReply) for each in messages.decode_bundle(stream[4:end])):
                return
            stream = stream[end:]

    async def _read(self):
        if data := await self.reader.read(MIB):
            return data
        raise ConnectionError("the node hung up")


async def oversized_handshake(target):
    async with target.callers_in(1, authenticated=False) as (caller,):
        await caller.write(b"\xff" * MIB)
        await caller.hung_up()


async def nested_handshake(target):
    async with target.callers_in(1, authenticated=False) as (caller,):
        await caller.write(_opening(b"\xdc\x03\xde" * 330))
        await caller.hung_up()


async def half_open_handshakes(target):
    opening = _opening(pack(WIRE_VERSION))
    async with target.callers_in(target.callers, authenticated=False) as callers:
        for caller in callers:
            await caller.write(opening)
        for caller in callers[: len(callers) // 2]:
            await caller.hung_up()


async def oversized_packet(target):
    async with target.callers_in(1) as (caller,):
        await caller.stream((2**31).to_bytes(4) + bytes(MIB))
        await caller.hung_up()


async def deep_nesting(target):
    await _packets(target, b"\x91" * (8 * MIB - 1) + b"\0")


async def too_many_values(target):
    await _packets(target, _array(_CHAINS, 8))


async def most_values_allowed(target):
    await _packets(target, _CHAINS, 4)


async def too_many_messages(target):
    await _packets(target, _array(messages.encode(SeedRequest(NOWHERE, False)), 65_535))


async def costly_messages(target):
    await _packets(target, _frontiers(), 4)


async def many_messages(target):
    await _packets(target, _bundle(Heartbeat(NOWHERE, 0, 0), MAX_BUNDLE), 32)


async def empty_packets(target):
    async with target.callers_in(1) as (caller,):
        await caller.stream(bytes(4 * 65_536))
        await caller.worked_off()


async def empty_records(target):
    async with target.callers_in(1) as (caller,):
        await caller.write(b"".join(caller.session.seal(b"") for _ in range(32_768)))
        await caller.worked_off()


async def unfinished_packets(target):
    """Ends when the first has been cut, so the keys must hold more than `max_receiving`."""
    async with target.callers_in(target.keys) as callers:
        for caller in callers:
            await caller.stream(_framed(bytes(8 * MIB))[:-1])
        await callers[0].hung_up()


async def early_messages(target):
    """Small on the wire and large in memory, for an epoch that may yet come."""
    packet = _bundle(Reveal(NOWHERE, 0, 0, ((0, 0, b""),) * 7000), 4)
    async with target.callers_in(1 + target.keys // 20) as callers:
        for caller in callers:
            for _ in range(target.packets):
                await caller.send(packet)
            await caller.worked_off()


async def unread_replies(target):
    """Asks for the node's first batches, which should be large, and reads none of them."""
    packet = _bundle(Want(target.cluster, 1, 32, True), 16)
    async with target.callers_in(target.keys + 1) as callers:
        for caller in callers[:-1]:
            caller.writer.transport.pause_reading()
        while True:
            for caller in callers[:-1]:
                await caller.send(packet)
            # A node that has spent its allowance for replies answers only in its next beat.
            await callers[-1].worked_off(again=True)
            if target.enough():
                return


BEFORE_AUTHENTICATION = [oversized_handshake, nested_handshake, half_open_handshakes]
AFTER_AUTHENTICATION = [
    oversized_packet,
    deep_nesting,
    too_many_values,
    most_values_allowed,
    too_many_messages,
    costly_messages,
    many_messages,
    empty_packets,
    empty_records,
    unfinished_packets,
    early_messages,
    unread_replies,
]
FLOODS = {flood.__name__: flood for flood in BEFORE_AUTHENTICATION + AFTER_AUTHENTICATION}


async def _packets(target, packet, count=1):
    async with target.callers_in(1) as (caller,):
        for _ in range(min(count, target.packets)):
            await caller.send(packet)
        await caller.worked_off()


def _opening(payload):
    return (32 + len(payload)).to_bytes(2) + KeyPair.generate().public + payload


def _framed(packet):
    return len(packet).to_bytes(4) + packet


def _array(item, count):
    return b"\xdc" + count.to_bytes(2) + item * count


def _bundle(message, count=1):
    return messages.bundle([messages.encode(message)] * count)


@cache
def _frontiers():
    return _bundle(Frontier((Position(NOWHERE, 0, 0, False),) * 65_536), 3)


_CHAINS = _array(b"\x91" * 1000 + b"\0", 1000)
