"""The checkers of progress, rate limits and whole aggregates, each against a planted bug."""

from collections import defaultdict

import pytest

from now.apps.aggregate import echo
from now.apps.aggregate.result import Aggregate
from now.apps.agree.proposals import MemberProposal
from now.apps.agree.records import Subject
from now.apps.broadcast import submissions
from now.apps.sample.app import SampleApp
from now.cluster import mempool
from now.cluster.consensus import Consensus
from now.cluster.evidence import EvidencePool
from now.cluster.log import Log
from now.cluster.votes import Polka, Vote
from now.membership.admission_limits import AdmissionLimits
from now.runtime import allowance, quorum
from now.runtime.context import Context
from now.runtime.settings import Timing
from now.sim.checks import rate_limits
from now.sim.checks.applications import ROLL
from now.sim.faulty.equivocation import Padder
from now.sim.packets import messages_in, step_of


@pytest.fixture
def cluster(network):
    """A lone cluster with `f` liars. Returns the run, an honest member and a liar."""

    def make(kind, seed, size=4, timing=None):
        run, f = network(size=size + 1, seed=seed, timing=timing), quorum.tolerated(size)
        (hosts,) = run.world.arrange([[None] * (size - f) + [kind] * f])
        return run, hosts[0], hosts[-1]

    return make


def decide(run, sender, blocks):
    for _ in range(blocks):
        run.delivery.broadcast(sender)
        run.settle(check_walks=False)


@pytest.mark.parametrize(
    ("size", "timing"), [(5, None), (7, None), (10, Timing(grace=60, propose=300))]
)
def test_the_latest_polka_does_not_reach_the_proposer(caught, cluster, size, timing):
    def play(seed):
        run, sender, _ = cluster("late", seed, size, timing)
        run.world.run(run.world.timing.propose)  # From now on, a first round counts too.
        decide(run, sender, size)
        assert run.progress.most > 1
        assert not run.history.blamed

    send = Context.send
    caught(
        play,
        "undecided after",
        (Context, "send", lambda ctx, *args: isinstance(args[-1], Polka) or send(ctx, *args)),
        (Consensus, "_knows_every_polka", lambda _: True),
    )


def test_a_late_voter_signs_one_vote_for_each_step(cluster):
    run, sender, _ = cluster("late", 1, 7)
    votes = set()

    class Tap:
        def observe(self, host, output):
            sent = (message for packet in output.packets for message in messages_in(packet.data))
            votes.update(each for each in sent if isinstance(each, Vote) and not host.honest)

    run.world.observers.append(Tap())
    decide(run, sender, 7)
    assert len(votes) == len({(step_of(vote), vote.voter) for vote in votes}) > 0


@pytest.mark.parametrize("padding", Padder.PADDINGS)
def test_padding_saves_no_equivocator(cluster, padding):
    run, sender, liar = cluster("pad", 1, 5)
    liar.core.padding = padding
    decide(run, sender, 2)
    assert sender.core.is_banned(liar.key)


def test_padding_does_save_it_if_far_rounds_take_room(cluster, monkeypatch):
    see, room = EvidencePool.see, defaultdict(set)

    def first_come(self, sender, vote, *place):
        held = room[self, vote.height, vote.voter]
        if len(held) < 16:
            held.add((vote.round, vote.kind))
        if (vote.round, vote.kind) in held:
            see(self, sender, vote, *place)

    monkeypatch.setattr(EvidencePool, "see", first_come)
    run, sender, liar = cluster("pad", 1, 5)
    liar.core.padding = "signed"
    decide(run, sender, 2)
    assert not sender.core.is_banned(liar.key)


def test_admissions_without_a_limit(caught, cluster):
    def play(seed):
        run, _, _ = cluster("reapply", seed, 5)
        run.world.run(25_000)
        assert any("keeps asking" in reason for reason in run.history.blamed)

    caught(play, "admitted more often", (AdmissionLimits, "admits", lambda *_: True))


@pytest.mark.parametrize("splits", [False, True])
def test_walkers_without_a_limit(caught, cluster, splits):
    def play(seed):
        run, _, liar = cluster("oversample", seed)
        liar.core.splits = splits
        run.world.run(5_000)

    caught(play, "more walkers", (SampleApp, "_charge", lambda *_: None))


def test_broadcasts_without_a_limit(caught, cluster):
    def play(seed):
        with pytest.MonkeyPatch.context() as patch:  # The true rate would take gigabytes.
            for module in (submissions, rate_limits):
                patch.setattr(module, "BROADCAST", allowance.Rate(2**17, 2**16))
            run, _, liar = cluster("blast", seed)
            liar.core.size, liar.core.runs = 2**14, 30
            run.world.run(2_000)
        assert run.delivery.delivered

    caught(play, "broadcasts more than", (allowance.Allowance, "wait", lambda *_: 0))


def test_empty_blocks_without_a_limit(caught, cluster):
    def play(seed):
        run, _, _ = cluster("prod", seed, 7)
        run.world.run(5_000)
        assert run.history.counts["blocks"] > 3

    start = Consensus.__init__

    def never_quiet(self, ctx, host, height, quiet_until=0):
        start(self, ctx, host, height)

    caught(play, "empty blocks", (Consensus, "__init__", never_quiet))


def test_a_block_that_repeats_an_item(caught, cluster):
    def play(seed):
        run, sender, _ = cluster("repeat", seed)
        decide(run, sender, 6)
        assert not run.history.blamed

    caught(play, "repeats an item or a sender", (Log, "validate", lambda *_: True))


def test_a_block_that_repeats_an_earlier_item(caught, cluster):
    def play(seed):
        run, sender, liar = cluster("repeat", seed)
        subject, roster = Subject(True, "name"), sender.core.lifecycle.current.roster
        run.applications.agree(sender, subject, b"value")
        run.settle()
        liar.core.lie(roster.peers(), MemberProposal(roster.cluster, subject, b"", True))
        run.world.wake(liar)
        run.world.run(200)
        decide(run, sender, 8)

    caught(play, "of an earlier one", (mempool.Mempool, "has_logged", lambda *_: False))


def test_a_mempool_without_a_limit(caught, cluster):
    def play(seed):
        run, _, liar = cluster("bloat", seed)
        run.world.run(5_000)
        assert liar.core.lies * 2**17 > rate_limits.MEMPOOL_BYTES

    caught(play, "the mempool of", (mempool, "_SENDER_BYTES", 2**30))


def test_an_aggregate_that_misses_those_who_move(caught, network):
    def play(seed):
        run = network(size=5, seed=seed)
        world, calls = run.world, run.applications
        (leaver, requester, *_), _ = world.arrange([[None] * 5] * 2)
        for host in world.hosts.values():
            calls.contribute(host)
        run.settle()
        world.leave(leaver)
        for _ in range(8):
            calls.aggregate(requester, ROLL)
            world.run(100)
        run.settle()
        assert calls.counts["whole"] == calls.counts["aggregate"] == 8

    caught(
        play,
        "says complete",
        (echo, "_again", lambda *_: None),
        (Aggregate, "complete", property(lambda _: True)),
    )
