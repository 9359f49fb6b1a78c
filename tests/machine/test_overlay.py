"""OVER's Link, Add and Remove on clusters' states, with the test as the network between them."""

import pytest

from now.machine import overlay, rand_cl, transition
from now.machine.clusterization import clusterize
from now.machine.effects import Effects
from now.machine.records import FOUNDING_INCARNATION, Member, Phase, Purpose
from now.machine.state import State
from now.runtime.settings import Params
from over import Dice

PARAMS = Params(4)
RULES = PARAMS.overlay


@pytest.fixture
def states():
    keys = [number.to_bytes(32) for number in range(160)]
    members = [Member(key, "host:1", FOUNDING_INCARNATION, bytes(8)) for key in keys]
    return clusterize(PARAMS, members, b"seed 1")


def apply(state, item):
    assert transition.applicable(state, item)
    transition.apply(state, item, effects := Effects())
    return effects


def walk(origin, end):
    """Start the origin's queued walks, and have the first end at `end`."""
    rand_cl.start(origin, Dice(b"start"), started := Effects())
    rand_cl.arrive(end, started.hops[0], Dice(b"arrive"), arrived := Effects())
    return arrived


def stranger(state, states):
    return next(s for s in states if s is not state and s.cluster not in state.neighbors)


def test_link_is_mutual(states):
    u, v = states[0], stranger(states[0], states)
    overlay.link(u)
    (back,) = walk(u, v).returns
    assert v.cluster not in u.neighbors

    decisions = apply(u, back.offer).messages
    assert v.cluster in u.neighbors
    assert u.cluster not in v.neighbors

    apply(v, dict(decisions)[v.cluster])
    assert u.cluster in v.neighbors
    assert not (u.walks or v.prepared)


def test_add_links_to_the_parent_and_walks_for_the_rest(states):
    parent = states[0]
    new = State.new(PARAMS, b"new half", 1, list(parent.members.values())[:2])
    overlay.add(new, parent, Effects())
    assert new.neighbors == [parent.cluster]
    assert new.cluster in parent.neighbors
    assert [request.purpose for request in new.queued] == [Purpose.LINK] * (RULES.links - 1)


def test_remove_says_farewell_and_has_others_link(states):
    v, other = states[0], stranger(states[0], states)
    overlay.remove(v, effects := Effects())
    farewells = [(target, decision.phase) for target, decision in effects.messages]
    assert sorted(farewells) == [(neighbor, Phase.FAREWELL) for neighbor in v.neighbors]
    assert [request.purpose for request in v.queued] == [Purpose.REMOVE] * RULES.links

    walk(v, other)
    assert [request.purpose for request in other.queued] == [Purpose.LINK]
    assert not v.walks
