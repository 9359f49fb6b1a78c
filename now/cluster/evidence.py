"""Catching a member that signs two votes where one is allowed.

A liar shows each member one of them. So whoever holds a vote against the block that was decided in
its round shows it to the rest. Honest members seldom cast one, so this costs next to nothing.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from now.cluster.consensus import ROUNDS_AHEAD, Decided, Vote
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Key, Signature, digest, messages

_HEIGHTS = 2  # Watched on either side of the open one.
_VOTES = 16  # For one member at one height: those nearest to the open or the decided round.

Statement = tuple[Annotated[bytes, Field(max_length=256)], Signature]


@messages.tag(6)
class Conflict(NamedTuple):
    """Two statements of which an honest node signs at most one. It proves itself to anyone."""

    key: Key
    purpose: Literal["vote", "broadcast"]
    one: Statement
    other: Statement


class EvidencePool:
    def __init__(self, ctx: Context, roster: Roster) -> None:
        self._ctx = ctx
        self._roster = roster
        # Unverified, by height and voter, and then by round and kind.
        self._votes: dict[tuple[int, int], dict[tuple[int, int], Vote]] = {}
        self._decisions: dict[int, tuple[int, bytes]] = {}

    def see(self, sender: bytes, vote: Vote, height: int, round: int) -> None:
        """`height` and `round` are this node's. No vote can take the room of one that counts."""
        if vote.height != height:
            round = self._decisions.get(vote.height, (0,))[0]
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
                del held[max(held, key=lambda step: abs(step[0] - round))]
            self._show_if_odd(vote)
        elif known.block != vote.block:
            statements = (known.signed, known.signature), (vote.signed, vote.signature)
            self._ctx.reply(self._ctx.key, Conflict(voter, "vote", *statements))

    def decided(self, decided: Decided) -> None:
        oldest = decided.height - _HEIGHTS
        self._votes = {name: held for name, held in self._votes.items() if name[0] > oldest}
        self._decisions.pop(oldest, None)
        self._decisions[decided.height] = decided.proof.round, digest(decided.block)
        for (height, _), held in self._votes.items():
            for vote in held.values() if height == decided.height else ():
                self._show_if_odd(vote)

    def _show_if_odd(self, vote: Vote) -> None:
        round, block = self._decisions.get(vote.height, (None, None))
        if vote.round == round and vote.block != block and self._genuine(vote):
            self._ctx.multicast(self._roster.peers(), vote)

    def _genuine(self, vote: Vote) -> bool:
        key = self._roster.keys[vote.voter]
        return self._ctx.verify(key, b"vote", vote.signed, vote.signature)
