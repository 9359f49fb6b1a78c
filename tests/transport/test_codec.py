"""The codec: round trips, a stable format, and bounds on malformed input."""

import contextlib
import tracemalloc
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple
from unittest.mock import patch

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

from transport.codec import MAX_ARRAY, MAX_BUNDLE, MAX_VALUES, Codec, Malformed, pack, unpack

quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)
codec = Codec()


class Seat(NamedTuple):
    key: Annotated[bytes, Field(max_length=4)]
    name: str


@codec.tag(1)
class Vote(NamedTuple):
    height: Annotated[int, Field(ge=0)]
    final: bool
    seats: tuple[Seat, ...]
    leader: Seat | None


@codec.tag(300)
class Ping(NamedTuple):
    pass


seats = st.builds(Seat, st.binary(max_size=4), st.text(max_size=8))
votes = st.builds(
    Vote, st.integers(0, 2**64 - 1), st.booleans(), st.lists(seats).map(tuple), st.none() | seats
)


@quick
@given(votes)
def test_a_message_survives_the_round_trip_with_its_types(vote):
    for decoded in (codec.decode(codec.encode(vote)), unpack(Vote, pack(vote))):
        assert repr(decoded) == repr(vote)


def test_the_wire_format_is_stable():
    assert (
        codec.encode(Vote(5, True, (Seat(b"k", "n"),), None)).hex() == "92019405c39192c4016ba16ec0"
    )
    assert type(codec.decode(codec.encode(Ping()))) is Ping


@quick
@given(votes, st.integers(0, 40), st.integers(0, 3), st.binary(max_size=6))
def test_damage_raises_nothing_but_malformed(vote, start, cut, noise):
    data = codec.encode(vote)
    with contextlib.suppress(Malformed):
        codec.decode(data[:start] + noise + data[start + cut :])


@pytest.mark.parametrize("filler", [b"", b"\x00" * 20, b"\xff" * 20, b"\x01" * 2000])
def test_every_type_byte_raises_nothing_but_malformed(filler):
    for first in range(256):
        with pytest.raises(Malformed):
            codec.decode(bytes([first]) + filler)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (bytes, "text"),
        (str, b"bytes"),
        (int, True),
        (int, 1.0),
        (bool, 1),
        (Literal[1], True),
        (Literal[1], 1.0),
        (Seat, {"key": b"k", "name": "n"}),
        (Seat, (b"k",)),
        (Seat, (b"k", "n", None)),
        (Seat, (b"too long", "n")),
        (Seat, None),
        (Ping, {}),
        (Ping, b""),
        (Ping, (1,)),
        (object, {}),
        (object, msgpack.ExtType(1, b"")),
        (object, msgpack.Timestamp(1)),
    ],
)
def test_nothing_is_coerced(kind, value):
    with pytest.raises(Malformed):
        unpack(kind, msgpack.packb(value))


@pytest.mark.parametrize("value", [(), (1,), (2, ()), (True, (0, True, (), None)), ((), ()), 7])
def test_a_message_needs_a_known_tag(value):
    with pytest.raises(Malformed):
        codec.decode(pack(value))


def test_an_error_names_the_field():
    with pytest.raises(Malformed, match=r"Vote\.(height|0): .* greater than or equal to 0"):
        unpack(Vote, pack(Vote(-1, True, (), None)))


def test_arrays_are_capped():
    assert len(unpack(tuple[int, ...], pack((0,) * MAX_ARRAY))) == MAX_ARRAY
    with pytest.raises(Malformed):
        unpack(tuple[int, ...], pack((0,) * (MAX_ARRAY + 1)))


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(b"\x91" * 100_000 + b"\x00", id="deep"),
        pytest.param(b"\xdd\xff\xff\xff\xff", id="huge array"),
        pytest.param(b"\xc6\xff\xff\xff\xff", id="huge bytes"),
        pytest.param(b"\xdc\xff\xff" * 1000 + bytes(70_000), id="nested huge arrays"),
        pytest.param(b"\xdc\x03\xff" * 341, id="nested arrays in a small input"),
    ],
)
def test_declared_lengths_cost_little_memory(data):
    tracemalloc.start()
    try:
        with pytest.raises(Malformed):
            codec.decode(data)
        assert tracemalloc.get_traced_memory()[1] < 4_000_000
    finally:
        tracemalloc.stop()


def test_validation_stops_at_the_first_wrong_item():
    with pytest.raises(Malformed) as caught:
        unpack(tuple[tuple[bytes, ...], ...], pack(((0,) * 100,) * 100))
    assert caught.value.__context__.error_count() == 1


def test_misuse_is_the_callers_error():
    with pytest.raises(ValueError, match="belongs to Vote"):
        codec.tag(1)(Seat)
    with pytest.raises(ValueError, match="already has tag 1"):
        codec.tag(2)(Vote)
    with pytest.raises(TypeError, match="Seat has no tag"):
        codec.encode(Seat(b"", ""))


@quick
@given(st.lists(votes, max_size=4))
def test_a_bundle_holds_messages_as_they_were_encoded(many):
    assert codec.decode_bundle(codec.bundle([codec.encode(vote) for vote in many])) == many


@pytest.mark.parametrize("data", [pack(7), pack((7,)), codec.bundle([pack((1, ()))]), b"\xdc\0\1"])
def test_a_bundle_with_anything_else_in_it_is_malformed(data):
    with pytest.raises(Malformed):
        codec.decode_bundle(data)


def test_a_bundle_is_capped():
    ping = codec.encode(Ping())
    assert len(codec.decode_bundle(codec.bundle([ping] * MAX_BUNDLE))) == MAX_BUNDLE
    for header in (b"\xdc", b"\xdd\0\0"):
        with pytest.raises(Malformed, match="more than 4096 messages"):
            codec.decode_bundle(header + codec.bundle([ping] * (MAX_BUNDLE + 1))[1:])


trees = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.binary() | st.text(),
    lambda children: st.lists(children, max_size=20).map(tuple),
    max_leaves=40,
)


def values_in(tree):
    return 1 + sum(map(values_in, tree)) if isinstance(tree, tuple) else 1


@quick
@given(trees, st.integers(-2, 2))
def test_values_are_counted_exactly(tree, slack):
    tree = (tree, bytes(100))
    data = pack(tree)
    with patch("transport.codec.MAX_VALUES", values_in(tree) + slack):
        if slack < 0:
            with pytest.raises(Malformed, match="values"):
                unpack(object, data)
        else:
            assert unpack(object, data) == tree


@settings(quick, max_examples=80)
@given(trees, st.integers(0, 200), st.integers(0, 3), st.binary(max_size=6))
def test_the_size_of_an_input_changes_how_it_is_scanned_but_not_the_verdict(
    tree, start, cut, noise
):
    def verdict(padding):
        try:
            return repr(unpack(object, b"\x92" + pack(bytes(padding)) + data)[1])
        except Malformed:
            return None

    data = pack(tree)
    data = data[:start] + noise + data[start + cut :]
    assert verdict(0) == verdict(2000) == verdict(MAX_VALUES)


@pytest.mark.parametrize("item", [b"\xe0", b"\x91" * 50 + b"\0"], ids=["numbers", "arrays"])
def test_too_many_values_are_refused_before_any_is_built(item, monkeypatch):
    monkeypatch.setattr("transport.codec.MAX_VALUES", 70_000)  # Tracing makes counting slow.
    count = MAX_ARRAY // len(item) - 1
    data = Codec.bundle([Codec.bundle([item] * count)] * 18)
    tracemalloc.start()
    try:
        with pytest.raises(Malformed, match="values"):
            codec.decode_bundle(data)
        assert tracemalloc.get_traced_memory()[1] < 3 * len(data)
    finally:
        tracemalloc.stop()


class Colour(IntEnum):
    RED = 1
    BLUE = 2


class Painted(NamedTuple):
    inside: Colour
    outside: Colour


def test_an_enum_travels_as_its_number_and_comes_back_a_member():
    assert pack(Painted(Colour.RED, Colour.BLUE)) == pack((1, 2))
    inside, outside = unpack(Painted, pack((1, 2)))
    assert inside is Colour.RED
    assert outside is Colour.BLUE


@pytest.mark.parametrize("wrong", [0, 3, True, 1.0, "1", "RED", b"1", None, (1,)])
def test_nothing_else_passes_for_a_member_of_an_enum(wrong):
    with pytest.raises(Malformed, match="Painted"):
        unpack(Painted, pack((1, wrong)))
