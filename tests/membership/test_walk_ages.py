"""A newcomer takes a walk's age from the roster before, and from no minority of that."""

import pytest

from now.membership.walk_ages import WalkAges, WalkTimer

WALK = bytes(8)


@pytest.fixture
def newcomer(network):
    """Its timer, the roster before its own, and a way to have a key tell it an age."""
    host = network(7, size=7).world.members()[0]
    before = host.core.lifecycle.current.roster
    first = before._replace(epoch=before.epoch + 1)
    timer = WalkTimer(host.core._ctx, host.core.roster_store, first, [WALK])

    def tell(key, age, epoch=first.epoch):
        timer.hear(key, WalkAges(first.cluster, epoch, ((WALK, age),)))
        return timer.age(WALK)

    return timer, before, tell


@pytest.mark.parametrize("lie", [0, 10**9])
def test_f_members_can_neither_raise_an_age_nor_lower_it(newcomer, lie):
    _, before, tell = newcomer
    for key in 3 * before.keys[: before.f]:
        assert tell(key, lie) == 0
    ages = [tell(key, 4_000) for key in before.keys[before.f :]]
    assert max(ages) == ages[-1] == 4_000


def test_strangers_and_other_epochs_do_not_count(newcomer):
    _, before, tell = newcomer
    for number, key in enumerate(before.keys):
        assert tell(bytes([number]) * 32, 4_000) == tell(key, 4_000, before.epoch) == 0


def test_a_walk_that_has_ended_is_forgotten(newcomer):
    timer, before, tell = newcomer
    timer.update([])
    assert {tell(key, 4_000) for key in before.keys} == {0}
