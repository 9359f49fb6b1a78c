"""Fuzzes the codec with every type of the protocol: bundles, items, and all that travels packed.

That is blocks, batches, runs of broadcasts, handovers, snapshots and founders' records. The first
byte of an input says which it is. Whatever is accepted must fit its declared type, by a check that
shares no code with the codec, be just what was sent, and survive being encoded again.
"""

import contextlib
import math
import random
from enum import IntEnum
from functools import cache
from unittest.mock import patch

import msgpack

from now.machine.snapshot import SavedState, saved_apps
from now.machine.state import State
from now.runtime.wire import items, messages
from tests.fuzz import traffic
from tests.fuzz.generator import ValueGenerator
from tests.fuzz.shapes import ITEMS, MESSAGES, PACKED, fits, shape_of
from transport.codec import Malformed, pack, unpack, validate

MAX_LEN = 8192
COVERS = ["transport/codec.py"]

_BUNDLE, _ITEM = 0, 1
_FEW_VALUES = 40
_KINDS = [_BUNDLE, _ITEM, *PACKED]


@cache
def _generator():
    generator = ValueGenerator(random.Random(0))
    for message in traffic.samples():
        generator.learn(message)
    return generator


def seeds():
    generator = _generator()
    generator.dice = random.Random(0)
    for kind in (*MESSAGES, *ITEMS, *PACKED):
        # The run shows most classes. One that it lacks is invented.
        for value in [*list(generator.seen[kind])[::3], generator.make(kind)]:
            yield _input(value)[:MAX_LEN]
        yield b"\xff" + pack(value)[: MAX_LEN - 1]


def check(data):
    if data[:1] >= b"\x80":
        _check_count(data[1:])
    try:
        values = _decoded(data)
    except Malformed as error:
        assert str(error).isprintable()
        return False
    sent, kind = msgpack.unpackb(data[1:], use_list=False), _KINDS[data[0] % len(_KINDS)]
    tagged = sent if kind is _BUNDLE else [sent] if kind is _ITEM else [(None, sent)]
    for value, (_, fields) in zip(values, tagged, strict=True):
        assert _uncoerced(fields, value)
        assert fits(shape_of(type(value)), value)
        assert _decoded(_input(value)) == [value]
        if isinstance(value, SavedState) and _has_good_apps(value):
            State.restore(data[1:]).snapshot()
    return True


def _has_good_apps(saved):
    try:
        validate(saved_apps(), saved.apps)
    except Malformed:
        return False
    return True


def mutate(data, dice):
    generator = _generator()
    generator.dice = dice
    with contextlib.suppress(Malformed):
        if (values := _decoded(data)) and dice.random() < 0.3:
            return _input(generator.vary(values[0]))
    return None


def _uncoerced(sent, value):
    if not (isinstance(sent, tuple) and isinstance(value, tuple)):
        plain = int if isinstance(value, IntEnum) else type(value)
        return type(sent) is plain and sent == value
    omitted = getattr(value, "_fields", ())[len(sent) :]
    return (
        len(sent) + len(omitted) == len(value)
        and all(map(_uncoerced, sent, value))
        and all(getattr(value, name) == value._field_defaults[name] for name in omitted)
    )


def _check_count(data):
    """No input here is large enough to have its values counted, so the limit is lowered."""

    def count():
        try:
            values = [unpack(object, data)]
        except Malformed:
            return math.inf
        for value in values:
            values += value if isinstance(value, tuple) else ()
        return len(values)

    truth = count()
    with patch.multiple("transport.codec", MAX_VALUES=_FEW_VALUES, _SMALL=_FEW_VALUES):
        assert count() == (truth if truth <= _FEW_VALUES else math.inf)


def _decoded(data):
    kind = _KINDS[int.from_bytes(data[:1]) % len(_KINDS)]
    if kind is _BUNDLE:
        return messages.decode_bundle(data[1:])
    return [items.decode(data[1:]) if kind is _ITEM else unpack(kind, data[1:])]


def _input(value):
    if type(value) in MESSAGES:
        return bytes([_BUNDLE]) + messages.bundle([messages.encode(value)])
    if type(value) in ITEMS:
        return bytes([_ITEM]) + items.encode(value)
    return bytes([_KINDS.index(type(value))]) + pack(value)
