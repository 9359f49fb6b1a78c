"""One seat for each key, and a bound on the joiners that sit in a roster before it is shuffled."""

import pytest

from now.apps.broadcast.app import BroadcastApp
from now.machine import dormancy, exchange
from now.machine.effects import Effects
from now.machine.join import Join
from now.machine.records import MAX_ATTEMPT, Hop, Incarnation, Prepared, Purpose
from now.machine.state import State
from now.membership.admission_limits import ADMISSIONS
from now.membership.admissions import Admissions
from now.membership.replica import Request
from now.runtime.settings import EXCHANGES, Timing
from now.runtime.wire import items
from now.sim.checks import rest
from now.sim.packets import batch_origin, messages_in
from tests.sim.clusters import rosters
from tests.sim.inject import send


def ask(world, host, roster, attempt):
    join = Join(host.key, host.address, attempt, bytes(8), 0)
    for key in roster.keys:
        send(
            world, host, world.hosts[key], Request(roster.cluster, roster.epoch, items.encode(join))
        )


def seats_of(world, host):
    return [state for state in rest.clusters(world).values() if host.key in state.members]


def test_a_second_seat_goes_though_every_announcement_of_it_was_missed(network, monkeypatch):
    run = network(size=6, seed=3, timing=Timing(linger=10_000, suspect=100_000))
    world = run.world
    groups = world.arrange([[None] * 7] * 3)
    twin = groups[1][0]
    twin.honest = False
    world.crash(twin)
    with monkeypatch.context() as patch:
        patch.setattr(Admissions, "hear", lambda *_: None)
        ask(world, twin, groups[2][0].core.lifecycle.current.roster, 1)
        world.run(8_000)
    assert len(seats_of(world, twin)) == 2  # With this seed, no walk has brought them together.
    assert world.run_until(lambda: len(seats_of(world, twin)) == 1, 25_000)
    assert seats_of(world, twin)[0].members[twin.key].incarnation.attempt == 1


def test_no_other_cluster_seats_an_incarnation_while_its_announcement_is_held_up(network):
    run = network(size=4)
    world = run.world
    groups = world.arrange([[None] * 4] * 8)
    liar = world.join([])
    liar.honest = False
    world.crash(liar)
    world.scheduler = lambda _, __, data: 2_000 * any(map(batch_origin, messages_in(data)))
    for group in groups:
        ask(world, liar, group[0].core.lifecycle.current.roster, 1)
    world.run(1_900)
    waiting = [state for state in rest.clusters(world).values() if state.waiting]
    assert waiting
    incarnations = {state.members[liar.key].incarnation for state in seats_of(world, liar)}
    assert len(incarnations) <= 2  # Those whose walks ended where they were admitted.


def test_a_joiner_whose_announcement_never_comes_is_sent_away(network):
    run = network(size=4, seed=2, timing=Timing(join=6_000))
    world = run.world
    groups = world.arrange([[None] * 4] * 4)
    world.scheduler = lambda _, __, data: None if any(map(batch_origin, messages_in(data))) else 0
    joiner = world.join(groups[0][:1])

    def waiting():
        return any(state.waiting for state in rest.clusters(world).values())

    assert world.run_until(waiting, 3_000)
    assert world.run_until(lambda: not waiting(), 9_000)
    assert not seats_of(world, joiner)
    run.settle()
    assert joiner.core.state == "member"


def test_a_node_does_not_stay_in_a_seat_that_has_gone_to_another_copy_of_it(network):
    run = network(5, size=5)
    world, host = run.world, run.world.members()[0]
    host.honest, replica = False, host.core.lifecycle.current
    ask(world, host, replica.roster, 1)
    assert world.run_until(lambda: replica.state.members[host.key].incarnation.attempt, 1_000, 1)
    assert replica.retired_at is not None


def test_admissions_are_counted_while_their_announcements_are_held_up(network, monkeypatch):
    monkeypatch.setattr(Admissions, "confirmations", lambda *_: [])  # So no member moves.
    run = network(size=4)
    world = run.world
    (member, *_), _ = world.arrange([[None] * 4] * 2)
    liar = world.join([])
    liar.honest = False
    world.crash(liar)
    for host in world.members():
        host.core.apps[BroadcastApp].delivery_log._on_batch = lambda *_: None
    joins = []
    run.history.on_item.append(lambda _, item: joins.append(isinstance(item, Join)))
    roster = member.core.lifecycle.current.roster
    for attempt in range(1, 10):
        ask(world, liar, roster, attempt)
        world.run(1_000)
    assert sum(joins) == ADMISSIONS.burst


def test_a_member_that_has_used_up_its_attempts_cannot_keep_an_offered_incarnation(network):
    run = network(8, size=4)
    state = State.restore(run.world.members()[0].core.lifecycle.current.state.snapshot())
    (origin,), (key, *others) = state.contacts.values(), state.members
    state.members[key] = state.members[key]._replace(
        incarnation=Incarnation(MAX_ATTEMPT, b"\xff" * 8, 1)
    )
    hop = Hop(bytes(8), Purpose.MERGE, origin, 1, 0, bytes(16), 0, 0, ())
    state.prepared[b"prepared"] = Prepared(b"prepared", hop, 1, tuple(state.members.values()))
    dormancy.suspend(state, dormancy.Suspend(origin.cluster, state.wakes), Effects())
    assert list(state.members) == others


@pytest.mark.parametrize("rule", EXCHANGES)
def test_joiners_wait_for_the_exchange_of_those_before_them(network, rule):
    run = network(size=8, exchange=rule)
    world, most, shuffled, before = run.world, 0, set(), {}
    groups = world.arrange([[None] * 6] * 2)
    for _ in range(8):
        world.join(groups[0][:1])
    while rest.outstanding(world):
        assert world.now < 60_000
        world.run(10)
        for state in rest.clusters(world).values():
            # Those who were there when an exchange began have been through it once it has ended.
            if state.requests(Purpose.EXCHANGE):
                before.setdefault(state.cluster, set(state.members))
            else:
                shuffled |= before.pop(state.cluster, set())
            joiners = {k for k, m in state.members.items() if m.incarnation.attempt and not m.moves}
            most = max(most, len(joiners - shuffled))
    assert most == exchange.max_backlog(state)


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
