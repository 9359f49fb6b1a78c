"""Well-formed messages by which one node could try to get more than it is allowed."""

from now.apps.broadcast.repair import Have, Vouch, Want
from now.machine import transition
from now.machine.effects import Effects
from now.machine.join import Join
from now.machine.leave import Evict
from now.machine.records import FOUNDING_INCARNATION, BatchId, Member
from now.machine.state import State
from now.membership.admission_limits import ADMISSIONS
from now.runtime.settings import Params, Timing
from now.runtime.wire import items, messages
from now.sim.checks import rest
from transport.codec import pack

STRANGER = bytes(32)


def answer(world, host, sender, *sent):
    host.core.receive(world.now, sender, messages.bundle(list(map(messages.encode, sent))))
    return [
        message
        for packet in host.core.flush(world.now).packets
        for message in messages.decode_bundle(packet.data)
    ]


def test_two_joins_of_one_key_in_one_block_get_one_incarnation():
    state = State.new(
        Params(8), bytes(8), 0, [Member(b"a" * 32, "a", FOUNDING_INCARNATION, bytes(8))]
    )
    first, second = (Join(STRANGER, "b", 1, nonce * 8, 0) for nonce in (b"1", b"2"))
    assert transition.applicable(state, second)
    transition.apply(state, first, Effects())
    assert not transition.applicable(state, second)


def test_a_small_request_cannot_draw_replies_without_end(network):
    run = network(4, size=4)
    host = run.world.members()[0]
    run.delivery.broadcast(host, size=2**20)
    run.settle()
    (cluster,) = rest.clusters(run.world)
    replies = answer(run.world, host, STRANGER, *[Want(cluster, 1, 1, True)] * 200)
    assert 1 <= sum(isinstance(reply, Vouch) for reply in replies) <= 17


def test_invented_origins_are_chased_only_for_members_and_only_a_few(network):
    world = network(4, size=4).world
    host, member = world.members()[:2]
    (cluster,) = rest.clusters(world)
    have = Have(cluster, 0, tuple(BatchId(number.to_bytes(8), 1) for number in range(1000)))

    def chased(sender):
        return {m.origin for m in answer(world, host, sender, have) if isinstance(m, Want)}

    assert not chased(STRANGER)
    assert len(chased(member.key)) == 8


def test_old_suspicions_do_not_evict(network):
    run = network(4, size=4)
    world = run.world
    replica = world.members()[0].core.lifecycle.current
    charge = (replica.roster.cluster, replica.roster.epoch, replica.roster.keys[3])
    signers = [world.hosts[key].core._ctx for key in replica.roster.keys[:3]]
    signatures = tuple(enumerate(ctx.sign(b"suspect", pack(charge)) for ctx in signers))
    assert replica.validate((items.encode(Evict(*charge, signatures[:2])),)) is False
    assert replica.validate((items.encode(Evict(*charge, signatures)),)) is None


def test_requests_for_admission_cannot_be_saved_up(network):
    world = network(8, size=4, timing=Timing(join=2_000)).world
    limits = world.members()[0].core.lifecycle.limits
    joins = [Join(bytes(32), "a:1", attempt, bytes(8), 0) for attempt in range(12)]
    for join in joins:
        limits.on_belief(join)
        world.run(3_000)
    granted = []
    for join in filter(limits.admits, joins):
        limits.on_belief(join)
        granted.append(join)
    assert 0 < len(granted) <= ADMISSIONS.burst
