"""Agreement on names. They outlast merges, and any outage of the arbiter that leaves its disks."""

import pytest

from now.apps.agree import names
from now.apps.agree.app import AgreeApp
from now.apps.agree.records import Subject
from now.cluster import roster_store
from now.cluster.handover import Endorse, Snapshot
from now.errors import Forgotten, LimitError
from now.machine import transition
from now.membership import replica
from now.runtime.notes import Answer
from now.runtime.settings import Timing
from now.sim.checks.applications import ROLL
from now.sim.packets import messages_in
from over import Rules
from tests.apps.calls import CLAIM, VOTE, Answers

SHORT = Timing(suspect=3_000, walk=3_000, join=6_000, linger=10_000, retention=15_000)
LONG = 4 * SHORT.linger


def claim(run, host, name, value):
    answers = []

    class Listener:
        def observe(self, source, output):
            answers.extend(n.result for n in output.notes if source is host and type(n) is Answer)

    run.world.observers.append(Listener())
    host.core.apps[AgreeApp].agree(Subject(True, name), value)
    run.world.wake(host)
    assert run.world.run_until(lambda: answers, 60_000), f"{name} is not decided"
    return answers[0]


@pytest.fixture
def decided(network):
    """A network with one name decided, the arbiter's members, and a member of another cluster."""

    def make(sizes=(4, 4, 4), **params):
        run = network(size=4, timing=SHORT, **params)
        arbiter, *others = run.world.arrange([[None] * size for size in sizes])
        run.world.run(250)
        assert claim(run, others[0][0], "old", b"first") == b"first"
        run.excused = run.delivery.may_miss = set(run.world.hosts)
        return run, arbiter, others[0][0]

    return make


def check_names(run, caller):
    run.settle(check_walks=False)
    for host in run.world.members():
        host.core.apps[AgreeApp]._decisions.clear()  # Only the arbiter itself may remember.
    assert claim(run, caller, "old", b"second") == b"first"
    assert claim(run, caller, "new", b"second") == b"second"
    run.settle(check_walks=False)
    members = run.world.members()
    assert run.world.run_until(lambda: all(h.core.status().decides_names for h in members), 5_000)
    assert all(len(host.core.lifecycle.replicas.live) == 1 for host in members)


def test_members_that_have_seats_elsewhere_still_make_up_its_quorum(decided):
    run, arbiter, caller = decided()
    world, cluster = run.world, arbiter[0].core.status().cluster
    for host in arbiter[:2]:
        world.crash(host)
    world.run(LONG)
    world.restart(arbiter[2])
    run.settle()
    assert cluster not in {host.core.status().cluster for host in world.members()}
    assert not any(host.core.status().decides_names for host in world.members())
    world.restart(arbiter[0])  # The other is gone for good.
    check_names(run, caller)


def test_members_that_come_back_one_by_one_hand_the_role_on(decided):
    run, arbiter, caller = decided(seed=1)  # About half of all seeds lead to a merge.
    world = run.world
    for host in arbiter:
        world.crash(host)
    for host in arbiter[:3]:
        world.run(LONG // 2)
        world.restart(host)
        if host is not arbiter[2]:
            assert world.run_until(lambda h=host: h.core.lifecycle.record.incarnation.attempt, LONG)
    check_names(run, caller)
    assert run.history.counts["merged"]


def replace_all(run, hosts):
    """Nobody is left who has the certificates of the epochs that this takes."""
    world = run.world
    for host in hosts:
        joiner = world.join(world.members()[-3:])
        run.excused.add(joiner.key)
        assert world.run_until(lambda h=joiner: h.core.state == "member", 30_000)
        world.run(1_500)
        world.leave(host)
        assert world.run_until(lambda h=host: not h.running, 30_000)
    world.run(2 * SHORT.linger)


def come_back(world, hosts, apart):
    seeds = [host.address for host in world.members()[:3]]
    for host in hosts:
        host.seeds = seeds
        world.restart(host)
        world.run(apart)


@pytest.mark.parametrize("apart", [0, LONG // 2])
@pytest.mark.parametrize("merged", [pytest.param(False, marks=pytest.mark.soak), True])
def test_every_other_node_is_replaced_meanwhile(decided, apart, merged):
    run, arbiter, _ = decided()
    world = run.world
    for host in arbiter:
        world.crash(host)
    world.run(12_000)
    for host in world.members()[: 3 * merged]:
        world.leave(host)
        world.run(5_000)
    assert run.history.counts["merged"] == merged
    replace_all(run, world.members())
    caller = world.members()[0]
    come_back(world, arbiter, apart)
    check_names(run, caller)


def test_a_cluster_that_returns_among_strangers_is_no_second_network(decided):
    run, arbiter, _ = decided((4, 4))
    world = run.world
    away = [host for host in world.members() if host not in arbiter]
    for host in away:
        world.crash(host)
    world.run(12_000)
    replace_all(run, arbiter)
    before = {status.cluster for status in statuses(world)}
    come_back(world, away, 0)
    assert world.run_until(
        lambda: all(h.core.lifecycle.record.incarnation.attempt for h in away), LONG
    )
    check_names(run, away[0])
    assert before & {status.cluster for status in statuses(world)}


def test_an_old_replica_may_outlast_a_later_one_of_the_arbiter(decided):
    _, (host, *_), _ = decided()
    replicas, old = host.core.lifecycle.replicas, host.core.lifecycle.current
    del replicas._latest[old.roster.cluster]  # As when the later replica has retired, and lingered.
    assert not replicas.is_needed(old)


def test_a_node_far_from_the_arbiter_knows_that_it_is_down(decided):
    run, arbiter, caller = decided([4] * 7, overlay=Rules(links=2, floor=2, cap=4))
    world, cluster = run.world, arbiter[0].core.status().cluster
    assert any(cluster not in (*s.neighbors, s.cluster) for s in statuses(world))
    assert all(status.decides_names for status in statuses(world))
    for host in arbiter:
        world.crash(host)
    assert world.run_until(lambda: not any(s.decides_names for s in statuses(world)), 15_000)
    for host in arbiter:
        world.restart(host)
    check_names(run, caller)


def statuses(world):
    return [host.core.status() for host in world.members()]


def test_a_member_that_missed_the_end_of_an_epoch_skips_to_its_snapshot(decided, monkeypatch):
    monkeypatch.setattr(transition, "_EPOCH_BLOCKS", 2)
    run, (behind, gone, *rest), caller = decided()
    world, epoch = run.world, behind.core.status().epoch
    world.crash(behind)
    while rest[0].core.status().epoch < epoch + 2:
        run.delivery.broadcast(rest[0])
        world.run(200)
    world.crash(gone)
    world.run(LONG)
    world.restart(behind)
    check_names(run, caller)


@pytest.mark.parametrize("lost", [pytest.param(Endorse, marks=pytest.mark.soak), Snapshot])
def test_an_outage_in_the_middle_of_a_handover(decided, lost):
    """The next roster has no quorum, for want of its certificate or of its snapshot."""
    run, arbiter, caller = decided((5, 6, 6))
    world, old = run.world, arbiter[0].core.lifecycle.current.roster

    def scheduler(sender, receiver, data):
        sent = [m for m in messages_in(data) if isinstance(m, lost)]
        epoch = old.epoch + 1 + (lost is Snapshot)  # The first handover is that of the leave.
        return None if any(m.cluster == old.cluster and m.epoch >= epoch for m in sent) else 0

    world.scheduler = scheduler
    world.leave(arbiter[-1])
    world.run(LONG)
    assert not any(status.decides_names for status in statuses(world))
    check_names(run, caller)


@pytest.mark.soak
def test_its_neighbours_have_gone_through_more_epochs_than_anyone_keeps(decided, monkeypatch):
    monkeypatch.setattr(transition, "_EPOCH_BLOCKS", 1)
    monkeypatch.setattr(roster_store, "_ARCHIVED", 12)
    for module in (roster_store, replica):
        monkeypatch.setattr(module, "MAX_EPOCHS", 12)
    run, arbiter, caller = decided()
    world = run.world
    for host in arbiter[:2]:
        world.crash(host)
    for _ in range(30):
        for host in {
            h.core.status().cluster: h for h in world.members() if h not in arbiter
        }.values():
            run.delivery.broadcast(host)
        world.run(1_500)
    world.restart(arbiter[0])
    check_names(run, caller)


def test_agree_needs_more_than_f_equal_proposals_in_one_cluster(arranged):
    run, one, other = arranged(4, 4)
    for host in (one[0], other[0]):
        run.applications.agree(host, VOTE, True)
    run.world.run(5_000)
    assert not run.applications.decisions
    run.applications.agree(other[1], VOTE, True)
    run.settle()
    assert run.applications.decisions == {VOTE: True}


def test_calls_wait_while_the_arbiter_is_down_and_nothing_else_does(arranged):
    run, arbiter, near, _ = arranged(4, 4, 4)
    calls, world = run.applications, run.world
    calls.agree(near[0], CLAIM, b"early")
    run.settle()
    for host in arbiter:
        world.crash(host)
    calls.agree(near[1], Subject(True, "new"), b"late")
    calls.agree(near[1], CLAIM, b"late")
    calls.aggregate(near[0], ROLL)
    calls.sample(near[0], 4)
    assert world.run_until(lambda: calls.results and calls.picks, 90_000)
    assert (calls.results[0].count, calls.results[0].complete) == (8, False)
    assert calls.decisions == {CLAIM: b"early"}
    for host in arbiter:
        world.restart(host)
    run.settle()
    assert calls.decisions == {CLAIM: b"early", Subject(True, "new"): b"late"}


@pytest.mark.parametrize("shrinking", [0, 1])
def test_decisions_outlast_a_merge(arranged, shrinking):
    run, *clusters = arranged(4, 4)
    run.applications.agree(clusters[1][0], CLAIM, b"first")
    run.settle()
    for host in clusters[shrinking][:3]:
        run.world.leave(host)
    run.settle()
    assert len({host.core.status().cluster for host in run.world.members()}) == 1
    # They have lost the decisions that they heard, so the arbiter has to answer.
    for host in run.world.members():
        run.world.restart(host)
    run.applications.agree(run.world.honest()[0], CLAIM, b"second")
    run.settle()
    assert run.applications.counts["claim"] == 2


def test_a_forgotten_name_is_not_decided_again_and_names_run_out(arranged, monkeypatch):
    monkeypatch.setattr(names, "MAX_KEPT", 2)
    monkeypatch.setattr(names, "MAX_NAMES", 64)
    run, (greedy, modest, *_) = arranged(4)
    answers = Answers(run.world)

    def claim(host, name, value):
        return answers.wait(host, host.core.apps[AgreeApp].agree(Subject(True, name), value))

    assert claim(modest, "modest", b"kept") == b"kept"
    assert [claim(greedy, str(name), b"won") for name in range(4)] == [b"won"] * 4
    assert isinstance(claim(greedy, "4", b"won"), LimitError)
    assert isinstance(claim(modest, "0", b"again"), Forgotten)
    assert claim(greedy, "modest", b"mine") == b"kept"
    assert claim(modest, "4", b"free") == b"free"
