"""Each fuzz target runs, without atheris, on its seeds and on a few changes to them."""

import importlib
import random

import pytest

from tests.fuzz import TARGETS, core, traffic
from tests.fuzz.generator import ValueGenerator
from tests.fuzz.shapes import ITEMS, MESSAGES, PACKED, fits, shape_of
from transport.codec import pack, unpack


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_accepts_its_seeds_and_refuses_damaged_ones(name):
    target, dice = importlib.import_module(f"tests.fuzz.{name}"), random.Random(1)
    seeds = list(target.seeds())
    assert 3 * sum(map(target.check, seeds)) >= len(seeds) >= 10
    verdicts = [target.check(b"")]
    for data in dice.choices(seeds, k=40):
        at = dice.randrange(len(data))
        verdicts.append(target.check(data[:at] + dice.randbytes(2) + data[at + 1 :]))
        if hasattr(target, "mutate"):
            target.check(target.mutate(data, dice) or data)
    assert verdicts.count(False) > 10


def test_the_core_is_met_at_every_stage():
    assert {moment.stage for moment in core.moments()} == {
        "founding",
        "joining",
        "seated",
        "moving",
    }


def test_what_is_invented_is_well_formed_and_survives_the_round_trip():
    assert {"Block", "Batch", "Body", "Handover", "Founder", "SavedState"} <= {
        kind.__name__ for kind in PACKED
    }
    generator = ValueGenerator(random.Random(1))
    for message in traffic.samples():
        generator.learn(message)
    for kind in (*MESSAGES, *ITEMS, *PACKED) * 10:
        value = generator.make(kind)
        assert fits(shape_of(kind), value)
        assert unpack(kind, pack(value)) == value
