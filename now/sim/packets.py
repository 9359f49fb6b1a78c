"""Reads the messages in a packet, for schedulers, checkers and faulty nodes."""

from functools import lru_cache

from now.cluster.consensus import Decided, NewRound, Polka, Proposal, Slot, Vote, VoteKind
from now.runtime.wire import messages
from transport.codec import Malformed


@lru_cache(maxsize=64)
def messages_in(packet: bytes) -> tuple[object, ...]:
    """A packet's messages, or none if it is malformed. Cached, since many read the same packet."""
    try:
        return tuple(messages.decode_bundle(packet))
    except Malformed:
        return ()


def slot_of(message: Proposal | Vote | NewRound | Polka | Decided) -> Slot:
    return Slot(message.cluster, message.epoch, message.height)


def step_of(vote: Vote) -> tuple[Slot, int, VoteKind]:
    """The step that a vote is cast in. An honest member casts one in each."""
    return slot_of(vote), vote.round, vote.kind
