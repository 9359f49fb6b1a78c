"""What a member can try with the right message at an odd moment."""

import pytest

from now.apps.agree.records import NameLookup, Subject
from now.apps.context import AppRequest
from now.apps.sample.walks import SampleRequest
from now.cluster.consensus import NIL, PRECOMMIT, PREVOTE, Decided, Proof, Proposal, Vote
from now.cluster.evidence import EvidencePool
from now.cluster.log import Block
from now.cluster.mempool import Echo
from now.machine.join import Join
from now.membership.admission_limits import ADMISSIONS
from now.membership.cluster_monitor import Probe
from now.runtime.settings import Timing
from now.runtime.wire import digest, items
from tests.sim.inject import send
from transport.codec import pack


def test_an_odd_vote_is_shown_once_however_many_rounds_have_passed(network, monkeypatch):
    host, liar, *_ = network(4, size=4).world.members()
    roster, ctx, shown = host.core.lifecycle.current.roster, host.core._ctx, []
    monkeypatch.setattr(ctx, "multicast", lambda _, vote: shown.append(vote))

    def vote(round, kind):
        unsigned = roster.cluster, roster.epoch, 9, round, kind, NIL
        signature = liar.core._ctx.sign(b"vote", pack(unsigned))
        return Vote(*unsigned, roster.keys.index(liar.key), signature)

    evidence = EvidencePool(ctx, roster)
    for step in ((round, kind) for round in range(1, 9) for kind in (PREVOTE, PRECOMMIT)):
        evidence.see(liar.key, vote(*step), 9, 6)
    evidence.decided(Decided(roster.cluster, roster.epoch, 9, b"a block", Proof(0, ())))
    for sender in (liar, host):  # What a node shows comes back to it.
        evidence.see(sender.key, vote(0, PREVOTE), 10, 0)
    assert shown == [vote(0, PREVOTE)]


def test_proposals_for_later_rounds_make_no_more_empty_blocks(network):
    world = network(4, size=4).world
    liar, *others = world.members()
    log, asked = others[0].core.lifecycle.current.log, None
    first, place = log.height, log.roster.keys.index(liar.key)
    for _ in range(2_000):
        if log.height != asked:
            asked, round = log.height, (place - log.height) % 4
            proposal = Proposal(
                log.roster.cluster, log.roster.epoch, asked, round, pack(Block((), None)), None
            )
            unsigned = log.roster.cluster, log.roster.epoch, asked, 1, PREVOTE, NIL
            vote = Vote(*unsigned, place, liar.core._ctx.sign(b"vote", pack(unsigned)))
            for host in world.members():
                send(world, liar, host, proposal if round < 3 else vote)
        world.run(5)
    assert 10 <= log.height - first <= 2 * 10 + 2


def test_those_who_have_moved_on_grant_no_sample_requests(network):
    run = network(12, size=6)
    world = run.world
    world.leave(world.members()[-1])
    run.settle()
    host, replica = next(
        (h, r) for h in world.members() for r in h.core.lifecycle.replicas._retired
    )
    requester = next(world.hosts[key] for key in replica.roster.keys if key != host.key)
    request = items.encode(SampleRequest(requester.key, bytes(8), 128))
    assert host.core.lifecycle.replicas.latest(replica.roster.cluster) is replica
    send(world, requester, host, AppRequest(replica.roster.cluster, request))
    world.run(10)
    assert not replica.mempool.believes(request)


def test_a_member_that_is_prompted_to_ask_its_seeds_can_still_join_again(network):
    run = network(size=5, timing=Timing(join=6_000))
    world = run.world
    (liar, host, *others), dead = world.arrange([[None] * 5] * 2)
    host.seeds = [other.address for other in others]
    world.restart(host)
    for each in dead:
        world.crash(each)
    world.run(12_000)
    roster = host.core.lifecycle.current.roster
    send(world, liar, host, Probe(b"stranger", 0, roster.cluster, roster.epoch, answer=True))
    assert world.run_until(lambda: host.core.lifecycle.joiner.bootstrap.seeds_only, 2_000)
    lifecycle = host.core.lifecycle
    lifecycle.replicas.give_up(lifecycle.current)  # As when it learns that it was evicted.
    lifecycle._review()
    assert world.run_until(lambda: lifecycle.record.incarnation.attempt, 30_000)


def test_requests_for_admission_cannot_be_saved_up(network):
    world = network(4, size=4, timing=Timing(join=2_000)).world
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


@pytest.mark.parametrize(("epochs", "echoes", "valid"), [(0, 3, None), (1, 2, None), (1, 3, True)])
def test_an_item_that_newcomers_witness_again_spoils_no_block(network, epochs, echoes, valid):
    host, *others = network(7, size=7).world.members()
    replica, data = host.core.lifecycle.current, items.encode(NameLookup(Subject(True, "a name")))
    replica.applicable = lambda _: True
    replica.mempool.logged(data)
    roster = replica.roster._replace(epoch=replica.roster.epoch + epochs)
    replica.mempool.hand_over(roster)
    for other in others[:echoes]:
        replica.mempool.on_echo(other.key, Echo(roster.cluster, roster.epoch, (digest(data),)))
    assert replica.validate((data,)) is valid
