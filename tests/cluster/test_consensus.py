"""Tendermint's rules, checked on one member of four against a script of what the others send it.

`L22` is line 22 of Algorithm 1, as in `now.cluster.consensus`.
"""

import pytest

from now.cluster.consensus import Consensus
from now.cluster.votes import (
    NIL,
    PRECOMMIT,
    PREVOTE,
    Decided,
    NewRound,
    Polka,
    Proof,
    Proposal,
    Slot,
    Vote,
)
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import digest, messages
from transport.codec import pack
from transport.identity import Admission, Identity, verify

SLOT = Slot(b"cluster!", 0, 0)
A, B = b"block a", b"block b"


class Member:
    """Member 3. Member `r` is the proposer of round `r`."""

    def __init__(self):
        self.everyone = [Identity(bytes([index]) * 32) for index in range(4)]
        self.roster = Roster(
            SLOT.cluster, SLOT.epoch, tuple(each.key for each in self.everyone), tuple("abcd")
        )
        self.ctx = Context(self.everyone[3], Admission.open("t"), "d", Timing(), b"seed", verify)
        self.consensus = Consensus(self.ctx, self, SLOT.height)
        self.ctx.on(Vote, self.consensus.on_vote)
        self.ctx.on(Proposal, self.consensus.on_proposal)
        self.decided = None
        self.asked = False
        self.silent = set()

    def propose(self):
        return b"fresh"

    def validate(self, block):
        return block != b"invalid"

    def is_silent(self, key):
        return key in self.silent

    def payloads(self, block):
        return []

    def commit(self, decided, linear):
        self.decided = decided.block

    def catch_up(self, ahead):
        self.asked = True

    def vote(self, voter, round, kind, block):
        unsigned = (*SLOT, round, kind, digest(block) if block else NIL)
        signature = self.everyone[voter].sign(self.ctx.admission.network, b"vote", pack(unsigned))
        return Vote(*unsigned, voter, signature)

    def proof(self, voters, round, kind, block):
        return Proof(round, tuple((v, self.vote(v, round, kind, block).signature) for v in voters))

    def new_round(self, round, blocks):
        votes = [self.vote(voter, round - 1, PRECOMMIT, each) for voter, each in blocks.items()]
        return NewRound(*SLOT, round, tuple((v.voter, v.block, v.signature) for v in votes))

    def told(self, member, kind):
        return [m for m in self.sent.get(self.roster.keys[member], []) if isinstance(m, kind)]

    def hears(self, voters, round, kind, block):
        for voter in voters:
            self.ctx.handle(self.roster.keys[voter], self.vote(voter, round, kind, block))
        return self.says()

    def is_offered(self, round, block, polka=None):
        self.ctx.handle(self.roster.keys[round], Proposal(*SLOT, round, block, polka))
        return self.says()

    def says(self, after=0):
        self.ctx.now += after
        self.ctx.run_due()
        self.sent = {p.peer: messages.decode_bundle(p.data) for p in self.ctx.take_packets()}
        sent = [m for m in self.sent.get(self.roster.keys[0], []) if type(m) in (Vote, Proposal)]
        names = {digest(A): A, digest(B): B, NIL: None}
        return [
            (m.round, m.kind, names[m.block]) if isinstance(m, Vote) else m
            for m in sent
            if not isinstance(m, Vote) or m.block in names
        ]


@pytest.fixture
def member():
    return Member()


@pytest.fixture
def locked(member):
    """Locked on A in round 0, and now in round 1."""
    member.is_offered(0, A)
    assert member.hears([0, 1], 0, PREVOTE, A) == [(0, PRECOMMIT, A)]
    member.hears([0, 1, 2], 0, PRECOMMIT, None)
    return member


def test_no_timer_runs_while_idle(member):
    assert member.ctx.deadline() is None


def test_a_quorum_of_precommits_decides(member):
    """L22, L36, L49."""
    assert member.is_offered(0, A) == [(0, PREVOTE, A)]
    assert member.hears([0], 0, PREVOTE, A) == []
    assert member.hears([1], 0, PREVOTE, A) == [(0, PRECOMMIT, A)]
    member.hears([0, 0, 0], 0, PRECOMMIT, A)
    assert member.decided is None
    member.hears([1], 0, PRECOMMIT, A)
    assert member.decided == A
    assert member.ctx.deadline() is None


def test_an_invalid_block_or_a_silent_proposer_gets_nil(member):
    """L26, L44, L57."""
    assert member.is_offered(0, b"invalid") == [(0, PREVOTE, None)]
    assert member.hears([1, 2], 0, PREVOTE, None) == [(0, PRECOMMIT, None)]
    assert member.hears([1, 2], 0, PRECOMMIT, None) == []
    assert (1, PREVOTE, None) in member.says(after=1_500)


def test_a_proposer_that_answers_no_ping_is_not_waited_for(member):
    member.silent.add(member.roster.keys[0])
    member.consensus.activate()
    assert member.says() == [(0, PREVOTE, None)]


def test_a_vote_for_a_block_goes_to_the_proposer_alone_until_it_is_overdue(member):
    member.is_offered(0, A)
    assert [len(member.told(other, Vote)) for other in range(3)] == [1, 0, 0]
    member.says(after=Timing().resend)
    assert [len(member.told(other, Vote)) for other in range(3)] == [1, 1, 1]


def test_a_locked_member_prevotes_nil_for_another_block(locked):
    """L23."""
    assert locked.is_offered(1, B) == [(1, PREVOTE, None)]


def test_a_later_polka_overrides_the_lock(locked):
    """L29."""
    locked.hears([0, 1, 2], 1, PRECOMMIT, None)
    assert locked.is_offered(2, B, locked.proof([0, 1, 2], 1, PREVOTE, B)) == [(2, PREVOTE, B)]


@pytest.mark.parametrize("voters", [[0, 1], [0, 1, 1]])
def test_a_polka_without_a_quorum_does_not_override_the_lock(locked, voters):
    """L28."""
    locked.hears([0, 1, 2], 1, PRECOMMIT, None)
    assert locked.is_offered(2, B, locked.proof(voters, 1, PREVOTE, B)) == [(2, PREVOTE, None)]


def test_the_proposer_proposes_its_valid_value_again(locked):
    """L15-16."""
    locked.hears([0, 1, 2], 1, PRECOMMIT, None)
    assert locked.hears([0, 1, 2], 2, PRECOMMIT, None) == []
    proposal = locked.says(after=800)[0]
    assert (proposal.round, proposal.block, proposal.polka.round) == (3, A, 0)


def test_ending_a_round_sends_the_precommits_to_all_and_the_polka_to_the_proposer(locked):
    assert all(locked.told(other, NewRound)[0].round == 1 for other in range(3))
    assert [[polka.block for polka in locked.told(other, Polka)] for other in range(3)] == [
        [],
        [A],
        [],
    ]


def test_the_proposer_waits_for_a_later_lock_than_its_own(locked):
    locked.hears([0, 1, 2], 1, PRECOMMIT, None)
    locked.hears([0, 1, 2], 2, PRECOMMIT, None)
    locked.consensus.on_polka(Polka(*SLOT, B, locked.proof([0, 1, 2], 2, PREVOTE, B)))
    proposal = locked.says()[0]
    assert (proposal.round, proposal.block, proposal.polka.round) == (3, B, 2)


def test_the_proposer_does_not_wait_after_rounds_that_can_have_no_polka(member):
    for round in range(3):
        member.hears([0, 1, 2], round, PREVOTE, None)
        said = member.hears([0, 1, 2], round, PRECOMMIT, None)
    assert Proposal(*SLOT, 3, b"fresh", None) in said


def test_a_new_round_message_starts_the_timeout_and_does_not_end_the_round(member):
    """L47, L65."""
    member.is_offered(0, A)
    member.consensus.on_new_round(member.roster.keys[0], member.new_round(1, {0: A, 1: A, 2: None}))
    assert member.hears([0, 1], 0, PREVOTE, A) == [(0, PRECOMMIT, A)]
    assert member.consensus.round == 0
    member.says(after=100)
    assert member.consensus.round == 1


def test_a_new_round_message_needs_a_quorum(member):
    member.consensus.on_new_round(member.roster.keys[0], member.new_round(5, {0: None, 1: None}))
    assert (member.consensus.round, len(member.ctx.faults)) == (0, 1)


def test_skipping_to_a_later_round_takes_f_plus_one_members(member):
    """L55."""
    member.hears([0], 9, PREVOTE, None)
    assert member.says(after=60_000) == []
    member.hears([1], 9, PREVOTE, None)
    assert (9, PREVOTE, None) in member.says(after=60_000)


def test_a_member_asks_for_a_block_that_was_decided_without_it(member):
    member.hears([0, 1, 2], 0, PRECOMMIT, A)
    assert member.asked
    member.consensus.on_decided(Decided(*SLOT, B, member.proof([0, 1, 2], 0, PRECOMMIT, A)))
    member.consensus.on_decided(Decided(*SLOT, A, member.proof([0, 1, 2], 0, PREVOTE, A)))
    assert member.decided is None
    member.consensus.on_decided(Decided(*SLOT, A, member.proof([0, 1, 2], 0, PRECOMMIT, A)))
    assert member.decided == A


def test_a_forger_and_an_equivocator_are_blamed(member):
    keys = member.roster.keys
    member.ctx.handle(keys[0], member.vote(0, 0, PREVOTE, A)._replace(voter=2))
    member.hears([1], 0, PREVOTE, A)
    member.hears([1], 0, PREVOTE, B)
    assert [fault.peer for fault in member.ctx.faults] == [keys[0], keys[1]]
