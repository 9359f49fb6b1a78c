import hashlib
import math
from itertools import permutations

import pytest

from over import Dice


def test_golden_draws():
    """Nodes that draw anything else cannot share a network with released ones."""
    dice = Dice(b"golden", "label", -7, b"\x00")
    assert dice.token(8).hex() == "34348f9e7c903cfa"
    assert [dice.below(n) for n in (1, 2, 10, 1000)] == [0, 0, 9, 289]
    assert dice.below(2**70) == 1129488331570414711190
    assert dice.choice("abcdef") == "a"
    assert dice.shuffled(range(6)) == [3, 5, 0, 1, 4, 2]
    assert [dice.exponential(1000) for _ in range(4)] == [287, 752, 111, 416]


def test_the_stream_is_blake2b_in_counter_mode_however_it_is_read():
    key = hashlib.blake2b(b"b\0\0\0\4seeds\0\0\0\1x", digest_size=32, person=b"over.dice").digest()
    stream = b"".join(hashlib.blake2b(key + i.to_bytes(8, "big")).digest() for i in range(3))
    dice = Dice(b"seed", "x")
    assert b"".join(dice.token(size) for size in (0, 1, 62, 2, 127)) == stream


def test_labels_that_look_alike_give_different_streams():
    labels = [(), (b"",), ("",), (0,), ("a",), (b"a",), (97,), ("ab",), ("a", "b"), (255,), (-1,)]
    tokens = {Dice(b"s", *label).token() for label in labels} | {Dice(b"sa").token()}
    assert len(tokens) == len(labels) + 1


@pytest.mark.parametrize("n", [2, 3, 129, 257])
def test_below_is_uniform(seed, fits, n):
    dice = Dice(seed)
    assert fits((dice.below(n) for _ in range(20_000)), dict.fromkeys(range(n), 1))


def test_every_permutation_is_as_likely(seed, fits):
    dice = Dice(seed)
    shuffles = (tuple(dice.shuffled("abcd")) for _ in range(10_000))
    assert fits(shuffles, dict.fromkeys(permutations("abcd"), 1))


def test_exponential_has_the_right_body_and_tail(seed, fits):
    dice = Dice(seed)
    chances = {k: math.exp(-k / 4) - math.exp(-(k + 1) / 4) for k in range(24)}
    chances[24] = math.exp(-24 / 4)
    assert fits((min(dice.exponential(4), 24) for _ in range(30_000)), chances)


@pytest.mark.parametrize(
    ("draw", "argument"),
    [(Dice.below, 0), (Dice.token, -1), (Dice.choice, []), (Dice.exponential, 0)],
)
def test_an_impossible_draw_raises(draw, argument):
    with pytest.raises(ValueError):
        draw(Dice(b""), argument)


def test_a_float_is_refused_as_a_label():
    with pytest.raises(TypeError, match="float"):
        Dice(b"", 1.0)
