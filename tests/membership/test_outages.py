"""Faults beyond the assumption: clusters that lose their quorums, mass crashes, and partitions."""

import pytest

from now.cluster.handover import Endorse
from now.cluster.roster_store import Handovers
from now.cluster.votes import Vote
from now.membership.pings import Heartbeat
from now.runtime.settings import Timing
from now.runtime.wire import messages
from now.sim.checks import rest
from now.sim.outages import TIMING
from now.sim.world import NetworkConditions

# Few beats to each time-out, since an idle virtual second costs as much as a busy one.
SHORT = Timing(join=16_000, linger=30_000)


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
    run = network(36, size=4, timing=SHORT)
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
    run = network(12, size=4, timing=SHORT)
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
    run = network(36, size=4, timing=SHORT)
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
    run = network(16, size=4, timing=SHORT)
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
    world.conditions = NetworkConditions(delay=20)
    for _ in range(steps):
        world.join(world.random.sample(world.members(), 3))
        run.delivery.broadcast(world.random.choice(world.members()))
        world.run(world.random.randrange(50, 700))


@pytest.mark.parametrize("seed", [1, pytest.param(33, marks=pytest.mark.soak)])
def test_a_partition_in_the_middle_of_work_heals(network, seed):
    run = network(20, size=4, seed=seed, timing=SHORT)
    world = run.world
    busy(run, 3)
    excuse_all(run)
    share = world.random.choice([0.2, 0.35, 0.5])
    world.cut_off = {key for key in world.hosts if world.random.random() < share}
    world.run(world.random.choice([10_000, 25_000, 50_000, 100_000]))
    world.cut_off = set()
    check_one_network(run)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.soak), 1])
def test_many_nodes_crash_at_once_in_the_middle_of_work(network, seed):
    run = network(28, size=4, seed=seed, timing=SHORT)
    world = run.world
    busy(run, 3)
    excuse_all(run)
    crashed = world.random.sample(world.members(), 8)
    for host in crashed:
        world.crash(host)
    check_one_network(run)
    assert len(world.members()) == 31 - 8


def test_a_dormant_link_outlives_the_merging_away_of_its_cluster(network):
    run = network(size=4, timing=SHORT)
    world = run.world
    there, here = world.arrange([[None] * 4] * 2)  # The first is the arbiter, and never merges.
    first = here[0].core.lifecycle.current.roster.cluster.hex()
    world.cut_off = {host.key for host in there}
    world.run(25_000)
    for _ in range(3):
        here.append(world.join(here[:1]))
        world.run(5_000)
    while not run.history.counts["merged"]:
        world.leave(next(h for h in here if h.running and h.core.status().cluster != first))
        world.run(10_000)
    assert first not in {host.core.status().cluster for host in here}
    world.cut_off = set()
    world.run(10_000)
    check_one_network(run)


def test_a_cluster_whose_members_send_heartbeats_but_do_not_vote_is_given_up(network):
    def has_no_vote(data):
        return not any(isinstance(message, Vote) for message in messages.decode_bundle(data))

    run = network(size=4, timing=SHORT)
    world = run.world
    (mute, crashed, *survivors), _ = world.arrange([[None] * 4] * 2)
    excuse_all(run)
    world.crash(crashed)
    world.scheduler = lambda sender, _, data: 0 if sender is not mute or has_no_vote(data) else None
    assert world.run_until(lambda: survivors[0].core.state == "stalled", 60_000)
    assert "others do not vote" in survivors[0].core.status().waiting_for
    assert world.run_until(lambda: run.history.counts["joined"] >= 2, 60_000)
    check_one_network(run)


def test_the_last_cluster_goes_on_when_the_one_that_it_was_merging_into_dies(network):
    run = network(size=4, timing=SHORT)
    world = run.world
    small, large = world.arrange([[None] * 3, [None] * 5])
    excuse_all(run)
    world.leave(small[0])
    state = large[0].core.lifecycle.current.state
    assert world.run_until(
        lambda: state.merging_away and state.merging_away.members, 10_000, every=5
    )
    world.crash(small[1])
    check_one_network(run)
    assert len(world.members()) == 6


def test_a_cluster_that_missed_announcements_learns_who_is_banned_and_who_sits_elsewhere(network):
    run = network(size=4, timing=Timing(join=16_000, retention=10_000))
    world = run.world
    (member, *_), (twin, revoked, *others) = world.arrange([[None] * 4, [None] * 6])
    world.run(100)
    excuse_all(run)
    for host in (twin, revoked, *others):
        world.crash(host)
    member.core.revoke(world.authority.revoke(revoked.key))
    world.run(25_000)
    world.restart(twin, lost=True)
    world.run(20_000)
    for host in (revoked, *others):
        world.restart(host)
    stale = [others[0].core.lifecycle.current.state.members[host.key] for host in (twin, revoked)]

    def held():
        states = rest.clusters(world).values()
        seats = {(m.key, m.incarnation) for state in states for m in state.members.values()}
        return any((member.key, member.incarnation) in seats for member in stale)

    while held():
        assert world.now < 120_000
        for host in world.honest():  # So that the twin is not evicted for silence.
            if not (replica := host.core.lifecycle.current) or host is twin:
                continue
            heartbeat = messages.encode(
                Heartbeat(replica.roster.cluster, replica.roster.epoch, replica.log.height)
            )
            host.inbox.append((twin.key, messages.bundle([heartbeat])))
        world.run(1_000)
    check_one_network(run)
    assert not revoked.running


def test_a_handover_is_finished_however_late_its_certificate_comes(network):
    """Or the node would endorse it for ever, and could never leave."""
    run = network(6, size=6, timing=TIMING)
    world, (late, leaver, *_) = run.world, run.world.members()
    world.message_filter = lambda _, to, said: (
        not (to is late and isinstance(said, Endorse | Handovers))
    )
    world.leave(leaver)
    world.run(2 * TIMING.linger)
    world.message_filter = None
    world.leave(late)
    assert world.run_until(lambda: not late.running, 2 * TIMING.linger)


def test_a_leaver_that_was_evicted_long_ago_ends_once_it_learns_that(network):
    run = network(6, size=6, timing=TIMING)
    world, (leaver, *_) = run.world, run.world.members()
    run.excused = run.delivery.may_miss = {leaver.key}
    world.cut_off = {leaver.key}
    world.leave(leaver)
    world.run(3 * TIMING.linger)
    assert leaver.running
    world.cut_off = set()
    assert world.run_until(lambda: not leaver.running, TIMING.linger)
