"""The messages of `now.cluster.consensus`: proposals, votes, and a quorum's votes."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.wire import MAX_MEMBERS, Count, Digest, Id, Index, Signature, Signatures, messages
from transport.codec import pack

MAX_BLOCK_BYTES = 6 * 2**20
NIL = b""

BlockBytes = Annotated[bytes, Field(max_length=MAX_BLOCK_BYTES)]


class VoteKind(IntEnum):
    PREVOTE = 0
    PRECOMMIT = 1


PREVOTE, PRECOMMIT = VoteKind.PREVOTE, VoteKind.PRECOMMIT


class Slot(NamedTuple):
    """One height of one roster's log. Every message of a log starts with these fields."""

    cluster: bytes
    epoch: int
    height: int


class Proof(NamedTuple):
    """A quorum's votes for one block. Of prevotes it is a polka, of precommits a decision."""

    round: Count
    signatures: Signatures


@messages.tag(1)
class Proposal(NamedTuple):
    """PROPOSAL. It is unsigned: the channel shows who sent it, and nobody passes it on."""

    cluster: Id
    epoch: Count
    height: Count
    round: Count
    block: BlockBytes
    polka: Proof | None
    """For a block that is proposed again. Its round is validRound."""


@messages.tag(2)
class Vote(NamedTuple):
    """PREVOTE or PRECOMMIT."""

    cluster: Id
    epoch: Count
    height: Count
    round: Count
    kind: VoteKind
    block: Digest
    """id(v), or `NIL`."""
    voter: Index
    signature: Signature

    @property
    def signed(self) -> bytes:
        return pack((self.cluster, self.epoch, self.height, self.round, self.kind, self.block))


@messages.tag(3)
class Polka(NamedTuple):
    """A block with a quorum's prevotes for it."""

    cluster: Id
    epoch: Count
    height: Count
    block: BlockBytes
    proof: Proof


@messages.tag(4)
class Decided(NamedTuple):
    """A block with a quorum's precommits for it."""

    cluster: Id
    epoch: Count
    height: Count
    block: BlockBytes
    proof: Proof

    @property
    def slot(self) -> Slot:
        return Slot(self.cluster, self.epoch, self.height)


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
        head = self.cluster, self.epoch, self.height, self.round - 1, PRECOMMIT
        return [Vote(*head, block, voter, signature) for voter, block, signature in self.precommits]


@messages.tag(8)
class Votes(NamedTuple):
    """A quorum's votes for the block of round 0, which its proposer has collected."""

    cluster: Id
    epoch: Count
    height: Count
    kind: VoteKind
    block: Digest
    signatures: Signatures

    def votes(self) -> list[Vote]:
        head = self.cluster, self.epoch, self.height, 0, self.kind, self.block
        return [Vote(*head, voter, signature) for voter, signature in self.signatures]
