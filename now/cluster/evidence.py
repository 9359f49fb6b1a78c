"""Evidence of equivocation: two signed votes where one is allowed. It gets the signer banned.

An equivocator shows each member only one of the two. So whoever holds a vote against the block that
was decided in its round forwards it to the rest. Honest members seldom cast one, so this costs next
to nothing.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from now.cluster.consensus import ROUNDS_AHEAD
from now.cluster.votes import Decided, Vote, VoteKind
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Key, Signature, digest, messages

_HEIGHTS = 2  # Watched on either side of the current one.
_VOTES = 16  # For one member at one height: those nearest to the current or the decided round.

Statement = tuple[Annotated[bytes, Field(max_length=256)], Signature]


@messages.tag(6)
class Conflict(NamedTuple):
    """Two statements of which an honest node signs at most one. Anyone can verify it."""

    key: Key
    purpose: Literal["vote", "broadcast"]
    one: Statement
    other: Statement


class _Decision(NamedTuple):
    round: int
    block_id: bytes


class EvidencePool:
    """Keeps one roster's recent votes, and sends this node a `Conflict` when two disagree."""

    def __init__(self, ctx: Context, roster: Roster) -> None:
        self._ctx = ctx
        self._roster = roster
        # Unverified, by height and voter, and then by round and kind.
        self._votes: dict[tuple[int, int], dict[tuple[int, VoteKind], Vote]] = {}
        self._decisions: dict[int, _Decision] = {}

    def see(self, sender: bytes, vote: Vote, height: int, round: int) -> None:
        """`height` and `round` are this node's. Votes of far rounds cannot evict nearer ones."""
        if vote.height != height:
            decision = self._decisions.get(vote.height)
            round = decision.round if decision else 0
        near = abs(vote.height - height) <= _HEIGHTS and vote.round <= round + ROUNDS_AHEAD
        if not near or vote.voter >= self._roster.size:
            return
        voter = self._roster.keys[vote.voter]
        held = self._votes.setdefault((vote.height, vote.voter), {})
        known = held.get((vote.round, vote.kind))
        if vote == known or ((known or sender != voter) and not self._genuine(vote)):
            return
        if known is None or not self._genuine(known):
            held[vote.round, vote.kind] = vote
            if len(held) > _VOTES:
                farthest = max(held.values(), key=lambda each: abs(each.round - round))
                del held[farthest.round, farthest.kind]
            self._forward_if_dissenting(vote)
        elif known.block != vote.block:
            statements = (known.signed, known.signature), (vote.signed, vote.signature)
            self._ctx.reply(self._ctx.key, Conflict(voter, "vote", *statements))

    def votes_of(self, voter: int) -> list[Vote]:
        held = (votes for (_, each), votes in self._votes.items() if each == voter)
        return [vote for votes in held for vote in votes.values()]

    def decided(self, decided: Decided) -> None:
        oldest = decided.height - _HEIGHTS
        self._votes = {
            (height, voter): held
            for (height, voter), held in self._votes.items()
            if height > oldest
        }
        self._decisions.pop(oldest, None)
        self._decisions[decided.height] = _Decision(decided.proof.round, digest(decided.block))
        for (height, _), held in self._votes.items():
            for vote in held.values() if height == decided.height else ():
                self._forward_if_dissenting(vote)

    def _forward_if_dissenting(self, vote: Vote) -> None:
        decision = self._decisions.get(vote.height)
        if decision is None or vote.round != decision.round:
            return
        if vote.block != decision.block_id and self._genuine(vote):
            self._ctx.multicast(self._roster.peers(), vote)

    def _genuine(self, vote: Vote) -> bool:
        key = self._roster.keys[vote.voter]
        return self._ctx.verify(key, b"vote", vote.signed, vote.signature)
