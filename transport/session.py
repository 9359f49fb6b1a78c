"""An authenticated, encrypted byte stream over an untrusted one, without I/O.

The wire carries records: a two-byte length, then one Noise message. The first three are the
handshake, in which each side shows a `Hello`. All later ones carry the stream.

A listener that turns a caller away says why. It answers another wire version with `_VERSION_NOTICE`
and its own, in clear, and a `Hello` that it does not admit with `_REFUSAL`, encrypted.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from transport import failures
from transport.codec import Malformed, pack, unpack
from transport.identity import (
    Admission,
    AdmissionError,
    Certificate,
    Identity,
    Key,
    Signature,
    verify,
)
from transport.noise import (
    MAX_MESSAGE,
    TAG_SIZE,
    CipherState,
    HandshakeState,
    KeyPair,
    NoiseError,
)

WIRE_VERSION = 5
MAX_PLAINTEXT = MAX_MESSAGE - TAG_SIZE

_MAX_HANDSHAKE_RECORD = 1024
# One read can hold 14,000 empty records, and each takes as long to decrypt as a few kilobytes.
_RECORDS_PER_CALL = 256
_PROLOGUE = b"now/transport/"
_PURPOSE = b"noise-static-key"
# Read as a record, it is too long for a handshake. A two-byte version follows.
_VERSION_NOTICE = b"now/wire/"
# Read as the start of a stream, it is too long for a packet.
_REFUSAL = b"\xff\xff\xff\xfe"


class SessionError(Exception):
    """The other side failed to authenticate, or broke the wire format."""


class Answerer(Enum):
    """Who listens at an address, as `Transport.probe` finds."""

    ITSELF = auto()
    """The very transport that asks."""
    TWIN = auto()
    """Another transport, which holds the same identity key."""
    OTHER = auto()
    """Another admitted node."""


class Hello(NamedTuple):
    """The handshake payload. It binds the sender's Noise static key to its identity, `key`."""

    key: Key
    certificate: Certificate | None
    signature: Signature


class Credentials:
    """What a node shows in every handshake, and what it asks of others."""

    def __init__(
        self, identity: Identity, admission: Admission, certificate: Certificate | None
    ) -> None:
        # Peers would only hang up. Here the caller can be told why.
        admission.check(identity.key, certificate)
        self.key = identity.key
        self.admission = admission
        self.certificate = certificate
        self.static = KeyPair.generate()
        self.on_twin: Callable[[], object] = lambda: None
        signature = identity.sign(admission.network, _PURPOSE, self.static.public)
        self.hello = pack(Hello(identity.key, certificate, signature))

    def identify(self, key: bytes, certificate: Certificate | None, static: bytes) -> Answerer:
        """Say who holds `key` and the Noise key `static`, or raise `AdmissionError`."""
        if key == self.key:
            return Answerer.ITSELF if static == self.static.public else Answerer.TWIN
        self.admission.check(key, certificate)
        return Answerer.OTHER

    def check(
        self,
        key: bytes,
        certificate: Certificate | None,
        expected: bytes | None,
        static: bytes | None = None,
    ) -> None:
        """Raise `AdmissionError` unless this node may open a channel with the holder of `key`."""
        if key == self.key:
            twin = static not in (None, self.static.public)
            raise AdmissionError(failures.TWIN if twin else failures.ITSELF)
        if expected is not None and key != expected:
            raise AdmissionError(f"expected {expected.hex()}, but {key.hex()} answered")
        self.admission.check(key, certificate)


class Session:
    """One side of an encrypted connection.

    Pass what arrives to `receive`. Until `peer` is set, follow each call by sending what
    `take_handshake` returns; the initiator also does that first. From then on, `seal` works.
    After a `SessionError`, `take_handshake` returns what to say before hanging up, if anything.

    An initiator that is `probing` stops at the listener's `Hello`, and sets `answerer`, not `peer`.
    With `tell_twin` it shows its own to a twin, whose credentials' `on_twin` is then called.
    """

    _sender: CipherState
    _receiver: CipherState

    def __init__(
        self,
        credentials: Credentials,
        *,
        initiator: bool,
        expected: bytes | None = None,
        probing: bool = False,
        tell_twin: bool = False,
    ) -> None:
        self.peer: bytes | None = None
        self.answerer: Answerer | None = None
        self.behind = False
        """Whether `receive` has left whole records for its next call, which may pass no bytes."""
        self._credentials = credentials
        self._initiator = initiator
        self._expected = expected
        self._probing = probing
        self._tell_twin = tell_twin
        self._refusable = initiator
        self._unread = bytearray()
        prologue = _PROLOGUE + credentials.admission.network
        handshake = HandshakeState(credentials.static, prologue, initiator=initiator)
        self._unsent = _record(handshake.write(pack(WIRE_VERSION))) if initiator else b""
        # Dropped when it finishes, and the ephemeral key with it.
        self._handshake: HandshakeState | None = handshake

    def take_handshake(self) -> bytes:
        unsent, self._unsent = self._unsent, b""
        return unsent

    def seal(self, data: bytes) -> bytes:
        """Return the records that carry `data`."""
        encrypt = self._sender.encrypt
        if len(data) <= MAX_PLAINTEXT:
            return _record(encrypt(data))
        starts = range(0, len(data), MAX_PLAINTEXT)
        return b"".join(_record(encrypt(data[start : start + MAX_PLAINTEXT])) for start in starts)

    def receive(self, data: bytes) -> bytes:
        """Return the stream bytes that `data` completes. `SessionError` ends the session."""
        unread = self._unread
        unread += data
        plaintext: list[bytes] = []
        self.behind = False
        try:
            while len(unread) >= 2 and self.answerer is None:
                size = unread[0] << 8 | unread[1]
                if self._handshake and size > _MAX_HANDSHAKE_RECORD:
                    self._read_notice()
                    break
                if len(unread) < 2 + size:
                    break
                if len(plaintext) == _RECORDS_PER_CALL:
                    self.behind = True
                    break
                message = bytes(unread[2 : 2 + size])
                del unread[: 2 + size]
                if self._handshake:
                    self._shake(self._handshake, message)
                else:
                    plaintext.append(self._receiver.decrypt(message))
                    if self._refusable and plaintext == [_REFUSAL]:
                        raise SessionError(failures.NOT_ACCEPTED)
                    self._refusable = False
        except NoiseError as error:
            # The network id is in the prologue, so the listener's message is the first to fail.
            foreign = self._handshake and self._initiator
            raise SessionError(failures.OTHER_NETWORK if foreign else str(error)) from None
        except (AdmissionError, Malformed) as error:
            raise SessionError(str(error)) from None
        return b"".join(plaintext)

    def _read_notice(self) -> None:
        """Raise for bytes that are no handshake record, unless they may yet be a version notice."""
        start = len(_VERSION_NOTICE)
        if not (self._initiator and _VERSION_NOTICE.startswith(self._unread[:start])):
            raise SessionError(failures.OTHER_PROTOCOL)
        if len(self._unread) >= start + 2:
            version = int.from_bytes(self._unread[start : start + 2])
            raise SessionError(failures.other_version(version, WIRE_VERSION))

    def _shake(self, handshake: HandshakeState, message: bytes) -> None:
        payload = handshake.read(message)
        peer = None
        if (static := handshake.remote_static) is not None:
            try:
                hello = self._authenticate(payload, static)
                if self._probing:
                    self.answerer = self._credentials.identify(hello.key, hello.certificate, static)
                    if self._tell_twin and self.answerer is Answerer.TWIN:
                        self._unsent += _record(handshake.write(self._credentials.hello))
                    return
                if handshake.finished and hello.key == self._credentials.key:
                    self._credentials.on_twin()
                self._credentials.check(hello.key, hello.certificate, self._expected, static)
            except (AdmissionError, Malformed):
                if handshake.finished:
                    sender, _receiver = handshake.split()
                    self._unsent += _record(sender.encrypt(_REFUSAL))
                raise
            peer = hello.key
        # The version travels in clear so that a mismatch can be named. Noise hashes it all the
        # same, so changing it on the way breaks the next message.
        elif (version := unpack(int, payload)) != WIRE_VERSION:
            self._unsent += _VERSION_NOTICE + WIRE_VERSION.to_bytes(2)
            raise SessionError(failures.other_version(version, WIRE_VERSION))
        if not handshake.finished:
            self._unsent += _record(handshake.write(self._credentials.hello))
        if handshake.finished:
            self._sender, self._receiver = handshake.split()
            self._handshake = None
            self.peer = peer

    def _authenticate(self, payload: bytes, static: bytes) -> Hello:
        hello = unpack(Hello, payload)
        network = self._credentials.admission.network
        if not verify(hello.key, network, _PURPOSE, static, hello.signature):
            raise SessionError("the other side does not hold the key that it claims")
        return hello


def _record(message: bytes) -> bytes:
    return len(message).to_bytes(2) + message
