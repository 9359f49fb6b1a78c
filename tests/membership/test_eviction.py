"""Members that crash, fall silent or are cut off are evicted, and may join again."""

import pytest

from now.membership.pings import Alarm, Heartbeat
from tests.sim.clusters import rosters
from tests.sim.inject import send
from tests.sim.tally import Tally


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


@pytest.mark.parametrize("size", [8, 32])
def test_an_idle_member_sends_as_few_packets_in_any_cluster(network, size):
    run = network(2 * size, size=size)
    run.world.run(1_000)
    tally = Tally(run.world)
    run.world.run(8_000)
    assert tally.packets / (2 * size) / 8 <= 2.2


@pytest.mark.parametrize("crashed", [[3], [3, 4, 5, 6, 7]])
def test_a_member_is_out_within_a_beat_of_suspect_even_if_its_watchers_are_too(network, crashed):
    run = network(16, size=16)
    world, keys = run.world, sorted(run.world.hosts)
    world.run(1_000)
    for index in crashed:
        world.crash(world.hosts[keys[index]])
    limit = world.timing.suspect + world.timing.beat * len(crashed)
    assert world.run_until(lambda: run.history.counts["failed"] == len(crashed), limit)


def test_false_alarms_and_counts_do_not_shorten_the_pause_that_a_member_is_allowed(network):
    run = network(size=6)
    world = run.world
    (hosts,) = world.arrange([[None] * 5 + ["accuse"] * 2])
    victim = min(hosts[:5], key=lambda host: host.key)
    for _ in range(5):
        world.run(1_130)
        world.pause(victim, world.timing.suspect - world.timing.beat - 50)
        world.run(world.timing.suspect)
    assert not run.history.counts["failed"]


def test_a_member_has_one_alarm_heard_at_a_time(network):
    run = network(16, size=16)
    world, (liar, host, *others) = run.world, run.world.members()
    tally, epoch_id = Tally(world), host.core.lifecycle.current.roster.epoch_id
    send(world, liar, host, *(Alarm(*epoch_id, other.key) for other in others))
    world.run(50)
    assert 1 <= tally.of(Heartbeat, by=host) <= 3


def test_a_crashed_member_is_evicted_though_no_other_stays_for_as_long_as_suspect(network):
    run = network(10, size=10)
    world, (crashed, *oldest) = run.world, run.world.members()
    world.crash(crashed)
    began = world.now
    while not run.history.counts["failed"]:
        assert world.now - began < 2 * world.timing.suspect
        oldest.append(world.join(oldest[-6:-3]))
        world.run(450)  # Each stays for 4 s, and a quorum is always old enough to have pinged.
        world.leave(oldest.pop(0))
    assert run.history.counts["left"] >= 10
