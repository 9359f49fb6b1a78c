"""Reads the messages in a packet, for schedulers, checkers and faulty nodes."""

from functools import lru_cache

from now.apps.broadcast.push import Push
from now.apps.broadcast.repair import Vouch
from now.cluster.sending import Attested, Envelope
from now.cluster.votes import Decided, NewRound, Polka, Proposal, Slot, Vote, VoteKind, Votes
from now.runtime.wire import Genesis, messages
from transport.codec import Malformed


@lru_cache(maxsize=64)
def messages_in(packet: bytes) -> tuple[object, ...]:
    """What follows a packet's head, or nothing if it is malformed. Many read the same packet."""
    try:
        return tuple(each for each in messages.decode_bundle(packet) if type(each) is not Genesis)
    except Malformed:
        return ()


def head_of(packet: bytes) -> list[object]:
    """What `messages_in` leaves out of a well-formed packet."""
    return [each for each in messages.decode_bundle(packet)[:1] if type(each) is Genesis]


def cluster_messages_in(message: object) -> tuple[bytes, ...]:
    """Those that a message carries in full."""
    if isinstance(message, Attested):
        return (message.message,)
    return message.messages if isinstance(message, Envelope) else ()


def batch_origin(message: object) -> bytes | None:
    """Whose batches a node may accept on getting this message, if anyone's."""
    if isinstance(message, Push):
        return message.batch_id.origin
    return message.origin if isinstance(message, Vouch) else None


def slot_of(message: Proposal | Vote | Votes | NewRound | Polka | Decided) -> Slot:
    return Slot(message.cluster, message.epoch, message.height)


def step_of(vote: Vote) -> tuple[Slot, int, VoteKind]:
    """The step that a vote is cast in. An honest member casts one in each."""
    return slot_of(vote), vote.round, vote.kind
