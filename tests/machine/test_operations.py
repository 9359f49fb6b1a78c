"""Every run here also passes all the checkers, each time that it settles."""

from now.apps.broadcast.submissions import Submit
from now.cluster.acceptance import NODE, Envelope
from now.cluster.consensus import Decided
from now.machine.join import Join
from now.membership.replica import Request
from now.runtime.settings import Timing
from now.runtime.wire import items, messages
from now.sim.checks import rest
from now.sim.world import NetworkConditions
from tests.sim.inject import send


def rosters(run):
    return {id: set(state.members) for id, state in rest.clusters(run.world).items()}


def members_of(run, cluster):
    return [run.world.hosts[key] for key in sorted(rosters(run)[cluster])]


def test_a_join_shuffles_the_cluster_that_takes_it(network):
    run = network(24, size=4)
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


def test_the_cascade_makes_the_partners_of_a_leave_exchange_too(network):
    def origins(cascade):
        run = network(20, size=4, cascade=cascade)
        walks = set()
        run.history.on_item.append(lambda _, item: walks.add(getattr(item, "origin", None)))
        run.world.leave(run.world.members()[0])
        run.settle()
        return len({origin.cluster for origin in walks - {None}})

    assert origins(False) == 1
    assert origins(True) > 2


def test_clusters_work_at_the_same_time(network):
    def seconds(leavers):
        run = network(32, size=4)
        start = run.world.now
        for cluster in list(rosters(run))[:leavers]:
            run.world.leave(members_of(run, cluster)[0])
        run.settle()
        return run.world.now - start

    assert seconds(8) < 3 * seconds(1)  # In virtual time.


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


def test_a_joiner_waits_for_as_long_as_its_cluster_is_looking_for_a_seat(network):
    run = network(12, size=4)
    world = run.world

    def lose_hops(sender, receiver, data):
        envelopes = [m for m in messages.decode_bundle(data) if isinstance(m, Envelope)]
        return None if any(envelope.target != NODE for envelope in envelopes) else 0

    world.scheduler = lose_hops
    joiner = world.join(world.members()[:1])
    world.run(4 * world.timing.join)
    assert joiner.core.state == "joining"
    run.settle()
    assert joiner.core.lifecycle.record.incarnation.attempt == 1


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


def test_a_cluster_without_a_quorum_stalls_and_resumes(network):
    run = network(8)
    hosts = run.world.members()
    run.world.cut_off = {host.key for host in hosts[:4]}
    run.delivery.broadcast(hosts[0])
    run.world.run(10_000)
    assert {host.core.state for host in hosts} == {"stalled"}
    assert "4 of its cluster's 8" in hosts[0].core.status().waiting_for
    assert run.delivery.delivered == 0
    run.world.cut_off = set()
    run.settle()
    assert run.delivery.delivered == 8


def test_a_cluster_that_hands_over_while_long_cut_off_is_verified_afterwards(network):
    run = network(10, size=4, timing=Timing(linger=10_000, walk=2_000))
    cluster = max(rosters(run), key=lambda id: len(rosters(run)[id]))
    hosts = members_of(run, cluster)
    run.world.cut_off = {host.key for host in hosts}
    run.world.leave(hosts[0])
    run.world.run(30_000)
    assert hosts[1].core.status().epoch == 1
    run.world.cut_off = set()
    run.settle()


def test_a_member_that_misses_handovers_catches_up(network):
    run = network(16)
    lagging, *others = run.world.members()
    run.world.cut_off = {lagging.key}
    for _ in range(3):
        run.world.join(others[:2])
    run.world.run(3_000)
    assert run.history.counts["epochs"] > 6
    run.world.cut_off = set()
    run.settle()


def test_a_member_that_misses_a_large_block_is_not_sent_it_by_everyone(network):
    run = network(16, size=16)
    world = run.world
    lagging, sender, *_ = world.members()
    world.cut_off = {lagging.key}
    run.delivery.broadcast(sender, size=200_000)
    assert world.run_until(lambda: run.delivery.delivered == 15, 2_000)
    world.run(world.timing.resend)
    copies = []

    def count(sender, receiver, data):
        copies.extend(m for m in messages.decode_bundle(data) if isinstance(m, Decided))
        return 0

    world.scheduler, world.cut_off = count, set()
    world.run(2 * world.timing.beat)
    assert run.delivery.delivered == 16
    assert 0 < len(copies) < 12
    run.settle()


def test_one_identity_that_asks_at_every_cluster_keeps_one_seat(network):
    run = network(16, size=4)
    world = run.world
    greedy = world.members()[0]
    run.excused = {greedy.key}  # Its honest core did not ask, and is surprised to lose its seat.
    nonce = greedy.core.lifecycle.nonce
    join = items.encode(Join(greedy.key, greedy.address, 1, nonce, 0))
    for state in rest.clusters(world).values():
        for key in state.members:
            send(
                world,
                greedy,
                world.hosts[key],
                Request(state.roster.cluster, state.roster.epoch, join),
            )
    world.run(500)
    run.settle()
    assert run.history.counts["joined"] >= 3
    assert sum(greedy.key in members for members in rosters(run).values()) == 1


def test_broadcasts_keep_their_order_while_their_senders_move(network):
    run = network(16, size=4)
    world = run.world
    world.conditions = NetworkConditions(delay=30, straggle=0.02)
    senders, seats = world.members()[:4], set()
    run.history.on_item.append(lambda c, i: isinstance(i, Submit) and seats.add((i.sender, c)))
    for step in range(60):
        if step % 10 == 0:
            world.join(senders)
        for host in senders:
            run.delivery.broadcast(host)
        world.run(100)
    run.settle()
    assert len(seats) > len(senders)  # Some have sent from more than one cluster.
    assert run.delivery.delivered >= 16 * 240


def test_a_node_that_falls_behind_the_retention_is_told_how_much_it_missed(network):
    run = network(16, timing=Timing(retention=2_000, suspect=60_000))
    world = run.world
    here, there = (members_of(run, cluster) for cluster in rosters(run))
    notes = []
    world.observers[:] = [Tap(here[0], notes)]
    world.cut_off = {here[0].key}
    for _ in range(3):
        run.delivery.broadcast(there[0])
    world.run(5_000)
    world.cut_off = set()
    assert world.run_until(lambda: notes, 60_000)
    run.delivery.broadcast(there[0])
    assert world.run_until(lambda: len(notes) == 2, 5_000)
    assert (notes[0].broadcasts, notes[1].first) == (3, 4)


class Tap:
    def __init__(self, host, notes):
        self.host, self.notes = host, notes

    def observe(self, host, output):
        if host is self.host:
            self.notes += output.notes
