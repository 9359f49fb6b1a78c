"""A new application is an `App`, an `AppState`, and one entry in the registry.

A real one also puts `@items.tag(n)` on `Increment` and `Counted`. Here a fixture lends them tags.
"""

from dataclasses import dataclass
from typing import NamedTuple

import pytest

from now.apps import registry
from now.apps.context import App
from now.machine import app_state
from now.machine.app_state import AppState, rule
from now.machine.snapshot import saved_apps
from now.machine.state import State
from now.runtime.wire import Count, Key, items
from now.sim.checks import rest

FREE = len(saved_apps()._fields)
"""The next free snapshot field. A real application writes the number down, and keeps it."""


class Increment(NamedTuple):
    key: Key
    to: Count


class Counted(NamedTuple):
    count: Count


class SavedCounter(NamedTuple):
    count: Count = 0


@dataclass(slots=True)
class Counter(AppState):
    saved_as = SavedCounter
    snapshot_fields = (FREE,)

    count: int = 0

    @classmethod
    def rules(cls):
        return [rule(Increment, lambda state, item: item.to == state.app(cls).count + 1, increment)]

    def save(self, state):
        return SavedCounter(self.count)

    @classmethod
    def restore(cls, saved):
        return cls(saved.count)


def increment(state, item, effects):
    state.app(Counter).count = item.to
    effects.publish(Counted(item.to))


class CounterApp(App):
    """Each cluster has a counter, and every node hears of each increment."""

    replicated = Counter

    def __init__(self, node):
        super().__init__(node)
        self.heard = []
        node.on_request(Increment, lambda replica, item, _: replica.grant(item))
        node.on_published(Counted, lambda counted: self.heard.append(counted.count))

    def increment(self):
        count = self._node.current.state.app(Counter).count
        self._node.request(Increment(self._ctx.key, count + 1))


@pytest.fixture
def add_counter(monkeypatch):
    """Does for one test what `items.tag` and a line in `APPS` do for good."""

    def add():
        for tag, kind in enumerate((Increment, Counted), 1000):
            monkeypatch.setitem(items._kinds, tag, kind)
            monkeypatch.setitem(items._tags, kind, tag)
        monkeypatch.setattr(registry, "APPS", (*registry.APPS, CounterApp))
        app_state.register(Counter)

    yield add
    app_state.REGISTERED.remove(Counter)
    del app_state.APP_RULES[Increment]


def test_its_state_outlasts_an_exchange_and_all_hear_what_it_publishes(network, add_counter):
    add_counter()
    run = network(8, size=4)
    world = run.world
    caller = world.members()[0]
    cluster = caller.core.lifecycle.current.state.cluster
    before = set(rest.clusters(world)[cluster].members)
    for _ in range(2):
        caller.core.apps[CounterApp].increment()
        world.wake(caller)
        world.run(1_000)
    assert [host.core.apps[CounterApp].heard for host in world.members()] == [[1, 2]] * 8

    world.leave(caller)
    run.settle()
    states = rest.clusters(world)
    assert set(states[cluster].members) - before, "nobody has started from a snapshot"
    for host in world.members():
        state = host.core.lifecycle.current.state
        assert state.app(Counter).count == (2 if state.cluster == cluster else 0)


def test_it_changes_no_snapshot_until_it_is_used(network, add_counter):
    snapshot = network(4, size=4).world.members()[0].core.lifecycle.current.state.snapshot()
    add_counter()
    state = State.restore(snapshot)
    assert state.snapshot() == snapshot
    state.app(Counter).count = 3
    assert State.restore(state.snapshot()).app(Counter).count == 3


@pytest.mark.parametrize(
    ("number", "error"), [(FREE - 1, f"next free one is {FREE}"), (FREE + 1, f"{FREE} is free")]
)
def test_a_wrong_snapshot_field_is_named(network, add_counter, monkeypatch, number, error):
    add_counter()
    monkeypatch.setattr(Counter, "snapshot_fields", (number,))
    with pytest.raises(ValueError, match=error):
        network(4, size=4)


def test_a_state_that_no_snapshot_would_save_is_refused():
    @dataclass
    class Forgetful(AppState):
        count: int = 0

    with pytest.raises(TypeError, match="Forgetful has fields that no snapshot saves"):
        app_state.register(Forgetful)
