"""The initialization phase: discovery and clusterization, with absent and faulty founders."""

import pytest

from now.machine.clusterization import clusterize
from now.machine.records import FOUNDING_INCARNATION, Member
from now.machine.transition import Upgrade
from now.membership.discovery import FOUNDER
from now.runtime.context import Context
from now.runtime.settings import Params
from now.sim.checks import rest


def sizes(run):
    return sorted(len(state.members) for state in rest.clusters(run.world).values())


def test_founders_partition_themselves_and_then_forget_each_other(network):
    run = network()
    run.world.found(24)
    run.settle()
    assert sizes(run) == [8, 8, 8]
    run.linger()
    assert run.figures["rosters_held"] == 3


@pytest.mark.parametrize("began_earlier", [False, True])
def test_only_a_founding_begun_by_the_first_release_needs_an_upgrade(
    network, monkeypatch, began_earlier
):
    run, upgrades = network(), []
    run.history.on_item.append(lambda _, item: upgrades.append(isinstance(item, Upgrade)))
    sign, earlier = Context.sign, {FOUNDER: b"founder"} if began_earlier else {}
    monkeypatch.setattr(Context, "sign", lambda c, why, data: sign(c, earlier.get(why, why), data))
    run.world.found(4)
    run.settle()
    assert sum(upgrades) == began_earlier
    assert not any(state.legacy for state in rest.clusters(run.world).values())


@pytest.mark.parametrize("absent", [(0, 1, 2, 3, 4), (3, 6, 9, 12, 15)])
def test_just_under_a_third_may_never_show_up(network, absent):
    run = network()
    hosts = run.world.found(16, neighbors=8)
    for place in absent:
        run.world.crash(hosts[place])
    run.settle()
    assert sizes(run) == [11]


def test_with_a_third_missing_nobody_founds_anything(network):
    run = network()
    hosts = run.world.found(9, neighbors=8)
    for host in hosts[:3]:
        run.world.crash(host)
    run.world.run(60_000)
    waits = {(h.core.state, h.core.status().waiting_for) for h in run.world.honest()}
    assert waits == {("joining", "founders: found 6 of 9; start the others")}


def test_just_under_a_third_may_lie(network):
    run = network(size=16)
    hosts = run.world.found(13, ["equivocate"] * 4)
    run.settle()
    assert sizes(run) == [13]
    assert all(host.core.lies for host in hosts[9:])


@pytest.mark.parametrize("late", [10_000, 90_000], ids=["remembered", "forgotten"])
def test_a_late_founder_joins_like_any_other_node(network, late):
    run = network()
    hosts = run.world.found(8, neighbors=4)
    run.world.cut_off = {hosts[0].key}
    run.world.run(late)
    assert hosts[0].core.state == "joining"
    run.world.cut_off = set()
    run.settle()
    assert sizes(run) == [8]
    assert run.history.counts["joined"] == 1


def test_a_founder_that_nobody_found_does_not_wait_until_the_founding_is_forgotten(network):
    run = network()
    hosts = run.world.found(8, neighbors=4)
    run.world.cut_off = {hosts[0].key}
    run.world.run(6_000)
    run.world.cut_off = set()
    run.settle(limit=15_000)
    assert sizes(run) == [8]


def test_one_founder_tolerates_nothing_until_it_has_grown(network):
    run = network(size=4)
    (founder,) = run.world.found(1)
    run.settle()
    assert founder.core.status().tolerates == 0
    for _ in range(8):
        run.world.join([founder])
    run.settle()
    assert sum(sizes(run)) == 9
    assert len(sizes(run)) > 1
    assert max(host.core.status().tolerates for host in run.world.honest()) == 1


def test_the_first_clusters_are_within_the_bounds_for_any_number_of_founders():
    for size in (4, 5, 8, 16):
        params = Params(size)
        for count in range(1, 100):
            members = [
                Member(bytes([i]) * 32, "a", FOUNDING_INCARNATION, b"") for i in range(count)
            ]
            made = [len(state.members) for state in clusterize(params, members, b"coin")]
            assert sum(made) == count
            assert max(made) <= params.max_size
            assert min(made) >= params.min_size or len(made) == 1


@pytest.mark.parametrize("missed", [1, 2])
def test_a_founder_that_misses_the_end_of_the_founding_catches_up(network, missed):
    """The first block names the founders, and the second has the dealings for their coin."""
    run = network()
    world, (late, *_) = run.world, run.world.found(8)
    world.message_filter = lambda _, to, message: (
        not (to is late and getattr(message, "height", 0) >= missed and hasattr(message, "epoch"))
    )
    assert world.run_until(lambda: len(world.members()) == 7, 10_000)
    world.run(200)
    world.message_filter = None
    run.settle()
    assert run.history.counts["failed"] == 0
    assert late in world.members()
