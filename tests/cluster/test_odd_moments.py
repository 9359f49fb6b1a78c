"""What a member can try with the right message at an odd moment."""

import pytest

from now.apps.context import Petition
from now.cluster.consensus import NIL, PRECOMMIT, PREVOTE, Decided, Proof, Proposal, Vote
from now.cluster.evidence import Scrutiny
from now.cluster.log import Block
from now.cluster.mempool import Echo
from now.machine.duties.records import Draw, Inquiry, Subject
from now.machine.records import Join
from now.membership.cluster_monitor import Pulse
from now.runtime.allowance import ADMISSIONS
from now.runtime.settings import Timing
from now.runtime.wire import digest, items
from tests.sim.inject import send
from transport.codec import pack


def test_an_odd_vote_is_shown_once_however_many_rounds_have_passed(network, monkeypatch):
    host, liar, *_ = network(4, size=4).world.members()
    roster, ctx, shown = host.core.tenancy.home.roster, host.core._ctx, []
    monkeypatch.setattr(ctx, "multicast", lambda _, vote: shown.append(vote))

    def vote(round, kind):
        unsigned = *roster[:2], 9, round, kind, NIL
        signature = liar.core._ctx.sign(b"vote", pack(unsigned))
        return Vote(*unsigned, roster.keys.index(liar.key), signature)

    scrutiny = Scrutiny(ctx, roster)
    for step in ((round, kind) for round in range(1, 9) for kind in (PREVOTE, PRECOMMIT)):
        scrutiny.see(liar.key, vote(*step), 9, 6)
    scrutiny.decided(Decided(*roster[:2], 9, b"a block", Proof(0, ())))
    for sender in (liar, host):  # What a node shows comes back to it.
        scrutiny.see(sender.key, vote(0, PREVOTE), 10, 0)
    assert shown == [vote(0, PREVOTE)]


def test_proposals_for_later_rounds_make_no_more_empty_blocks(network):
    world = network(4, size=4).world
    liar, *others = world.members()
    log, asked = others[0].core.tenancy.home.log, None
    first, place = log.height, log.roster.keys.index(liar.key)
    for _ in range(2_000):
        if log.height != asked:
            asked, round = log.height, (place - log.height) % 4
            proposal = Proposal(*log.roster[:2], asked, round, pack(Block((), None)), None)
            unsigned = *log.roster[:2], asked, 1, PREVOTE, NIL
            vote = Vote(*unsigned, place, liar.core._ctx.sign(b"vote", pack(unsigned)))
            for host in world.members():
                send(world, liar, host, proposal if round < 3 else vote)
        world.run(5)
    assert 10 <= log.height - first <= 2 * 10 + 2


def test_those_who_have_moved_on_grant_no_draws(network):
    run = network(12, size=6)
    world = run.world
    world.leave(world.members()[-1])
    run.settle()
    host, seat = next((h, s) for h in world.members() for s in h.core.tenancy.seats._retired)
    asker = next(world.hosts[key] for key in seat.roster.keys if key != host.key)
    draw = items.encode(Draw(asker.key, bytes(8), 128))
    assert host.core.tenancy.seats.latest(seat.roster.cluster) is seat
    send(world, asker, host, Petition(seat.roster.cluster, draw))
    world.run(10)
    assert not seat.pool.believes(draw)


def test_a_member_that_is_prompted_to_ask_its_seeds_can_still_join_again(network):
    run = network(size=5, timing=Timing(join=6_000))
    world = run.world
    (liar, host, *others), dead = world.arrange([[None] * 5] * 2)
    host.seeds = [other.address for other in others]
    world.restart(host)
    for each in dead:
        world.crash(each)
    world.run(12_000)
    send(world, liar, host, Pulse(b"stranger", 0, *host.core.tenancy.home.roster[:2], True))
    assert world.run_until(lambda: host.core.tenancy.seeker.door.seeds_only, 2_000)
    tenancy = host.core.tenancy
    tenancy.seats.give_up(tenancy.home)  # As when it learns that it was evicted.
    tenancy._review()
    assert world.run_until(lambda: tenancy.record.ticket.attempt, 30_000)


def test_requests_for_admission_cannot_be_saved_up(network):
    world = network(4, size=4, timing=Timing(join=2_000)).world
    shares = world.members()[0].core.tenancy.shares
    joins = [Join(bytes(32), "a:1", attempt, bytes(8), 0) for attempt in range(12)]
    for join in joins:
        shares.on_belief(join)
        world.run(3_000)
    granted = []
    for join in filter(shares.admits, joins):
        shares.on_belief(join)
        granted.append(join)
    assert 0 < len(granted) <= ADMISSIONS.burst


@pytest.mark.parametrize(("epochs", "echoes", "valid"), [(0, 3, None), (1, 2, None), (1, 3, True)])
def test_an_item_that_newcomers_witness_again_spoils_no_block(network, epochs, echoes, valid):
    host, *others = network(7, size=7).world.members()
    seat, data = host.core.tenancy.home, items.encode(Inquiry(Subject(True, "a name")))
    seat.applicable = lambda _: True
    seat.pool.logged(data)
    roster = seat.roster._replace(epoch=seat.roster.epoch + epochs)
    seat.pool.hand_over(roster)
    for other in others[:echoes]:
        seat.pool.on_echo(other.key, Echo(*roster[:2], (digest(data),)))
    assert seat.validate((data,)) is valid
