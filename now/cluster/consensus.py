"""Agreement on one block: Tendermint (Buchman, Kwon and Milosevic).

Safe with at most `f` faulty members, whatever the delays. No timer runs until some member has work.

Tendermint's proof of termination assumes gossip: what one honest member has received, all have
within the delay Δ. Here votes go straight to each member, and a liar may show its own to a few. So
each fact that the proof takes from gossip is passed on when a round fails. Let T(r) be the wait for
the last votes of round r. It grows with r, so once messages are timely it comes to exceed 2Δ.

1. Honest members enter a round together. The first to enter round r has a quorum's precommits of
   the round before, and shows them to all in a `NewRound`. That starts their own wait for the last
   precommits, so all are in round r within Δ + T(r - 1).
2. The leader knows the latest lock. A member locks only in the round that it is in, and sends its
   latest polka to the leader as it enters the next. By 1, all have come within 2T(r), and the
   leader waits that long, unless it already knows how the prevotes of each earlier round ended.
3. Members can check the polka behind a repeated block, since the proposal carries it.
4. A decision reaches everyone: a member that is stuck asks for it, and the log offers it.

So an honest leader's proposal reaches all within 4T(r) of the round's start, before any gives up on
it, and no lock stands in its way. The wait for the last votes starts only once more than `f` honest
members have voted, which draws the rest into the round and has them vote within 2Δ. That round
decides, and one of any `f + 1` rounds has an honest leader. Messages that were lost earlier are
repeated, and a member that is stuck passes on what it holds to a few of the others in turn.
"""

from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from now.runtime.context import Context, Repeater, Timer
from now.runtime.roster import Roster
from now.runtime.wire import (
    MAX_MEMBERS,
    Count,
    Digest,
    Id,
    Index,
    Signature,
    Signatures,
    digest,
    messages,
)
from transport.codec import pack

MAX_BLOCK_BYTES = 6 * 2**20
PREVOTE, PRECOMMIT = 0, 1
NIL = b""

ROUNDS_AHEAD = 2
_PASSED_ON = 64  # Copies of one ballot's votes that a member passes on at a time.

BlockBytes = Annotated[bytes, Field(max_length=MAX_BLOCK_BYTES)]


class Proof(NamedTuple):
    """A quorum's votes for one block. Of prevotes it is a polka, of precommits a decision."""

    round: Count
    signatures: Signatures


@messages.tag(1)
class Proposal(NamedTuple):
    """Unsigned: the channel shows who sent it, and nobody passes it on."""

    cluster: Id
    epoch: Count
    height: Count
    round: Count
    block: BlockBytes
    polka: Proof | None


@messages.tag(2)
class Vote(NamedTuple):
    cluster: Id
    epoch: Count
    height: Count
    round: Count
    kind: Annotated[int, Field(ge=PREVOTE, le=PRECOMMIT)]
    block: Digest
    voter: Index
    signature: Signature

    @property
    def signed(self) -> bytes:
        return pack(self[:6])


@messages.tag(3)
class Polka(NamedTuple):
    cluster: Id
    epoch: Count
    height: Count
    block: BlockBytes
    proof: Proof


@messages.tag(4)
class Decided(NamedTuple):
    cluster: Id
    epoch: Count
    height: Count
    block: BlockBytes
    proof: Proof


@messages.tag(7)
class NewRound(NamedTuple):
    """A quorum's precommits in the round before `round`, each with its voter and its block."""

    cluster: Id
    epoch: Count
    height: Count
    round: Annotated[Count, Field(ge=1)]
    precommits: Annotated[
        tuple[tuple[Index, Digest, Signature], ...], Field(max_length=MAX_MEMBERS)
    ]

    def votes(self) -> list[Vote]:
        name = self.cluster, self.epoch, self.height, self.round - 1, PRECOMMIT
        return [Vote(*name, block, voter, signature) for voter, block, signature in self.precommits]


class Host(Protocol):
    """The log that a `Consensus` works for."""

    roster: Roster

    def propose(self) -> bytes: ...

    def validate(self, block: bytes) -> bool | None:
        """None means that this node cannot tell yet.

        Termination needs every honest member to accept, within Δ, what an honest one proposes.
        """

    def commit(self, decided: Decided) -> None: ...

    def catch_up(self, ahead: list[bytes]) -> None:
        """Ask for the decision, from one of `ahead` if any are named."""


class _Ballot:
    """The verified votes of one kind in one round."""

    __slots__ = ("tally", "timed", "votes", "winner")

    def __init__(self) -> None:
        self.votes: dict[int, Vote] = {}
        self.tally: dict[bytes, int] = {}
        self.winner: bytes | None = None
        self.timed = False

    def proof(self, round: int) -> Proof:
        votes = self.votes.values()
        return Proof(round, tuple((v.voter, v.signature) for v in votes if v.block == self.winner))


class Consensus:
    def __init__(self, ctx: Context, host: Host, height: int, quiet_until: int = 0) -> None:
        """Before `quiet_until`, only its first leader or over `f` voters can start this height."""
        self.active = False
        self._quiet_until = quiet_until
        self._ctx = ctx
        self._host = host
        self._name = (host.roster.cluster, host.roster.epoch, height)
        self._index = host.roster.keys.index(ctx.key)
        self._over = False
        self._round = 0
        self._cast = 0  # Votes cast in this round: none, the prevote, or both.
        self._locked: tuple[int, bytes] | None = None
        self._valid: Polka | None = None
        self._proposals: dict[int, tuple[Proposal, bytes]] = {}
        self._ballots: dict[tuple[int, int], _Ballot] = {}
        self._reached: dict[bytes, int] = {}
        self._nil_rounds: set[int] = set()  # A quorum has prevoted nil, so they have no polka.
        self._new_round: NewRound | None = None
        self._must_propose = False
        self._timers: list[Timer] = []
        self._resender = Repeater(ctx, self._resend)

    @property
    def round(self) -> int:
        return self._round

    def activate(self) -> None:
        if not self.active and not self._over:
            self.active = True
            self._resender.start()
            self._enter(0)

    def resume(self, votes: list[Vote], lock: Polka | None) -> None:
        """Go on after a restart, from this node's stored votes and lock."""
        if lock:
            self._valid, self._locked = lock, (lock.proof.round, digest(lock.block))
        if not votes:
            return
        round = max(vote.round for vote in votes)
        for vote in votes:
            self._ctx.multicast(self._host.roster.peers(), vote)
        # The votes that took this node out of the round before are lost, and others may still be
        # in it. A nil vote where it had cast none helps them on, and can decide nothing.
        if round:
            self._round, self._cast = round - 1, sum(vote.round == round - 1 for vote in votes)
            while self._cast < 2:
                self._vote(NIL)
        self.active = True
        self._resender.start()
        self._enter(round, cast=sum(vote.round == round for vote in votes))

    def stop(self) -> None:
        self._over = True
        self._resender.close()
        self._cancel_timers()

    def close(self) -> None:
        """Let go of the host, so that both are freed without the cycle collector."""
        self.stop()
        del self._host

    def on_proposal(self, sender: bytes, proposal: Proposal) -> None:
        if sender != self._leader(proposal.round):
            self._ctx.blame(sender, "proposed out of turn")
        elif self._in_window(proposal.round) and proposal.round not in self._proposals:
            self._proposals[proposal.round] = proposal, digest(proposal.block)
            self._start(at_once=proposal.round == 0)
            self.advance()

    def on_vote(self, sender: bytes, vote: Vote) -> None:
        roster = self._host.roster
        if vote.round > self._round:
            self._note_round(sender, vote.round)
        if self._over or not self._in_window(vote.round) or vote.voter >= roster.size:
            return
        ballot = self._ballot(vote.round, vote.kind)
        known = ballot.votes.get(vote.voter)
        # Signatures are the budget: none is checked once it can change nothing.
        if ballot.winner is not None or (known and known.block == vote.block):
            return
        voter = roster.keys[vote.voter]
        if sender != self._ctx.key and not self._ctx.verify(
            voter, b"vote", vote.signed, vote.signature
        ):
            if roster.addresses[vote.voter]:  # A founder that is not known yet has no key here.
                self._ctx.blame(sender, "sent a badly signed vote")
            return
        if known:
            self._ctx.blame(voter, "signed two conflicting votes")
            return
        ballot.votes[vote.voter] = vote
        ballot.tally[vote.block] = ballot.tally.get(vote.block, 0) + 1
        if ballot.tally[vote.block] == roster.quorum:
            ballot.winner = vote.block
            if vote.kind == PREVOTE and vote.block == NIL:
                self._nil_rounds.add(vote.round)
        self._start(at_once=len(ballot.votes) > roster.f)
        if len(ballot.votes) >= roster.quorum:
            self.advance()

    def on_new_round(self, sender: bytes, message: NewRound) -> None:
        """It only starts the wait: a liar could otherwise end a round that is about to decide."""
        roster, round, votes = self._host.roster, message.round - 1, message.votes()
        if self._over or round < self._round:
            return
        if round == self._round and self._ballot(round, PRECOMMIT).timed:
            return
        if not len(votes) == len({vote.voter for vote in votes}) == roster.quorum or not all(
            vote.voter < roster.size
            and self._ctx.verify(roster.keys[vote.voter], b"vote", vote.signed, vote.signature)
            for vote in votes
        ):
            if all(roster.addresses):  # A founder that is not known yet has no key here.
                self._ctx.blame(sender, "began a round without a quorum's precommits")
            return
        self.activate()
        if round > self._round:
            self._enter(round)
        if round == self._round and not self._over:
            self._ballot(round, PRECOMMIT).timed = True
            self._timers.append(self._ctx.after(self._stretch(), lambda: self._leave(message)))

    def on_polka(self, polka: Polka) -> None:
        newer = self._valid is None or polka.proof.round > self._valid.proof.round
        if newer and self._proves(polka.proof, PREVOTE, digest(polka.block)):
            self._valid = polka
            self.activate()
            if polka.proof.round > self._round:
                self._enter(polka.proof.round)
            self.advance()

    def on_decided(self, decided: Decided) -> None:
        if self._proves(decided.proof, PRECOMMIT, digest(decided.block)):
            self._decide(decided)

    def advance(self) -> None:
        """Take every step that the messages at hand allow."""
        if self._over or not self.active:
            return
        for (round, kind), ballot in self._ballots.items():
            if kind == PRECOMMIT and ballot.winner and (block := self._block(ballot.winner)):
                self._decide(Decided(*self._name, block, ballot.proof(round)))
                return
        if self._must_propose and self._knows_every_polka():
            self._propose()
        if self._cast == 0 and self._round in self._proposals:
            proposal, name = self._proposals[self._round]
            verdict = self._judge(proposal, name)
            if verdict is not None:
                self._vote(name if verdict else NIL)
        self._follow_prevotes()
        self._follow_precommits()

    def _start(self, *, at_once: bool) -> None:
        quiet = self._quiet_until - self._ctx.now
        if at_once or quiet <= 0:
            self.activate()
        elif not self._timers:
            self._timers.append(self._ctx.after(quiet, self.activate))

    def _follow_prevotes(self) -> None:
        round, prevotes = self._round, self._ballot(self._round, PREVOTE)
        if prevotes.winner and (block := self._block(prevotes.winner)):
            if self._valid is None or self._valid.proof.round < round:
                self._valid = Polka(*self._name, block, prevotes.proof(round))
            if self._cast == 0:  # A quorum has judged it, and this node need not.
                self._vote(prevotes.winner)
            if self._cast == 1:
                self._locked = round, prevotes.winner
                lock = Polka(*self._name, block, prevotes.proof(round))
                self._ctx.persist((*self._name, "lock"), pack(lock))
                self._vote(prevotes.winner)
        elif self._cast == 1 and prevotes.winner == NIL:
            self._vote(NIL)
        elif self._cast == 1 and self._needs_timer(prevotes):
            self._timers.append(self._ctx.after(self._stretch(), lambda: self._give_up(1)))

    def _follow_precommits(self) -> None:
        round, precommits = self._round, self._ballot(self._round, PRECOMMIT)
        if precommits.winner == NIL:
            self._leave(self._ending(precommits))
        elif self._needs_timer(precommits):
            ending = self._ending(precommits)
            self._timers.append(self._ctx.after(self._stretch(), lambda: self._leave(ending)))
            if precommits.winner:  # Decided, but the leader has not shown this node the block.
                signers = precommits.proof(round).signatures
                self._host.catch_up([self._host.roster.keys[index] for index, _ in signers])

    def _judge(self, proposal: Proposal, name: bytes) -> bool | None:
        polka, locked = proposal.polka, self._locked
        if polka is None:
            if locked:
                return locked[1] == name
            return self._host.validate(proposal.block)
        if polka.round >= proposal.round or not self._proves(polka, PREVOTE, name):
            return False
        return locked is None or locked[0] <= polka.round or locked[1] == name

    def _ending(self, precommits: _Ballot) -> NewRound:
        votes = list(precommits.votes.values())[: self._host.roster.quorum]
        signed = tuple((vote.voter, vote.block, vote.signature) for vote in votes)
        return NewRound(*self._name, self._round + 1, signed)

    def _leave(self, new_round: NewRound) -> None:
        self._new_round = new_round
        self._ctx.multicast(self._others(), new_round)
        self._enter(new_round.round)

    def _enter(self, round: int, cast: int = 0) -> None:
        self._round, self._cast = round, cast
        self._cancel_timers()
        self._proposals = {r: p for r, p in self._proposals.items() if self._in_window(r)}
        self._ballots = {k: b for k, b in self._ballots.items() if self._in_window(k[0])}
        ctx, leader = self._ctx, self._host.roster.peer(self._name[2] + round)
        patience = ctx.patience(ctx.timing.propose * (2 + round) // 2)
        if round:
            patience = max(patience, 4 * self._stretch())
        self._timers.append(ctx.after(patience, lambda: self._give_up(0)))
        self._must_propose = leader[0] == ctx.key and not cast
        if self._must_propose and round:
            self._timers.append(ctx.after(2 * self._stretch(), self._propose))
        elif self._valid and leader[0] != ctx.key:
            ctx.send(*leader, self._valid)
        self.advance()

    def _knows_every_polka(self) -> bool:
        """Whether no earlier round can have a later polka than the one held here."""
        latest = self._valid.proof.round if self._valid else -1
        return self._nil_rounds.issuperset(range(latest + 1, self._round))

    def _propose(self) -> None:
        if not self._must_propose:
            return
        self._must_propose, round = False, self._round
        if self._valid and self._valid.proof.round < round:
            proposal = Proposal(*self._name, round, self._valid.block, self._valid.proof)
        else:
            proposal = Proposal(*self._name, round, self._host.propose(), None)
        self._ctx.multicast(self._host.roster.peers(), proposal)

    def _give_up(self, cast: int) -> None:
        if self._cast == cast:
            self._vote(NIL)
            self.advance()

    def _vote(self, block: bytes) -> None:
        unsigned = (*self._name, self._round, self._cast, block)
        vote = Vote(*unsigned, self._index, self._ctx.sign(b"vote", pack(unsigned)))
        self._cast += 1
        self._ctx.persist((*self._name, "vote", vote.round, vote.kind), pack(vote))
        self._ctx.multicast(self._host.roster.peers(), vote)

    def _decide(self, decided: Decided) -> None:
        if not self._over:
            self.stop()
            self._host.commit(decided)

    def _note_round(self, sender: bytes, round: int) -> None:
        """Skip to a round that more than `f` members, and so an honest one, have reached."""
        self._reached[sender] = max(round, self._reached.get(sender, 0))
        rounds, f = sorted(self._reached.values(), reverse=True), self._host.roster.f
        if len(rounds) > f and rounds[f] > self._round:
            self.activate()
            self._enter(rounds[f])

    def _others(self) -> list[tuple[bytes, str]]:
        return [peer for peer in self._host.roster.peers() if peer[0] != self._ctx.key]

    def _resend(self) -> None:
        others = self._others()
        # Members that are stuck may only be overloaded, and all votes to all is m³ messages.
        count = max(1, _PASSED_ON // self._host.roster.size) * (self._resender.runs > 1)
        start = self._index + count * self._resender.runs
        few = [others[(start + n) % len(others)] for n in range(min(count, len(others)))]
        if self._leader(self._round) == self._ctx.key and self._round in self._proposals:
            self._ctx.multicast(others, self._proposals[self._round][0])
        for evidence in filter(None, (self._valid, self._new_round)):
            self._ctx.multicast(few, evidence)
        for (round, _), ballot in self._ballots.items():
            # A vote passed on also tells of this node's round, so none from a later one goes.
            for vote in ballot.votes.values() if round <= self._round else ():
                self._ctx.multicast(others if vote.voter == self._index else few, vote)
        self._host.catch_up([])

    def _proves(self, proof: Proof, kind: int, block: bytes) -> bool:
        signed = pack((*self._name, proof.round, kind, block))
        return self._ctx.verify_quorum(self._host.roster, b"vote", signed, proof.signatures)

    def _needs_timer(self, ballot: _Ballot) -> bool:
        if ballot.timed or len(ballot.votes) < self._host.roster.quorum:
            return False
        ballot.timed = True
        return True

    def _block(self, name: bytes) -> bytes | None:
        for proposal, proposed in self._proposals.values():
            if proposed == name:
                return proposal.block
        return self._valid.block if self._valid and digest(self._valid.block) == name else None

    def _ballot(self, round: int, kind: int) -> _Ballot:
        ballot = self._ballots.get((round, kind))
        if ballot is None:
            ballot = self._ballots[round, kind] = _Ballot()
        return ballot

    def _leader(self, round: int) -> bytes:
        return self._host.roster.peer(self._name[2] + round)[0]

    def _in_window(self, round: int) -> bool:
        return self._round - 1 <= round <= self._round + ROUNDS_AHEAD

    def _stretch(self) -> int:
        return self._ctx.patience(self._ctx.timing.grace * (1 + self._round))

    def _cancel_timers(self) -> None:
        for timer in self._timers:
            timer.cancel()
        self._timers.clear()
