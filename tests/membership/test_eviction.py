"""Members that crash, fall silent or are cut off are evicted, and may join again."""

from tests.sim.clusters import rosters


def test_a_crashed_member_is_evicted(network):
    run = network(16)
    run.world.crash(run.world.members()[3])
    run.settle()
    assert run.history.counts["failed"] == 1


def test_a_new_member_that_is_dead_on_arrival_is_evicted(network):
    run = network(16)
    joiner = run.world.join(run.world.members()[:1])
    assert run.world.run_until(lambda: run.history.counts["joined"], 10_000, every=5)
    run.world.crash(joiner)
    run.settle()
    assert run.history.counts["failed"] == 1


def test_a_silent_member_is_evicted(network):
    run = network(8)
    run.world.join(run.world.members()[:1], "silent")
    assert run.world.run_until(lambda: run.history.counts["failed"], 30_000)
    run.settle()
    assert list(map(len, rosters(run).values())) == [8]


def test_a_node_that_was_cut_off_and_evicted_finds_its_way_back(network):
    run = network(16)
    host = run.world.members()[0]
    run.delivery.broadcast(host)
    run.settle()
    run.excused = run.world.cut_off = {host.key}
    run.world.run(15_000)
    assert host.core.state == "stalled"
    assert run.history.counts["failed"] == 1
    run.world.cut_off = set()
    run.settle()
    assert host.core.lifecycle.record.last  # So its next batch will wait for its first.
    run.delivery.broadcast(host)
    run.settle()
    assert run.history.counts["joined"] == 1
