"""Nodes that misbehave. Each runs an honest core, and tampers with what that core sends."""

from collections.abc import Sequence

from now.apps.gossip import Vouch
from now.cluster.acceptance import Envelope
from now.cluster.consensus import Proposal, Vote
from now.cluster.context import Verify
from now.cluster.log import Block
from now.cluster.settings import Timing
from now.cluster.wire import digest, items, messages
from now.core import Core, Output
from now.membership.records import Hop
from now.membership.seat import Request
from now.membership.stream import MAX_PAYLOAD, Batch, Body, Post, Submit
from transport.codec import pack, unpack
from transport.identity import Admission, Identity, verify


class Faulty(Core):
    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        address: str,
        *,
        seeds: Sequence[str] = (),
        timing: Timing,
        entropy: bytes,
        verify: Verify = verify,
    ) -> None:
        super().__init__(
            identity, admission, address, seeds=seeds, timing=timing, entropy=entropy, verify=verify
        )
        self.lies = 0
        """Messages changed or withheld so far."""
        self._identity = identity
        self._network = admission.network

    def flush(self, now: int) -> Output:
        output = super().flush(now)
        packets = []
        for packet in output.packets:
            honest = messages.decode_bundle(packet.data)
            sent = [self.tamper(packet.peer or b"", message) for message in honest]
            self.lies += sum(new is not old for new, old in zip(sent, honest, strict=True))
            if kept := [messages.encode(message) for message in sent if message is not None]:
                packets.append(packet._replace(data=messages.bundle(kept)))
        return output._replace(packets=packets)

    def tamper(self, peer: bytes, message: object) -> object | None:
        """What `peer` gets in place of `message`."""
        raise NotImplementedError

    def sign(self, purpose: bytes, data: bytes) -> bytes:
        return self._identity.sign(self._network, purpose, data)


class Silent(Faulty):
    """Takes a seat, and from then on says nothing."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        return message if self.tenancy.record is None else None


class Equivocator(Faulty):
    """Tells half of its peers another story: as leader, voter, sender, courier and witness."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not peer or peer[0] % 2:
            return message
        match message:
            case Proposal():
                block = unpack(Block, message.block)
                other = pack(block._replace(items=block.items[1:]))
                return message._replace(block=other, polka=None)
            case Vote() if message.signature == self.sign(b"vote", message.signed):
                vote = message._replace(block=digest(message.block))
                return vote._replace(signature=self.sign(b"vote", vote.signed))
            case Request() if isinstance(submit := items.decode(message.item), Submit):
                submit = submit._replace(body=_reworded(submit.body))
                submit = submit._replace(signature=self.sign(b"broadcast", submit.signed))
                return message._replace(item=items.encode(submit))
            case Envelope():
                return message._replace(parcels=tuple(map(_steered, message.parcels)))
            case Vouch():
                bodies = tuple(map(_forged, message.bodies))
                digests = tuple(map(digest, bodies or message.digests))
                return message._replace(digests=digests, bodies=bodies)
        return message


BEHAVIOURS: dict[str, type[Faulty]] = {"silent": Silent, "equivocate": Equivocator}


def _reworded(body: bytes) -> bytes:
    run = unpack(Body, body).messages
    return pack(Body(tuple((topic, (b"not " + text)[:MAX_PAYLOAD]) for topic, text in run)))


def _steered(parcel: bytes) -> bytes:
    hop = items.decode(parcel)
    return items.encode(hop._replace(time_left=0)) if isinstance(hop, Hop) else parcel


def _forged(data: bytes) -> bytes:
    batch = unpack(Batch, data)
    posts = tuple(Post(post.sender, post.first, _reworded(post.body)) for post in batch.posts)
    return pack(batch._replace(posts=posts, news=()))
