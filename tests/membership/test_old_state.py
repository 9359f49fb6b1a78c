"""Nodes that start from a backup, or with no state. The checkers see a vote that is cast twice."""

from functools import partial

import pytest

from now.apps.broadcast.submissions import Submit
from now.apps.store.records import Operation
from now.cluster.log import Log
from now.cluster.rand_num import Deal, Dealt
from now.cluster.votes import PRECOMMIT, Decided, Polka, Proposal, Vote, Votes
from now.machine import transition
from now.machine.join import Join
from now.membership.admission_limits import ADMISSIONS
from now.membership.replica import Request
from now.membership.restart_check import AskSigned, Signed
from now.runtime.wire import items
from now.sim.packets import messages_in
from now.sim.world import TICK
from tests.apps.calls import Client
from tests.sim.inject import send
from transport.codec import unpack


@pytest.fixture
def network(network):
    return partial(network, stored=True)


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
    backup = dict(host.disk)
    broadcast(run, host if since == "broadcast" else other, 5)
    run.world.crash(host)
    run.world.run(down)
    assert restore_and_work(run, host, backup) == 1


def test_it_is_found_out_when_its_old_blocks_are_long_gone(network):
    run = network(5)
    host = run.world.members()[0]
    backup = dict(host.disk)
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
    backup = dict(host.disk)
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
    backup = dict(host.disk)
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
    run.world.message_filter = None
    run.world.run(3 * run.world.timing.suspect)
    assert "has a later vote of this node); put its latest" in restored.status().waiting_for
    (absent,) = (each for each in run.world.hosts.values() if each.crashed)
    run.world.restart(absent)
    run.delivery.may_miss.add(host.key)
    run.settle()
    assert restored.out_of_date and host.core.ready


def test_without_the_check_it_would(network, caught):
    def play(seed):
        run, host, backup = undecided_height(network)
        run.world.message_filter = lambda _, __, message: not isinstance(message, Proposal | Polka)
        run.world.restore(host, backup)
        run.world.run(4_000)

    caught(play, "cast two votes", (Log, "has_forgotten", lambda *_: False), seeds=1)


@pytest.mark.parametrize(("nodes", "restored"), [(2, 1), (4, 2), (4, 3)])
def test_nodes_that_the_quorum_needs_catch_up_and_go_on(network, nodes, restored):
    run = network(nodes, size=4)
    world, hosts = run.world, run.world.members()
    backups = [dict(host.disk) for host in hosts[:restored]]
    for host in hosts:
        broadcast(run, host)
    for host, backup in zip(hosts, backups, strict=False):
        world.restore(host, backup)
    assert world.run_until(lambda: all(host.core.ready for host in hosts), 20_000)
    for host in hosts:
        broadcast(run, host)
    assert any("it has gone on" in "".join(host.core.status().warnings) for host in hosts)


def test_the_next_restart_of_one_that_has_gone_on_is_an_ordinary_one(network):
    run = network(2)
    world, host = run.world, run.world.members()[0]
    backup = dict(host.disk)
    broadcast(run, host)
    world.restore(host, backup)
    assert world.run_until(lambda: host.core.ready, 20_000)
    run.settle()
    world.restart(host)
    world.run(500)
    assert host.core.ready and not host.core.status().warnings


@pytest.mark.parametrize("restarts", [0, 2])
def test_the_writes_of_one_that_has_gone_on_take_effect(network, restarts):
    """It has forgotten sessions, and a write that the others still hold."""
    world = network(2).world
    world.observers.clear()  # It may also cast again a vote that has reached nobody.
    (host, other), client = world.members(), Client(world)
    client.write(other, "k", b"0")
    backup = dict(host.disk)
    for _ in range(restarts):
        client.write(host, "k", b"1")
        world.restart(host)
    client.write(host, "k", b"2")
    world.run(500)
    client.begin(host, Operation("old", b"forgotten"))
    world.run(TICK)
    world.restore(host, backup)
    client.write(host, "new", b"kept")
    assert client.values(other)["new"] == b"kept"


def test_an_answer_that_is_repeated_after_it_has_gone_on_changes_nothing(network, monkeypatch):
    monkeypatch.setattr(transition, "_EPOCH_BYTES", 50_000)
    run = network(2)
    world, (host, other) = run.world, run.world.members()
    backup, answers = dict(host.disk), []
    run.delivery.broadcast(other, size=60_000)
    broadcast(run, other)

    def passes(source, _, message):
        answers.extend([message] * (source is other and isinstance(message, Signed)))
        return True

    world.message_filter = passes
    world.restore(host, backup)
    assert world.run_until(lambda: host.core.ready, 20_000)
    send(world, other, host, answers[0])
    world.run(100)
    assert answers[0].vote and not host.core.lifecycle.restart_check.evidence


@pytest.mark.parametrize("seed", range(1, 16))
def test_it_waits_a_moment_for_the_few_that_hold_its_run(network, seed):
    run = network(4, seed=seed)
    world = run.world
    host = world.random.choice(world.members())
    backup = dict(host.disk)
    run.delivery.broadcast(host)
    world.run(TICK)
    world.crash(host)
    world.run(100)
    run.delivery.may_miss.add(host.key)
    world.restore(host, backup)
    broadcast(run, host)
    assert not any(each.core.is_banned(host.key) for each in world.members())


def test_a_run_that_is_not_committed_yet_counts_too(network):
    run = network(4, size=4)
    world = run.world
    host, other, *absent = world.members()
    for each in absent:
        world.crash(each)
    run.delivery.broadcast(other)
    world.run(5_000)  # The host has now cast all the votes that it can.
    backup = dict(host.disk)
    run.delivery.broadcast(host)
    world.run(3_000)
    run.delivery.may_miss.add(host.key)
    world.restore(host, backup)
    run.delivery.broadcast(host)
    world.run(1_000)
    assert "has a later broadcast of this node" in host.core.status().waiting_for
    for each in absent:
        world.restart(each)
    run.settle()


def test_a_liar_cannot_release_it_before_it_has_caught_up(network):
    run = network(4, size=4)
    world = run.world
    log = world.members()[0].core.lifecycle.current.log
    liar, _, slow, host = (world.hosts[log.roster.peer(log.height + n)[0]] for n in range(4))
    backup, height = dict(host.disk), log.height
    world.message_filter = lambda source, _, m: not (source is host and isinstance(m, Vote))
    run.delivery.broadcast(host, size=100_000)  # Such a block is not offered to those who lag.
    world.run(3_000)
    runs = []

    def scheduler(source, to, data):
        for message in messages_in(data) if source is host else ():
            if isinstance(message, AskSigned) and to is liar:
                send(world, liar, host, Signed(*message[:2], message.challenge, height, True))
            elif isinstance(message, Request) and host.core is restored:
                runs.append(message)
        return None if source is liar else 60 * (source is slow)

    world.message_filter, world.scheduler = None, scheduler
    world.restore(host, backup)
    restored = host.core
    run.delivery.broadcast(host)
    world.run(1_000)
    assert restored.out_of_date and not runs


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("down", [0, pytest.param(200_000, marks=pytest.mark.soak)])
def test_a_backup_from_when_it_was_alone_makes_no_second_network(network, down, moved):
    run = network()
    world = run.world
    (founder,) = world.found(1)
    world.run(TICK)
    backup = dict(founder.disk)
    rest = [world.join([founder]) for _ in range(4)]
    run.settle()
    founder.seeds = [host.address for host in rest]
    world.crash(founder)
    world.run(down)
    run.delivery.may_miss.add(founder.key)
    world.restore(founder, backup, address="new:1" if moved else None)
    assert world.run_until(lambda: founder.core.ready, 60_000)
    assert len(founder.core.status().members) == 5
    broadcast(run, founder)
    assert len(founder.core.lifecycle.replicas.live) == 1


def test_a_node_that_is_still_alone_goes_on_when_its_seeds_are_silent(network):
    run = network(1)
    (host,) = run.world.members()
    host.seeds = ["nobody:1"]
    run.world.restart(host)
    run.world.run(1_000)
    assert "its seeds: it was alone" in host.core.status().waiting_for
    broadcast(run, host)


def test_held_members_fetch_the_large_block_that_has_ended_their_epoch(network, monkeypatch):
    monkeypatch.setattr(transition, "_EPOCH_BYTES", 100_000)
    run = network(4, size=4)
    world = run.world
    log = world.members()[0].core.lifecycle.current.log
    ahead, *behind, absent = (world.hosts[log.roster.peer(log.height + n)[0]] for n in range(4))
    world.crash(absent)

    def passes(source, _, message):
        precommit = isinstance(message, Vote | Votes) and message.kind == PRECOMMIT
        return not (source is ahead and (precommit or isinstance(message, Decided)))

    world.message_filter = passes
    run.delivery.broadcast(behind[0], size=100_000)
    assert world.run_until(lambda: ahead.core.status().epoch == 1, 5_000, every=TICK)
    for host in (ahead, *behind):
        world.restart(host)
    run.settle()


def test_a_member_sees_its_key_admitted_at_another_address(network):
    run = network(8, size=4)
    host, *others = run.world.members()
    roster = others[-1].core.lifecycle.current.roster
    join = Join(host.key, "copy:1", 1, bytes(8), 0)
    for key in set(roster.keys) - {host.key}:
        send(run.world, host, run.world.hosts[key], Request(*roster.epoch_id, items.encode(join)))
    run.world.run(1_000)
    assert host.core.lifecycle.sightings.take() == ["copy:1"]


def test_a_restarted_node_signs_nothing_and_is_not_ready_until_a_quorum_answers(network):
    run = network(4, size=4)
    world = run.world
    host, *others = world.members()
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
    submit = unpack(Submit, host.disk["submit",])
    run_, lies = (submit.signed, submit.signature), []

    def scheduler(source, to, data):
        for ask in messages_in(data) if to is liar else ():
            if isinstance(ask, AskSigned):
                votes = [*old, forged, others._replace(height=log.height)]
                lies.extend(
                    Signed(*ask[:2], ask.challenge, 10**9, True, vote, run_, 99) for vote in votes
                )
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
