"""Batches are pushed to each node once, repaired if that fails, and paced by those who lag."""

import pytest

from now.apps.broadcast import delivery_log
from now.apps.broadcast.anti_entropy import Frontier
from now.apps.broadcast.push import BatchBytes, Collected, Push
from now.apps.broadcast.repair import Have, Vouch, Want
from now.cluster.handover import Snapshot
from now.runtime.settings import Timing
from now.sim.checks import Violation
from over import Rules
from tests.sim import inject
from tests.sim.tally import Tally

NO_BEATS = Timing(beat=10_000, suspect=50_000, linger=600_000)


def send(run, host, count=1, limit=1_000, size=None):
    for _ in range(count):
        run.delivery.broadcast(host, size)
        assert run.world.run_until(lambda: not run.delivery.outstanding(), limit, every=10)
        run.world.run(50)


@pytest.fixture
def pair(network):
    """Two clusters of 7, with no anti-entropy to make up for anything."""
    run = network(size=6, timing=NO_BEATS)
    origin, others = run.world.arrange([[None] * 7] * 2)
    run.world.run(250)
    return run, origin, others, Tally(run.world)


def test_each_neighbour_gets_one_packet_and_asks_for_nothing(pair):
    run, origin, others, tally = pair
    send(run, origin[0], 10)
    assert [tally.of(Push, to=host) for host in others] == [10] * 7
    assert tally.of(Have) == tally.of(Want) == 0


def test_a_node_far_from_the_origin_gets_the_bytes_of_a_large_batch_once(network):
    run = network(size=4, timing=NO_BEATS, overlay=Rules(links=1, floor=3, cap=4))
    run.world.generate(48)
    run.world.run(250)
    tally, sender = Tally(run.world), run.world.members()[0]
    send(run, sender, size=50_000)
    assert tally.of(BatchBytes) > 16
    assert tally.of(Want) == 0
    own = sender.core.lifecycle.current.roster.keys
    assert {tally.bytes_to[h.key] // 50_000 for h in run.world.members() if h.key not in own} == {1}


@pytest.mark.parametrize("fault", ["withheld", "false", "outsiders"])
def test_a_faulty_collector_only_delays_a_batch(pair, fault, monkeypatch):
    run, origin, _, tally = pair
    if fault == "withheld":
        run.world.message_filter = lambda _, __, message: not isinstance(message, Collected)
    else:
        spoilt = tuple((index + 100 * (fault == "outsiders"), bytes(64)) for index in range(4))
        monkeypatch.setattr(
            "now.apps.broadcast.push.Collected", lambda at, _: Collected(at, spoilt)
        )
    send(run, origin[0], limit=NO_BEATS.resend)
    assert tally.of(Vouch)


def test_a_liar_that_pushes_first_cannot_stop_the_pushing(network):
    run = network(size=4, timing=NO_BEATS, overlay=Rules(links=1, floor=3, cap=4))
    world = run.world
    sender, *_ = world.generate(48)
    world.run(250)
    origin, tally = sender.core.lifecycle.current.roster, Tally(world)
    everywhere = tuple({host.core.lifecycle.current.roster.cluster for host in world.members()})

    def overtake(by, to, message):
        if isinstance(message, Push) and by.key in origin.keys:
            inject.send(world, by, to, message._replace(covered=everywhere))
        return True

    world.message_filter = overtake
    send(run, sender, limit=NO_BEATS.resend)
    assert tally.of(Want) == 0


def test_a_busy_sender_holds_up_nobody_on_a_quick_network(pair):
    run, (busy, other, *_), _, _ = pair
    for _ in range(8):
        run.delivery.broadcast(busy)
    assert run.world.run_until(lambda: busy.core._broadcast.sender.idle, 1_000, every=5)
    run.delivery.broadcast(other)
    assert run.world.run_until(lambda: other.core._broadcast.sender.idle, NO_BEATS.grace, every=5)


def test_a_node_that_was_left_out_asks_once_it_sees_the_next_batch(pair):
    run, origin, others, tally = pair
    run.world.message_filter = lambda _, to, message: to is not others[0]
    run.delivery.broadcast(origin[0])
    run.world.run(500)
    run.world.message_filter = None
    send(run, origin[0], limit=NO_BEATS.resend)
    assert tally.of(Want) == tally.of(Want, by=others[0]) == 7


@pytest.mark.parametrize("late", [False, True])
def test_a_node_that_runs_late_waits_longer_before_it_asks_again(network, late):
    run = network(size=4)
    world = run.world
    origin, (slow, *_) = world.arrange([[None] * 4] * 2)
    world.run(250)
    if late:
        world.pause(slow, 1_600)
    world.run(1_700)
    tally = Tally(world)
    world.message_filter = lambda _, __, message: not isinstance(message, Collected | Push)
    world.scheduler = lambda sender, _, __: 900 if sender is slow else 0
    send(run, origin[0], limit=5_000)
    assert (0 < tally.of(Want, by=slow) <= 4) == late


def flood(run, senders, slow, seconds):
    """The senders offer 200 kB a second each, and `slow` nodes can take in 100 kB a second."""
    world, free_at, before = run.world, dict.fromkeys(slow, 0), run.delivery.sent

    def narrow(_, receiver, data):
        if receiver not in slow or len(data) < 10_000:
            return 0
        if free_at[receiver] > world.now + 1_000:
            return None
        free_at[receiver] = max(free_at[receiver], world.now) + len(data) // 100
        return free_at[receiver] - world.now

    world.scheduler = narrow
    for _ in range(10 * seconds):
        for sender in senders:
            if sender.core._broadcast.sender.idle:
                run.delivery.broadcast(sender, size=20_000)
        world.run(100)
    return (run.delivery.sent - before) / seconds / len(senders)


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(delivery_log, "_RETAINED_BYTES", 1_600_000)
    monkeypatch.setattr(delivery_log, "_LAG_BYTES", 200_000)
    monkeypatch.setattr("now.apps.broadcast.anti_entropy._SAMPLE_BYTES", 50_000)


def test_senders_slow_to_the_pace_of_the_network_and_nothing_is_missed(network, little_room):
    def play(seed):
        run = network(size=4, seed=seed)
        origin, slow = run.world.arrange([[None] * 4] * 2)
        run.world.run(250)
        rate = flood(run, origin[:2], slow, seconds=25)
        run.settle()
        assert 0.5 < rate < 4

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("now.apps.broadcast.pacer.Pacer.allows", lambda _: True)
        with pytest.raises(Violation, match="missed"):
            play(1)
    play(1)


@pytest.mark.parametrize("who", ["slow", "liars", "dead"])
def test_f_members_or_a_dead_cluster_hold_nobody_back(network, little_room, who):
    run = network(size=6)
    world = run.world
    origin, others = world.arrange([[None] * 7] * 2)
    world.run(250)
    run.delivery.may_miss = {host.key for host in others[:2]}
    for host in others[:2] if who == "liars" else ():
        ctx, reply = host.core._ctx, host.core._ctx.reply
        ctx.reply = lambda to, m, reply=reply: reply(to, Frontier(()) if type(m) is Frontier else m)
    if who == "dead":  # Once it has been found to lag.
        flood(run, origin[:1], others, seconds=5)
        for host in others:
            world.crash(host)
        world.run(world.timing.suspect + 2 * world.timing.beat)
    assert flood(run, origin[:1], others[:2] if who == "slow" else [], seconds=4) > 8


def test_a_node_that_waits_long_for_a_seat_misses_nothing(network):
    run = network(size=4, timing=Timing(retention=4_000))
    world, ((leaver, *_), _, _) = run.world, run.world.arrange([[None] * 5] * 3)
    world.message_filter = lambda _, __, message: not isinstance(message, Snapshot)
    world.leave(leaver)
    assert world.run_until(
        lambda: any(not h.core.lifecycle.current for h in world.members()), 5_000
    )
    world.run(2_000)
    seated = [host for host in world.members() if host.core.lifecycle.current]
    mover = next(host for host in world.members() if host not in seated)
    log, before = mover.core._broadcast.delivery_log, run.delivery.delivered
    sender = max(seated, key=lambda host: len(host.core.lifecycle.current.detector.pings.heard))
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: run.delivery.delivered > before, 2_000)
    origin = sender.core.lifecycle.current.state
    assert world.run_until(lambda: log.delivered(origin.cluster) == origin.batches, 3_000)
    assert mover.core.lifecycle.current is None


def test_a_liar_can_have_a_batch_pushed_again_but_once(network):
    run = network(size=6, timing=NO_BEATS)
    world, (origin, second, *_) = run.world, run.world.arrange([[None] * 7] * 4)
    world.run(250)
    held, tally = [], Tally(world)
    world.message_filter = lambda by, to, message: (
        not (
            type(message) is Push
            and by in origin
            and to in second
            and not held.append((by, message))
        )
    )
    run.delivery.broadcast(origin[0])
    assert world.run_until(lambda: held, 1_000)
    (liar, push), junk = held[0], tuple(b"%08d" % number for number in range(60))
    for start in range(len(junk)):
        for host in second:
            inject.send(world, liar, host, push._replace(covered=junk[start:]))
        world.run(10)
    assert run.delivery.delivered == 28
    assert 21 < tally.of(Push) <= 3 * 21
