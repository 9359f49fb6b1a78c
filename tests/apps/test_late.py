"""Messages that come later than every time-out give a gap or nothing, and never a wrong answer."""

from now.apps.broadcast import delivery_log
from now.apps.direct.app import DirectMessage
from now.cluster.sending import Envelope
from now.machine.batch import Batch
from now.machine.dormancy import LinkWoken
from now.machine.records import BatchId
from now.runtime.notes import Broadcasts, Missed
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import items
from now.sim.packets import batch_origin, messages_in
from tests.sim.inject import send
from transport.codec import pack

SHORT = Timing(join=8_000, linger=10_000, retention=10_000)


class Reader(list):
    """What one host delivers: the number of each broadcast, and None for a gap."""

    def __init__(self, run, host):
        self.host = host
        run.world.observers.append(self)
        run.delivery.may_miss.add(host.key)

    def observe(self, host, output):
        for note in output.notes if host is self.host else ():
            if isinstance(note, Broadcasts):
                self.extend(message.seq for message in note)
            elif isinstance(note, Missed) and note.broadcasts:
                self.append(None)


def hold_up(world, reader, origin, delay):
    """Batches of one origin reach the reader only after this long."""
    until = world.now + delay

    def scheduler(_, receiver, data):
        late = origin in map(batch_origin, messages_in(data))
        return max(0, until - world.now) if receiver is reader and late else 0

    world.scheduler = scheduler


def test_a_broadcast_that_is_waited_for_too_long_is_a_gap(network):
    run = network(15, size=5, timing=SHORT)
    world, first = run.world, run.world.members()[0].core.status().cluster
    leaver, *senders = [host for host in world.members() if host.core.status().cluster == first]
    got = Reader(run, next(h for h in world.members() if h.core.status().cluster != first))
    hold_up(world, got.host, bytes.fromhex(first), 2 * SHORT.retention)
    for host in senders:
        run.delivery.broadcast(host)
    world.run(500)
    world.leave(leaver)
    world.run(4_000)
    run.delivery.broadcast(next(h for h in senders if h.core.status().cluster != first))
    world.run(3 * SHORT.retention)
    assert got[0] is None
    assert [seq for seq in got if seq] == [2]  # The other senders' may be a further gap.


def test_batches_that_are_given_up_together_leave_no_hole_in_their_stream(network):
    run = network(4, size=4, timing=SHORT)
    world, host = run.world, run.world.members()[0]
    log, lost = Reader(run, host).host.core._broadcast.delivery_log, b"faraway!"
    for batch in (
        Batch(b"waiting!", 1, 0, (BatchId(lost, 2), BatchId(lost, 1)), (), ()),
        Batch(lost, 3, 0, (), (), ()),
    ):
        log.accept(batch, delivery_log.Held(pack(batch), b""))
    world.run(2 * SHORT.retention)
    assert (log.delivered(b"waiting!"), log.delivered(lost)) == (1, 3)


def test_a_broadcast_under_an_old_incarnation_does_not_follow_one_under_the_new(network):
    run = network(size=4, timing=Timing(join=8_000))
    world = run.world
    (seed, reader, *_), _, (sender, *others) = world.arrange([[None] * 4] * 3)
    run.excused = run.delivery.may_miss = set(world.hosts)
    world.run(250)
    got, origin = Reader(run, reader), sender.core.lifecycle.current.roster.cluster
    world.cut_off = {host.key for host in (sender, *others)}
    run.delivery.broadcast(sender)
    world.run(500)
    for host in others:
        world.crash(host)
    world.crash(sender)
    world.cut_off = set()
    hold_up(world, reader, origin, 0)
    sender.seeds = [seed.address]
    world.restart(sender)
    # Nobody else has its last batch, so in the end it joins without naming that.
    assert world.run_until(lambda: sender.core.lifecycle.record.incarnation.attempt, 90_000)
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: got, 10_000)
    world.restart(reader)
    for host in others:
        world.restart(host)
    assert world.run_until(lambda: len(got) == 2, 60_000)
    assert got == [2, None]


def test_a_broadcast_does_not_follow_later_ones_after_a_skip(network, monkeypatch):
    monkeypatch.setattr(delivery_log, "_RETAINED_BYTES", 100_000)
    run = network(size=5, seed=2)
    world = run.world
    (leaver, *senders), _, (reader, *_) = world.arrange([[None] * 6] * 3)
    world.run(250)
    origin, got = leaver.core.status().cluster, Reader(run, reader)
    world.message_filter = lambda _, to, message: not (to is reader and batch_origin(message))
    for host in senders:
        run.delivery.broadcast(host)
    world.run(500)
    world.leave(leaver)
    world.run(3_000)
    far = {origin, reader.core.status().cluster}
    mover = next(host for host in senders if host.core.status().cluster not in far)
    for _ in range(6):
        run.delivery.broadcast(mover, size=30_000)
        world.run(150)
    hold_up(world, reader, bytes.fromhex(origin), 20_000)
    world.message_filter = None
    world.run(35_000)  # The checker knows a broadcast that comes out of order.
    assert got.count(None) == 2
    assert 7 in got


def test_a_roll_call_that_cannot_be_delivered_is_not_repeated_at_once(network):
    run = network(8, size=4, timing=Timing(linger=10_000))
    world, sender = run.world, run.world.members()[0]
    state = sender.core.lifecycle.current.state
    for key in state.members:  # Its last batch is in a cluster that nobody can reach.
        members = world.hosts[key].core.lifecycle.current.state.members
        members[sender.key] = members[sender.key]._replace(last=BatchId(b"longgone", 1))
    run.delivery.broadcast(sender)
    world.run(40_000)
    assert 1 <= state.roll_calls <= 4


def test_a_node_that_has_fallen_behind_steady_traffic_catches_up(network):
    run = network(8, size=4, timing=Timing(retention=5_000))
    world, sender = run.world, run.world.members()[0]
    origin = sender.core.lifecycle.current.roster
    got = Reader(run, next(host for host in world.members() if host.key not in origin.keys))
    world.scheduler = lambda _, receiver, data: (
        None
        if receiver is got.host and world.now < 8_000 and any(map(batch_origin, messages_in(data)))
        else 0
    )
    for _ in range(120):
        run.delivery.broadcast(sender)
        world.run(250)
    assert None in got
    assert got[-1] == 120


def test_one_busy_origin_does_not_push_out_the_batches_of_another(network, monkeypatch):
    monkeypatch.setattr(delivery_log, "_RETAINED_BYTES", 100_000)
    run = network(size=4)
    world = run.world
    (busy, *_), (quiet, *_), (away, *_) = world.arrange([[None] * 4] * 3)
    world.run(250)
    got = Reader(run, away)
    world.crash(away)
    for _ in range(3):
        run.delivery.broadcast(quiet)
        world.run(100)
    for _ in range(8):
        run.delivery.broadcast(busy, size=30_000)
        world.run(100)
    world.restart(away)
    world.run(5_000)
    assert got[:3] == [1, 2, 3]


def test_a_direct_message_is_not_taken_again_however_late_its_repeat(network):
    run = network(4, size=4, timing=SHORT)
    world, (sender, peer, *_) = run.world, run.world.members()
    packets = []

    def overhear(_, receiver, data):
        packets.extend([data] * (DirectMessage in map(type, messages_in(data))))
        return 0

    world.scheduler = overhear
    run.applications.send(sender, peer)
    world.run(5 * SHORT.linger)
    peer.inbox.append((sender.key, packets[0]))
    world.wake(peer)
    run.linger()  # The checker knows a message that comes twice.


def test_later_epochs_do_not_renew_a_roster_whose_end_was_never_seen(network):
    run = network(4, size=4, timing=SHORT)
    world, known = run.world, run.world.members()[0].core.roster_store
    for epoch in (1, 5, 6, 7):
        known.trust(Roster(b"faraway!", epoch, (bytes([epoch]) * 32,), ("a:1",)))
        world.run(SHORT.linger * 2 // 5)
    assert known.speaker(b"faraway!", 6)
    assert not known.speaker(b"faraway!", 1)


def test_an_ended_roster_is_neither_held_nor_believed_after_linger(network):
    run = network(15, size=5, timing=Timing(linger=10_000))
    world = run.world
    before = [host.core.lifecycle.current.roster for host in world.members()]
    world.leave(world.members()[-1])
    run.settle()
    world.run(12_000)
    for host in world.members():
        known = host.core.roster_store
        assert known.rosters_held() == len(known.clusters())

    replica = host.core.lifecycle.current
    own = replica.roster
    old = next(r for r in before if r.cluster != own.cluster and not known.roster(*r.epoch_id))
    known.trust(old)  # As a node holds one whose own cluster cannot log the handovers.
    message = items.encode(LinkWoken(old.cluster, 1))
    for key in old.keys:
        envelope = Envelope(old.cluster, old.epoch, own.cluster, own.epoch, (message,))
        send(world, world.hosts[key], host, envelope)
    world.run(10)
    assert not replica.mempool.believes(message)
