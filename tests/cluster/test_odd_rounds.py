"""Valid votes and proposals for unexpected rounds cause only a bounded amount of work."""

from now.cluster.evidence import EvidencePool
from now.cluster.log import Block
from now.cluster.votes import NIL, PRECOMMIT, PREVOTE, Decided, Proof, Proposal, Vote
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
