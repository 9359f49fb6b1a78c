"""Items that are repeated or left over after they were logged must not take effect again."""

import pytest

from now.apps.agree.records import NameLookup, Subject
from now.cluster.mempool import Echo
from now.machine import state
from now.machine.join import Join
from now.machine.leave import Leave
from now.machine.records import NO_ID, Incarnation
from now.membership.replica import Request
from now.runtime.wire import digest, items, messages
from tests.sim.inject import send


def join_and_speak(run):
    """A new node that has broadcast once, and its request for a seat."""
    world, asked = run.world, []

    def overhear(sender, _, data):
        for message in messages.decode_bundle(data) if sender is joiner else ():
            if isinstance(message, Request) and isinstance(items.decode(message.item), Join):
                asked.append(message)
        return 0

    joiner = world.join(world.members()[:1])
    world.scheduler = overhear
    assert world.run_until(lambda: joiner.core.state == "member", 20_000)
    run.delivery.broadcast(joiner)
    run.settle()
    return joiner, asked[-1]


def replicas_in(world, cluster):
    replicas = {host: host.core.lifecycle.current for host in world.members()}
    return {
        host: replica
        for host, replica in replicas.items()
        if replica and replica.roster.cluster == cluster
    }


def repeat(world, joiner, request):
    for host in replicas_in(world, request.cluster):
        send(world, joiner, host, request)


def churn_until_forgotten(run, request):
    join = items.decode(request.item)
    for _ in range(20):
        replicas = replicas_in(run.world, request.cluster).values()
        if not any(replica.state.is_recent(join) for replica in replicas):
            return
        run.world.join(run.world.members()[:1])
        run.settle()
    raise AssertionError("the cluster still remembers the join")


def test_a_late_repeat_does_not_wait_for_the_cluster_to_forget_the_first(network, monkeypatch):
    monkeypatch.setattr(state, "_RECENT", 8)
    run = network(18, size=6)
    joiner, request = join_and_speak(run)
    incarnation = joiner.core.lifecycle.record.incarnation
    replicas = replicas_in(run.world, request.cluster).values()
    assert all(replica.state.is_recent(items.decode(request.item)) for replica in replicas)
    repeat(run.world, joiner, request)
    churn_until_forgotten(run, request)
    run.world.run(3_000)
    assert joiner.core.lifecycle.record.incarnation == incarnation


def test_members_that_have_logged_a_join_do_not_vote_for_it_again(network):
    run = network(6, size=6)
    world = run.world
    replica = world.members()[0].core.lifecycle.current
    joiner = world.join(world.members()[:1])
    assert world.run_until(lambda: joiner.core.state == "member", 20_000)
    record = joiner.core.lifecycle.record
    join = items.encode(Join(joiner.key, joiner.address, 1, record.nonce, 0))
    assert replica.mempool.believes(join)
    assert not replica.validate((join,))


def test_a_node_that_is_admitted_twice_repeats_no_number(network, monkeypatch):
    monkeypatch.setattr(state, "_RECENT", 1)
    run = network(5, size=6)
    world = run.world
    joiner, request = join_and_speak(run)
    lifecycle, first = joiner.core.lifecycle, joiner.core.lifecycle.record.incarnation
    churn_until_forgotten(run, request)
    run.linger()
    run.excused.add(joiner.key)
    repeat(world, joiner, request)
    assert world.run_until(lambda: lifecycle.record.incarnation > first, 20_000, every=10)
    assert lifecycle.record.incarnation.attempt == first.attempt
    run.delivery.broadcast(joiner)
    run.settle()
    assert lifecycle.record.seq == 2


def test_an_item_that_never_applies_is_not_handed_on_for_ever(network):
    run = network(12, size=6)
    world = run.world
    anchor = world.members()[0]
    dead = Leave(anchor.key, Incarnation(9, NO_ID, 0))
    for replica in replicas_in(world, anchor.core.lifecycle.current.roster.cluster).values():
        replica.mempool.witness(dead)
    for _ in range(7):
        visitor = world.join([anchor])
        world.run(5_000)
        world.leave(visitor)
        world.run(5_000)
    run.settle()
    replicas = [host.core.lifecycle.current for host in world.members()]
    assert not any(replica.mempool.believes(items.encode(dead)) for replica in replicas)


@pytest.mark.parametrize(("epochs", "echoes", "valid"), [(0, 3, None), (1, 2, None), (1, 3, True)])
def test_an_item_that_newcomers_witness_again_spoils_no_block(network, epochs, echoes, valid):
    host, *others = network(7, size=7).world.members()
    replica, data = host.core.lifecycle.current, items.encode(NameLookup(Subject(True, "a name")))
    replica.applicable = lambda _: True
    replica.mempool.logged(data)
    roster = replica.roster._replace(epoch=replica.roster.epoch + epochs)
    replica.mempool.hand_over(roster)
    for other in others[:echoes]:
        replica.mempool.on_echo(other.key, Echo(roster.cluster, roster.epoch, (digest(data),)))
    assert replica.validate((data,)) is valid
