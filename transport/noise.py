"""Noise_XX_25519_ChaChaPoly_SHA256, without I/O. Names follow the Noise specification.

    -> e
    <- e, ee, s, es
    -> s, se

Each side ends up knowing that the other holds some static key. Whose key that is, is for
`transport.session` to decide.
"""

import hashlib
import hmac
import struct
from typing import NamedTuple, Self

from nacl import bindings
from nacl.exceptions import CryptoError

PROTOCOL = b"Noise_XX_25519_ChaChaPoly_SHA256"
MAX_MESSAGE = 65_535
TAG_SIZE = 16

_DH_SIZE = 32
_NONCE = struct.Struct("<4xQ")
_PATTERN = (("e",), ("e", "ee", "s", "es"), ("s", "se"))


class NoiseError(Exception):
    """A message is damaged or forged. The state that read it must not be used again."""


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes

    @classmethod
    def generate(cls) -> Self:
        return cls(*bindings.crypto_box_keypair())

    def __repr__(self) -> str:
        return f"<KeyPair {self.public.hex()}>"


class CipherState:
    """One direction of a connection: a key, and the number of messages it has protected."""

    __slots__ = ("_count", "_key")

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._count = 0

    def encrypt(self, plaintext: bytes, associated: bytes | None = None) -> bytes:
        nonce = _NONCE.pack(self._count)
        self._count += 1
        return bindings.crypto_aead_chacha20poly1305_ietf_encrypt(
            plaintext, associated, nonce, self._key
        )

    def decrypt(self, ciphertext: bytes, associated: bytes | None = None) -> bytes:
        if len(ciphertext) < TAG_SIZE:
            raise NoiseError("a message is too short")
        try:
            plaintext = bindings.crypto_aead_chacha20poly1305_ietf_decrypt(
                ciphertext, associated, _NONCE.pack(self._count), self._key
            )
        except CryptoError:
            raise NoiseError("a message does not decrypt") from None
        self._count += 1
        return plaintext


class HandshakeState:
    """One side of a handshake. The sides `write` and `read` in turn, and then `split`."""

    def __init__(self, static: KeyPair, prologue: bytes, *, initiator: bool) -> None:
        self._initiator = initiator
        self._local = {"s": static, "e": KeyPair.generate()}
        self._remote: dict[str, bytes] = {}
        self._step = 0
        self._cipher: CipherState | None = None
        # The name is exactly as long as a hash, so it is neither padded nor hashed.
        self._chaining_key = self._hash = PROTOCOL
        self._mix_hash(prologue)

    @property
    def finished(self) -> bool:
        return self._step == len(_PATTERN)

    @property
    def remote_static(self) -> bytes | None:
        return self._remote.get("s")

    def write(self, payload: bytes) -> bytes:
        message = b""
        for token in self._next_tokens(writing=True):
            if token == "e":
                message += self._local["e"].public
                self._mix_hash(self._local["e"].public)
            elif token == "s":
                message += self._encrypt_and_hash(self._local["s"].public)
            else:
                self._mix_key(token)
        return message + self._encrypt_and_hash(payload)

    def read(self, message: bytes) -> bytes:
        """Return the payload, or raise `NoiseError`."""
        for token in self._next_tokens(writing=False):
            if token == "e":
                self._remote["e"], message = _cut(message, _DH_SIZE)
                self._mix_hash(self._remote["e"])
            elif token == "s":
                sealed, message = _cut(message, _DH_SIZE + TAG_SIZE)
                self._remote["s"] = self._decrypt_and_hash(sealed)
            else:
                self._mix_key(token)
        return self._decrypt_and_hash(message)

    def split(self) -> tuple[CipherState, CipherState]:
        """Return this side's ciphers for sending and for receiving."""
        if not self.finished:
            raise RuntimeError("the handshake is not finished")
        first, second = map(CipherState, _hkdf(self._chaining_key, b""))
        return (first, second) if self._initiator else (second, first)

    def _next_tokens(self, *, writing: bool) -> tuple[str, ...]:
        our_turn = (self._step % 2 == 0) == self._initiator
        if self.finished or writing != our_turn:
            raise RuntimeError("a handshake message is out of turn")
        self._step += 1
        return _PATTERN[self._step - 1]

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _mix_key(self, token: str) -> None:
        # A token names the initiator's key first.
        ours, theirs = tuple(token if self._initiator else reversed(token))
        try:
            shared = bindings.crypto_scalarmult(self._local[ours].secret, self._remote[theirs])
        except CryptoError:
            raise NoiseError("a public key has low order") from None
        self._chaining_key, key = _hkdf(self._chaining_key, shared)
        self._cipher = CipherState(key)

    def _encrypt_and_hash(self, plaintext: bytes) -> bytes:
        ciphertext = self._cipher.encrypt(plaintext, self._hash) if self._cipher else plaintext
        self._mix_hash(ciphertext)
        return ciphertext

    def _decrypt_and_hash(self, ciphertext: bytes) -> bytes:
        plaintext = self._cipher.decrypt(ciphertext, self._hash) if self._cipher else ciphertext
        self._mix_hash(ciphertext)
        return plaintext


def _hkdf(chaining_key: bytes, material: bytes) -> tuple[bytes, bytes]:
    key = hmac.digest(chaining_key, material, "sha256")
    first = hmac.digest(key, b"\x01", "sha256")
    return first, hmac.digest(key, first + b"\x02", "sha256")


def _cut(message: bytes, size: int) -> tuple[bytes, bytes]:
    if len(message) < size:
        raise NoiseError("a message is too short")
    return message[:size], message[size:]
