"""The arithmetic of the three methods of aggregation, in integers."""

import over
from now.apps.aggregate.records import Method, Tally, Terms
from now.crypto import curve

UNIT = 2**120
"""Stands for 1 in an exponential. That leaves 30 bits of precision to the greatest of sums."""

_WIDTH = 16


def of_input(terms: Terms, value: int | bytes | None) -> Tally:
    if value is None:
        return Tally()
    if isinstance(value, bytes):
        return Tally(1, value)
    extreme = value if terms.method == Method.EXACT else None
    return Tally(1, to_bytes(value - terms.low), extreme, extreme)


def merge(method: Method, one: Tally, other: Tally) -> Tally:
    extremes = [each for each in (one.least, one.most, other.least, other.most) if each is not None]
    return Tally(
        inputs=one.inputs + other.inputs,
        total=_combine(method, one.total, other.total),
        least=min(extremes, default=None),
        most=max(extremes, default=None),
        clusters=one.clusters + other.clusters,
        absent=one.absent + other.absent,
        unreached=one.unreached + other.unreached,
        dormant=one.dormant + other.dormant,
    )


def exponentials(dice: over.Dice, rate: int, r: int) -> bytes:
    """The least of such draws is exponential too, and its rate is the sum of theirs."""
    draws = (min(dice.exponential(UNIT) // rate, 256**_WIDTH - 1) for _ in range(r * bool(rate)))
    return b"".join(draw.to_bytes(_WIDTH, "big") for draw in draws)


def sum_of_minima(minima: bytes) -> int:
    return sum(map(to_int, _cut(minima, _WIDTH)))


def to_bytes(number: int) -> bytes:
    """Sums outgrow the 64 bits of msgpack."""
    return number.to_bytes(-(-number.bit_length() // 8), "big")


def to_int(data: bytes) -> int:
    return int.from_bytes(data, "big")


def _combine(method: Method, one: bytes, other: bytes) -> bytes:
    if not (one and other):
        return one or other
    if method == Method.ESTIMATE:
        return b"".join(map(min, _cut(one, _WIDTH), _cut(other, _WIDTH)))
    if method == Method.PRIVATE:
        return b"".join(map(curve.add, _cut(one, curve.SIZE), _cut(other, curve.SIZE)))
    return to_bytes(to_int(one) + to_int(other))


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
