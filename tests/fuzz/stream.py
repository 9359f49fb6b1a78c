"""Fuzzes an authenticated connection: records, framing, pauses and the limits.

An input is six bytes of options and then a plaintext stream. The options say how often that is
repeated, how it is cut into records and reads, whether a byte is damaged on the way, and when the
reader pauses. The packets delivered must be those that a plain reading of the stream gives.
"""

import asyncio
import atexit
from itertools import pairwise

from tests.fuzz import traffic
from transport import Admission, Identity, Limits, TcpTransport
from transport.session import MAX_PLAINTEXT, Credentials, Session
from transport.tcp import _Connection

MAX_LEN = 4096
COVERS = ["transport/channel.py", "transport/session.py", "transport/budget.py"]

_LIMITS = Limits(max_packet=150_000, max_receiving=150_000)
_SIZES = [1, 2, 3, 5, 17, 100, 1000, MAX_PLAINTEXT]
_END = b"\xff" * 4
_ADMISSION = Admission.open("fuzz")
_NEAR, _FAR = Identity(b"n" * 32), Identity(b"f" * 32)
_CREDENTIALS = Credentials(_FAR, _ADMISSION, None)
_LOOP = asyncio.new_event_loop()
atexit.register(_LOOP.close)


class _Unbound(TcpTransport):
    async def _listen(self):
        return "nowhere:1"


class _Socket(asyncio.Transport):
    def __init__(self, protocol):
        super().__init__()
        self.protocol, self.written, self.reading, self.closed = protocol, b"", True, False

    def write(self, data):
        self.written += data

    def pause_reading(self):
        self.reading = False

    def resume_reading(self):
        self.reading = True

    def is_closing(self):
        return self.closed

    def close(self):
        if not self.closed:
            self.closed = True
            _LOOP.call_soon(self.protocol.connection_lost, None)

    abort = close


def seeds():
    real = [packet for packet in traffic.packets()[::97] if len(packet) < 1500]
    for number, pair in enumerate(pairwise(real)):
        options = bytes([number % 8, 7 - number % 5, 0, number % 3, 0, number % 2])
        yield options + b"".join(len(each).to_bytes(4) + each for each in pair) + _END[: number % 5]
    yield bytes([7, 7, 255, 0, 0, 0]) + (140_000).to_bytes(4) + bytes(996)
    yield bytes([2, 7, 100, 0, 0, 0]) + bytes(16)


def check(data):
    errors = []
    _LOOP.set_exception_handler(lambda _, context: errors.append(context))
    accepted = _LOOP.run_until_complete(_check(data[:6].ljust(6, b"\0"), data[6:]))
    assert not errors, errors
    return accepted


async def _check(options, plaintext):
    record_size, read_size, repeats, pause_every, *damaged_record = options
    plaintext *= 1 + repeats
    # However long the stream is, it makes no more than a few hundred records and reads.
    record = max(_SIZES[record_size % 8], len(plaintext) // 600)
    damage = int.from_bytes(damaged_record)
    transport, got, loop = _Unbound(_NEAR, _ADMISSION, None, limits=_LIMITS), [], _LOOP

    def on_packet(peer, packet):
        assert peer == _FAR.key and not paused
        got.append(packet)
        if pause_every and len(got) % pause_every == 0 and len(got) < 300:
            paused.append(peer if len(got) % 2 else None)
            transport.pause_reading(paused[0])
            loop.call_soon(lambda: transport.resume_reading(paused.pop()))

    paused = []
    await transport.start(on_packet)
    far = Session(_CREDENTIALS, initiator=True)
    near = _Connection(transport, Session(transport._credentials, initiator=False), None)
    near.connection_made(socket := _Socket(near))
    near.data_received(far.take_handshake())
    far.receive(socket.written)
    records = [far.seal(plaintext[at : at + record]) for at in range(0, len(plaintext), record)]
    damaged = 0 < damage <= len(records)
    if damaged:
        records[damage - 1] = records[damage - 1][:-1] + bytes([records[damage - 1][-1] ^ 1])
        plaintext = plaintext[: (damage - 1) * record]
    wire = far.take_handshake() + b"".join(records)
    read = max(_SIZES[read_size % 8], len(wire) // 200)
    for at in range(0, len(wire), read):
        if not socket.closed:
            near.data_received(wire[at : at + read])
        turns = 0
        while not (socket.reading or socket.closed) or paused:
            await asyncio.sleep(0)
            assert (turns := turns + 1) < 10_000, "reading never resumes"
    await asyncio.sleep(0)
    expected, ended = _plain_reading(plaintext)
    # Damage ends the connection at once, and may take the rest of that read with it.
    assert got == (expected[: len(got)] if damaged else expected)
    assert socket.closed == (ended or damaged)
    board = transport._board
    transport.abort()
    await transport.close()
    assert board.receiving.room == _LIMITS.max_receiving and not board._held
    return bool(got) and not damaged


def _plain_reading(stream):
    packets, at = [], 0
    while at + 4 <= len(stream):
        size = int.from_bytes(stream[at : at + 4])
        if size > _LIMITS.max_packet:
            return packets, True
        if at + 4 + size > len(stream):
            break
        packets.append(stream[at + 4 : at + 4 + size])
        at += 4 + size
    return packets, False
