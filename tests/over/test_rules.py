import math

import msgpack
import pytest

from over import TICKS, Rules


def test_rules_travel_as_an_array_of_integers():
    assert msgpack.unpackb(msgpack.packb(Rules())) == [6, 6, 12, 5, 3_300_000]


def test_for_error_is_tight_on_two_vertices():
    rules = Rules.for_error(0.001, gap=2, vertices=2)
    rules.check()
    assert 0.000999 < math.exp(-2 * rules.walk_time / TICKS) / 2 <= 0.001
    assert rules.walk_time < Rules().walk_time


def test_the_paper_has_no_floor_and_no_cap():
    rules = Rules.paper(2**16)
    rules.check()
    assert (rules.links, rules.floor, rules.cap) == (32, 0, 0)
    assert Rules.paper(2**16, alpha=0.5).links == 128


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (Rules(links=0), "links must be"),
        (Rules(floor=-1), "floor must be"),
        (Rules(cap=-1), "cap must be"),
        (Rules(tries=0), "tries must be"),
        (Rules(walk_time=0), "walk_time must be"),
        (Rules(walk_time=3.3), "walk_time must be an integer"),
        (Rules(links=1, floor=1, cap=2), "ring"),
        (Rules(tries=10**29), "tries must fit in 64 bits"),
        (Rules(links=13), "at least links"),
        (Rules(floor=12), "exceed floor"),
    ],
)
def test_check_names_the_cause(rules, cause):
    with pytest.raises(ValueError, match=cause):
        rules.check()


@pytest.mark.parametrize(
    ("name", "value"),
    [("error", 0), ("error", 0.5), ("gap", 0), ("gap", math.nan), ("vertices", 1)],
)
def test_for_error_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=name):
        Rules.for_error(**{"error": 0.001, "gap": 3, "vertices": 100, name: value})


@pytest.mark.parametrize(("name", "value"), [("max_nodes", 1), ("alpha", -1)])
def test_paper_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=name):
        Rules.paper(**{"max_nodes": 100, name: value})
