"""Equivocation: sending different peers different messages, with and without leaving proof."""

from now.apps.broadcast.repair import Vouch
from now.apps.broadcast.submissions import Submit
from now.cluster.log import Block
from now.cluster.sending import Envelope
from now.cluster.votes import NIL, PREVOTE, Decided, NewRound, Polka, Proposal, Vote, Votes
from now.membership.replica import Request
from now.runtime.wire import digest, items
from now.sim.faulty.base import Faulty
from now.sim.faulty.forgery import false_vouch, reworded
from now.sim.faulty.walks import steered
from transport.codec import pack, unpack

_PADDING = 20


class Equivocator(Faulty):
    """Sends half of its peers other proposals, votes, broadcasts, hops and batches."""

    to_all = True

    def tamper(self, peer: bytes, message: object) -> object | None:
        return message if not peer or peer[0] % 2 else self.other_version(message)

    def other_version(self, message: object) -> object:
        match message:
            case Proposal():
                return _other_proposal(message)
            case Vote() if self.is_mine(message):
                return self.vote_for(digest(message.block), message)
            case Request() if isinstance(submit := items.decode(message.item), Submit):
                submit = submit._replace(body=reworded(submit.body))
                submit = submit._replace(signature=self.sign(b"broadcast", submit.signed))
                return message._replace(item=items.encode(submit))
            case Envelope():
                return message._replace(messages=tuple(map(steered, message.messages)))
            case Vouch():
                return false_vouch(message)
        return message


class Contradictor(Equivocator):
    """Signs two versions of each vote and broadcast, and shows everyone both."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        signed = isinstance(message, Vote | Request)
        if signed and (other := self.other_version(message)) is not message:
            self.lie([(peer, None)], other)
        return message


class Padder(Faulty):
    """Shows everyone two versions of each vote, after votes meant to fill the evidence pool.

    Its `padding` is votes of far rounds, signed or not, or an unsigned vote of the same step.
    """

    to_all = True
    PADDINGS = ("unsigned", "signed", "same step")

    def prepare(self) -> None:
        self.padding = self.dice.choice(self.PADDINGS)
        self._last: Vote | None = None
        self._replacement: list[Vote] = []

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not (isinstance(message, Vote) and self.is_mine(message)):
            return message
        if self._last != message:
            other = self.vote_for(digest(message.block), message)
            self._last, self._replacement = message, [*self._pad(message), message, other]
        self.lie([(peer, None)], *self._replacement)
        return None

    def _pad(self, vote: Vote) -> list[Vote]:
        if self.padding == "same step":
            return [vote._replace(block=bytes(32), signature=bytes(64))]
        far = [vote._replace(round=1_000 + n, kind=PREVOTE) for n in range(_PADDING)]
        if self.padding == "signed":
            return [self.vote_for(NIL, each) for each in far]
        return [each._replace(block=NIL, signature=bytes(64)) for each in far]


class Mirror(Faulty):
    """Tries for a fork: proposes two blocks, and tells each voter that it has voted the same."""

    listens = True

    def tamper(self, peer: bytes, message: object) -> object | None:
        if peer in self.coalition:
            return message
        if isinstance(message, Proposal) and self.deceives(peer, message.cluster, message.epoch):
            return _other_proposal(message)
        return None if isinstance(message, Vote | Votes | NewRound | Polka | Decided) else message

    def overhear(self, peer: bytes, message: object) -> None:
        if isinstance(message, Vote) and (roster := self.roster(message.cluster, message.epoch)):
            keys = roster.keys
            if self.key in keys and peer in keys and keys.index(peer) == message.voter:
                mine = message._replace(voter=keys.index(self.key))
                self.lie([roster.peer(message.voter)], self.vote_for(message.block, mine))


class Doubletalker(Faulty):
    """Splits its cluster and leaves no proof: it says two things only where nothing is signed.

    One half gets another proposal, and none of its votes or broadcasts.
    """

    to_all = True

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, Proposal | Vote | Votes | Request) and self.deceives(
            peer, message.cluster, message.epoch
        ):
            if isinstance(message, Proposal):
                return _other_proposal(message)
            if not isinstance(message, Request) or isinstance(items.decode(message.item), Submit):
                return None
        return message


def _other_proposal(proposal: Proposal) -> Proposal:
    """Another block that honest members find valid."""
    block = unpack(Block, proposal.block)
    other = block._replace(items=block.items[1:]) if block.items else Block((), None)
    return proposal._replace(block=pack(other), polka=None)
