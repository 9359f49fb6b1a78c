"""The prime-order group of Ed25519, on libsodium. Scalars are integers, and points their encodings.

libsodium refuses to multiply by zero, or to multiply the neutral element. Here both work.
"""

from collections.abc import Iterable
from functools import reduce

from nacl import bindings

ORDER = 2**252 + 27742317777372353535851937790883648493
SIZE = 32
ZERO = (1).to_bytes(SIZE, "little")


def is_point(data: bytes) -> bool:
    """What a peer sends must pass this before any arithmetic."""
    return data == ZERO or (len(data) == SIZE and bindings.crypto_core_ed25519_is_valid_point(data))


def add(one: bytes, other: bytes) -> bytes:
    return bindings.crypto_core_ed25519_add(one, other)


def subtract(one: bytes, other: bytes) -> bytes:
    return bindings.crypto_core_ed25519_sub(one, other)


def total(points: Iterable[bytes]) -> bytes:
    return reduce(add, points, ZERO)


def times(scalar: int, point: bytes) -> bytes:
    if point == ZERO or not scalar % ORDER:
        return ZERO
    return bindings.crypto_scalarmult_ed25519_noclamp(encode(scalar), point)


def base(scalar: int) -> bytes:
    """A multiple of the generator."""
    if not scalar % ORDER:
        return ZERO
    return bindings.crypto_scalarmult_ed25519_base_noclamp(encode(scalar))


def encode(scalar: int) -> bytes:
    return (scalar % ORDER).to_bytes(SIZE, "little")


def decode(data: bytes) -> int:
    return int.from_bytes(data, "little") % ORDER
