"""Faults beyond the assumption: clusters that lose their quorums, mass crashes, and partitions."""

import pytest

from now.cluster.settings import Timing
from now.lab.checks import rest
from now.lab.world import Weather

# Few beats to each time-out, since an idle virtual second costs as much as a busy one.
BRISK = Timing(join=16_000, linger=30_000)


def members_of(run):
    clusters = rest.clusters(run.world).items()
    return {id: [run.world.hosts[key] for key in state.members] for id, state in clusters}


def excuse_all(run):
    run.excused = run.delivery.may_miss = set(run.world.hosts)


def check_one_network(run):
    """At rest, with exact walks, a broadcast reaches every survivor."""
    run.settle(400_000)
    before = run.delivery.delivered
    run.delivery.broadcast(run.world.members()[0])
    run.settle()
    assert run.delivery.delivered - before == len(run.world.honest())


def test_the_rest_route_round_a_dead_cluster_and_its_survivors_join_again(network):
    run = network(36, size=4, timing=BRISK)
    world = run.world
    dead, hosts = next(iter(members_of(run).items()))
    run.excused = {host.key for host in hosts}
    for host in hosts[:2]:
        world.crash(host)
    world.join([host for host in world.members() if host not in hosts][:2])
    world.run(8_000)
    assert hosts[2].core.state == "stalled"
    assert "2 of its cluster's 4" in hosts[2].core.status().waiting_for
    check_one_network(run)
    states = rest.clusters(world)
    assert dead not in states
    assert len(world.members()) == 35
    assert all(len(state.neighbors) >= state.params.overlay.floor for state in states.values())
    assert any(dead in state.dormant for state in states.values())


def test_a_dormant_cluster_wakes_when_its_members_restart(network):
    run = network(12, size=4, timing=BRISK)
    world = run.world
    world.run(100)
    down, hosts = next(iter(members_of(run).items()))
    for host in hosts:
        world.crash(host)
    run.settle()
    assert all(down in state.dormant for state in rest.clusters(world).values())
    for host in hosts:
        world.restart(host)
    check_one_network(run)
    assert run.history.counts["joined"] == 0


def test_a_cluster_without_living_neighbours_founds_no_second_network(network):
    run = network(36, size=4, timing=BRISK)
    world = run.world
    excuse_all(run)
    hosts = next(iter(members_of(run).values()))
    world.cut_off = {host.key for host in hosts}
    joiner = world.join(hosts[:1])
    world.cut_off.add(joiner.key)
    assert world.run_until(lambda: all(host.core.state == "stalled" for host in hosts), 60_000)
    assert "the rest of the network" in hosts[0].core.status().waiting_for
    world.run(20_000)
    assert joiner.core.state == "joining"
    world.cut_off = set()
    check_one_network(run)


def test_sides_that_have_replaced_their_members_find_each_other_again(network):
    run = network(16, size=4, timing=BRISK)
    world = run.world
    excuse_all(run)
    clusters = list(members_of(run).values())
    sides = [clusters[0] + clusters[1], clusters[2] + clusters[3]]
    world.cut_off = {host.key for host in sides[0]}
    world.run(30_000)
    for _ in range(3):
        world.cut_off.add(world.join(sides[0][:1]).key)
        world.join(sides[1][:1])
        world.run(5_000)
    world.run(2 * world.timing.linger)
    assert len(world.members()) == 22
    world.cut_off = set()
    check_one_network(run)


def busy(run, steps):
    world = run.world
    world.weather = Weather(delay=20)
    for _ in range(steps):
        world.join(world.random.sample(world.members(), 3))
        run.delivery.broadcast(world.random.choice(world.members()))
        world.run(world.random.randrange(50, 700))


@pytest.mark.parametrize("seed", range(2))
def test_a_partition_in_the_middle_of_work_heals(network, seed):
    run = network(20, size=4, seed=seed, timing=BRISK)
    world = run.world
    busy(run, 3)
    excuse_all(run)
    share = world.random.choice([0.2, 0.35, 0.5])
    world.cut_off = {key for key in world.hosts if world.random.random() < share}
    world.run(world.random.choice([10_000, 25_000, 50_000, 100_000]))
    world.cut_off = set()
    check_one_network(run)


@pytest.mark.parametrize("seed", range(2))
def test_many_nodes_crash_at_once_in_the_middle_of_work(network, seed):
    run = network(28, size=4, seed=seed, timing=BRISK)
    world = run.world
    busy(run, 3)
    excuse_all(run)
    crashed = world.random.sample(world.members(), 8)
    for host in crashed:
        world.crash(host)
    check_one_network(run)
    assert len(world.members()) == 31 - 8
