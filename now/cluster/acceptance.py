"""The paper's majority rule for messages between clusters. It keeps a minority from forging one.

A node accepts a cluster's message if and only if more than half of that cluster's members have
sent it (Section 3.2, "NOW: Initialization Phase"). So every member sends the same cluster message
to every member of the target. Members change, so the majority must be of one verified roster.

Of a long message, each receiver gets the bytes from `f + 1` members, and its digest from the rest.

Nothing is signed, since the channels show who sent what. Nothing is resent here: each operation has
its own way to recover.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.cluster.roster_store import RosterStore
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, digest, items, messages

NODE = bytes(8)
"""The target of a cluster message that is meant for one node, whichever cluster it is in."""

MAX_CLUSTER_MESSAGE_BYTES = 2**18

_MESSAGES = 16
_SHORT = 128  # Bytes. Every member sends a message up to this length in full.
_SENDER_BYTES = 8 * 2**20
_TOTAL_BYTES = 128 * 2**20
_OVERHEAD = 512
_GENERATION_BEATS = 5

ClusterMessage = Annotated[bytes, Field(max_length=MAX_CLUSTER_MESSAGE_BYTES)]


@messages.tag(30)
class Envelope(NamedTuple):
    """One member's copy of some cluster messages."""

    source: Id
    epoch: Count
    """Of the source's roster that the sender is a member of."""
    target: Id
    known: Count
    """The target's latest epoch that the sender knows of."""
    messages: Annotated[tuple[ClusterMessage, ...], Field(max_length=_MESSAGES)]
    digests: Annotated[tuple[Digest, ...], Field(max_length=_MESSAGES)] = ()
    """Of further messages, whose bytes other members send."""


_Subject = tuple[bytes, bytes, bytes]  # Source, target and the digest of a cluster message.


class _Tally:
    """Who has sent a message, and in which epoch, and its bytes once they have come."""

    __slots__ = ("message", "senders")

    def __init__(self) -> None:
        self.senders: dict[bytes, int] = {}
        self.message: bytes | None = None


class Acceptance:
    """Sends this node's copy of its cluster's messages, and counts the copies that others send.

    `on_accept` gets the target and the message when a majority has sent it. Copies from a roster
    that is not verified yet are counted again when it is. Each sender has a bounded amount of room.
    """

    def __init__(
        self, ctx: Context, roster_store: RosterStore, on_accept: Callable[[bytes, bytes], None]
    ) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._on_accept = on_accept
        # Two generations, so that old tallies go all at once.
        self._young: dict[_Subject, _Tally] = {}
        self._old: dict[_Subject, _Tally] = {}
        # Hashes, so as not to keep the messages. A collision would lose one, as the network may.
        self._accepted: set[int] = set()
        self._old_accepted: set[int] = set()
        self._unverified: dict[bytes, dict[_Subject, _Tally]] = {}
        self._spent: dict[bytes, int] = {}
        self._spent_in_all = 0
        self._beats = 0
        self._outgoing: dict[tuple[Roster, bytes], list[bytes]] = {}
        ctx.on(Envelope, self._on_envelope)
        roster_store.watchers.append(self._recount)

    def say(self, speaker: Roster, target: bytes, message: object) -> None:
        """Send this node's copy, as a member of `speaker`, of a message to the cluster `target`."""
        self._outgoing.setdefault((speaker, target), []).append(items.encode(message))
        self._ctx.soon(self._send)

    def tell(self, speaker: Roster, peers: Iterable[tuple[bytes, str]], message: object) -> None:
        """Like `say`, but to single nodes, which may be in no cluster."""
        self._ctx.multicast(
            peers, Envelope(speaker.cluster, speaker.epoch, NODE, 0, (items.encode(message),))
        )

    def answer(self, speaker: Roster, peer: bytes, target: bytes, message: object) -> None:
        """Like `say`, but only to the member of `target` that has asked."""
        known = self._roster_store.audience(target).epoch
        self._ctx.reply(
            peer, Envelope(speaker.cluster, speaker.epoch, target, known, (items.encode(message),))
        )

    def beat(self) -> None:
        self._beats += 1
        if self._beats % _GENERATION_BEATS == 0:
            self._young, self._old = {}, self._young
            self._accepted, self._old_accepted = set(), self._accepted
            self._spent, self._spent_in_all = {}, 0
            self._unverified = {
                source: kept
                for source, tallies in self._unverified.items()
                if (kept := {s: tally for s, tally in tallies.items() if self._old.get(s) is tally})
            }

    def _send(self) -> None:
        outgoing, self._outgoing = self._outgoing, {}
        for (speaker, target), queue in outgoing.items():
            known, peers = self._roster_store.audience(target)
            served = self._served(speaker, peers)
            others = [peer for peer in peers.items() if peer[0] not in served]
            for start in range(0, len(queue), _MESSAGES):
                some = tuple(queue[start : start + _MESSAGES])
                whole = Envelope(*speaker.epoch_id, target, known, some)
                self._ctx.multicast(served.items(), whole)
                if others:
                    self._ctx.multicast(others, _abridged(whole))

    def _served(self, speaker: Roster, peers: dict[bytes, str]) -> dict[bytes, str]:
        """The peers that get long messages in full from this node. Their keys share them out."""
        if not self._roster_store.is_settled(speaker):  # Members may differ on their places in it.
            return peers
        index, size = speaker.keys.index(self._ctx.key), speaker.size
        return {
            key: address
            for key, address in peers.items()
            if (index + int.from_bytes(key[:4], "big")) % size <= speaker.f
        }

    def _on_envelope(self, sender: bytes, envelope: Envelope) -> None:
        source, epoch, target = envelope.source, envelope.epoch, envelope.target
        roster = self._roster_store.roster(source, epoch)
        if roster is None:
            self._roster_store.compare(sender, source, epoch)
        elif sender not in roster.keys:
            self._ctx.blame(sender, "spoke for a roster that it is not in")
            return
        ending = self._roster_store.ending(target, envelope.known)
        if ending and self._ctx.now - ending.at > self._ctx.patience(self._ctx.timing.grace):
            self._roster_store.serve(sender, target, envelope.known)
        copies: list[tuple[bytes, bytes | None]] = [(name, None) for name in envelope.digests]
        copies += [(digest(message), message) for message in envelope.messages]
        for name, message in copies:
            subject = (source, target, name)
            if (hashed := hash(subject)) in self._accepted or hashed in self._old_accepted:
                continue
            tally = self._young.get(subject) or self._old.get(subject)
            if tally and tally.message is not None:
                message = None
            grows = tally is None or roster is None or message is not None
            if grows and not self._charge(sender, len(message or b"")):
                continue
            if tally is None:
                tally = self._young[subject] = _Tally()
            tally.senders[sender] = epoch
            if message is not None:
                tally.message = message
            if roster is None:
                self._unverified.setdefault(source, {})[subject] = tally
            if roster is None or len(tally.senders) >= roster.majority:
                self._accept_if_majority(subject, tally)

    def _charge(self, sender: bytes, size: int) -> bool:
        """Take `size` from the sender's room in this generation, if there is enough."""
        spent = self._spent.get(sender, 0) + size + _OVERHEAD
        crowded = self._spent_in_all > _TOTAL_BYTES and sender not in self._ctx.named
        if spent > _SENDER_BYTES or crowded:
            return False
        self._spent[sender] = spent
        self._spent_in_all += size + _OVERHEAD
        return True

    def _accept_if_majority(self, subject: _Subject, tally: _Tally) -> None:
        """The majority rule: accept a message that more than half of one roster has sent."""
        (source, target, _), message = subject, tally.message
        if message is None:
            return
        for epoch in set(tally.senders.values()):
            roster = self._roster_store.speaker(source, epoch)
            if roster and roster.among(tally.senders) >= roster.majority:
                self._accepted.add(hash(subject))
                for tallies in (self._young, self._old, self._unverified.get(source, {})):
                    tallies.pop(subject, None)
                self._on_accept(target, message)
                return

    def _recount(self, cluster: bytes) -> None:
        for subject, tally in list(self._unverified.get(cluster, {}).items()):
            self._accept_if_majority(subject, tally)


def _abridged(envelope: Envelope) -> Envelope:
    """With its long messages replaced by their digests."""
    return envelope._replace(
        messages=tuple(each for each in envelope.messages if len(each) <= _SHORT),
        digests=tuple(digest(each) for each in envelope.messages if len(each) > _SHORT),
    )
