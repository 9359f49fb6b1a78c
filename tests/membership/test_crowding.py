"""Nodes with no seat can neither use up a member's shared allowances nor make a joiner raise."""

import pytest

from now.cluster.handover import Snapshot
from now.cluster.roster_store import Handovers
from now.cluster.sending import NODE, Envelope
from now.core import Core
from now.machine.records import Incarnation, Member, Referral
from now.machine.state import State
from now.membership.bootstrap import SeedReply, SeedRequest
from now.membership.pings import Heartbeat
from now.runtime.backlog import Backlog
from now.runtime.roster import Certified, Handover, Roster, Successor
from now.runtime.settings import Params, Timing
from now.runtime.wire import digest, items, messages
from transport import Admission, Identity
from transport.codec import pack

STRANGER = b"s" * 32
NOWHERE = b"x" * 8


def packet_of(*said):
    return messages.bundle(list(map(messages.encode, said)))


def test_a_strangers_messages_do_not_keep_a_joiner_out(network, monkeypatch):
    monkeypatch.setattr("now.cluster.acceptance._TOTAL_BYTES", 1000)
    run = network(8, size=4)
    world, members = run.world, run.world.members()

    class Flood:
        def observe(self, host, output):
            if host in members:
                junk = tuple(b"%d %d" % (world.now, number) for number in range(3))
                envelope = Envelope(NOWHERE, 0, NOWHERE, 0, junk)
                host.core.receive(world.now, STRANGER, packet_of(envelope))

    world.observers.append(Flood())
    joiner = world.join(members[:1])
    run.settle(30_000)
    assert joiner.core.state == "member"


def test_a_stranger_that_has_used_up_the_replies_silences_only_strangers(network, monkeypatch):
    host, member = (world := network(4, size=4).world).members()[:2]
    monkeypatch.setattr("now.runtime.context._REPLY_BYTES", 2000)
    request = SeedRequest(NOWHERE, False)
    host.core.receive(world.now, STRANGER, packet_of(*[request] * 100))
    for key in (b"t" * 32, member.key):
        host.core.receive(world.now, key, packet_of(request))
    answered = {
        packet.peer
        for packet in host.core.flush(world.now).packets
        if any(isinstance(each, SeedReply) for each in messages.decode_bundle(packet.data))
    }
    assert answered == {STRANGER, member.key}


def test_a_strangers_early_messages_leave_room_for_a_members(monkeypatch):
    monkeypatch.setattr("now.runtime.backlog._TOTAL_BYTES", 10_000)
    backlog = Backlog({b"member"})
    for sender in [STRANGER] * 100 + [b"member"]:
        backlog.hold("next", sender, Heartbeat(NOWHERE, 0, 0), 0)
    *strangers, last = backlog.release("next")
    assert len(strangers) < 10
    assert last == (b"member", Heartbeat(NOWHERE, 0, 0))


@pytest.mark.parametrize("lie", ["without the joiner", "impossible settings", "no snapshot at all"])
def test_a_seed_that_certifies_a_senseless_snapshot_is_blamed(lie):
    admission, me, seed = Admission.open("test"), Identity(b"a" * 32), Identity(b"b" * 32)
    core = Core(me, admission, "me:1", seeds=["seed:1"], timing=Timing(), entropy=bytes(32))
    core.join(0)

    def hear(message):
        core.receive(1, seed.key, packet_of(message))
        return core.flush(1)

    (request,) = messages.decode_bundle(core.flush(0).packets[0].data)
    roster = Roster(NOWHERE, 0, (seed.key,), ("seed:1",))
    member = Member(me.key, "me:1", Incarnation(1, NOWHERE, 1), core.lifecycle.nonce)
    snapshot = {
        "without the joiner": State.new(Params(), NOWHERE, 1, [member._replace(key=seed.key)]),
        "impossible settings": State.new(Params(0), NOWHERE, 1, [member]),
    }.get(lie)
    snapshot = snapshot.snapshot() if snapshot else b"\xc1"
    successor = Successor(Roster(NOWHERE, 1, (me.key,), ("me:1",)), digest(snapshot))
    handover = pack(Handover(NOWHERE, 0, (successor,)))
    signature = seed.sign(admission.network, b"handover", handover)
    hear(SeedReply(request.challenge, roster, 0))
    hear(Envelope(NOWHERE, 0, NODE, 0, (items.encode(Referral(member, roster)),)))
    hear(Handovers((Certified(NOWHERE, 0, handover, ((0, signature),)),)))
    (fault,) = hear(Snapshot(NOWHERE, 1, snapshot)).faults
    assert fault.peer == seed.key
    assert "snapshot" in fault.reason
    assert core.state == "joining"
