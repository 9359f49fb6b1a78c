"""What is only waiting its turn is not taken for lost, and so not sent or asked for again."""

import pytest

from now.cluster.mempool import Echo, ItemEcho
from now.machine import two_phase
from now.machine.leave import Leave
from now.machine.records import NO_ID, Ack, Incarnation, Phase
from now.membership.cluster_monitor import Probe
from now.membership.relay import Poll
from now.membership.replica import Request
from now.runtime.wire import items
from tests.sim.inject import send
from tests.sim.tally import Tally


def test_an_item_is_repeated_only_once_it_has_applied_for_a_while(network):
    run = network(7, size=7)
    world, (host, other, *_) = run.world, run.world.members()
    mempool, tally = host.core.lifecycle.current.mempool, Tally(run.world)
    mempool._applicable = lambda _: False
    mempool.witness(Leave(other.key, other.core.lifecycle.record.incarnation))
    world.run(10_000)
    mempool._applicable = lambda _: True
    world.run(1_000)
    assert tally.of(ItemEcho) == 0
    world.run(1_000)
    assert tally.of(ItemEcho) == 6


def test_a_leaver_asks_only_the_newcomers_of_a_later_roster(network):
    run = network(7, size=7)
    world, (leaver, *others) = run.world, run.world.members()
    world.message_filter = lambda sender, _, each: sender is not leaver or type(each) is not Request
    joiner = world.join(others)
    world.leave(leaver)
    leaver.core.lifecycle._leave_resender.start = lambda: None
    leaver.core.lifecycle._leave_resender.stop()
    world.run(1)
    tally = Tally(world)
    assert world.run_until(lambda: tally.of(Request, by=leaver, to=joiner), 5_000)
    assert tally.of(Request, by=leaver) == 1


@pytest.mark.parametrize("at_hand", [False, True])
def test_an_ack_that_waits_for_a_block_is_not_polled_for(network, monkeypatch, at_hand):
    run = network(size=6)
    world, ((host, *_), (other, *_)) = run.world, run.world.arrange([[None] * 6] * 2)
    replica, ack = host.core.lifecycle.current, Ack(Phase.COMMIT, bytes(8), 0, bytes(8))
    awaited = {ack: other.core.lifecycle.current.roster.cluster}
    monkeypatch.setattr(two_phase, "awaited_acks", lambda s: awaited if s is replica.state else {})
    if at_hand:
        replica.mempool.witness(ack)
    tally = Tally(world)
    world.run(5_000)
    assert (tally.of(Poll) == 0) == at_hand


@pytest.mark.parametrize("moved", [False, True])
def test_a_cluster_is_not_doubted_for_a_member_that_it_has_moved(network, moved):
    run = network(size=6)
    world, ((host, fellow, *_), (other, *_)) = run.world, run.world.arrange([[None] * 6] * 2)
    monitor, roster = host.core.lifecycle.current.monitor, other.core.lifecycle.current.roster
    world.message_filter = lambda _, __, message: type(message) is not Probe
    monitor._beats = 0
    monitor._doubts.clear()
    monitor.sample(roster.cluster)
    if moved:
        monitor._doubts[roster.cluster].asked = fellow.key
    tally = Tally(world)
    world.run(3_000)
    assert tally.of(Probe, by=host) == (1 if moved else 1 + roster.size)


def test_a_leave_from_a_seat_that_does_not_exist_is_not_echoed(network):
    run = network(7, size=7)
    world, (liar, *others) = run.world, run.world.members()
    roster, tally = liar.core.lifecycle.current.roster, Tally(world)
    leave = Leave(liar.key, Incarnation(9, NO_ID, 0))
    for other in others:
        send(world, liar, other, Request(*roster.epoch_id, items.encode(leave)))
    run.delivery.broadcast(others[0])
    run.settle()
    assert tally.of(Echo) == 0


def test_after_a_stall_of_the_loop_a_run_waits_no_longer_than_the_last_one_took(network):
    run = network(7, size=7)
    world, sender = run.world, run.world.members()[0]
    for host in world.members():
        world.pause(host, 1_500)
    world.run(1_600)
    assert sender.core._ctx.leisure(1) > 1_000
    for _ in range(2):
        for _ in range(10):
            run.delivery.broadcast(sender)
        assert world.run_until(lambda: run.delivery.outstanding() is None, 400, every=10)
