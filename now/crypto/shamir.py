"""Shamir's secret sharing, with a hash commitment to every share. randNum deals its coins with it.

The field is large and the coefficients are uniform, so `f` shares say nothing of the others, and
a bare hash hides a share as well as it binds it.
"""

from collections.abc import Mapping, Sequence

from now.runtime.wire import digest
from over import Dice

PRIME = 2**255 - 19
SHARE_SIZE = 32


def deal(dice: Dice, members: int, f: int) -> list[bytes]:
    """Shares of a fresh secret. Any `f + 1` of them give it."""
    coefficients = [dice.below(PRIME) for _ in range(f + 1)]
    return [_evaluate(coefficients, index + 1) for index in range(members)]


def commit(share: bytes) -> bytes:
    return digest(b"now/share/" + share)


def recover(shares: Mapping[int, bytes], commitments: Sequence[bytes]) -> bytes:
    """The secret, from `f + 1` shares that match their commitments.

    It is zero unless all the commitments lie on one polynomial. The outcome is therefore fixed by
    the commitments alone, whichever shares are at hand.
    """
    coefficients = _interpolate({i + 1: int.from_bytes(s, "big") for i, s in shares.items()})
    for index, commitment in enumerate(commitments):
        if commit(_evaluate(coefficients, index + 1)) != commitment:
            return bytes(SHARE_SIZE)
    return _evaluate(coefficients, 0)


def _evaluate(coefficients: Sequence[int], x: int) -> bytes:
    value = 0
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return (value % PRIME).to_bytes(SHARE_SIZE, "big")


def _interpolate(points: Mapping[int, int]) -> list[int]:
    """Newton's form, built one point at a time. Coefficients come lowest first."""
    coefficients: list[int] = []
    basis = [1]  # The product of (X - x) over the points so far.
    for x, y in points.items():
        missing = y - int.from_bytes(_evaluate(coefficients, x), "big")
        scale = missing * pow(int.from_bytes(_evaluate(basis, x), "big"), -1, PRIME)
        coefficients = [
            (c + scale * b) % PRIME for c, b in zip([*coefficients, 0], basis, strict=True)
        ]
        basis = [low - x * high for low, high in zip([0, *basis], [*basis, 0], strict=True)]
    return coefficients
