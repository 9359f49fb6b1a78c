"""An attack on termination by members that only choose when to vote, and who hears it."""

from dataclasses import dataclass, field

from now.cluster.log import Block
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
    Votes,
)
from now.runtime.roster import Roster
from now.runtime.wire import digest
from now.sim.faulty.base import Faulty
from now.sim.faulty.coalition import trim
from now.sim.packets import slot_of
from transport.codec import pack

_EMPTY = pack(Block((), None))
_MARGIN = 25
"""Milliseconds in which a calm network carries a vote here, and the answer back."""


@dataclass(slots=True)
class _Height:
    """What a late voter has seen and done at one height."""

    slot: Slot
    roster: Roster
    blocks: dict[bytes, bytes] = field(default_factory=lambda: {digest(_EMPTY): _EMPTY})
    prevotes: dict[int, dict[int, Vote]] = field(default_factory=dict)
    """The honest ones, by round and voter."""
    polkas: list[Polka] = field(default_factory=list)
    """Those that only a few honest members have seen. The latest comes last."""
    proposed: set[int] = field(default_factory=set)

    def proposer(self, round: int) -> tuple[bytes, str]:
        return self.roster.peer(self.slot.height + round)

    def stale_polka(self) -> Polka | None:
        """The latest for a block that those who locked last will refuse."""
        rivals = [polka for polka in self.polkas if polka.block != self.polkas[-1].block]
        return rivals[-1] if rivals else None


class LateVoter(Faulty):
    """Keeps honest members locked on different blocks, and never signs two votes for one step.

    As proposer it shows its block to one member too few. Whenever a polka then needs the
    coalition's prevotes, they go to a few members just before the time-out, and those lock. The
    next proposer is told only of an older polka, so the locked refuse its proposal, and the
    coalition is needed again. Without a way for the latest polka to reach the proposer, this never
    ends.
    """

    listens = True

    def prepare(self) -> None:
        self._heights: dict[Slot, _Height] = {}

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not isinstance(message, Proposal | Vote | Votes | NewRound | Polka | Decided):
            return message
        height = self._height(slot_of(message))
        if height and isinstance(message, Proposal):
            self._propose(height, message.round)
        return None if height else message

    def overhear(self, peer: bytes, message: object) -> None:
        if not (
            isinstance(message, Proposal | Vote) and (height := self._height(slot_of(message)))
        ):
            return
        if isinstance(message, Proposal):
            height.blocks[digest(message.block)] = message.block
        elif (
            message.kind == PREVOTE
            and height.roster.keys[message.voter % height.roster.size] == peer
        ):
            round, prevotes = message.round, height.prevotes.setdefault(message.round, {})
            new = prevotes.setdefault(message.voter, message) is message
            if new and len(prevotes) == height.roster.quorum:  # The honest start their timers.
                wait = max(0, self._ctx.timing.grace * (1 + round) - _MARGIN)
                self._ctx.after(wait, lambda: self._vote(height, round))

    def _height(self, slot: Slot) -> _Height | None:
        """None among the founders, whose roster is not yet known in full."""
        roster = self.roster_store.roster(slot.cluster, slot.epoch)
        if slot not in self._heights and roster and self.key in roster.keys:
            self._heights[slot] = _Height(slot, roster)
            trim(self._heights)
        return self._heights.get(slot)

    def _propose(self, height: _Height, round: int) -> None:
        if round in height.proposed:
            return
        height.proposed.add(round)
        honest = self._by_turn(height, round)
        if stale := height.stale_polka():
            self.lie(honest, Proposal(*height.slot, round, stale.block, stale.proof))
        else:
            last = height.polkas[-1] if height.polkas else None
            block, proof = (last.block, last.proof) if last else (_EMPTY, None)
            few = honest[1 - height.roster.quorum :]  # Those who are to lock are among them.
            self.lie(few, Proposal(*height.slot, round, block, proof))

    def _vote(self, height: _Height, round: int) -> None:
        roster, honest = height.roster, self._by_turn(height, round)
        mine = Vote(*height.slot, round, PREVOTE, NIL, roster.keys.index(self.key), b"")
        if polka := self._complete(height, round):
            height.polkas.append(polka)
            # Just enough that the rest are no quorum, and those whose turn to propose is furthest.
            self.lie(honest[roster.quorum - 1 :], self.vote_for(digest(polka.block), mine))
            key, address = height.proposer(round + 1)
            if key == self.key:
                self._propose(height, round + 1)
            elif stale := height.stale_polka():
                self.lie([(key, address)], stale)
        self.lie(honest, self.vote_for(NIL, mine._replace(kind=PRECOMMIT)))

    def _complete(self, height: _Height, round: int) -> Polka | None:
        """The round's polka, if there is one with the coalition's prevotes and none without."""
        roster = height.roster
        votes = [vote for vote in height.prevotes[round].values() if vote.block in height.blocks]
        if len({vote.block for vote in votes}) != 1 or len(votes) >= roster.quorum:
            return None
        signatures = [(vote.voter, vote.signature) for vote in votes]
        signatures += self.coalition.signatures(roster, self.network, b"vote", votes[0].signed)
        if len(signatures) < roster.quorum:
            return None
        proof = Proof(round, tuple(signatures[: roster.quorum]))
        return Polka(*height.slot, height.blocks[votes[0].block], proof)

    def _by_turn(self, height: _Height, round: int) -> list[tuple[bytes, str]]:
        """The honest members, in the order in which they propose after `round`."""
        proposers = map(height.proposer, range(round + 1, round + 1 + height.roster.size))
        return [(key, address) for key, address in proposers if key not in self.coalition]
