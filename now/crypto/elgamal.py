"""Exponential ElGamal under a threshold key. It lets a sum be decrypted without its terms.

This is the voting scheme of Cramer, Gennaro and Schoenmakers. A value is split into bits, and each
is encrypted with a disjunctive Chaum-Pedersen proof that it is 0 or 1. The key is the sum of
several Feldman dealings, as in Pedersen's key generation, and `f + 1` key holders' shares of each
decrypt. Proofs are made non-interactive by hashing the whole statement with a `context`.

A ciphertext of m under the key K is two points: `ephemeral` = rG and `masked` = rK + mG.

It is private if Diffie-Hellman triples look random, and sound in the random-oracle model. The
Python around libsodium does not run in constant time.
"""

from collections.abc import Generator, Mapping, Sequence
from hashlib import blake2b
from math import isqrt, prod

from now.crypto.curve import (
    ORDER,
    SIZE,
    ZERO,
    add,
    base,
    decode,
    encode,
    is_point,
    subtract,
    times,
    total,
)
from over import Dice
from transport.codec import pack

BIT_SIZE = 6 * SIZE
"""Of one bit of a ballot: a ciphertext, two challenges and two responses."""
PARTIAL_SIZE = 3 * SIZE

_ONE = base(1)
_STEPS = 256


def deal(dice: Dice, key_holders: int, f: int) -> tuple[tuple[bytes, ...], list[int]]:
    """A Feldman dealing: commitments, the first being a public key, and each holder's share."""
    coefficients = [dice.below(ORDER) for _ in range(f + 1)]
    shares = [
        sum(c * (index + 1) ** power for power, c in enumerate(coefficients)) % ORDER
        for index in range(key_holders)
    ]
    return tuple(map(base, coefficients)), shares


def is_share(commitments: Sequence[bytes], index: int, share: int) -> bool:
    return all(map(is_point, commitments)) and base(share) == _public_share(commitments, index)


def seal(dice: Dice, key: bytes, value: int, span: int, context: bytes) -> tuple[bytes, bytes]:
    """Encrypt a value from 0 to `span`. Returns the ciphertext, and a ballot: its range proof."""
    # The top bit weighs just what is needed for all the bits together to make `span`.
    rest = _reach(span)
    top = value > rest
    value -= top * (span - rest)
    bits = [*(value >> place & 1 for place in range(rest.bit_length())), top][: span.bit_length()]
    ballot = b"".join(
        _seal_bit(dice, key, bit, pack((context, span, place))) for place, bit in enumerate(bits)
    )
    return _weigh(_cut(ballot, BIT_SIZE), span), ballot


def is_sealed(key: bytes, ciphertext: bytes, span: int, context: bytes, ballot: bytes) -> bool:
    """Whether the ballot proves that the ciphertext holds a value from 0 to `span`."""
    bits = _cut(ballot, BIT_SIZE)
    return (
        len(ballot) == BIT_SIZE * span.bit_length()
        and all(_is_bit(key, bit, pack((context, span, place))) for place, bit in enumerate(bits))
        and _weigh(bits, span) == ciphertext
    )


def partial(dice: Dice, share: int, ciphertext: bytes, context: bytes) -> bytes:
    """A key holder's partial decryption, with a Chaum-Pedersen proof that it used its share."""
    ephemeral, nonce = ciphertext[:SIZE], dice.below(ORDER)
    part = times(share, ephemeral)
    challenge = _hash(
        b"part", context, base(share), ephemeral, part, base(nonce), times(nonce, ephemeral)
    )
    return part + encode(challenge) + encode(nonce + challenge * share)


def is_partial(
    commitments: Sequence[bytes], index: int, ciphertext: bytes, context: bytes, claimed: bytes
) -> bool:
    ephemeral, part = ciphertext[:SIZE], claimed[:SIZE]
    if len(claimed) != PARTIAL_SIZE or not is_point(part):
        return False
    public = _public_share(commitments, index)
    challenge, response = map(decode, _cut(claimed[SIZE:], SIZE))
    nonces = _nonces(ephemeral, public, part, challenge, response)
    return challenge == _hash(b"part", context, public, ephemeral, part, *nonces)


def unseal(ciphertext: bytes, partials: Sequence[Mapping[int, bytes]]) -> bytes:
    """The plaintext times the generator, from `f + 1` partials of each dealing, by key holder."""
    masks = (
        times(_lagrange(index, parts), part[:SIZE])
        for parts in partials
        for index, part in parts.items()
    )
    return subtract(ciphertext[SIZE:], total(masks))


def logarithm(point: bytes, bound: int) -> Generator[None, None, int | None]:
    """Discrete logarithm, by Shanks's baby and giant steps. It yields every few milliseconds."""
    stride, small, here = isqrt(bound) + 1, dict[bytes, int](), ZERO
    for step in range(stride):
        small[here], here = step, add(here, _ONE)
        if step % _STEPS == _STEPS - 1:
            yield
    for step in range(stride):
        if point in small:
            return step * stride + small[point]
        point = subtract(point, here)
        if step % _STEPS == _STEPS - 1:
            yield
    return None


def _seal_bit(dice: Dice, key: bytes, bit: int, context: bytes) -> bytes:
    secret, nonce, fake_challenge, fake_response = (dice.below(ORDER) for _ in range(4))
    ephemeral, masked = base(secret), add(times(secret, key), (ZERO, _ONE)[bit])
    real = base(nonce), times(nonce, key)
    fake = _nonces(
        key, ephemeral, subtract(masked, (_ONE, ZERO)[bit]), fake_challenge, fake_response
    )
    zero, one = (fake, real) if bit else (real, fake)
    challenge = _hash(b"bit", context, key, ephemeral, masked, *zero, *one) - fake_challenge
    proofs = [(challenge, nonce + challenge * secret), (fake_challenge, fake_response)]
    scalars = (*proofs[bit], *proofs[1 - bit])
    return ephemeral + masked + b"".join(map(encode, scalars))


def _is_bit(key: bytes, bit: bytes, context: bytes) -> bool:
    ephemeral, masked, *scalars = _cut(bit, SIZE)
    if not (is_point(ephemeral) and is_point(masked)):
        return False
    challenge0, response0, challenge1, response1 = map(decode, scalars)
    zero = _nonces(key, ephemeral, masked, challenge0, response0)
    one = _nonces(key, ephemeral, subtract(masked, _ONE), challenge1, response1)
    expected = _hash(b"bit", context, key, ephemeral, masked, *zero, *one)
    return (challenge0 + challenge1) % ORDER == expected


def _nonces(
    other_base: bytes, one: bytes, other: bytes, challenge: int, response: int
) -> tuple[bytes, bytes]:
    """What a prover committed to, if `one` and `other` are the same multiple of the two bases."""
    return (
        subtract(base(response), times(challenge, one)),
        subtract(times(response, other_base), times(challenge, other)),
    )


def _weigh(bits: list[bytes], span: int) -> bytes:
    """The ciphertext of a value: the weighted sum of those of its bits."""
    ciphertext = b""
    for start in (0, SIZE):
        *lower, top = [bit[start : start + SIZE] for bit in bits] or [ZERO]
        point = ZERO
        for each in reversed(lower):
            point = add(add(point, point), each)
        ciphertext += add(point, times(span - _reach(span), top))
    return ciphertext


def _reach(span: int) -> int:
    """The largest value that the bits below the top one can make."""
    return (1 << span.bit_length()) - 1 >> 1


def _public_share(commitments: Sequence[bytes], index: int) -> bytes:
    point = ZERO
    for commitment in reversed(commitments):
        point = add(times(index + 1, point), commitment)
    return point


def _lagrange(index: int, among: Mapping[int, bytes]) -> int:
    others = [other for other in among if other != index]
    return prod(other + 1 for other in others) * pow(prod(o - index for o in others), -1, ORDER)


def _hash(*parts: bytes) -> int:
    return decode(blake2b(pack(parts), person=b"now.elgamal").digest())


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
