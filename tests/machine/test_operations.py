"""Join, leave, split, merge and exchange, in a simulated network.

Every run also passes all the checkers, each time that it settles.
"""

import pytest

from now.machine.records import Hop
from now.runtime.settings import EXCHANGES
from tests.sim.clusters import members_of, rosters


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_a_join_shuffles_the_cluster_that_takes_it(network, exchange):
    run = network(24, size=4, exchange=exchange)
    before = rosters(run)
    run.world.join(run.world.members()[:1])
    run.settle()
    assert sum(len(before[id] - after) for id, after in rosters(run).items()) >= 4


def test_a_cluster_over_the_bound_splits(network):
    run = network(12, size=12)
    for _ in range(7):
        run.world.join(run.world.members()[:2])
    run.settle()
    assert sorted(map(len, rosters(run).values())) == [9, 10]
    assert run.history.counts["split"] == 1


def test_a_small_cluster_is_taken_over_by_another_which_dissolves(network):
    run = network(15, size=4)
    small = next(id for id, members in rosters(run).items() if len(members) == 3)
    run.world.leave(members_of(run, small)[0])
    run.settle()
    assert run.history.counts["merged"] == 1
    assert small in rosters(run)
    assert sum(map(len, rosters(run).values())) == 14


def test_two_small_clusters_that_find_each_other_become_one(network):
    run = network(12)
    for cluster in rosters(run):
        run.world.leave(members_of(run, cluster)[0])
    run.settle()
    assert list(map(len, rosters(run).values())) == [10]


def test_everyone_may_leave(network):
    run = network(12, size=4)
    for host in run.world.members():
        run.world.leave(host)
    assert run.world.run_until(lambda: not run.world.running(), 60_000)
    assert run.history.counts["left"] >= 11  # Nobody is there to hear of the last.


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_the_cascade_makes_the_partners_of_a_leave_exchange_too(network, exchange):
    def play(cascade):
        run = network(20, size=4, cascade=cascade, exchange=exchange)
        leaver, origins, partners = run.world.members()[0], set(), set()
        first = leaver.core.lifecycle.current.roster.cluster

        def note(cluster, item):
            if isinstance(item, Hop):
                origins.add(item.origin.cluster)
                partners.update({cluster} if item.origin.cluster == first else ())

        run.history.on_item.append(note)
        run.world.leave(leaver)
        run.settle()
        assert partners - {first}
        return origins - {first}, partners - {first}

    assert play(False)[0] == set()
    origins, partners = play(True)
    assert origins == partners


def test_clusters_work_at_the_same_time(network):
    def seconds(leavers):
        run = network(32, size=4)
        start = run.world.now
        for cluster in list(rosters(run))[:leavers]:
            run.world.leave(members_of(run, cluster)[0])
        run.settle()
        return run.world.now - start

    assert seconds(8) < 3 * seconds(1)  # In virtual time.
