"""The grouped exchange: who moves, with whom, and what a short offer or a lost walk changes."""

import pytest

import over
from now.cluster.sending import Attested, Envelope
from now.machine import exchange, rand_cl, transition, two_phase
from now.machine.effects import Effects
from now.machine.leave import Leave
from now.machine.records import Decision, Hop, Purpose
from now.machine.seats import unseat
from now.machine.state import State
from now.sim.checks import rest
from tests.sim.clusters import rosters


@pytest.mark.parametrize("size", range(1, 26))
def test_the_groups_are_half_of_the_cluster(size):
    groups = exchange.groups(size)
    assert size <= 2 * sum(groups) <= size + 1
    assert 1 <= min(groups) <= max(groups) <= min(groups) + 1
    assert len(groups) <= exchange.PARTNERS


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_leave_moves_half_of_its_cluster_with_two_walks(network, seed):
    run = network(48, seed=seed)
    before, leaver, walks = rosters(run), run.world.members()[0], set()
    origin = leaver.core.lifecycle.current.roster.cluster
    run.history.on_item.append(lambda _, item: isinstance(item, Hop) and walks.add(item.walk))
    run.world.leave(leaver)
    run.settle()
    arrived = {cluster: len(after - before[cluster]) for cluster, after in rosters(run).items()}
    assert arrived.pop(origin) == sum(arrived.values()) == 4
    assert len(walks) == 2


def test_what_a_small_partner_cannot_swap_walks_again(network):
    run = network()
    large, _ = run.world.arrange([[None] * 12, [None] * 6])
    decisions = []
    run.history.on_item.append(
        lambda _, item: isinstance(item, Decision) and decisions.append(item)
    )
    run.world.run(100)
    run.world.leave(large[0])
    run.settle()
    assert sum(len(decision.members) for decision in decisions) == 6
    assert max(len(decision.members) for decision in decisions) == 3


def test_lost_walks_do_not_draw_the_groups_again(network):
    run = network(24)
    world, groups = run.world, set()
    leaver, *_ = world.members()
    cluster = leaver.core.lifecycle.current.roster.cluster
    world.message_filter = lambda _, __, message: not isinstance(message, Envelope | Attested)
    world.leave(leaver)
    while run.history.counts["expired"] < 4:
        assert world.now < 60_000
        world.run(500)
        requests = rest.clusters(world)[cluster].requests(Purpose.EXCHANGE)
        groups |= {tuple(request.group) for request in requests}
    assert sorted(map(len, groups)) == [2, 2]
    run.settle()
    assert not rosters(run)[cluster] & {key for group in groups for key in group}


def test_a_member_that_leaves_its_group_cannot_undo_the_swap(network):
    states = rest.clusters(network(24, size=12).world).values()
    origin, partner = (State.restore(state.snapshot()) for state in states)
    origin.exchange_due, started, prepared, decided, done = True, *(Effects() for _ in range(4))
    exchange.exchange(origin, started)
    exchange.draw_groups(origin, over.Dice(b"coin"))
    rand_cl.start(origin, over.Dice(b"coin"), started)
    hop = started.hops[0]
    rand_cl.OPERATIONS[Purpose.EXCHANGE].on_chosen(partner, hop, over.Dice(b"fresh"), prepared)
    offer, (gone, *staying) = prepared.returns[0].offer, origin.walks[hop.walk].request.group
    assert len(offer.members) == 3
    unseat(origin, origin.members[gone], Effects())

    two_phase.decide(origin, offer, decided)
    two_phase.complete(partner, decided.messages[0][1], done)
    assert [member.key for member in done.seated] == staying
    assert decided.seated == [member.moved() for member in offer.members[:2]]
    assert done.released == [offer.members[2]]
    assert (len(origin.members), len(partner.members)) == (11, 12)
    assert not origin.members.keys() & partner.members.keys()


def test_leaves_take_only_half_of_the_room_while_joiners_wait(network):
    state = State.restore(next(iter(rest.clusters(network(40, size=16).world).values())).snapshot())
    members, effects = list(state.members.values()), Effects()
    state.waiting = [each._replace(key=bytes([n]) * 32) for n, each in enumerate(members[:3])]
    for item in (Leave(each.key, each.incarnation) for each in members[:4]):
        if transition.applicable(state, item):
            transition.apply(state, item, effects)
    transition.follow_up(state, effects)
    assert (len(effects.removed), len(effects.seated)) == (2, 2)
