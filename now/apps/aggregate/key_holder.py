"""The key of a private census: its root's members deal it, hold it, and decrypt the total.

Each census has a fresh key, and a trustee uses its shares only on what a majority of the root has
named. Shares stay in memory. If too many trustees restart or leave, the census starts again.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.context import AppContext
from now.crypto import curve, elgamal
from now.machine.duties.records import KEYING, SEALED, Aggregation, Dealing, Point, Unseal, Unsealed
from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context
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


@dataclass(slots=True)
class _Trust:
    """What this node has for one census that is rooted in its cluster."""

    beats: int = 0
    acted_at: tuple[int, int, int] | None = None
    dealt: list[KeyShare] = field(default_factory=list)
    shares: dict[tuple[int, int], tuple[Dealing, int]] = field(default_factory=dict)
    """By epoch and dealer."""
    holders: dict[tuple[int, int], dict[bytes, Dealing]] = field(default_factory=dict)
    answer: tuple[Unseal, Partials, int] | None = None
    heard: set[bytes] = field(default_factory=set)
    parts: dict[int, dict[int, bytes]] = field(default_factory=dict)
    """By dealer and trustee."""
    solving: bool = False
    total: int | None = None


class KeyHolder:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, app_ctx: AppContext) -> None:
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._app_ctx = app_ctx
        self._trusts: dict[int, _Trust] = {}
        self._early: dict[bytes, list[KeyShare | Partials]] = {}
        ctx.on(KeyShare, self._on_share)
        ctx.on(Partials, self._on_partials)
        app_ctx.on_word(Unseal, self._on_unseal)

    def review(self, replica: Replica, aggregation: Aggregation) -> None:
        if aggregation.phase not in (KEYING, SEALED):
            return
        trust = self._trusts.setdefault(aggregation.stamp, _Trust())
        if trust.acted_at == (moment := (aggregation.phase, replica.roster.epoch, trust.beats)):
            return
        trust.acted_at = moment
        if aggregation.phase == KEYING:
            self._deal(replica, aggregation, trust)
        elif trust.total is not None:
            replica.mempool.witness(Unsealed(aggregation.stamp, trust.total))
        elif aggregation.key_holders:
            unseal = Unseal(replica.roster, aggregation.dealings, aggregation.tally.total)
            self._lifecycle.acceptance.tell(replica.roster, aggregation.key_holders.peers(), unseal)
        early, self._early = self._early, {}
        for sender, queue in early.items():
            for message in queue:
                self._ctx.handle(sender, message)

    def beat(self) -> None:
        self._early.clear()
        timing = self._ctx.timing
        for stamp, trust in list(self._trusts.items()):
            trust.beats += 1
            if trust.beats * timing.beat > 4 * timing.join:
                del self._trusts[stamp]
            elif trust.answer and 1 < trust.beats - trust.answer[2] <= _ANSWER_BEATS:
                replica = self._lifecycle.replicas.latest(trust.answer[1].cluster)
                if not (
                    replica and replica.healthy and stamp not in replica.state.books.aggregations
                ):
                    self._ctx.multicast(trust.answer[0].roster.peers(), trust.answer[1])

    def _deal(self, replica: Replica, aggregation: Aggregation, trust: _Trust) -> None:
        roster = replica.roster
        index = roster.keys.index(self._ctx.key)
        if index > 2 * roster.f:
            return
        if not trust.dealt or trust.dealt[0].dealing.epoch != roster.epoch:
            commitments, shares = elgamal.deal(self._ctx.dice, roster.size, roster.f)
            dealing = Dealing(roster.cluster, roster.epoch, aggregation.stamp, index, commitments)
            trust.dealt = [KeyShare(dealing, curve.encode(share)) for share in shares]
        for peer, message in zip(roster.peers(), trust.dealt, strict=True):
            self._ctx.send(*peer, message)

    def _on_share(self, sender: bytes, message: KeyShare) -> None:
        dealing = message.dealing
        if (replica := self._app_ctx.shared_replica(dealing.cluster, sender)) is None:
            return
        roster, aggregation = replica.roster, replica.state.books.aggregations.get(dealing.stamp)
        if aggregation is None or dealing.epoch > roster.epoch:
            self._hold(sender, message, roster.size)
            return
        current = aggregation.parent is None and dealing.epoch == roster.epoch
        if not current or dealing.dealer >= roster.size or len(dealing.commitments) != roster.f + 1:
            return
        trust = self._trusts.setdefault(dealing.stamp, _Trust())
        name = dealing.epoch, dealing.dealer
        if message.share is None:
            holders = trust.holders.setdefault(name, {})
            holders[sender] = dealing
            if list(holders.values()).count(dealing) >= roster.quorum:
                replica.mempool.witness(dealing)
        elif sender == roster.keys[dealing.dealer] and self._app_ctx.charge(sender, _CHECK_COST):
            share, index = curve.decode(message.share), roster.keys.index(self._ctx.key)
            if name not in trust.shares and not elgamal.is_share(dealing.commitments, index, share):
                self._ctx.blame(sender, "dealt a false share of a key")
                return
            # The first stands: a dealer cannot take back a share that a quorum was said to hold.
            held = trust.shares.setdefault(name, (dealing, share))[0]
            self._ctx.multicast(roster.peers(), KeyShare(held, None))

    def _on_unseal(self, unseal: Unseal) -> None:
        trust = self._trusts.get(unseal.dealings[0].stamp) if unseal.dealings else None
        if trust is None or (trust.answer and trust.answer[0][1:] != unseal[1:]):
            return
        stamp, parts = unseal.dealings[0].stamp, []
        for dealing in unseal.dealings:
            held, share = trust.shares.get((dealing.epoch, dealing.dealer), (None, 0))
            if held == dealing:
                part = elgamal.partial(self._ctx.dice, share, unseal.ciphertext, pack(stamp))
                parts.append((dealing.dealer, part))
        partials = Partials(unseal.roster.cluster, stamp, tuple(parts))
        trust.answer = unseal, partials, trust.beats
        self._ctx.multicast(unseal.roster.peers(), partials)

    def _on_partials(self, sender: bytes, message: Partials) -> None:
        replica = self._lifecycle.replicas.latest(message.cluster)
        aggregation = replica.state.books.aggregations.get(message.stamp) if replica else None
        if not (
            replica
            and aggregation
            and aggregation.key_holders
            and sender in aggregation.key_holders.keys
        ):
            return
        if aggregation.phase != SEALED:
            self._hold(sender, message, 1)
            return
        trust = self._trusts.setdefault(aggregation.stamp, _Trust())
        if trust.solving or sender in trust.heard:
            return
        trust.heard.add(sender)
        index, claimed = aggregation.key_holders.keys.index(sender), dict(message.parts)
        needed, ciphertext = aggregation.key_holders.f + 1, aggregation.tally.total
        for _, _, stamp, dealer, commitments in aggregation.dealings:
            parts = trust.parts.setdefault(dealer, {})
            if len(parts) < needed and (part := claimed.get(dealer)) is not None:
                if not elgamal.is_partial(commitments, index, ciphertext, pack(stamp), part):
                    self._ctx.blame(sender, "sent a false decryption share")
                    break
                parts[index] = part
        gathered = [trust.parts.get(dealing.dealer, {}) for dealing in aggregation.dealings]
        if all(len(parts) == needed for parts in gathered):
            trust.solving = True
            bound = aggregation.tally.inputs * aggregation.terms.span
            self._solve(
                replica,
                aggregation.stamp,
                elgamal.logarithm(elgamal.unseal(ciphertext, gathered), bound),
            )

    def _solve(
        self, replica: Replica, stamp: int, search: Generator[None, None, int | None]
    ) -> None:
        """A slice at a time, so that the node goes on serving."""
        try:
            next(search)
        except StopIteration as end:
            if end.value is not None and stamp in self._trusts:
                self._trusts[stamp].total = end.value
                replica.mempool.witness(Unsealed(stamp, end.value))
        else:
            if stamp in replica.state.books.aggregations and stamp in self._trusts:
                self._ctx.after(1, lambda: self._solve(replica, stamp, search))

    def _hold(self, sender: bytes, message: KeyShare | Partials, room: int) -> None:
        """For a block that this node has yet to apply."""
        self._early[sender] = [*self._early.get(sender, ()), message][-room - 1 :]
