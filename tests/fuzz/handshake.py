"""Fuzzes the handshake in both roles: records, Noise, the wire version and the `Hello`.

An input is a byte of options, then what the far side does at each of its turns. It can write raw
bytes, damage a correct message, or put any payload into one, which gets past the encryption.
"""

from enum import IntEnum
from itertools import cycle, product

from nacl.bindings import crypto_scalarmult_base

from transport import WIRE_VERSION, Admission, Authority, Identity
from transport.codec import pack, unpack
from transport.noise import HandshakeState, KeyPair, NoiseError
from transport.session import Credentials, Hello, Session, SessionError

MAX_LEN = 2600
COVERS = ["transport/session.py", "transport/noise.py"]


class Mode(IntEnum):
    """What the far side sends at one turn."""

    PAYLOAD = 0
    RAW = 1
    DAMAGED = 2


_AUTHORITY = Authority(Identity(b"a" * 32))
_NEAR, _FAR = Identity(b"n" * 32), Identity(b"f" * 32)
_STATIC = KeyPair(crypto_scalarmult_base(b"s" * 32), b"s" * 32)
_CERTIFICATE = _AUTHORITY.admit(_FAR.key)
_CREDENTIALS = [
    Credentials(_NEAR, _AUTHORITY.admission, _AUTHORITY.admit(_NEAR.key)),
    Credentials(_NEAR, Admission.open("fuzz"), None),
]
_SIGNATURES = [
    _FAR.sign(each.admission.network, b"noise-static-key", _STATIC.public) for each in _CREDENTIALS
]


def seeds():
    for options, mode in product(range(8), Mode):
        hello = pack(Hello(_FAR.key, _CERTIFICATE, _SIGNATURES[options >> 1 & 1]))
        if (options, mode) == (1, Mode.RAW):
            hello = b"now/wire/\0\4"  # What a listener of another version answers.
        turns = (
            [(mode, hello)] if options & 1 else [(Mode.PAYLOAD, pack(WIRE_VERSION)), (mode, hello)]
        )
        yield bytes([options]) + b"".join(bytes([m]) + _record(data) for m, data in turns)


def check(data):
    options, data = int.from_bytes(data[:1]), data[1:]
    initiator, is_open, segment = bool(options & 1), options >> 1 & 1, (options >> 3) or 4096
    credentials = _CREDENTIALS[is_open]
    near = Session(credentials, initiator=initiator, expected=_FAR.key if options & 4 else None)
    prologue = b"now/transport/" + credentials.admission.network
    far = HandshakeState(_STATIC, prologue, initiator=not initiator)
    payload = b""
    for turn in range(1 if initiator else 2):
        size = int.from_bytes(data[1:3])
        mode = Mode(int.from_bytes(data[:1]) % len(Mode))
        chunk, data = data[3 : 3 + size], data[3 + size :]
        try:
            if initiator or turn:
                far.read(near.take_handshake()[2:])
        except NoiseError:
            mode = Mode.RAW  # The far side has no valid state left, so it can send only raw bytes.
        if mode == Mode.PAYLOAD:
            payload = chunk
            wire = _record(far.write(payload))
        elif mode == Mode.DAMAGED:
            hello = Hello(_FAR.key, _CERTIFICATE, _SIGNATURES[is_open])
            payload = pack(hello if initiator or turn else WIRE_VERSION)
            wire = _record(far.write(payload))
            wire = bytes(a ^ b for a, b in zip(wire, cycle(chunk or b"\0"), strict=False))
        else:
            wire = chunk + data
        try:
            for start in range(0, len(wire), segment):
                assert near.receive(wire[start : start + segment]) == b""
        except SessionError as error:
            assert str(error).isprintable()
            return False
        if mode == Mode.RAW:
            assert near.peer is None
            return False
    if near.peer is None:
        return False
    hello = unpack(Hello, payload)
    assert (near.peer, hello.signature) == (_FAR.key, _SIGNATURES[is_open])
    assert is_open or hello.certificate == _CERTIFICATE
    return True


def _record(message):
    return len(message).to_bytes(2) + message
