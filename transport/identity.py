"""Identities, certificates and revocations: who a node is, and whether it may take part.

A node is an Ed25519 key. Keys are free, so a network has an authority whose certificates say which
keys are admitted. This module does no I/O: the synchronous protocol core uses it too.
"""

import hashlib
import struct
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self, TypeVar

from nacl import bindings
from nacl.exceptions import CryptoError
from nacl.utils import random
from pydantic import Field

from transport.codec import Malformed, pack, unpack

CERTIFICATE_VERSION = 1
REVOCATION_VERSION = 1
KEY_SIZE = 32
SIGNATURE_SIZE = 64
MAX_FOUNDERS = 65_535

Key = Annotated[bytes, Field(min_length=KEY_SIZE, max_length=KEY_SIZE)]
Signature = Annotated[bytes, Field(min_length=SIGNATURE_SIZE, max_length=SIGNATURE_SIZE)]

_T = TypeVar("_T")

_LENGTHS = struct.Struct(">II")


class AdmissionError(ValueError):
    """A key may not take part in a network. The message names the cause."""


class Identity:
    """An Ed25519 key pair, derived from a secret 32-byte seed."""

    __slots__ = ("_secret", "id", "key", "seed")

    def __init__(self, seed: bytes) -> None:
        if len(seed) != KEY_SIZE:
            raise ValueError(f"a seed is {KEY_SIZE} bytes, not {len(seed)}")
        self.seed = seed
        self.key, self._secret = bindings.crypto_sign_seed_keypair(seed)
        self.id = self.key.hex()

    @classmethod
    def generate(cls) -> Self:
        return cls(random(KEY_SIZE))

    def sign(self, network: bytes, purpose: bytes, data: bytes) -> bytes:
        """Sign `data` so that the signature is good for no other network or purpose."""
        signed = bindings.crypto_sign(_statement(network, purpose, data), self._secret)
        return signed[:SIGNATURE_SIZE]

    def __repr__(self) -> str:
        return f"<Identity {self.id}>"


def verify(key: bytes, network: bytes, purpose: bytes, data: bytes, signature: bytes) -> bool:
    """Check a signature made by `Identity.sign`. Bytes of any length or content are safe."""
    # The binding hands both to C unchecked, and reads the signature off the front of the message.
    if len(key) != KEY_SIZE or len(signature) != SIGNATURE_SIZE:
        return False
    try:
        bindings.crypto_sign_open(signature + _statement(network, purpose, data), key)
    except CryptoError:
        return False
    return True


class Certificate(NamedTuple):
    """An authority's signed statement that `key` is admitted.

    The holder is founder number `founder` (from 0) of `founders`, or no founder if that is 0.
    """

    version: Annotated[int, Field(ge=0, le=255)]
    key: Key
    founder: Annotated[int, Field(ge=0, lt=MAX_FOUNDERS)]
    founders: Annotated[int, Field(ge=0, le=MAX_FOUNDERS)]
    signature: Signature

    def encode(self) -> bytes:
        return pack(self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Parse a certificate, or raise `Malformed`. `Admission.check` says if it is genuine."""
        return _decode(cls, data, "certificate", CERTIFICATE_VERSION)


class Revocation(NamedTuple):
    """An authority's signed statement that `key` is out, whatever certificates it holds."""

    version: Annotated[int, Field(ge=0, le=255)]
    key: Key
    signature: Signature

    def encode(self) -> bytes:
        return pack(self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Parse a revocation, or raise `Malformed`. This does not check that it is genuine."""
        return _decode(cls, data, "revocation", REVOCATION_VERSION)


@dataclass(frozen=True, slots=True)
class Admission:
    """A network's id and its rule for who takes part. Build one with `certified` or `open`."""

    network: bytes
    authority: bytes | None

    @classmethod
    def certified(cls, authority_key: bytes) -> Self:
        """The network of the keys that this authority has admitted."""
        if not _is_public_key(authority_key):
            raise ValueError("the authority's key is not a valid Ed25519 public key")
        return cls(
            hashlib.sha256(b"now/network/certified/" + authority_key).digest(), authority_key
        )

    @classmethod
    def open(cls, name: str) -> Self:
        """A network that admits anyone who knows its name, under any number of keys."""
        return cls(hashlib.sha256(b"now/network/open/" + name.encode()).digest(), None)

    def check(self, key: bytes, certificate: Certificate | None) -> None:
        """Raise `AdmissionError` unless `key` is admitted.

        An open network ignores the certificate, so nothing that it claims can be trusted there.
        """
        if not _is_public_key(key):
            raise AdmissionError("the key is not a valid Ed25519 public key")
        if self.authority is None:
            return
        if certificate is None:
            raise AdmissionError("this network requires a certificate, and none was given")
        if certificate.version != CERTIFICATE_VERSION:
            raise AdmissionError(_unknown("certificate", certificate.version, CERTIFICATE_VERSION))
        if certificate.key != key:
            raise AdmissionError("the certificate was issued for another key")
        claim = _claim(key, certificate.founder, certificate.founders)
        if not verify(self.authority, self.network, b"certificate", claim, certificate.signature):
            raise AdmissionError("the certificate was not signed by this network's authority")

    def check_revocation(self, revocation: Revocation) -> None:
        """Raise `AdmissionError` unless this network's authority has signed it."""
        if self.authority is None:
            raise AdmissionError("an open network has no authority, so nothing can be revoked")
        if revocation.version != REVOCATION_VERSION:
            raise AdmissionError(_unknown("revocation", revocation.version, REVOCATION_VERSION))
        claim, signature = _revocation_claim(revocation.key), revocation.signature
        if not verify(self.authority, self.network, b"revocation", claim, signature):
            raise AdmissionError("the revocation was not signed by this network's authority")


class Authority:
    """The issuer of a network's certificates. It takes no part in the running network."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.admission = Admission.certified(identity.key)

    @classmethod
    def generate(cls) -> Self:
        return cls(Identity.generate())

    def admit(self, key: bytes, *, founder: int = 0, founders: int = 0) -> Certificate:
        """Certify `key`, as founder number `founder` (from 0) of `founders` if those are given."""
        if not _is_public_key(key):
            raise ValueError("the key is not a valid Ed25519 public key")
        if not 0 <= founders <= MAX_FOUNDERS:
            raise ValueError(f"founders must be from 0 to {MAX_FOUNDERS}, not {founders}")
        if not 0 <= founder < max(founders, 1):
            raise ValueError(f"there is no founder {founder} of {founders}; they count from 0")
        claim = _claim(key, founder, founders)
        signature = self.identity.sign(self.admission.network, b"certificate", claim)
        return Certificate(CERTIFICATE_VERSION, key, founder, founders, signature)

    def revoke(self, key: bytes) -> Revocation:
        """Withdraw `key` for good. It takes effect once a member hands it to the network."""
        if not _is_public_key(key):
            raise ValueError("the key is not a valid Ed25519 public key")
        claim = _revocation_claim(key)
        signature = self.identity.sign(self.admission.network, b"revocation", claim)
        return Revocation(REVOCATION_VERSION, key, signature)


def _statement(network: bytes, purpose: bytes, data: bytes) -> bytes:
    lengths = _LENGTHS.pack(len(network), len(purpose))
    return b"".join((b"now/signature/", lengths, network, purpose, data))


def _claim(key: bytes, founder: int, founders: int) -> bytes:
    return pack((CERTIFICATE_VERSION, key, founder, founders))


def _revocation_claim(key: bytes) -> bytes:
    return pack((REVOCATION_VERSION, key))


def _is_public_key(key: bytes) -> bool:
    return len(key) == KEY_SIZE and bindings.crypto_core_ed25519_is_valid_point(key)


def _decode(kind: type[_T], data: bytes, name: str, known: int) -> _T:
    try:
        # The version comes first and alone, because a later one may have other fields.
        fields = unpack(tuple[object, ...], data)
        version = fields[0] if fields else None
        if type(version) is not int or version == known:
            return unpack(kind, data)
    except Malformed as error:
        raise Malformed(f"damaged {name}: {error}") from None
    raise Malformed(_unknown(name, version, known))


def _unknown(name: str, version: int, known: int) -> str:
    return f"unknown {name} version {version}; this release reads {known}"
