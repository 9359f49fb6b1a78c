"""Agreement on one block: Tendermint (Buchman, Kwon and Milosevic).

Safe with at most `f` faulty members, whatever the delays. It ends once messages arrive in time.

Tendermint assumes a gossip layer that shows every vote to everyone. Here votes go straight to each
member, so the evidence travels when it is needed instead: a proposal that repeats an earlier block
carries its polka, and a member that is stuck passes on the votes and the polka that it holds,
to a few of the others in turn. No timer runs until some member has work.
"""

from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from now.cluster.context import Context, Repeater, Timer
from now.cluster.roster import Roster
from now.cluster.wire import Count, Digest, Id, Index, Signature, Signatures, digest, messages
from transport.codec import pack

MAX_BLOCK_BYTES = 6 * 2**20
PREVOTE, PRECOMMIT = 0, 1
NIL = b""

_ROUNDS_AHEAD = 2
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


class Host(Protocol):
    """The log that a `Consensus` works for."""

    roster: Roster

    def propose(self) -> bytes: ...

    def validate(self, block: bytes) -> bool | None:
        """None means that this node cannot tell yet."""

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
    def __init__(self, ctx: Context, host: Host, height: int) -> None:
        self.active = False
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
        self._timers: list[Timer] = []
        self._resender = Repeater(ctx, self._resend)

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

    def on_proposal(self, sender: bytes, proposal: Proposal) -> None:
        if sender != self._leader(proposal.round):
            self._ctx.blame(sender, "proposed out of turn")
        elif self._in_window(proposal.round) and proposal.round not in self._proposals:
            self._proposals[proposal.round] = proposal, digest(proposal.block)
            self.activate()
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
        self.activate()
        if len(ballot.votes) >= roster.quorum:
            self.advance()

    def on_polka(self, polka: Polka) -> None:
        newer = self._valid is None or polka.proof.round > self._valid.proof.round
        if newer and self._proves(polka.proof, PREVOTE, digest(polka.block)):
            self._valid = polka
            self.activate()
            if polka.proof.round > self._round:
                self._enter(polka.proof.round)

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
        if self._cast == 0 and self._round in self._proposals:
            proposal, name = self._proposals[self._round]
            verdict = self._judge(proposal, name)
            if verdict is not None:
                self._vote(name if verdict else NIL)
        self._follow_prevotes()
        self._follow_precommits()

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
            self._enter(round + 1)
        elif self._needs_timer(precommits):
            self._timers.append(self._ctx.after(self._stretch(), lambda: self._enter(round + 1)))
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

    def _enter(self, round: int, cast: int = 0) -> None:
        self._round, self._cast = round, cast
        self._cancel_timers()
        self._proposals = {r: p for r, p in self._proposals.items() if self._in_window(r)}
        self._ballots = {k: b for k, b in self._ballots.items() if self._in_window(k[0])}
        patience = self._ctx.patience(self._ctx.timing.propose * (2 + round) // 2)
        self._timers.append(self._ctx.after(patience, lambda: self._give_up(0)))
        if self._leader(round) == self._ctx.key and not cast:
            if self._valid and self._valid.proof.round < round:
                proposal = Proposal(*self._name, round, self._valid.block, self._valid.proof)
            else:
                proposal = Proposal(*self._name, round, self._host.propose(), None)
            self._ctx.multicast(self._host.roster.peers(), proposal)
        self.advance()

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

    def _resend(self) -> None:
        others = [peer for peer in self._host.roster.peers() if peer[0] != self._ctx.key]
        # Members that are stuck may only be overloaded, and all votes to all is m³ messages.
        count = max(1, _PASSED_ON // self._host.roster.size) * (self._resender.runs > 1)
        start = self._index + count * self._resender.runs
        few = [others[(start + n) % len(others)] for n in range(min(count, len(others)))]
        if self._leader(self._round) == self._ctx.key and self._round in self._proposals:
            self._ctx.multicast(others, self._proposals[self._round][0])
        if self._valid:
            self._ctx.multicast(few, self._valid)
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
        return self._round - 1 <= round <= self._round + _ROUNDS_AHEAD

    def _stretch(self) -> int:
        return self._ctx.patience(self._ctx.timing.grace * (1 + self._round))

    def _cancel_timers(self) -> None:
        for timer in self._timers:
            timer.cancel()
        self._timers.clear()
