"""Nodes that crash and start again from their disks. Every run passes all the checkers too."""

from functools import partial

import pytest

from now.cluster.votes import PRECOMMIT, Vote
from now.machine.batch import AnnouncementKind, Batch
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import messages
from now.sim import outages
from now.sim.world import NetworkConditions
from transport.codec import unpack


@pytest.fixture
def network(network):
    return partial(network, stored=True)


def incarnations(run):
    return {host.key: host.core.lifecycle.record.incarnation for host in run.world.members()}


def restart_all(world, down=0):
    hosts = [host for host in world.running() if not host.leaving]
    for host in hosts:
        world.crash(host)
    world.run(down)
    for host in hosts:
        world.restart(host)


def test_a_restarted_node_keeps_its_seat_and_catches_up(network):
    run = network(16)
    host, *others = run.world.members()
    before = incarnations(run)
    run.delivery.broadcast(host)
    run.settle()
    run.world.crash(host)
    run.delivery.broadcast(others[-1])
    run.world.run(2_000)
    run.world.restart(host)
    run.delivery.broadcast(host)
    run.settle()
    assert incarnations(run) == before
    assert run.delivery.delivered == 3 * 16


def test_a_node_that_dies_between_voting_and_committing_repeats_that_vote(network):
    run = network(4, size=4)
    world = run.world
    host, absent, sender, _ = world.members()
    world.crash(absent)  # So the block cannot be committed without this vote.
    world.crash_after_writing(
        host, lambda out: any(path[3:] == ("vote", 0, PRECOMMIT) for path, _ in out.writes)
    )
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: host.crashed, 2_000)
    world.run(1_000)
    assert run.delivery.delivered == 0
    stored = {value for path, value in host.disk.items() if path[3:5] == ("vote", 0)}
    sent = set()

    def tap(source, _, data):
        votes = [m for m in messages.decode_bundle(data) if isinstance(m, Vote) and m.round == 0]
        sent.update(
            v.signature for v in votes if source is host and v.signature in b"".join(stored)
        )
        return 0

    world.scheduler = tap
    world.restart(host)
    assert world.run_until(lambda: run.delivery.delivered == 3, 2_000)
    assert len(sent) == len(stored) == 2


@pytest.mark.parametrize("seed", [0, 1, 2, 37])
def test_the_whole_network_resumes_from_the_middle_of_its_work(network, seed):
    run = network(14, size=4, seed=seed)
    world, before = run.world, incarnations(run)
    for _ in range(3):
        world.conditions = NetworkConditions(delay=20)
        world.join(world.members()[:2])
        for host in world.members()[:4]:
            run.delivery.broadcast(host)
        world.run(world.random.randrange(50, 2_500))
        restart_all(world, down=world.random.choice([0, 100_000]))
    run.settle()
    assert len(world.members()) == 17
    assert before.items() <= incarnations(run).items()
    assert run.history.counts["failed"] == 0


@pytest.mark.parametrize("moment", range(10, 190, 20))
def test_founders_that_all_restart_found_one_network(network, moment):
    run = network(size=4)
    run.world.found(8)
    run.world.run(moment)
    restart_all(run.world)
    run.settle()
    assert len(run.world.members()) == 8
    assert run.history.counts["joined"] == 0


@pytest.mark.parametrize("founders", [1, 8])
def test_founders_do_not_found_again_once_they_have_forgotten_the_founding(network, founders):
    run = network(size=4)
    run.world.found(founders)
    run.settle()
    run.linger()
    before = {host.key: host.core.status().cluster for host in run.world.members()}
    restart_all(run.world)
    run.settle()
    assert {host.key: host.core.status().cluster for host in run.world.members()} == before


@pytest.mark.parametrize("nodes", [1, 6, 16])
def test_a_new_address_replaces_the_old_one(network, nodes):
    run = network(nodes)
    host = run.world.members()[0]
    run.world.restart(host, address="elsewhere:2")
    assert run.world.run_until(lambda: host.core.lifecycle.record.address == "elsewhere:2", 10_000)
    run.delivery.broadcast(host)
    run.settle()
    assert dict(host.core.lifecycle.current.roster.peers())[host.key] == "elsewhere:2"
    assert run.delivery.delivered == nodes


def test_a_node_that_has_lost_its_disk_joins_afresh(network):
    run = network(16)
    host = run.world.members()[0]
    run.world.restart(host, lost=True)
    run.settle()
    assert host.core.lifecycle.record.incarnation.attempt == 1


def test_a_node_that_was_down_for_long_finds_its_way_back_without_seeds(network):
    run = network(12, size=4)
    world = run.world
    host = world.members()[0]
    world.crash(host)
    for _ in range(3):
        world.join(world.members()[:1])
        world.run(15_000)
    world.run(2 * world.timing.linger)
    host.seeds = ["nobody:1"]
    run.delivery.may_miss.add(host.key)
    world.restart(host)
    assert world.run_until(lambda: host.core.lifecycle.record.incarnation.attempt, 60_000)
    run.settle()


def test_what_is_stored_is_pruned(network):
    run = network(12, size=4)
    world, host = run.world, run.world.members()[0]

    def at_rest():
        for _ in range(3):
            joiner = world.join([host])
            run.delivery.broadcast(host)
            run.settle()
            world.leave(joiner)
            run.settle()
        busy = len(host.disk)
        world.run(world.timing.retention + 5_000)
        return busy, [path for path in host.disk if path[0] != "archive"]

    busy, kept = at_rest()
    assert len(kept) < busy / 3
    assert len({path[:2] for path in kept if isinstance(path[0], bytes)}) == 1
    batches = [unpack(Batch, host.disk[path]) for path in kept if path[0] == "batch"]
    assert {each.kind for batch in batches for each in batch.announcements} <= {
        AnnouncementKind.ROLL_CALL,
        AnnouncementKind.SEATED,
    }


def test_a_certificate_outlasts_a_power_cut_just_after_its_signers_have_left(network):
    run = network(7, size=7)
    world, hosts = run.world, run.world.members()
    first = hosts[0].core.lifecycle.current.roster
    for host in hosts[3:]:
        world.leave(host)
    assert world.run_until(lambda: not any(host.running for host in hosts[3:]), 5_000, every=10)
    for host in hosts[:3]:
        world.restart(host)
    world.run(10)
    for host in hosts[:3]:
        store = host.core.roster_store
        assert store.reach(first) == store.latest(first.cluster).epoch > first.epoch


def test_a_node_syncs_nothing_that_no_packet_or_message_waits_for(network):
    """It has a neighbour's certificate, and has delivered nothing since."""
    run = network(8, size=4, timing=Timing(linger=600_000))
    world, host = run.world, run.world.members()[0]
    world.run(2 * world.timing.suspect)
    path, roster = ("roster", b"faraway!", 1), Roster(b"faraway!", 1, (bytes(32),), ("a:1",))
    host.core.roster_store.trust(roster)
    world.run(world.timing.suspect - world.timing.beat)
    assert path not in host.disk
    world.run(3 * world.timing.beat)
    assert path in host.disk


@pytest.mark.parametrize("moment", [20, 25])
def test_a_joiner_that_was_seated_while_it_was_down_returns_to_a_cluster_that_needs_it(
    network, moment
):
    run = network(size=4, timing=outages.TIMING)
    world = run.world
    (founder,) = world.found(1)
    world.run(300)
    joiner = world.join([founder])
    world.run(moment)
    world.crash(joiner)
    world.run(2 * world.timing.linger)
    assert founder.core.state == "stalled"
    world.restart(joiner)
    run.settle()
    assert len(world.members()) == 2
