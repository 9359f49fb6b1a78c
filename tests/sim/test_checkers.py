"""The checkers can fail: each test plants one bug, and sees it caught."""

import pytest

from now.apps.body import Body
from now.apps.broadcast.app import BroadcastApp
from now.apps.broadcast.delivery_log import DeliveryLog
from now.apps.broadcast.submissions import Submissions
from now.cluster.roster_store import RosterStore
from now.cluster.sending import Envelope
from now.core import Output
from now.machine import exchange, merge
from now.machine.batch import Announcement, AnnouncementKind, Batch, Post
from now.machine.records import NO_ID, Ack, Incarnation, Phase
from now.membership.pings import Pings
from now.runtime import quorum
from now.runtime.context import Context
from now.runtime.notes import Missed
from now.runtime.wire import items
from now.sim.checks import AssumptionBroken, Violation
from over import Rules
from transport.codec import pack


def test_a_quorum_too_small_forks_the_history(network, monkeypatch):
    monkeypatch.setattr(quorum, "quorum", lambda size: size // 2)
    run = network(8)
    hosts = run.world.members()
    run.world.cut_off = {host.key for host in hosts[:4]}
    run.delivery.broadcast(hosts[0])
    run.delivery.broadcast(hosts[7])
    with pytest.raises(Violation, match="disagree"):
        run.world.run(30_000)


def test_believing_a_minority(network, monkeypatch):
    monkeypatch.setattr(quorum, "majority", lambda size: 1)
    run = network()
    run.world.found(16, ["forge"])
    with pytest.raises(Violation, match=r"no cluster's majority|forged|different messages"):
        run.settle()
        for _ in range(20):
            run.delivery.broadcast(run.world.random.choice(run.world.members()))
            run.world.run(200)


def test_what_a_node_tells_itself_counts_once(network):
    """Two members of both clusters may each take the bytes from itself, so no packet has them."""
    run = network()
    source, target = run.world.arrange([[None] * 2] * 2)
    run.world.run(100)
    speaker, listener = (hosts[0].core.lifecycle.current.roster for hosts in (source, target))
    cluster = listener.cluster
    ack = Ack(Phase.COMMIT, bytes(8), 0, bytes(8))
    traffic = run.world.observers[0]
    envelope = Envelope(*speaker.epoch_id, cluster, 0, (items.encode(ack),))
    for host in source:
        with pytest.raises(Violation, match="no cluster's majority"):
            traffic._on_item(cluster, ack)
        host.core._ctx.send(host.key, host.address, envelope)
        run.world.wake(host)
        run.world.run(100)
    traffic._on_item(cluster, ack)


def test_sending_a_vote_that_is_not_persisted(network, monkeypatch):
    persist = Context.persist
    monkeypatch.setattr(
        Context, "persist", lambda ctx, path, value: "vote" in path or persist(ctx, path, value)
    )
    run = network(8)
    run.delivery.broadcast(run.world.members()[0])
    with pytest.raises(Violation, match="had not persisted"):
        run.settle()


def test_no_exchange(network, monkeypatch):
    monkeypatch.setattr(exchange, "exchange", lambda state, _: setattr(state, "unshuffled", 0))
    run = network(16)
    run.world.join(run.world.members()[:1])
    with pytest.raises(Violation, match="0 swaps"):
        run.settle()


def test_no_exchange_after_a_leave(network, monkeypatch):
    monkeypatch.setattr(exchange, "exchange", lambda state, _: setattr(state, "unshuffled", 0))
    run = network(16)
    run.world.leave(run.world.members()[0])
    with pytest.raises(Violation, match="0 swaps"):
        run.settle()


def test_no_merge(network, monkeypatch):
    monkeypatch.setattr(merge, "merge", lambda state: None)
    run = network(6, size=4)
    run.world.leave(run.world.members()[0])
    with pytest.raises(Violation, match="has 2 members"):
        run.settle(limit=10_000)


def test_a_detector_that_suspects_the_living(network, monkeypatch):
    run = network(8)
    victim, hear = run.world.members()[0].key, Pings.on_heartbeat
    monkeypatch.setattr(
        Pings, "on_heartbeat", lambda self, key, beat: key == victim or hear(self, key, beat)
    )
    assert run.world.run_until(lambda: run.history.counts["failed"], 20_000)
    monkeypatch.undo()
    with pytest.raises(Violation, match="was evicted"):
        run.settle()


def test_blaming_the_honest(network, monkeypatch):
    monkeypatch.setattr(Submissions, "_verify", lambda self, submit: False)
    run = network(4, size=4)
    run.delivery.broadcast(run.world.members()[0])
    with pytest.raises(Violation, match="blamed honest"):
        run.settle()


def test_delivering_twice(network, monkeypatch):
    retain = DeliveryLog._retain
    monkeypatch.setattr(
        DeliveryLog,
        "_retain",
        lambda self, s, batch: (retain(self, s, batch), self._on_batch(batch, batch.encode())),
    )
    monkeypatch.setattr("now.apps.broadcast.fences.Fences.late", lambda *_: {})
    run = network(4, size=4)
    run.delivery.broadcast(run.world.members()[0])
    with pytest.raises(Violation, match=r"delivered 1 of .* after 1"):
        run.settle()


@pytest.mark.parametrize(("away", "holders"), [(True, 5), (False, 4)])
def test_a_gap_is_excused_only_if_the_node_was_away_and_no_majority_has_it(network, away, holders):
    def tell_of_a_gap(away, holders):
        run = network(8)
        world, (victim, *others) = run.world, run.world.members()
        world.run(100)
        if away:
            world.pause(victim, 1_000)
        world.cut_off = {victim.key}
        run.delivery.broadcast(others[0])
        assert world.run_until(lambda: run.delivery.delivered == len(others), 5_000)
        for host in others[holders:]:
            world.crash(host)
        run.delivery.observe(victim, Output([], [], [Missed(1)], [], 0))

    tell_of_a_gap(away=True, holders=4)
    with pytest.raises(Violation, match="missed 1 broadcasts"):
        tell_of_a_gap(away, holders)


@pytest.mark.parametrize(("behaviour", "attempts"), [(None, (2, 1)), ("silent", (1, 1))])
def test_a_late_run_is_excused_only_if_a_liar_overtook_it_once(network, behaviour, attempts):
    def post_twice(behaviour, attempts):
        run = network()
        ((reader, *_, sender),) = run.world.arrange([[None] * 7 + [behaviour]])
        run.world.run(100)
        pusher = reader.core.apps[BroadcastApp].pusher
        for number, attempt in enumerate(attempts, 1):
            run.delivery.broadcast(sender, size=1)
            post = Post(sender.key, 1, pack(Body((("sim", b"%d" % number),))))
            posted = Announcement(
                AnnouncementKind.POSTED, sender.key, Incarnation(attempt, NO_ID, 0)
            )
            batch = Batch(b"origin %d" % number, 1, 1, (), (post,), (posted,))
            pusher.publish(reader.core.lifecycle.current.roster, batch)
        output = reader.core.flush(run.world.now)
        assert Missed(1) in output.notes
        run.delivery.observe(reader, output)
        return run, reader

    run, reader = post_twice("silent", (2, 1))
    for count in (0, 1):
        with pytest.raises(Violation, match=f"missed {count} broadcasts"):
            run.delivery.observe(reader, Output([], [], [Missed(count)], [], 0))
    with pytest.raises(Violation, match="missed 1 broadcasts"):
        post_twice(behaviour, attempts)


def test_a_broadcast_that_does_not_spread(network, monkeypatch):
    monkeypatch.setattr("now.apps.broadcast.repair.Repair._ask_all", lambda self: None)
    monkeypatch.setattr("now.apps.broadcast.push.Pusher._take", lambda *_: True)
    run = network(8, size=4)
    run.delivery.broadcast(run.world.members()[0])
    with pytest.raises(Violation, match="has not delivered"):
        run.settle(limit=10_000)


def test_rosters_that_are_never_forgotten(network, monkeypatch):
    monkeypatch.setattr(RosterStore, "sweep", lambda *_, **__: None)
    run = network(15, size=4)
    while not run.history.counts["merged"]:
        run.world.leave(run.world.members()[0])
        run.settle()
    with pytest.raises(Violation, match="knows of"):
        run.linger()


def test_walks_that_are_too_short(network):
    with pytest.raises(Violation, match="from uniform"):
        network(16, size=4, overlay=Rules(walk_time=500_000))


def test_too_many_liars_are_told_apart_from_a_wrong_protocol(network):
    run = network(3, size=4)
    run.world.join(run.world.members(), "equivocate")
    run.world.run(2_000)
    run.world.join(run.world.members(), "equivocate")
    with pytest.raises(AssumptionBroken):
        run.world.run(20_000)
