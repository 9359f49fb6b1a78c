"""Overload: a burst on a network that can carry little more than its heartbeats."""

from itertools import pairwise

import pytest

from now.cluster.handover import AskSnapshot, Snapshot
from now.cluster.mempool import Mempool
from now.cluster.roster_store import Handovers, RosterStore
from now.machine import exchange
from now.machine.join import Confirm, Join, Placement
from now.machine.leave import Leave
from now.machine.records import Hop, Purpose
from now.membership.bootstrap import SeedRequest
from now.membership.lifecycle import Stage
from now.membership.pings import Heartbeat
from now.membership.queues import Queue, Queued, Reports
from now.membership.relay import Relay
from now.membership.replica import Request
from now.membership.round_trips import RoundTrips
from now.runtime.clock import Clock
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.settings import Params, Timing
from now.runtime.wire import digest, items
from now.sim.checks import rest
from now.sim.run import Run
from now.sim.world import NetworkConditions
from tests.sim.inject import send
from transport.identity import Admission, Identity, verify


def burst(network):
    """Heartbeats and probes take half of the throughput, and a join about a minute."""
    run = network(18, size=6)
    world = run.world
    world.conditions = NetworkConditions(throughput=300)
    members = world.members()
    return run, [world.join(world.random.sample(members, 3)) for _ in range(8)]


def test_a_burst_on_a_saturated_network_drains_and_wastes_nothing(network):
    (run, joiners), seats = burst(network), []
    while rest.outstanding(run.world):
        assert run.world.now < 400_000
        run.world.run(20_000)
        seats.append(sum(joiner.core.lifecycle.record is not None for joiner in joiners))
    print(seats)
    assert all(later > earlier or later == 8 for earlier, later in pairwise(seats[::6]))
    assert {joiner.core.lifecycle.record.incarnation.attempt for joiner in joiners} == {1}
    assert not run.history.counts["expired"]
    run.settle()


def test_without_measured_round_trips_the_same_burst_does_not(network, monkeypatch):
    monkeypatch.setattr(Context, "note_round_trip", lambda *_: None)
    run, joiners = burst(network)
    run.world.run(60_000)
    assert not any(joiner.core.lifecycle.record for joiner in joiners)


def test_a_crowd_at_a_lone_cluster_is_paced_and_nobody_has_to_ask_twice(network):
    run = network(6, size=6)
    world = run.world
    world.conditions = NetworkConditions(throughput=300)
    members = world.members()
    joiners = [world.join(world.random.sample(members, 3)) for _ in range(60)]
    assert world.run_until(lambda: len(world.members()) >= 12, 300_000)
    assert {joiner.core.lifecycle.joiner.attempt for joiner in joiners} == {1}
    assert run.history.counts["joined"] < len(joiners) / 2


def test_a_node_asks_silent_seeds_ever_more_seldom(network):
    world, asked = network(4).world, []

    def lose_requests(_, __, message):
        asked.extend([world.now] * isinstance(message, SeedRequest))
        return not isinstance(message, SeedRequest)

    world.message_filter = lose_requests
    joiner = world.join(world.members()[:1])
    world.run(20_000)
    assert 5 <= len(asked) <= 9
    world.message_filter = None
    assert world.run_until(lambda: joiner.core.state == "member", 10 * world.timing.resend)


def test_a_joiner_gives_up_on_an_arbiter_that_has_a_majority_and_no_quorum():
    for seed in range(20):  # Until a walk ends at the arbiter.
        world = Run(seed, Params(7)).world
        arbiter, other = world.arrange([[None] * 7] * 2)
        joiner, states = world.join(other[:1]), [h.core.lifecycle.current.state for h in arbiter]
        while not (waits := all(state.waiting for state in states)) and world.now < 1_000:
            world.run(5)
        if waits:
            break
    print("seed", seed)
    assert waits
    for host in arbiter[:3]:
        world.crash(host)
    assert world.run_until(lambda: joiner.core.state == "member", 5 * world.timing.join)


def test_a_cluster_takes_on_few_joins_at_once_and_the_others_say_why_they_wait(network):
    run = network(12, size=6)
    world, reasons, most = run.world, set(), 0
    joiners = [world.join(world.members()[:1]) for _ in range(7)]
    while any(joiner.core.state != "member" for joiner in joiners):
        assert world.now < 60_000
        world.run(50)
        reasons |= {joiner.core.status().waiting_for or "" for joiner in joiners}
        most = max(most, *(len(s.requests(Purpose.JOIN)) for s in rest.clusters(world).values()))
    assert Placement.at_once <= most <= 2 * Placement.at_once  # Members' queues differ in order.
    assert any("joins are paced, and this is number 4 in the queue" in each for each in reasons)
    run.settle()


def ask_each_differently(world, roster, keys):
    """A faulty joiner sends each of these members another request, so that none gets a block."""
    liar = world.join([])
    liar.honest = False
    world.crash(liar)
    for attempt, key in enumerate(keys, 1):
        join = Join(liar.key, liar.address, attempt, bytes(8), 0)
        send(world, liar, world.hosts[key], Request(*roster.epoch_id, items.encode(join)))


def test_requests_that_only_one_member_gets_keep_nobody_out(network):
    run = network(12, size=6)
    world, seed = run.world, run.world.members()[0]
    roster = seed.core.lifecycle.current.roster
    for _ in range(2):
        ask_each_differently(world, roster, roster.keys)
    joiner = world.join([seed])
    assert world.run_until(lambda: joiner.core.state == "member", 4 * world.timing.beat)


def test_requests_that_get_no_block_do_not_hold_up_a_slow_cluster(network):
    run = network(14, size=7)
    world, seed = run.world, run.world.members()[0]
    world.scheduler = lambda *_: 480
    world.run(5_000)
    assert seed.core._ctx.overloaded
    roster = seed.core.lifecycle.current.roster
    for first in range(1, 7):  # So each member has another number of them ahead.
        ask_each_differently(world, roster, roster.keys[first:])
    joiner = world.join([seed])
    assert world.run_until(lambda: joiner.core.lifecycle.record, 25_000)


@pytest.mark.parametrize("lost", [1, 4])
def test_a_mover_keeps_its_seat_when_a_slow_spell_ends_and_its_first_asks_are_lost(network, lost):
    run = network(14, size=7)
    world, first = run.world, []
    world.scheduler = lambda *_: 2_000
    world.run(19_000)

    def lose_first_asks(sender, _, message):
        if isinstance(message, AskSnapshot) and sender.core.lifecycle.stage is Stage.MOVING:
            first.append((sender, sender.core._ctx.clock.slowdown))
            world.scheduler = None
            return sender is not first[0][0] or sum(each is sender for each, _ in first) > lost
        return True

    world.message_filter = lose_first_asks
    world.leave(world.members()[0])
    assert world.run_until(lambda: first, 200_000)
    assert first[0][1] > 3
    world.run(3 * world.timing.suspect)
    run.settle()


@pytest.mark.parametrize("held", [pytest.param(Hop, marks=pytest.mark.soak), Confirm])
def test_a_joiner_keeps_up_with_the_busy_cluster_that_it_waits_for(network, monkeypatch, held):
    run = network(12, size=4, seed=1)  # With some seeds, a merge costs it a second walk.
    world, serve, witness, pass_on = run.world, RosterStore.serve, Mempool.witness, Relay._pass_on
    joiner = world.join(world.members()[:3])

    def serve_own_epochs(store, peer, cluster, epoch):
        """As in a large network, where a node seldom follows a cluster that it is not in."""
        with monkeypatch.context() as patch:
            if peer == joiner.key:
                patch.setattr(store, "chain", lambda *_: [])
            serve(store, peer, cluster, epoch)

    def lose_its_first_walk(relay, hop):
        walk = relay._state.walks.get(hop.walk)
        its = walk and walk.request.joiner and walk.request.joiner.key == joiner.key
        if not (held is Hop and its and not walk.request.failures):
            pass_on(relay, hop)

    def keep_it_in_the_queue(mempool, item, **how):
        if not (type(item) is held is Confirm and item.key == joiner.key and world.now < 6_500):
            witness(mempool, item, **how)

    monkeypatch.setattr(RosterStore, "serve", serve_own_epochs)
    monkeypatch.setattr(Relay, "_pass_on", lose_its_first_walk)
    monkeypatch.setattr(Mempool, "witness", keep_it_in_the_queue)
    while not any(joiner.key in members for members in run.history.members.values()):
        assert world.now < 2 * world.timing.walk
        if len(world.running()) < 18:
            world.join(world.random.sample(world.members(), 3))
        if len(world.members()) > 11:
            world.leave(world.random.choice(world.members()))
        world.run(100)
        for roster in joiner.core.lifecycle.joiner.needed():
            latest = max(epoch for id, epoch in run.history.rosters if id == roster.cluster)
            assert latest - roster.epoch <= 4
    assert world.now > world.timing.walk
    assert world.run_until(lambda: joiner.core.lifecycle.record, 2 * world.timing.grace)


def test_of_those_who_send_a_long_chain_f_plus_one_are_asked_for_the_rest(network):
    run = network(4, size=4)
    world, (source, second, *others) = run.world, run.world.members()
    first, asked = source.core.lifecycle.current.roster, []
    for _ in range(9):
        joiner = world.join([source])
        run.settle()
        world.leave(joiner)
        run.settle()
    chain, rest = (source.core.roster_store.chain(first.cluster, epoch) for epoch in (0, 16))
    chain, one_more = Handovers(tuple(chain)), Handovers((rest[0],))
    follower = world.join([])
    follower.core.roster_store.trust(first)
    world.message_filter = lambda by, to, said: by is not follower or asked.append((to, said.epoch))
    send(world, source, follower, chain, chain, one_more)
    for sender in (second, *others):
        send(world, sender, follower, chain)
    world.run(50)
    assert asked == [(source, 16), (second, 17)]


def test_a_slow_network_is_not_asked_for_a_snapshot_every_second(network):
    run = network(7, size=7)
    world, sources = run.world, []
    for delay in range(500, 8_001, 500):
        world.scheduler = lambda *_, delay=delay: delay
        world.run(2_000)

    def note(sender, _, message):
        sources.extend([sender] * isinstance(message, Snapshot))
        return True

    world.message_filter = note
    joiner = world.join(world.members()[:1])
    assert world.run_until(lambda: joiner.core.lifecycle.record, 400_000)
    world.run(20_000)
    assert len(sources) <= 10


def test_a_node_that_wakes_to_old_heartbeats_does_not_take_its_pause_for_the_pace(network):
    world = network(6).world
    sleeper = world.members()[0]
    world.run(3_000)
    world.pause(sleeper, 100_000)
    world.run(3_000)
    world.cut_off = {sleeper.key}  # So it does not hear of its eviction.
    world.run(97_000)
    world.cut_off = set()
    assert world.run_until(lambda: sleeper.core.lifecycle.record.incarnation.attempt, 60_000)


@pytest.mark.parametrize("lie", [0, 60_000])
def test_f_members_cannot_set_a_joiners_round_trip(lie):
    roster = Roster(bytes(8), 0, tuple(bytes([n]) * 32 for n in range(7)), ("a",) * 7)
    reports, liars = Reports(), roster.keys[:2]

    def hear(key):
        report = Queued(roster.cluster, Queue.WALK, 0, lie if key in liars else 12_000)
        return reports.hear(roster, key, report)

    for key in roster.keys[1:]:
        hear(key)
    assert [hear(key) for key in liars * 2] == [None] * 4
    assert hear(roster.keys[-1]) == 12_000


@pytest.mark.parametrize("witnesses", [0, 1])
def test_f_members_cannot_keep_a_joiner_waiting_or_slow_it_down(network, witnesses):
    """Not even with an honest member, if it is the only one that gets the request."""
    run = network(14, size=7)
    world, seed = run.world, run.world.members()[0]
    roster, joiner = seed.core.lifecycle.current.roster, world.join([seed])
    reached = roster.keys[roster.f :][:witnesses]
    world.message_filter = lambda _, to, message: type(message) is not Request or to.key in reached
    while joiner.core.lifecycle.joiner.attempt < 2:
        assert world.now < (2 + witnesses) * world.timing.join
        for key in roster.keys[: roster.f]:
            send(world, world.hosts[key], joiner, Queued(roster.cluster, Queue.WALK, 7, 60_000))
        world.run(500)
        assert witnesses or "number" not in joiner.core.status().waiting_for


def test_the_clock_never_jumps_and_its_deadlines_are_not_early():
    clock, real, last = Clock(), 0, 0
    for slowdown in (1, 2.5, 64, 1.01, 1):
        clock.slowdown = slowdown
        real = clock.when(last + 1000)
        assert clock.advance(real - 2) < last + 1000
        assert clock.advance(real + 1) in (last + 1000, last + 1001, last + 1002)
        last = clock.advance(real + 1)
    assert real == pytest.approx(69_510, abs=100)


def test_a_node_that_hears_of_slowness_still_sends_its_heartbeats(network):
    run = network(8)
    world, sent = run.world, []
    slow, other = (world.hosts[key] for key in sorted(world.hosts)[:2])

    def note(sender, receiver, message):
        if (sender, receiver, type(message)) == (slow, other, Heartbeat):
            sent.append(world.now)
        return receiver is not slow

    world.message_filter = note
    slow.core._ctx.note_round_trip(60_000)
    slow.core.lifecycle.current.detector.pings.round_trips.median = lambda _: None
    world.run(4 * world.timing.beat)
    assert slow.core._ctx.clock.slowdown == 60
    assert len(sent) in (3, 4)


@pytest.mark.parametrize("heard", [range(1, 7), [1, 2, 5, 6]])
@pytest.mark.parametrize("lie", [0, 30_000, -30_000])
def test_f_members_cannot_raise_the_round_trip(lie, heard):
    nodes = [Identity(bytes([number]) * 32) for number in range(7)]
    roster = Roster(bytes(8), 0, tuple(node.key for node in nodes), ("a",) * 7)
    ctx = Context(nodes[0], Admission.open("test"), "a", Timing(), b"seed", verify)
    round_trips = RoundTrips(ctx)
    ctx.advance(50_200)
    for sender in heard:
        round_trips.hear(roster.keys[sender], 50_000 - lie * (sender > 4))
    assert round_trips.median(roster) in ((200,) if lie >= 0 or len(heard) == 6 else (0, 200))


@pytest.mark.parametrize(("delay", "hasty", "exchanges"), [(0, 0, 3), (200, 0, 1), (200, 4, 1)])
def test_leaves_share_an_exchange_only_if_most_find_the_network_slow(
    network, delay, hasty, exchanges
):
    run = network(size=12)
    world, (leavers, _) = run.world, run.world.arrange([[None] * 14] * 2)
    for host in leavers[3 : 3 + hasty]:
        host.core.lifecycle.current.exchange_queue._wait = lambda: 0
    world.scheduler = lambda *_: delay
    world.run(20_000)
    began, before = set(), run.history.counts["left"]
    run.history.on_item.append(lambda _, item: type(item) is Hop and began.add(item.walk))
    for host in leavers[:3]:
        world.leave(host)
        world.run(2_500)
    run.settle()
    assert run.history.counts["left"] == before + 3
    assert len(began) // 2 == exchanges


def test_a_quiet_moment_does_not_end_the_wait_for_an_exchange(network):
    run = network(size=12)
    world, (leavers, _) = run.world, run.world.arrange([[None] * 14] * 2)
    world.scheduler = lambda *_: 300
    world.run(20_000)
    world.leave(leavers[0])
    world.run(1_000)
    world.scheduler = None
    world.run(7_000)
    assert sum(host.core._ctx.loaded for host in leavers) < 7
    assert run.history.counts["left"] == 0
    run.settle()
    assert run.history.counts["left"] == 1


@pytest.mark.parametrize(("beats", "loaded"), [(2, False), (10, True)])
def test_only_a_lasting_delay_counts_as_load(beats, loaded):
    ctx = Context(Identity(bytes(32)), Admission.open("test"), "me", Timing(), b"seed", verify)
    for beat in range(1, beats + 1):
        ctx.after(960, ctx.beat)  # It runs 40 ms late.
        ctx.advance(1_000 * beat)
        ctx.run_due()
    assert ctx.loaded == loaded


def test_leaves_that_never_get_a_quorum_cannot_hold_another_back(network):
    run = network(7, size=7)
    world, (leaver, stayer, *_) = run.world, run.world.members()
    bait = Leave(stayer.key, stayer.core.lifecycle.record.incarnation)
    name, some = digest(items.encode(bait)), {host.key for host in world.members()[:3]}
    world.message_filter = lambda _, __, message: name not in getattr(message, "items", ())
    mempools = [host.core.lifecycle.current.mempool for host in world.members()]
    for mempool in mempools:
        mempool.witness(bait, renewed=True)
    world.leave(leaver)
    for _ in range(40):
        for mempool in mempools:  # As if liars showed each proposer a new one in time.
            entry = mempool._entries[name]
            entry.voters, entry.beats, entry.silent = set(some), 0, 0
        world.run(100)
    assert run.history.counts["left"] == 1


def test_a_leave_that_has_waited_for_room_is_ready_for_the_first_block_with_some(
    network, monkeypatch
):
    run = network(7, size=7)
    world, (leaver, stayer, *_) = run.world, run.world.members()
    bait = items.encode(Leave(stayer.key, stayer.core.lifecycle.record.incarnation))
    key, _ = leaver.core.lifecycle.current.log.proposers()[0]
    proposer = world.hosts[key].core.lifecycle.current
    with monkeypatch.context() as patch:
        patch.setattr(exchange, "has_room", lambda *_, **__: False)
        world.leave(leaver)
        world.run(250)
    proposer.mempool.witness(items.decode(bait), renewed=True)
    proposer.mempool._entries[digest(bait)].voters = set(proposer.roster.keys[:3])
    assert not proposer.propose()
    monkeypatch.setattr(exchange, "wants_block", lambda _: True)
    assert [items.decode(data).key for data in proposer.propose()] == [leaver.key]
