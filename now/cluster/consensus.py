"""Tendermint consensus on one block. It lets a cluster take each step as one correct process.

This is Algorithm 1 of "The latest gossip on BFT consensus" (Buchman, Kwon and Milosevic, arXiv
1807.04938), and `L22` marks its line 22. A value is a block, id(v) is its digest, and where it has
2f + 1 we need `Roster.quorum`, which is `(m + f) // 2 + 1` of any `m` members. It is safe with at
most `f` faulty members, whatever the delays.

Where it departs from Algorithm 1:

- L10: no timer runs until some member has work. L52-54 are in `Log`, which makes a new `Consensus`
  for each height.
- L14-19: after round 0, the proposer may wait for the others' polkas (2 below). L21: it runs the
  propose timeout too. Nobody waits for a proposer that has stopped answering its pings.
- L24, L40: in round 0, votes for a block go to its proposer alone, which passes a quorum's on as
  `Votes`. That is the collector of SBFT (Gueta and others, arXiv 1804.01626), and makes a height
  take 5m packets. A member that is undecided after `resend` falls back: it sends its votes to all.
- L23: valid(v) may be unknown for a while, and the prevote waits for it. L23, L29, L36, L50: a
  block with a quorum's votes is not validated again, since honest members are among them.
- L28: the proposal carries its polka (3 below). A bad one gets a nil prevote at once.
- L36: a member that sees a polka before it has prevoted prevotes for that block.
- L47: a quorum's precommits for nil end the round at once. A `NewRound` can bring the precommits.
- L49: a `Decided` can bring the block and its precommits.
- L55: only votes count, and each counts for all the rounds up to its own. A `Polka` or a `NewRound`
  that proves a later round skips to it too.
- L58, L62, L66: StartRound cancels the timeouts, so they need not check the height and round.
- Messages are kept only from the last round to `ROUNDS_AHEAD` rounds ahead. Votes and the lock are
  stored before a vote is sent, so that a member can restart.

Why it makes progress without gossip:

Tendermint's proof of termination assumes gossip: what one honest member has received, all have
within the delay Δ. Here votes go straight to each member (those of round 0 perhaps `resend` late),
and a faulty one may show its own to only a few. So each fact that the proof takes from gossip is
passed on when a round fails. Let T(r) be timeoutPrevote(r), which is also timeoutPrecommit(r). It
grows with r, so once messages are timely it comes to exceed 2Δ.

1. Honest members enter a round together. The first to enter round r has a quorum's precommits of
   the round before, and shows them to all in a `NewRound`. That starts their own precommit
   timeout, so all are in round r within Δ + T(r - 1).
2. The proposer knows the latest lock. A member locks only in the round that it is in, and sends its
   latest polka to the proposer as it enters the next. By 1, all have come within 2T(r), and the
   proposer waits that long, unless it already knows how the prevotes of each earlier round ended.
3. Members can check the polka behind a repeated block, since the proposal carries it.
4. A decision reaches everyone: a member that is stuck asks for it, and the log offers it. One that
   has decided without showing its votes to all answers those who fall back with the precommits.

So an honest proposer's proposal reaches all within 4T(r) of the round's start, before any times
out, and no lock stands in its way. The prevote and precommit timeouts start only once more than `f`
honest members have voted, which draws the rest into the round and has them vote within 2Δ. That
round decides, and one of any `f + 1` rounds has an honest proposer. Messages that were lost earlier
are repeated, and a member that is stuck passes on what it holds to a few of the others in turn.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Protocol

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
    VoteKind,
    Votes,
)
from now.runtime.context import BLOCK_ANSWERS, Context, Repeater, Timer
from now.runtime.roster import Roster
from now.runtime.wire import digest
from now.runtime.writes import with_payloads
from transport.codec import pack

ROUNDS_AHEAD = 2
_PASSED_ON = 64  # Copies of the votes of one round and kind that a member passes on at a time.


class Step(Enum):
    """How far a member is in its round. The value is the number of votes that it has cast there."""

    PROPOSE = 0
    PREVOTE = 1
    PRECOMMIT = 2


class Host(Protocol):
    """The log that a `Consensus` works for."""

    roster: Roster

    def propose(self) -> bytes:
        """getValue()."""

    def validate(self, block: bytes) -> bool | None:
        """valid(v). None means that this node cannot tell yet.

        Termination needs every honest member to accept, within Δ, what an honest one proposes.
        """

    def is_silent(self, key: bytes) -> bool:
        """Termination needs this to be false of every honest member, once messages are timely."""

    def payloads(self, block: bytes) -> list[bytes]:
        """The parts of a valid block that the store should keep only once."""

    def commit(self, decided: Decided, *, linear: bool) -> None:
        """`linear` means that the other members may not have this one's votes."""

    def catch_up(self, ahead: list[bytes]) -> None:
        """Ask for the decision, from one of `ahead` if any are named."""


class _Proposed(NamedTuple):
    proposal: Proposal
    block_id: bytes


class _VoteSet:
    """The verified votes of one kind in one round."""

    __slots__ = ("tally", "timeout_scheduled", "votes", "winner")

    def __init__(self) -> None:
        self.votes: dict[int, Vote] = {}
        self.tally: dict[bytes, int] = {}
        self.winner: bytes | None = None
        """The id(v), or `NIL`, that a quorum has voted for."""
        self.timeout_scheduled = False

    def proof(self, round: int) -> Proof:
        votes = self.votes.values()
        return Proof(round, tuple((v.voter, v.signature) for v in votes if v.block == self.winner))


class Consensus:
    """One member's run of Tendermint at one height.

    Algorithm 1 comes first, from top to bottom. The `on_` methods after it verify messages and
    keep them, and then call `advance`, which tries each of the algorithm's `upon` rules.
    """

    def __init__(self, ctx: Context, host: Host, height: int, quiet_until: int = 0) -> None:
        """Before `quiet_until`, only the first proposer or over `f` voters can start the height.

        The log sets that after an empty block, so that a faulty voter cannot force more of them.
        """
        self._slot = Slot(host.roster.cluster, host.roster.epoch, height)  # L2
        self._round = 0  # L3
        self._step = Step.PROPOSE  # L4
        self._locked_value: bytes | None = None  # L6, as id(v)
        self._locked_round = -1  # L7
        self._valid: Polka | None = None  # L8-9: validValue and validRound, with their proof

        self.active = False
        self.since = ctx.now
        self._stopped = False
        self._quiet_until = quiet_until
        self._ctx = ctx
        self._host = host
        self._index = host.roster.keys.index(ctx.key)
        self._proposals: dict[int, _Proposed] = {}
        self._vote_sets: dict[tuple[int, VoteKind], _VoteSet] = {}
        self._rounds_reached: dict[bytes, int] = {}
        self._nil_rounds: set[int] = set()  # A quorum has prevoted nil, so they have no polka.
        self._new_round: NewRound | None = None
        self._must_propose = False
        self._timers: list[Timer] = []
        self._resender = Repeater(ctx, self._resend, BLOCK_ANSWERS)

    @property
    def round(self) -> int:
        return self._round

    @property
    def linear(self) -> bool:
        """Whether this member still leaves it to the first proposer to pass its votes on."""
        return not (self._round or self._resender.runs)

    @property
    def _valid_round(self) -> int:
        return self._valid.proof.round if self._valid else -1

    # Algorithm 1

    def activate(self) -> None:
        """L10: upon start."""
        if not self.active and not self._stopped:
            self.active, self.since = True, self._ctx.now
            self._resender.start()
            self._start_round(0)

    def _start_round(self, round: int, step: Step = Step.PROPOSE) -> None:
        """L11-21: StartRound. Only a restart begins at a later step."""
        self._round, self._step = round, step  # L12-13
        self._cancel_timers()
        self._proposals = {r: p for r, p in self._proposals.items() if self._in_window(r)}
        self._vote_sets = {
            (r, kind): votes for (r, kind), votes in self._vote_sets.items() if self._in_window(r)
        }
        proposer, address = self._proposer(round)
        timeout = 0 if self._host.is_silent(proposer) else self._timeout_propose()
        self._schedule(timeout, self._on_timeout_propose)  # L21
        self._must_propose = proposer == self._ctx.key and step is Step.PROPOSE  # L14
        if self._must_propose and round:  # `advance` proposes sooner if no polka can be missing.
            self._schedule(2 * self._timeout_vote(), self._propose)
        elif self._valid and proposer != self._ctx.key:
            self._ctx.send(proposer, address, self._valid)
        self.advance()

    def _propose(self) -> None:
        """L15-19: propose validValue if there is one, or else a new block."""
        if not self._must_propose:
            return
        self._must_propose, round = False, self._round
        if self._valid and self._valid_round < round:  # L15
            proposal = Proposal(*self._slot, round, self._valid.block, self._valid.proof)  # L16
        else:
            proposal = Proposal(*self._slot, round, self._host.propose(), None)  # L18
        self._ctx.multicast(self._host.roster.peers(), proposal)  # L19

    def advance(self) -> None:
        """Run every `upon` rule that the messages at hand enable. A decision goes first."""
        if self._stopped or not self.active:
            return
        if decided := self._decision():  # L49
            self._decide(decided)
            return
        if self._must_propose and self._knows_every_polka():  # L14
            self._propose()
        if self._step is Step.PROPOSE and self._round in self._proposals:  # L22, L28
            self._upon_proposal(self._proposals[self._round])
        self._upon_prevotes()  # L34, L36, L44
        self._upon_precommits()  # L47

    def _upon_proposal(self, proposed: _Proposed) -> None:
        """L22-33: prevote for the proposal or for nil, once this node can tell which."""
        acceptable = self._is_acceptable(proposed.proposal, proposed.block_id)
        if acceptable is not None:
            self._prevote(proposed.block_id if acceptable else NIL)  # L24-27, L30-33

    def _is_acceptable(self, proposal: Proposal, block_id: bytes) -> bool | None:
        polka = proposal.polka
        if polka is None:  # L22
            if self._locked_round == -1:  # L23
                return self._host.validate(proposal.block)
            return self._locked_value == block_id
        if polka.round >= proposal.round or not self._proves(polka, PREVOTE, block_id):  # L28
            return False
        return self._locked_round <= polka.round or self._locked_value == block_id  # L29

    def _upon_prevotes(self) -> None:
        """L34-46: precommit what a quorum has prevoted, or else schedule the timeout."""
        round, prevotes = self._round, self._vote_set(self._round, PREVOTE)
        if prevotes.winner and (block := self._block(prevotes.winner)):  # L36
            if self._valid_round < round:
                self._valid = Polka(*self._slot, block, prevotes.proof(round))  # L42-43
            if self._step is Step.PROPOSE:  # A quorum has validated it, so this node need not.
                self._prevote(prevotes.winner)
            if self._step is Step.PREVOTE:  # L37
                self._locked_value, self._locked_round = prevotes.winner, round  # L38-39
                lock = pack(Polka(*self._slot, block, prevotes.proof(round)))
                lock = with_payloads(lock, self._host.payloads(block))
                self._ctx.persist((*self._slot, "lock"), lock)
                self._precommit(prevotes.winner)  # L40-41
        elif prevotes.winner == NIL and self._step is Step.PREVOTE:  # L44
            self._precommit(NIL)  # L45-46
        elif self._step is Step.PREVOTE and self._claim_timeout(prevotes):  # L34
            self._schedule(self._timeout_vote(), self._on_timeout_prevote)  # L35

    def _upon_precommits(self) -> None:
        """L47-48: schedule the end of the round, or end it now if a quorum has precommitted nil."""
        round, precommits = self._round, self._vote_set(self._round, PRECOMMIT)
        if precommits.winner == NIL:
            self._on_timeout_precommit(self._next_round(precommits))
        elif self._claim_timeout(precommits):  # L47
            new_round = self._next_round(precommits)
            self._schedule(self._timeout_vote(), lambda: self._on_timeout_precommit(new_round))
            if precommits.winner:  # Decided, but the proposer has not shown this node the block.
                signers = precommits.proof(round).signatures
                self._host.catch_up([self._host.roster.keys[index] for index, _ in signers])

    def _decision(self) -> Decided | None:
        """L49: a block that is at hand and has a quorum's precommits, in any round."""
        for (round, kind), votes in self._vote_sets.items():
            if kind == PRECOMMIT and votes.winner and (block := self._block(votes.winner)):
                return Decided(*self._slot, block, votes.proof(round))
        return None

    def _decide(self, decided: Decided) -> None:
        """L51. The log does L52-54."""
        if not self._stopped:
            linear = self.linear and not decided.proof.round
            self.stop()
            self._host.commit(decided, linear=linear)

    def _upon_later_round(self, sender: bytes, round: int) -> None:
        """L55-56: skip to a round that more than `f` members, and so an honest one, are in."""
        self._rounds_reached[sender] = max(round, self._rounds_reached.get(sender, 0))
        rounds, f = sorted(self._rounds_reached.values(), reverse=True), self._host.roster.f
        if len(rounds) > f and rounds[f] > self._round:  # L55
            self.activate()
            self._start_round(rounds[f])  # L56

    def _on_timeout_propose(self) -> None:
        """L57-60: OnTimeoutPropose."""
        if self._step is Step.PROPOSE:
            self._prevote(NIL)
            self.advance()

    def _on_timeout_prevote(self) -> None:
        """L61-64: OnTimeoutPrevote."""
        if self._step is Step.PREVOTE:
            self._precommit(NIL)
            self.advance()

    def _on_timeout_precommit(self, new_round: NewRound) -> None:
        """L65-67: OnTimeoutPrecommit. It also shows the others the precommits that started it."""
        self._new_round = new_round
        self._ctx.multicast(self._others(), new_round)
        self._start_round(new_round.round)  # L67

    # Incoming messages

    def on_proposal(self, sender: bytes, proposal: Proposal) -> None:
        if not self._is_proposer(sender, proposal.round):
            self._ctx.blame(sender, "proposed out of turn")
        elif self._in_window(proposal.round) and proposal.round not in self._proposals:
            self._proposals[proposal.round] = _Proposed(proposal, digest(proposal.block))
            self._wake(at_once=proposal.round == 0)
            self.advance()

    def on_vote(self, sender: bytes, vote: Vote) -> None:
        roster = self._host.roster
        if vote.round > self._round:
            self._upon_later_round(sender, vote.round)
        if self._stopped or not self._in_window(vote.round) or vote.voter >= roster.size:
            return
        vote_set = self._vote_set(vote.round, vote.kind)
        known = vote_set.votes.get(vote.voter)
        # Verifying is the main cost, so no signature is checked once it can change nothing.
        if vote_set.winner is not None or (known and known.block == vote.block):
            return
        voter = roster.keys[vote.voter]
        if sender != self._ctx.key and not self._ctx.verify(
            voter, b"vote", vote.signed, vote.signature
        ):
            # A founder that is not known yet has no address, and its key here is a placeholder.
            if roster.addresses[vote.voter]:
                self._ctx.blame(sender, "sent a badly signed vote")
            return
        if known:
            self._ctx.blame(voter, "signed two conflicting votes")
            return
        vote_set.votes[vote.voter] = vote
        vote_set.tally[vote.block] = vote_set.tally.get(vote.block, 0) + 1
        if vote_set.tally[vote.block] == roster.quorum:
            vote_set.winner = vote.block
            if vote.kind == PREVOTE and vote.block == NIL:
                self._nil_rounds.add(vote.round)
            elif vote.block and not vote.round and self._is_proposer(self._ctx.key, 0):
                signatures = vote_set.proof(0).signatures
                self._ctx.multicast(
                    self._others(), Votes(*self._slot, vote.kind, vote.block, signatures)
                )
        self._wake(at_once=len(vote_set.votes) > roster.f)
        if len(vote_set.votes) >= roster.quorum:
            self.advance()

    def on_votes(self, sender: bytes, message: Votes) -> None:
        if len(message.signatures) == self._host.roster.quorum:
            for vote in message.votes():
                if not self._stopped:
                    self.on_vote(sender, vote)

    def on_new_round(self, sender: bytes, message: NewRound) -> None:
        """L47-48, with precommits that another member passes on.

        They only schedule the timeout. If they ended the round, a faulty member could end one that
        is about to decide.
        """
        roster, round, votes = self._host.roster, message.round - 1, message.votes()
        if self._stopped or round < self._round:
            return
        if round == self._round and self._vote_set(round, PRECOMMIT).timeout_scheduled:
            return
        if not len(votes) == len({vote.voter for vote in votes}) == roster.quorum or not all(
            vote.voter < roster.size
            and self._ctx.verify(roster.keys[vote.voter], b"vote", vote.signed, vote.signature)
            for vote in votes
        ):
            if all(roster.addresses):  # Or else some founder's key is not known yet.
                self._ctx.blame(sender, "began a round without a quorum's precommits")
            return
        self.activate()
        if round > self._round:
            self._start_round(round)
        if round == self._round and not self._stopped:
            self._vote_set(round, PRECOMMIT).timeout_scheduled = True
            self._schedule(self._timeout_vote(), lambda: self._on_timeout_precommit(message))

    def on_polka(self, polka: Polka) -> None:
        """L42-43, with prevotes that another member passes on."""
        newer = polka.proof.round > self._valid_round
        if newer and self._proves(polka.proof, PREVOTE, digest(polka.block)):
            self._valid = polka
            self.activate()
            if polka.proof.round > self._round:
                self._start_round(polka.proof.round)
            self.advance()

    def on_decided(self, decided: Decided) -> None:
        """L49-51, with a block and precommits that another member passes on."""
        if self._proves(decided.proof, PRECOMMIT, digest(decided.block)):
            self._decide(decided)

    def _wake(self, *, at_once: bool) -> None:
        """Start the height because another member has: now, or when the quiet period ends."""
        quiet = self._quiet_until - self._ctx.now
        if at_once or quiet <= 0:
            self.activate()
        elif not self._timers:
            self._schedule(quiet, self.activate)

    # Outgoing messages

    def _prevote(self, block_id: bytes) -> None:
        self._cast(PREVOTE, block_id)
        self._step = Step.PREVOTE

    def _precommit(self, block_id: bytes) -> None:
        self._cast(PRECOMMIT, block_id)
        self._step = Step.PRECOMMIT

    def _cast(self, kind: VoteKind, block_id: bytes) -> None:
        unsigned = (*self._slot, self._round, kind, block_id)
        vote = Vote(*unsigned, self._index, self._ctx.sign(b"vote", pack(unsigned)))
        self._ctx.persist((*self._slot, "vote", vote.round, kind.value), pack(vote))
        peers = dict(self._host.roster.peers())
        if block_id and self.linear:
            peers = dict([self._proposer(0), self._host.roster.peer(self._index)])
        self._ctx.multicast(peers.items(), vote)

    def _next_round(self, precommits: _VoteSet) -> NewRound:
        votes = list(precommits.votes.values())[: self._host.roster.quorum]
        signed = tuple((vote.voter, vote.block, vote.signature) for vote in votes)
        return NewRound(*self._slot, self._round + 1, signed)

    def _resend(self) -> None:
        """While undecided, repeat this node's messages to all, and pass on others' to a few."""
        others = self._others()
        # Members that are stuck may only be overloaded, and all votes to all is m³ messages.
        # So the first resend passes on none, and later ones pass them to a few members in turn.
        count = max(1, _PASSED_ON // self._host.roster.size) if self._resender.runs > 1 else 0
        start = self._index + count * self._resender.runs
        few = [others[(start + n) % len(others)] for n in range(min(count, len(others)))]
        if self._is_proposer(self._ctx.key, self._round) and self._round in self._proposals:
            self._ctx.multicast(others, self._proposals[self._round].proposal)
        for evidence in filter(None, (self._valid, self._new_round)):
            self._ctx.multicast(few, evidence)
        for (round, _), vote_set in self._vote_sets.items():
            # A vote passed on counts as this node's round (L55), so none from a later one goes.
            for vote in vote_set.votes.values() if round <= self._round else ():
                self._ctx.multicast(others if vote.voter == self._index else few, vote)
        self._host.catch_up([])

    # Restarting and stopping

    def resume(self, votes: list[Vote], lock: Polka | None) -> None:
        """Go on after a restart, from this node's stored votes and lock."""
        if lock:
            self._valid = lock
            self._locked_value, self._locked_round = digest(lock.block), lock.proof.round
        if not votes:
            return
        round = max(vote.round for vote in votes)
        for vote in votes:
            self._ctx.multicast(self._host.roster.peers(), vote)
        # The votes that took this node out of the round before are lost, and others may still be
        # in it. A nil vote where it had cast none helps them on, and can decide nothing.
        if round:
            self._round, self._step = round - 1, _step_after(votes, round - 1)
            if self._step is Step.PROPOSE:
                self._prevote(NIL)
            if self._step is Step.PREVOTE:
                self._precommit(NIL)
        self.active = True
        self._resender.start()
        self._start_round(round, _step_after(votes, round))

    def stop(self) -> None:
        self._stopped = True
        self._resender.close()
        self._cancel_timers()

    def close(self) -> None:
        """Let go of the host, so that both are freed without the cycle collector."""
        self.stop()
        del self._host

    # The terms that the rules use

    def _proposer(self, round: int) -> tuple[bytes, str]:
        """proposer(h, round), as a key and an address. Members take turns."""
        return self._host.roster.peer(self._slot.height + round)

    def _is_proposer(self, key: bytes, round: int) -> bool:
        proposer, _ = self._proposer(round)
        return key == proposer

    def _timeout_propose(self) -> int:
        """timeoutPropose(round). After round 0 it is at least the progress argument's 4T(r)."""
        timeout = self._ctx.patience(
            self._ctx.timing.propose * (2 + self._round) // 2, BLOCK_ANSWERS
        )
        return max(timeout, 4 * self._timeout_vote()) if self._round else timeout

    def _timeout_vote(self) -> int:
        """timeoutPrevote(round) and timeoutPrecommit(round): the progress argument's T(r)."""
        return self._ctx.patience(self._ctx.timing.grace * (1 + self._round))

    def _claim_timeout(self, vote_set: _VoteSet) -> bool:
        """L34, L47: 2f + 1 votes for anything, "for the first time". It notes that it said so."""
        if vote_set.timeout_scheduled or len(vote_set.votes) < self._host.roster.quorum:
            return False
        vote_set.timeout_scheduled = True
        return True

    def _knows_every_polka(self) -> bool:
        """Whether no round between validRound and this one can have a polka."""
        return self._nil_rounds.issuperset(range(self._valid_round + 1, self._round))

    def _proves(self, proof: Proof, kind: VoteKind, block_id: bytes) -> bool:
        signed = pack((*self._slot, proof.round, kind, block_id))
        return self._ctx.verify_quorum(self._host.roster, b"vote", signed, proof.signatures)

    def _block(self, block_id: bytes) -> bytes | None:
        """The v of an id(v), if a proposal or a polka has brought it."""
        for proposed in self._proposals.values():
            if proposed.block_id == block_id:
                return proposed.proposal.block
        return self._valid.block if self._valid and digest(self._valid.block) == block_id else None

    def _vote_set(self, round: int, kind: VoteKind) -> _VoteSet:
        vote_set = self._vote_sets.get((round, kind))
        if vote_set is None:
            vote_set = self._vote_sets[round, kind] = _VoteSet()
        return vote_set

    def _in_window(self, round: int) -> bool:
        return self._round - 1 <= round <= self._round + ROUNDS_AHEAD

    def _others(self) -> list[tuple[bytes, str]]:
        own = self._ctx.key
        return [(key, address) for key, address in self._host.roster.peers() if key != own]

    def _schedule(self, delay: int, action: Callable[[], None]) -> None:
        self._timers.append(self._ctx.after(delay, action))

    def _cancel_timers(self) -> None:
        for timer in self._timers:
            timer.cancel()
        self._timers.clear()


def _step_after(votes: list[Vote], round: int) -> Step:
    """The step in `round` of a member that has cast `votes`."""
    return Step(sum(vote.round == round for vote in votes))
