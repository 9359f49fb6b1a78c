"""The key of a private aggregation: its root's members deal it, hold it, and decrypt the total.

Each aggregation has a fresh key, and a holder uses its shares only on what a majority of the root
has named. Shares stay in memory. If too many holders restart or leave, the aggregation starts anew.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.aggregate import echo
from now.apps.aggregate.records import Aggregation, Dealing, Point, Step, Unseal, Unsealed
from now.apps.context import AppContext
from now.crypto import curve, elgamal
from now.membership.replica import Replica
from now.runtime.wire import MAX_MEMBERS, Count, Id, Index, messages
from transport.codec import pack

_CHECK_COST = 2  # Of a member's allowance.
_ANSWER_BEATS = 10


@messages.tag(73)
class KeyShare(NamedTuple):
    dealing: Dealing
    share: Point | None
    """None tells the other members that the sender holds its share."""


@messages.tag(74)
class Partials(NamedTuple):
    cluster: Id
    stamp: Count
    parts: Annotated[
        tuple[tuple[Index, Annotated[bytes, Field(max_length=elgamal.PARTIAL_SIZE)]], ...],
        Field(max_length=MAX_MEMBERS),
    ]
    """Each with its dealer."""


class _Answer(NamedTuple):
    unseal: Unseal
    partials: Partials
    beat: int


@dataclass(slots=True)
class _Key:
    """What this node has for one aggregation that is rooted in its cluster."""

    beats: int = 0
    acted_at: tuple[int, int, int] | None = None
    dealt: list[KeyShare] = field(default_factory=list)
    shares: dict[tuple[int, int], tuple[Dealing, int]] = field(default_factory=dict)
    """By epoch and dealer."""
    holders: dict[tuple[int, int], dict[bytes, Dealing]] = field(default_factory=dict)
    answer: _Answer | None = None
    heard: set[bytes] = field(default_factory=set)
    parts: dict[int, dict[int, bytes]] = field(default_factory=dict)
    """By dealer and key holder."""
    solving: bool = False
    total: int | None = None


class KeyHolder:
    """This node's shares of the keys of private aggregations, and its part in decrypting."""

    def __init__(self, node: AppContext) -> None:
        ctx = self._ctx = node.ctx
        self._node = node
        self._keys: dict[int, _Key] = {}
        self._early: dict[bytes, list[KeyShare | Partials]] = {}
        ctx.on(KeyShare, self._on_share)
        ctx.on(Partials, self._on_partials)
        node.on_node_message(Unseal, self._on_unseal)

    def review(self, replica: Replica, agg: Aggregation) -> None:
        if agg.step not in (Step.KEYING, Step.SEALED):
            return
        own = self._keys.setdefault(agg.stamp, _Key())
        if own.acted_at == (moment := (agg.step, replica.roster.epoch, own.beats)):
            return
        own.acted_at = moment
        if agg.step == Step.KEYING:
            self._deal(replica, agg, own)
        elif own.total is not None:
            replica.mempool.witness(Unsealed(agg.stamp, own.total))
        elif agg.key_holders:
            unseal = Unseal(replica.roster, agg.dealings, agg.tally.total)
            self._node.tell(replica, agg.key_holders.peers(), unseal)
        early, self._early = self._early, {}
        for sender, queue in early.items():
            for message in queue:
                self._ctx.handle(sender, message)

    def beat(self) -> None:
        self._early.clear()
        timing = self._ctx.timing
        for stamp, own in list(self._keys.items()):
            own.beats += 1
            if own.beats * timing.beat > 4 * timing.join:
                del self._keys[stamp]
            elif (answer := own.answer) and 1 < own.beats - answer.beat <= _ANSWER_BEATS:
                replica = self._node.replica(answer.partials.cluster)
                if not (replica and replica.healthy and not echo.running(replica.state, stamp)):
                    self._ctx.multicast(answer.unseal.roster.peers(), answer.partials)

    def _deal(self, replica: Replica, agg: Aggregation, own: _Key) -> None:
        roster = replica.roster
        index = roster.keys.index(self._ctx.key)
        if index > 2 * roster.f:
            return
        if not own.dealt or own.dealt[0].dealing.epoch != roster.epoch:
            commitments, shares = elgamal.deal(self._ctx.dice, roster.size, roster.f)
            dealing = Dealing(roster.cluster, roster.epoch, agg.stamp, index, commitments)
            own.dealt = [KeyShare(dealing, curve.encode(share)) for share in shares]
        for peer, message in zip(roster.peers(), own.dealt, strict=True):
            self._ctx.send(*peer, message)

    def _on_share(self, sender: bytes, message: KeyShare) -> None:
        dealing = message.dealing
        if (replica := self._node.shared_replica(dealing.cluster, sender)) is None:
            return
        roster, agg = replica.roster, echo.running(replica.state, dealing.stamp)
        if agg is None or dealing.epoch > roster.epoch:
            self._hold(sender, message, roster.size)
            return
        current = agg.parent is None and dealing.epoch == roster.epoch
        if not current or dealing.dealer >= roster.size or len(dealing.commitments) != roster.f + 1:
            return
        own = self._keys.setdefault(dealing.stamp, _Key())
        name = dealing.epoch, dealing.dealer
        if message.share is None:
            holders = own.holders.setdefault(name, {})
            holders[sender] = dealing
            if list(holders.values()).count(dealing) >= roster.quorum:
                replica.mempool.witness(dealing)
        elif sender == roster.keys[dealing.dealer] and self._node.charge(sender, _CHECK_COST):
            share, index = curve.decode(message.share), roster.keys.index(self._ctx.key)
            if name not in own.shares and not elgamal.is_share(dealing.commitments, index, share):
                self._ctx.blame(sender, "dealt a false share of a key")
                return
            # The first stands: a dealer cannot take back a share that a quorum was said to hold.
            held, _ = own.shares.setdefault(name, (dealing, share))
            self._ctx.multicast(roster.peers(), KeyShare(held, None))

    def _on_unseal(self, unseal: Unseal) -> None:
        own = self._keys.get(unseal.dealings[0].stamp) if unseal.dealings else None
        if own is None:
            return
        # Only the roster to answer to may change: shares are used on one ciphertext alone.
        if own.answer and own.answer.unseal._replace(roster=unseal.roster) != unseal:
            return
        stamp, parts = unseal.dealings[0].stamp, []
        for dealing in unseal.dealings:
            held, share = own.shares.get((dealing.epoch, dealing.dealer), (None, 0))
            if held == dealing:
                part = elgamal.partial(self._ctx.dice, share, unseal.ciphertext, pack(stamp))
                parts.append((dealing.dealer, part))
        partials = Partials(unseal.roster.cluster, stamp, tuple(parts))
        own.answer = _Answer(unseal, partials, own.beats)
        self._ctx.multicast(unseal.roster.peers(), partials)

    def _on_partials(self, sender: bytes, message: Partials) -> None:
        replica = self._node.replica(message.cluster)
        agg = echo.running(replica.state, message.stamp) if replica else None
        if not (replica and agg and agg.key_holders and sender in agg.key_holders.keys):
            return
        if agg.step != Step.SEALED:
            self._hold(sender, message, 1)
            return
        own = self._keys.setdefault(agg.stamp, _Key())
        if own.solving or sender in own.heard:
            return
        own.heard.add(sender)
        index, claimed = agg.key_holders.keys.index(sender), dict(message.parts)
        needed, ciphertext = agg.key_holders.f + 1, agg.tally.total
        for dealing in agg.dealings:
            dealer, commitments = dealing.dealer, dealing.commitments
            parts = own.parts.setdefault(dealer, {})
            if len(parts) < needed and (part := claimed.get(dealer)) is not None:
                if not elgamal.is_partial(
                    commitments, index, ciphertext, pack(dealing.stamp), part
                ):
                    self._ctx.blame(sender, "sent a false decryption share")
                    break
                parts[index] = part
        gathered = [own.parts.get(dealing.dealer, {}) for dealing in agg.dealings]
        if all(len(parts) == needed for parts in gathered):
            own.solving = True
            bound = agg.tally.inputs * agg.terms.span
            self._solve(
                replica,
                agg.stamp,
                elgamal.logarithm(elgamal.unseal(ciphertext, gathered), bound),
            )

    def _solve(
        self, replica: Replica, stamp: int, search: Generator[None, None, int | None]
    ) -> None:
        """Find the total a slice at a time, so that the node goes on serving."""
        try:
            next(search)
        except StopIteration as end:
            if end.value is not None and stamp in self._keys:
                self._keys[stamp].total = end.value
                replica.mempool.witness(Unsealed(stamp, end.value))
        else:
            if echo.running(replica.state, stamp) and stamp in self._keys:
                self._ctx.after(1, lambda: self._solve(replica, stamp, search))

    def _hold(self, sender: bytes, message: KeyShare | Partials, room: int) -> None:
        """Keep a message for a block that this node has yet to apply."""
        self._early[sender] = [*self._early.get(sender, ()), message][-room - 1 :]
