"""Everyday failures that operators of similar systems have met: pauses, lag and replays."""

from collections import Counter

from now.cluster.handover import Snapshot
from now.cluster.votes import Proposal, Vote
from now.membership.failure_detector import Suspect
from now.runtime.settings import Timing
from now.runtime.wire import messages
from now.sim.checks import rest


def carries(data, kind):
    return any(isinstance(message, kind) for message in messages.decode_bundle(data))


class Tap(list):
    """Keeps (sender, receiver's key, bytes) for every packet."""

    def observe(self, host, output):
        self += [(host, packet.peer, packet.data) for packet in output.packets]


def test_a_node_whose_loop_is_starved_accuses_nobody(network):
    run = network(8)
    world, host = run.world, run.world.members()[0]
    world.observers.append(tap := Tap())
    # What its peers sent meanwhile comes later still, so to it they have all been silent.
    world.scheduler = lambda _, receiver, __: 1_500 if receiver is host else 0
    for _ in range(3):
        world.pause(host, 4 * world.timing.beat)
        world.run(5 * world.timing.beat)
    world.pause(host, 4 * world.timing.suspect)
    world.run(5 * world.timing.suspect)
    accusers = {sender for sender, _, data in tap if carries(data, Suspect)}
    assert host not in accusers
    assert run.history.counts["failed"] == 1  # The others did accuse it.


def test_messages_for_an_epoch_that_is_not_known_yet_are_kept_or_sent_again(network):
    run = network()
    world = run.world
    (_, absent, sender), *_ = world.arrange([[None] * 3])
    joiner = world.join([sender])
    world.observers.append(tap := Tap())
    world.scheduler = lambda _, __, data: 2_000 if carries(data, Snapshot) else 0
    assert world.run_until(lambda: sender.core.status().epoch == 1, 1_000, every=5)
    world.crash(absent)  # Now no block is decided without the joiner.
    run.delivery.broadcast(sender)
    world.run(1_500)
    assert joiner.core.lifecycle.current is None
    assert any(key == joiner.key and carries(data, Vote | Proposal) for _, key, data in tap)
    assert world.run_until(lambda: run.delivery.delivered >= 2, 5_000)


def test_a_broadcast_that_is_replayed_an_hour_later_is_not_delivered_again(network):
    run = network(8, size=4, timing=Timing(beat=30_000, suspect=150_000, join=600_000))
    world = run.world
    world.observers.append(tap := Tap())
    run.delivery.broadcast(world.members()[0])
    run.settle()
    recorded = list(tap)
    world.run(3_600_000)
    world.restart(world.members()[1])
    for sender, key, data in recorded:
        world.hosts[key].inbox.append((sender.key, data))
        world.wake(world.hosts[key])
    world.run(60_000)
    assert run.delivery.delivered == 8


def test_nodes_that_move_into_clusters_that_split_and_merge_end_with_one_seat_each(network):
    run = network()
    world = run.world
    world.params = world.params._replace(cluster_size=4)
    clusters = world.arrange([[None] * size for size in (6, 6, 6, 3, 3)])
    for small in clusters[3:]:
        world.leave(small[0])
    for _ in range(4):
        world.join(clusters[0][:2])
    run.settle()
    assert run.history.counts["split"] >= 1
    assert run.history.counts["merged"] >= 1
    seats = Counter(key for state in rest.clusters(world).values() for key in state.members)
    assert seats == Counter(host.key for host in world.running())
    assert len(seats) == 26


def test_a_member_that_lags_through_a_split_can_verify_its_sibling(network):
    run = network()
    world = run.world
    ((lagging, *others),) = world.arrange([[None] * 12])
    world.cut_off = {lagging.key}
    world.join(others[:2])
    world.run(3_000)
    assert run.history.counts["split"] == 1
    assert lagging.core.status().epoch == 0
    world.cut_off = set()
    run.settle()
    states = rest.clusters(world)
    (sibling,) = lagging.core.lifecycle.current.state.neighbors
    run.delivery.broadcast(world.hosts[next(iter(states[sibling].members))])
    run.settle()
    assert run.delivery.delivered == 13
    assert lagging.core.roster_store.latest(sibling) == states[sibling].roster


def test_many_nodes_that_move_into_one_cluster_at_once_are_all_seated(network):
    run = network(4, size=4)
    world = run.world
    joiners = [world.join(world.members()[:1]) for _ in range(14)]
    run.settle()
    assert {joiner.core.lifecycle.record.incarnation.attempt for joiner in joiners} == {1}
    assert sum(len(state.members) for state in rest.clusters(world).values()) == 18
