"""Nodes that start from a backup, or with no state. The checkers see a vote that is cast twice."""

import pytest

from now.cluster.log import Log
from now.cluster.rand_num import Deal, Dealt
from now.cluster.votes import PRECOMMIT, Polka, Proposal, Vote
from now.machine.join import Join
from now.membership.admission_limits import ADMISSIONS
from now.membership.replica import Request
from now.membership.restart_check import AskSigned, Signed
from now.sim.packets import messages_in
from now.sim.world import TICK
from tests.sim.inject import send
from transport.codec import unpack


def backup_of(run, host):
    run.world.run(TICK)
    return dict(host.disk)


def broadcast(run, host, count=1):
    for _ in range(count):
        run.delivery.broadcast(host)
        run.settle()


def admissions(run, host):
    """A list that fills with the host's logged requests to join."""
    joins = []

    def on_item(_, item):
        if isinstance(item, Join) and item.key == host.key:
            joins.append(item)

    run.history.on_item.append(on_item)
    return joins


def restore_and_work(run, host, backup):
    """Returns how often the node was then admitted."""
    world, nonce = run.world, host.core.lifecycle.nonce
    joins = admissions(run, host)
    run.delivery.may_miss.add(host.key)
    world.restore(host, backup)
    run.delivery.broadcast(host)  # It must not be signed under a number that is taken.
    assert world.run_until(lambda: host.core.lifecycle.nonce != nonce, 60_000)
    run.settle()
    broadcast(run, host)
    assert host.core.status().ready and not run.history.blamed
    return len(joins)


@pytest.mark.parametrize("since", ["broadcast", "only voted"])
@pytest.mark.parametrize("down", [0, 10_000])
def test_a_restored_node_joins_afresh_once(network, since, down):
    run = network(5)
    host, other, *_ = run.world.members()
    broadcast(run, host)
    backup = backup_of(run, host)
    broadcast(run, host if since == "broadcast" else other, 5)
    run.world.crash(host)
    run.world.run(down)
    assert restore_and_work(run, host, backup) == 1


def test_it_is_found_out_when_its_old_blocks_are_long_gone(network):
    run = network(5)
    host = run.world.members()[0]
    backup = backup_of(run, host)
    broadcast(run, host, 2)
    run.world.crash(host)
    run.world.run(10_000)
    run.linger()
    assert restore_and_work(run, host, backup) == 2  # Once to ask a roster, and once afresh.


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(n, marks=pytest.mark.soak) for n in range(2, 40))]
)
def test_it_is_found_out_however_it_has_moved_since(network, seed):
    run = network(12, size=4, seed=seed)
    world = run.world
    host = world.random.choice(world.members())
    host.seeds = [each.address for each in world.members() if each is not host][:3]
    backup = backup_of(run, host)
    for _ in range(world.random.randint(1, 3)):
        world.join(world.members()[:2])
        broadcast(run, host)
    world.crash(host)
    world.run(world.random.choice([0, 2_000, 10_000, 90_000]))
    assert restore_and_work(run, host, backup) <= 2


def undecided_height(network):
    """A host has voted, in a height that cannot be decided without it, since its backup."""
    run = network(4, size=4)
    world = run.world
    log = world.members()[0].core.lifecycle.current.log
    sender, _, host, absent = (world.hosts[log.roster.peer(log.height + n)[0]] for n in range(4))
    backup = backup_of(run, host)
    world.crash(absent)
    world.message_filter = lambda _, __, m: not (isinstance(m, Vote) and m.kind == PRECOMMIT)
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: any("vote" in path for path in host.disk), 5_000)
    world.run(1_000)
    assert run.delivery.delivered == 0
    return run, host, backup


def test_it_casts_no_second_vote_in_an_undecided_height(network):
    run, host, backup = undecided_height(network)
    run.world.restore(host, backup)
    restored = host.core
    run.world.run(500)
    assert "has a later vote of this node" in restored.out_of_date


def test_without_the_check_it_would(network, caught):
    def play(seed):
        run, host, backup = undecided_height(network)
        run.world.message_filter = lambda _, __, message: not isinstance(message, Proposal | Polka)
        run.world.restore(host, backup)
        run.world.run(4_000)

    caught(play, "cast two votes", (Log, "has_forgotten", lambda *_: False), seeds=1)


def test_a_restarted_node_signs_nothing_and_is_not_ready_until_a_quorum_answers(network):
    run = network(4, size=4)
    world = run.world
    host, *others = world.members()
    world.run(TICK)
    said = []

    def scheduler(source, _, data):
        said.extend(messages_in(data) if source is host else ())
        return 0

    world.scheduler = scheduler
    world.message_filter = lambda source, _, m: source is others[0] or not isinstance(m, Signed)
    world.restart(host)
    for each in (host, others[0]):
        run.delivery.broadcast(each)
    world.run(3_000)
    status = host.core.status()
    assert (status.state, status.ready) == ("member", False)
    assert status.waiting_for.startswith("a quorum: 2 of its cluster's 4 members are silent; start")
    assert not [m for m in said if isinstance(m, Vote | Proposal | Deal | Dealt | Request)]
    assert run.delivery.delivered == 4  # It has still applied the others' block.
    run.settle()
    assert host.core.status().ready and run.delivery.delivered == 8


def test_a_liar_cannot_make_a_node_give_up_a_sound_state(network):
    run = network(4, size=4)
    world = run.world
    host, liar, *_ = world.members()
    broadcast(run, host, 2)
    log = host.core.lifecycle.current.log
    old = [unpack(Vote, value) for path, value in host.disk.items() if "vote" in path]
    forged = old[-1]._replace(height=log.height + 1)
    others = next(unpack(Vote, v) for path, v in liar.disk.items() if "vote" in path)
    lies = []

    def scheduler(source, to, data):
        for ask in messages_in(data) if to is liar else ():
            if isinstance(ask, AskSigned):
                votes = [*old, forged, others._replace(height=log.height)]
                lies.extend(Signed(*ask[:2], ask.challenge, True, vote, 99) for vote in votes)
                send(world, liar, host, *lies)
        return None if source is liar else 50

    world.scheduler = scheduler
    world.restart(host)
    core = host.core
    assert world.run_until(lambda: core.ready, 2_000)
    assert len(lies) > 2 and not core.out_of_date


def test_a_member_gets_only_so_many_answers(network):
    world = network(4, size=4).world
    host, asker, *_ = world.members()
    ask = AskSigned(*host.core.lifecycle.current.roster.epoch_id, bytes(8), bytes(8))
    answers = []

    def scheduler(_, __, data):
        answers.extend(each for each in messages_in(data) if isinstance(each, Signed))
        return 0

    world.scheduler = scheduler
    send(world, asker, host, *[ask] * 100)
    world.run(20)
    assert 0 < len(answers) <= 4


@pytest.mark.parametrize("step", [150, pytest.param(10, marks=pytest.mark.soak)])
def test_a_wiped_node_is_admitted_once_whenever_it_returns(network, step):
    """Around its eviction, suspicion of the old incarnation must not pass to the new one."""
    for pause in range(4_000, 5_600, step):
        run = network(5)
        world = run.world
        host = world.members()[0]
        joins = admissions(run, host)
        world.crash(host)
        world.run(pause)
        world.restart(host, lost=True)
        world.run(2_000)
        assert host.core.ready, pause
        run.settle()
        assert len(joins) == 1, pause


def test_a_node_that_is_wiped_too_often_says_so_and_asks_no_more(network):
    run = network(5)
    world = run.world
    host = world.members()[0]
    wipes = 0

    def is_ready():
        return host.core.ready

    while world.run_until(is_ready, 5_000):
        wipes += 1
        world.restart(host, lost=True)
    assert wipes == 2 * ADMISSIONS.burst  # In a lone cluster, an admission counts for half.
    assert "to allow its key another admission" in host.core.status().waiting_for
    attempt = host.core.lifecycle.joiner.attempt
    run.settle()
    assert host.core.lifecycle.record.incarnation.attempt == attempt
