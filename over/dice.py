"""Deterministic random draws from a seed. They let every replica make the same choices.

The stream is BLAKE2b in counter mode, keyed by a hash of the seed and the labels. Draws use
integers only, so they do not depend on the platform. They are as unpredictable as the seed.

The values drawn are part of the wire protocol: replicas that draw differently diverge.
"""

from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import TypeVar

T = TypeVar("T")

_FRACTION_BITS = 64


class Dice:
    """A deterministic random stream. Other labels give an independent stream from the same seed."""

    __slots__ = ("_blocks", "_key", "_unread")

    def __init__(self, seed: bytes, *labels: bytes | str | int) -> None:
        name = b"".join(map(_encode, (seed, *labels)))
        self._key = blake2b(name, digest_size=32, person=b"over.dice").digest()
        self._blocks = 0
        self._unread = b""

    def token(self, size: int = 32) -> bytes:
        """The next `size` bytes of the stream."""
        if size < 0:
            raise ValueError(f"size must not be negative, got {size}")
        while len(self._unread) < size:
            self._unread += blake2b(self._key + self._blocks.to_bytes(8, "big")).digest()
            self._blocks += 1
        token, self._unread = self._unread[:size], self._unread[size:]
        return token

    def below(self, n: int) -> int:
        """An integer in `range(n)`, exactly uniform."""
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}")
        bits = (n - 1).bit_length()
        while (value := self._bits(bits)) >= n:
            pass
        return value

    def choice(self, items: Sequence[T]) -> T:
        """One of `items`, uniformly."""
        if not items:
            raise ValueError("cannot choose from an empty sequence")
        return items[self.below(len(items))]

    def shuffled(self, items: Iterable[T]) -> list[T]:
        """A uniform permutation. It depends on the order of `items`: sort a set first."""
        result = list(items)
        for i in range(len(result) - 1, 0, -1):
            j = self.below(i + 1)
            result[i], result[j] = result[j], result[i]
        return result

    def exponential(self, scale: int) -> int:
        """An exponential variate of mean `scale`, rounded down.

        Von Neumann's method needs comparisons only. A falling run of uniform draws that starts
        at `x` has odd length with probability `exp(-x)`, which accepts `x` as the fractional
        part. A trial fails with probability `1/e`, so the failures count the whole part.
        """
        if scale < 1:
            raise ValueError(f"scale must be at least 1, got {scale}")
        whole = 0
        while True:
            fraction = last = self._bits(_FRACTION_BITS)
            run = 1
            while (draw := self._bits(_FRACTION_BITS)) < last:
                last = draw
                run += 1
            if run % 2:
                return whole * scale + (fraction * scale >> _FRACTION_BITS)
            whole += 1

    def _bits(self, count: int) -> int:
        return int.from_bytes(self.token((count + 7) // 8), "big") >> (-count % 8)


def _encode(label: bytes | str | int) -> bytes:
    """Prefix the type and the length, so that no two lists of labels encode alike."""
    if isinstance(label, bytes):
        kind, body = b"b", label
    elif isinstance(label, str):
        kind, body = b"s", label.encode()
    elif isinstance(label, int):
        kind, body = b"i", label.to_bytes(label.bit_length() // 8 + 1, "big", signed=True)
    else:
        raise TypeError(f"a seed or label is bytes, str or int, not {type(label).__name__}")
    return kind + len(body).to_bytes(4, "big") + body
