"""Bugs that only an adversary brings out. Each run passes as it is, and fails with the bug."""

from functools import partial

import pytest

from now.apps.broadcast.submissions import Submissions
from now.cluster.attestation import Attestations
from now.cluster.consensus import Consensus
from now.cluster.inquiries import Inquiries
from now.cluster.log import Log
from now.cluster.mempool import Mempool
from now.cluster.rand_num import Toss
from now.cluster.votes import PRECOMMIT, Decided, Polka, Proposal, Vote, Votes
from now.machine import exchange
from now.machine.leave import Evict
from now.membership.admissions import Admissions
from now.membership.failure_detector import FailureDetector
from now.runtime import quorum
from now.runtime.backlog import Backlog
from now.runtime.context import Context
from now.sim.checks.growth import check_growth
from now.sim.packets import messages_in


@pytest.fixture
def attack(network):
    """A run of broadcasts, and perhaps a join, with `f` liars in the first of some clusters."""

    def make(kind, sizes=(4,), *, joins=0, blocks=8, parted=False):
        def play(seed):
            run = network(size=sizes[0] + 1, seed=seed)
            world, f = run.world, quorum.tolerated(sizes[0])
            attacked = [None] * (sizes[0] - f) + [kind] * f
            honest = world.arrange([attacked, *([None] * size for size in sizes[1:])])[0][:-f]
            world.coalition.admissions = 1
            if parted:
                deceives = partial(world.coalition.deceives, world.coalition.target())
                world.scheduler = lambda one, other, _: (
                    100 * (one.honest and other.honest and deceives(one.key) != deceives(other.key))
                )
            for _ in range(joins):
                world.join(honest)
            for _ in range(blocks):
                run.delivery.broadcast(world.random.choice(honest))
                world.run(300)
            run.settle(limit=20_000)

        return play

    return make


@pytest.mark.parametrize("size", [4, 5, 7])
def test_a_quorum_one_too_small(caught, attack, size):
    true = quorum.quorum
    caught(
        attack("mirror", [size], blocks=16, parted=True),
        "disagree",
        (quorum, "quorum", lambda m: true(m) - 1),
    )


def test_no_lock(caught, network):
    """One member decides in the first round, and is not heard of again until the second ends."""

    def play(seed):
        run = network(size=4, seed=seed)
        world = run.world
        (hosts,) = world.arrange([[None, None, None, "mirror"]])
        roster = hosts[0].core.lifecycle.current.roster
        # Proposers take turns. Go on to a block whose second round the blinded member proposes.
        for _ in range(5):
            height = hosts[0].core.lifecycle.current.log.height
            first, second = (world.hosts[roster.peer(height + round)[0]] for round in (0, 1))
            if first.honest and second.honest:
                break
            run.delivery.broadcast(hosts[0])
            run.settle()
        assert first.core.lifecycle.current.log.height == height

        def scheduler(sender, receiver, packet):
            def tells(message):
                precommit = isinstance(message, Vote | Votes) and message.kind == PRECOMMIT
                return isinstance(message, Polka | Decided) or (precommit and sender is first)

            hidden = {sender, receiver} == {first, second} or any(map(tells, messages_in(packet)))
            return None if hidden and receiver.honest else 0

        world.scheduler = scheduler
        run.delivery.broadcast(first)
        run.delivery.broadcast(second)
        world.run(4_000)
        run.settle()

    judge = Consensus._is_acceptable

    def unlocked(self, *proposal):
        self._locked_value, self._locked_round = None, -1
        return judge(self, *proposal)

    caught(play, "disagree", (Consensus, "_is_acceptable", unlocked))


def test_votes_are_forgotten_in_a_crash(caught, network):
    """A member votes for a block and restarts. Nobody can decide, and it sees no block again."""

    def play(seed):
        run = network(4, size=4, seed=seed)
        world = run.world
        victim = world.hosts[world.members()[0].core.lifecycle.current.roster.peer(0)[0]]

        def scheduler(sender, receiver, packet):
            kinds = set(map(type, messages_in(packet)))
            if Proposal in kinds:
                return None if victim.restarts else 0
            return None if Vote in kinds else 0

        world.scheduler = scheduler
        run.delivery.broadcast(victim)
        world.run(200)
        world.restart(victim)
        world.run(2_000)
        run.settle()

    caught(play, "cast two votes", (Consensus, "resume", lambda *_: None))


def test_a_minority_is_believed(caught, attack):
    bug = (quorum, "majority", quorum.tolerated)
    caught(attack("forge", [4, 4], blocks=2), "no cluster's majority", bug)


def test_attestations_are_not_checked(caught, attack):
    bug = (Attestations, "proves", lambda *_: True)
    caught(attack("miscollect", [4, 4], blocks=2), "forged|delivered|no cluster's majority", bug)


def test_nobody_asks_for_what_a_collector_has_withheld(caught, network):
    def play(seed):
        run = network(size=6, seed=seed)
        first, *_ = run.world.arrange([[None] * 5 + ["hoard"] * 2, [None] * 7, [None] * 7])
        for host in first[:3]:
            run.applications.sample(host, 8)
            run.world.run(100)
        run.settle(limit=run.world.timing.walk)

    caught(play, "no rest", (Inquiries, "_ask", lambda _: None))


def test_a_signer_is_counted_twice(caught, attack):
    def careless(ctx, roster, purpose, data, signatures):
        return len(signatures) == roster.quorum and all(
            index < roster.size and ctx.verify(roster.keys[index], purpose, data, signature)
            for index, signature in signatures
        )

    caught(attack("forge"), "disagree|false roster", (Context, "verify_quorum", careless))


def test_an_unchecked_snapshot(caught, attack):
    class Anything:
        def __eq__(self, other):
            return True

    bug = ("now.membership.joiner.digest", lambda _: Anything())
    caught(attack("counterfeit", [4, 4], joins=1, blocks=1), "disagree.*snapshot", bug)


def test_an_unchecked_sender(caught, attack):
    caught(attack("smuggle", blocks=24), "forged", (Submissions, "_verify", lambda *_: True))


def test_a_proposer_is_taken_at_its_word(caught, attack):
    bug = (Mempool, "believes", lambda *_: True)
    caught(attack("smuggle", [5], blocks=24), "lost track of its seat", bug)


def test_eviction_on_f_suspicions(caught, attack):
    def evictions(self):
        accused = [key for key, held in self._suspicions.items() if len(held) >= self._roster.f]
        return [
            Evict(self._roster.cluster, self._roster.epoch, key, ())
            for key in accused[:1]
            if self._roster.size > 4
        ]

    caught(
        attack("accuse", [5], blocks=2),
        "was evicted|no rest",
        (FailureDetector, "evictions", evictions),
        (FailureDetector, "proves", lambda *_: True),
        (FailureDetector, "is_current", lambda *_: True),
    )


def test_unchecked_coin_shares(caught, attack):
    def add(self, dealer, member, share):
        if len(self._shares[dealer]) < self._needed:
            self._shares[dealer][member] = share
        return True

    caught(attack("corrupt", [7, 7], joins=1, blocks=1), "disagree.*coin", (Toss, "add", add))


def test_shares_revealed_with_the_vote(caught, attack):
    validate = Log.validate

    def hasty(self, block):
        if self._supply.left:
            self._ctx.multicast(self.roster.peers(), self._supply.toss(self.height).reveal)
            self._supply.left += 1
        return validate(self, block)

    play = attack("withhold", [4, 4], joins=1, blocks=1)
    caught(play, "before its block was committed", (Log, "validate", hasty))


def test_no_exchange(caught, attack):
    bug = (exchange, "exchange", lambda state, _: setattr(state, "unshuffled", 0))
    caught(attack("rejoin", [5, 5], joins=1, blocks=1), "0 swaps", bug)


def test_an_exchange_of_less_than_half(caught, attack):
    bug = (exchange, "groups", lambda size: [size // 2 - 1])
    caught(attack("rejoin", [5, 5], joins=1, blocks=1), "[12] swaps", bug)


def test_old_seats_are_not_dropped(caught, attack):
    bug = (Admissions, "objections", lambda *_: []), (Admissions, "supersedes", lambda *_: False)
    caught(attack("multiply", [5, 5, 5, 5], blocks=1), "two seats", *bug)


@pytest.mark.soak
def test_early_messages_are_kept_for_ever(caught, network):
    def play(seed):
        run = network(size=4, seed=seed)
        run.world.arrange([[None, None, None, "flood"]])
        assert check_growth(run.world) > 100

    caught(play, "ever more flooded", (Backlog, "expire", lambda *_: None))


def check_growth_amid_a_leave(world, monkeypatch, *, of_victim):
    """An honest member leaves five seconds before the first count."""
    *honest, _ = world.arrange([[None, None, None, None, "flood"]])[0]
    victim = world.coalition.victim(world.coalition.target())
    leaver = next(host for host in honest if (host.key == victim) == of_victim)
    run = world.run

    def run_with_a_leave(milliseconds):
        monkeypatch.setattr(world, "run", run)
        run(milliseconds - 5000)
        world.leave(leaver)
        run(5000)

    monkeypatch.setattr(world, "run", run_with_a_leave)
    return check_growth(world)


@pytest.mark.soak
def test_a_flood_that_has_just_begun_is_not_taken_for_a_leak(network, monkeypatch):
    assert check_growth_amid_a_leave(network(size=5).world, monkeypatch, of_victim=True) > 100


@pytest.mark.soak
def test_a_change_of_roster_hides_no_leak(caught, network, monkeypatch):
    def play(seed):
        world = network(size=5, seed=seed).world
        assert check_growth_amid_a_leave(world, monkeypatch, of_victim=False) > 100

    caught(play, "ever more flooded", (Mempool, "beat", lambda *_: None))
