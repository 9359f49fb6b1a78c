"""Steps that go through one member take few packets, and do without it if need be."""

import pytest

from now.cluster.handover import Endorse
from now.cluster.log import Behind
from now.cluster.rand_num import Deal, Reveal
from now.cluster.roster_store import AskHandovers, Handovers
from now.cluster.sending import Attested, Envelope, Missing, Reminder
from now.cluster.votes import PRECOMMIT, Vote, Votes
from now.machine.records import Ack, Offer, Phase, Return
from now.membership.pings import Heartbeat
from now.membership.relay import Relay
from now.runtime.settings import Timing
from now.runtime.wire import digest, items
from tests.sim.inject import send
from tests.sim.tally import Tally

NO_BEATS = Timing(beat=100_000, suspect=500_000, linger=6_000_000)


@pytest.mark.parametrize("size", [7, 16, 31])
def test_a_block_takes_five_packets_for_each_member(network, size):
    run = network(size, size=size, timing=NO_BEATS)
    run.world.run(250)  # For the first coins to be dealt.
    tally = Tally(run.world)
    run.delivery.broadcast(run.world.members()[0])
    run.world.run(2_000)
    assert run.delivery.delivered == size
    assert tally.packets - tally.of(Heartbeat) <= 5 * size


def test_a_leave_with_its_exchange_takes_no_step_from_all_to_all(network):
    run = network(32, size=16)
    tally, counts = Tally(run.world), run.history.counts
    blocks, epochs = counts["blocks"], counts["epochs"]
    run.world.leave(run.world.members()[0])
    run.settle()
    blocks, epochs = counts["blocks"] - blocks, counts["epochs"] - epochs
    assert epochs >= 3
    assert tally.of(Vote) <= 2 * 16 * blocks
    assert tally.of(Reveal) <= 2 * 16 * blocks
    assert tally.of(Endorse) <= 16 * epochs
    assert tally.of(Deal) <= 6 * 16 * 2 * epochs
    assert tally.of(Missing) == 0 < tally.of(Attested)


@pytest.mark.parametrize("served", range(6))
@pytest.mark.parametrize("kind", [Votes, Reveal, Handovers])
def test_those_whom_a_collector_has_served_answer_the_rest(network, kind, served):
    """It and a partner then say no more, so the rest are too few to finish on their own."""
    run = network(size=6, timing=NO_BEATS)
    world = run.world
    hosts, _ = world.arrange([[None] * 7] * 2)
    world.run(250)
    log = hosts[0].core.lifecycle.current.log
    height, roster = log.height, log.roster
    collector, *honest, partner = (world.hosts[roster.peer(height + n)[0]] for n in range(7))
    struck = []

    def passes(sender, receiver, message):
        last = type(message) is kind and getattr(message, "kind", PRECOMMIT) == PRECOMMIT
        if sender is collector and last and getattr(message, "height", height) == height:
            struck.append(message)
            return receiver in honest[:served]
        # Nobody is lucky in whom it asks.
        lucky = isinstance(message, Behind | AskHandovers)
        return not (lucky or (struck and sender in (collector, partner)))

    world.message_filter = passes
    world.leave(honest[-1])
    world.run(3 * NO_BEATS.resend + 200)
    assert struck
    assert all(host.core.roster_store.ending(*roster.epoch_id) for host in honest)


@pytest.fixture
def three(network, monkeypatch):
    """An offer goes back through three clusters of 7. This also has who gets it in the last."""
    run = network(size=6, timing=NO_BEATS)
    run.history.on_item.clear()
    groups = run.world.arrange([[None] * 7] * 3)
    run.world.run(250)
    monkeypatch.setattr(Relay, "shorten", lambda _, trail: trail)
    rosters, got = [hosts[0].core.lifecycle.current.roster for hosts in groups], set()
    groups = [[run.world.hosts[key] for key in roster.keys] for roster in rosters]
    for host in groups[2]:
        host.core.lifecycle.hooks.cluster_messages[Return] = lambda *_, host=host: got.add(host)

    def say(speakers, message=None):
        message = message or Return((rosters[2].cluster,), Offer(bytes(8), None))
        for host in speakers:
            host.core.lifecycle.sender.say(rosters[0], rosters[1].cluster, message)
            run.world.wake(host)

    return run.world, groups, say, got


def test_a_cluster_message_takes_three_packets_for_each_member(three):
    world, (first, _, last), say, got = three
    tally = Tally(world)
    say(first)
    world.run(2_000)
    assert got == set(last)
    assert tally.of(Attested) == tally.of(Envelope) == 2 * 7
    assert tally.of(Missing) == 0


def test_a_cluster_message_gets_through_with_no_collector(three):
    world, (first, _, last), say, got = three
    world.message_filter = lambda _, __, message: not isinstance(message, Attested)
    say(first)
    world.run(2 * NO_BEATS.resend)
    assert got == set(last)


@pytest.mark.parametrize("early", [0, 2_000])
def test_a_liar_that_tells_of_a_message_first_cannot_use_up_the_asking(three, early):
    world, (first, second, last), say, got = three
    source, target, end = (h[0].core.lifecycle.current.roster for h in (first, second, last))
    name = digest(items.encode(Return((end.cluster,), Offer(bytes(8), None))))
    junk = [tuple(digest(b"%d %d" % (i, j)) for i in range(16)) for j in range(20)]
    hints = [Envelope(*source.epoch_id, *target.epoch_id, (), each) for each in [(name,), *junk]]
    for host in second:
        send(world, first[0], host, *hints)
    world.run(early)
    world.message_filter = lambda _, __, message: not isinstance(message, Attested)
    say(first[1:])
    world.run(3 * NO_BEATS.resend)
    assert len(got) >= 6


def test_a_burst_of_messages_gets_through_with_no_collector(three):
    world, (first, second, _), say, _ = three
    world.message_filter = lambda _, __, message: not isinstance(message, Attested)
    acks = [Ack(Phase.OFFER, bytes(8), number, bytes(8)) for number in range(100)]
    for ack in acks:
        say(first, ack)
    world.run(NO_BEATS.resend)
    mempools = [host.core.lifecycle.current.mempool for host in second]
    assert all(mempool.believes(items.encode(ack)) for mempool in mempools for ack in acks)


@pytest.mark.parametrize("lie", ["hint", "reminder", "answer"])
def test_one_liar_cannot_keep_all_members_asking_all(network, lie):
    run = network(size=16)
    world, (near, far) = run.world, run.world.arrange([[None] * 16] * 2)
    own, other = (hosts[0].core.lifecycle.current.roster for hosts in (near, far))
    liar, tally = near[0], Tally(world)
    for step in range(200):
        name = digest(b"%d" % step)
        told, message = {
            "hint": (far, Envelope(*own.epoch_id, *other.epoch_id, (), (name,))),
            "reminder": (near[1:], Reminder(other.cluster, own.cluster, name)),
            "answer": (near[1:], Heartbeat(*own.epoch_id, 0, False, 0)),
        }[lie]
        for host in told:
            send(world, liar, host, message)
        world.run(100)
        if step == 50:
            tally = Tally(world)
    assert tally.packets / 15 < 2.2 * 32 + 5 * 16


def test_faulty_members_of_three_clusters_cannot_starve_a_message(three):
    """Each cluster's faulty members are the counterparts of honest ones in the next."""
    world, (first, second, last), say, got = three
    silent, tally = {*first[:2], *second[2:4], *last[4:6]}, Tally(world)
    world.message_filter = lambda by, _, message: not (by in silent or type(message) is Attested)
    say(first)
    world.run(5 * NO_BEATS.resend)
    assert tally.of(Reminder)
    assert len(got - silent) > 2  # Over `f`, which is enough for a block.


def test_a_message_that_is_said_again_needs_no_collector(three):
    world, (first, second, _), say, _ = three
    ack, tally = Ack(Phase.COMMIT, bytes(8), 0, bytes(8)), Tally(world)
    world.message_filter = lambda *_: False
    say(first, ack)
    world.run(50)
    world.message_filter = lambda _, __, message: isinstance(message, Envelope)
    say(first, ack)
    world.run(NO_BEATS.gather + 50)
    assert tally.of(Missing) == 0
    assert all(h.core.lifecycle.current.mempool.believes(items.encode(ack)) for h in second)
