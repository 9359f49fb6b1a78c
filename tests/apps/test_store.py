"""The store, in the simulator: what it holds, and what it outlasts."""

import pytest

from now.apps.reads.messages import Blobs
from now.apps.store import execution, segments
from now.apps.store.app import StoreApp
from now.apps.store.keeper import WRITES, WriteRequest, Written
from now.apps.store.records import MAX_VALUE, Mode, Operation
from now.cluster.votes import Vote
from now.errors import Conflict, NotOwner
from now.sim.checks import rest
from now.sim.outages import LONGEST, TIMING
from tests.apps.calls import in_arbiter
from tests.sim.inject import send


def has_copy(host):
    replica = host.core.apps.context.arbiter_replica
    return host.core.apps[StoreApp].keeper.rows(replica) is not None


def test_writers_in_different_clusters_meet_in_one_order(clusters):
    _, client, first, second, third = clusters(4, 4, 4)
    rivals = [first[0], second[0], third[0], third[1]]
    calls = [(host, client.begin(host, Operation("k", host.key, 0))) for host in rivals]
    results = [client.wait(*call) for call in calls]
    assert sorted(map(type, results), key=str) == [int, Conflict, Conflict, Conflict]
    winner = rivals[results.index(1)]
    assert {client.get(host, "k").value for host in rivals} == {winner.key}
    assert client.write(third[2], "k", b"next", if_revision=1, mode=Mode.OWNED) == 2
    assert isinstance(client.write(winner, "k", None), NotOwner)
    assert [client.write(third[2], "k", None) for _ in range(2)] == [True, False]
    changes = client.changes(second[1], after=0).entries
    assert [(c.revision, c.value) for c in changes] == [(1, winner.key), (2, b"next"), (3, None)]


def test_a_write_that_is_repeated_or_replayed_takes_effect_once(clusters):
    run, client, arbiter, others = clusters(4, 4)
    world, writer, sent = run.world, others[0], []

    def lose_answers(sender, receiver, said):
        sent.extend([said] * (type(said) is WriteRequest))
        return type(said) is not Written

    world.message_filter = lose_answers
    assert client.write(writer, "k", b"once") == 1
    assert len(sent) > len(arbiter)
    world.message_filter = None
    assert client.write(others[1], "k", None)
    for host in arbiter:
        send(world, writer, host, sent[0])
    world.run(TIMING.beat)
    assert client.changes(writer, after=0).revision == 2


def test_a_full_store_is_in_no_snapshot_and_outlasts_all_who_held_it(clusters):
    run, client, arbiter, others = clusters(5, 5)
    world = run.world
    client.write(others[0], "0", b"")
    small = len(arbiter[0].core.lifecycle.current.state.snapshot())
    values = {str(number): bytes([number % 251]) * 840 for number in range(10_000)}
    values["large"] = bytes(MAX_VALUE)
    assert sum(map(len, values.values())) > 8 * 2**20
    assert client.write_all(others[0], values) == list(range(2, len(values) + 2))
    assert len(arbiter[0].core.lifecycle.current.state.snapshot()) < small + 200
    for host in arbiter:
        world.leave(host)
        run.settle()
    assert not any(host.running for host in arbiter)
    assert client.values(others[1]) == values


def test_membership_goes_on_while_newcomers_have_no_copies_and_writes_wait_for_them(clusters):
    run, client, arbiter, others = clusters(5, 5)
    world = run.world
    client.write(others[0], "k", b"old")
    world.message_filter = lambda _, __, said: type(said) is not Blobs
    joiner = world.join(arbiter)
    assert world.run_until(lambda: rest.outstanding(world) is None, LONGEST)
    assert joiner.core.state == "member"
    assert sum(map(has_copy, in_arbiter(world))) < 4
    call = client.begin(others[0], Operation("k", b"new", 1))
    world.run(2 * TIMING.suspect)
    assert (others[0], call) not in client
    world.message_filter = None
    assert client.wait(others[0], call) == 2


@pytest.mark.parametrize("down", [2, 4, 8], ids=["no quorum", "the arbiter", "all"])
def test_it_outlasts_an_outage_that_is_longer_than_every_time_out(clusters, down):
    run, client, arbiter, others = clusters(4, 4)
    world = run.world
    run.excused = run.delivery.may_miss = set(world.hosts)
    client.write_all(others[0], {"a": b"1", "b": b"2"})
    for host in [*arbiter, *others][:down]:
        world.crash(host)
    waiting = others[1].running and client.begin(others[1], Operation("a", b"3", 1))
    world.run(LONGEST + TIMING.linger)
    assert (others[1], waiting) not in client
    for host in [*arbiter, *others][:down]:
        world.restart(host)
    call = waiting or client.begin(others[1], Operation("a", b"3", 1))
    assert client.wait(others[1], call) == 3
    assert client.values(arbiter[0]) == {"a": b"3", "b": b"2"}


def test_a_watch_beyond_the_history_is_told_so(clusters, monkeypatch):
    monkeypatch.setattr(execution, "HISTORY_BYTES", 5_000)
    _, client, hosts = clusters(4)
    for number in range(8):
        client.write(hosts[0], "k", bytes([number]) * 1_000)
    assert client.changes(hosts[1], after=1) == (8, None)
    assert [change.revision for change in client.changes(hosts[1], after=6).entries] == [7, 8]


def test_a_writer_has_a_bounded_rate_and_does_not_hold_up_another(clusters):
    run, client, hosts = clusters(4)
    world, (burst, rate) = run.world, WRITES
    client.write(hosts[1], "other", b"")
    began = world.now
    calls = [client.begin(hosts[0], Operation("k", bytes(MAX_VALUE))) for _ in range(160)]
    world.run(4 * TIMING.beat)
    asked = world.now
    client.write(hosts[1], "other", b"")
    assert world.now - asked < TIMING.beat
    done = sum((hosts[0], call) in client for call in calls) * MAX_VALUE
    assert burst / 2 < done <= burst + rate * (world.now - began) / TIMING.beat


def test_the_wait_for_a_busy_writer_is_short_even_after_a_long_block(clusters):
    run, client, _, others = clusters(4, 4)
    world = run.world
    client.write(others[0], "a", b"")
    client.write(others[1], "a", b"")
    world.message_filter = lambda _, __, said: type(said) is not Vote
    calls = [client.begin(others[0], Operation(key, b"")) for key in "ab"]
    world.run(TIMING.join // 2)
    world.message_filter = None
    client.wait(others[0], calls[1])
    began = world.now
    client.write(others[1], "a", b"")
    assert world.now - began < TIMING.resend


def test_a_block_that_is_made_during_that_wait_has_the_writes_that_are_due(clusters):
    """Or a busy liar could use up the honest members' turns with its broadcasts."""
    run, client, hosts = clusters(4)
    client.write(hosts[0], "a", b"")
    for host in hosts:
        keeper = host.core.apps[StoreApp].keeper
        keeper._busy, keeper._gathering = {b"liar"}, host.core._ctx.after(LONGEST, lambda: None)
    call = client.begin(hosts[0], Operation("a", b""))
    run.world.run(50)
    assert (hosts[0], call) not in client
    run.delivery.broadcast(hosts[1])
    assert client.wait(hosts[0], call, limit=TIMING.resend) == 2


def test_a_writer_that_was_cut_off_gets_a_session_that_stays_open(clusters):
    run, client, _, _, away = clusters(4, 4, 4)
    world, writer = run.world, away[0]
    run.excused = run.delivery.may_miss = set(world.hosts)
    client.write(writer, "here", b"", mode=Mode.EPHEMERAL)
    world.cut_off = {host.key for host in away}
    reader = in_arbiter(world)[0]
    assert world.run_until(lambda: client.get(reader, "here") is None, 2 * LONGEST, every=1_000)
    world.cut_off = set()
    revision = client.write(writer, "here", b"again", mode=Mode.EPHEMERAL)
    world.run(TIMING.join)
    assert client.get(reader, "here").revision == revision


@pytest.mark.parametrize("seed", [1, 2])
def test_a_copy_on_disk_stays_in_proportion_and_is_whole_after_any_restart(
    clusters, monkeypatch, seed
):
    monkeypatch.setattr(execution, "HISTORY_BYTES", 5_000)
    monkeypatch.setattr(segments, "_SLACK_BYTES", 0)
    monkeypatch.setattr(segments, "_SEGMENT_BYTES", 4_000)
    run, client, hosts = clusters(4, seed=seed)
    world, dice, host = run.world, run.world.random, hosts[0]
    client.write_all(hosts[1], {f"still{number}": bytes(500) for number in range(50)})
    for step in range(60):
        keys = [f"k{dice.randrange(20)}" for _ in range(5)]
        client.write_all(hosts[1], {key: dice.choice([None, dice.randbytes(900)]) for key in keys})
        world.run(50)
        tree = host.core.apps[StoreApp].keeper.copy.tree
        stored = sum(len(value) for path, value in host.disk.items() if path[0] == "segment")
        assert stored < 2.5 * sum(map(len, tree.leaves.values()))
        if step % 6 == 0:
            world.restart(host)
            assert host.core.apps[StoreApp].keeper.copy.tree.leaves == tree.leaves


# Locks.


@pytest.mark.parametrize("how", ["release", "leave", "crash", "restart", "cut off"])
def test_a_lock_passes_on_in_turn_with_a_greater_token(clusters, how):
    run, client, arbiter, others = clusters(5, 5)
    world, holder = run.world, others[0]
    run.excused = run.delivery.may_miss = {holder.key}
    client.write(holder, "service", b"", mode=Mode.EPHEMERAL)
    held, call = client.lock(holder)
    token = client.wait(holder, call)
    second, second_call = client.lock(arbiter[0])
    world.run(TIMING.beat)
    _, third_call = client.lock(others[1])
    world.run(2 * TIMING.suspect)
    assert not (second.token or held.is_lost)

    if how == "release":
        client.wait(holder, held.release())
    elif how == "cut off":
        world.cut_off = {holder.key}
        assert world.run_until(lambda: held.is_lost, LONGEST)
        assert not second.token
    else:
        getattr(world, how)(holder)
    assert client.wait(arbiter[0], second_call) > token
    assert (others[1], third_call) not in client
    assert (client.get(arbiter[0], "service") is None) == (how not in ("release", "restart"))
    client.wait(arbiter[0], second.release())
    assert client.wait(others[1], third_call) > second.token
