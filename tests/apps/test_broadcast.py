"""Broadcasts keep their order through an exchange, and a gap is reported."""

from now.apps.broadcast.anti_entropy import Frontier
from now.apps.broadcast.app import BroadcastApp
from now.apps.broadcast.submissions import Submit
from now.runtime.notes import Journaled
from now.runtime.settings import Timing
from now.sim.world import NetworkConditions
from tests.sim.clusters import members_of, rosters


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


def test_the_last_batch_of_a_merged_cluster_is_hinted_at_to_those_whom_it_unseated(network):
    """Its one neighbour now consists of its own members, who may be about to leave."""
    run = network(size=6)
    world = run.world
    small, _ = world.arrange([[None] * 4, [None] * 5])
    world.run(250)

    def all_have_it():
        logs = (host.core.apps[BroadcastApp].delivery_log for host in small[1:])
        return all(any(position.final for position in log.frontier()) for log in logs)

    world.message_filter = lambda _, __, message: not isinstance(message, Frontier)
    world.leave(small[0])
    assert world.run_until(lambda: run.history.counts["merged"], 5_000, every=5)
    assert world.run_until(all_have_it, world.timing.grace, every=5)
    run.settle()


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
            self.notes += [note for note in output.notes if not isinstance(note, Journaled)]
