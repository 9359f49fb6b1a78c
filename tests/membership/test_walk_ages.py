"""A newcomer takes a walk's age from the roster before, and from no minority of that."""

import pytest

from now.machine.records import Offer
from now.machine.two_phase import Expire
from now.membership.relay import Relay
from now.membership.replica import Replica
from now.membership.walk_ages import WalkAges, WalkTimer
from now.runtime.wire import items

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


def test_newcomers_do_not_expire_an_old_walk_whose_offer_proposers_sit_out(network, monkeypatch):
    run = network(24)
    world, pass_back, ready, logged = run.world, Relay._pass_back, Replica._unsigned, []
    arrival = world.now + world.timing.walk - 1_000
    offers = {}

    def slow_offer(relay, back):
        walk = relay._state.walks.get(back.offer.walk)
        if walk and walk.request.joiner:
            offers[items.encode(back.offer)] = walk.id
            relay._ctx.after(arrival - world.now, lambda: pass_back(relay, back))
        else:
            pass_back(relay, back)

    def sit_out(replica):
        return [
            data for data in ready(replica) if data not in offers or world.now > arrival + 3_000
        ]

    monkeypatch.setattr(Relay, "_pass_back", slow_offer)
    monkeypatch.setattr(Replica, "_unsigned", sit_out)
    run.history.on_item.append(lambda _, item: logged.append(item))
    seed = world.members()[0]
    world.join([seed])
    world.run(3_000)
    (walk,) = offers.values()
    world.leave(seed)  # Its exchange brings the newcomers.
    run.settle()
    assert [type(i) for i in logged if type(i) in (Offer, Expire) and i[0] == walk] == [Offer]


def test_a_walk_that_has_ended_is_forgotten(newcomer):
    timer, before, tell = newcomer
    timer.update([])
    assert {tell(key, 4_000) for key in before.keys} == {0}
