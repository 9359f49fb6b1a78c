"""The spreading half of NOW-Broadcast, while all is well: a cluster pushes a batch to neighbours.

1. Each member that has accepted the batch attests it to a collector.
2. The collector sends a majority's signatures back to the members.
3. Those who signed share out the neighbours' members, and send each the batch with the signatures.
4. A neighbour that has neighbours of its own, for which nobody has the batch yet, goes on from 1.

So a node gets one packet from the origin, or at most one from each neighbour. In the second case a
large batch is only named, and the node asks the first sender for the bytes.

A member that gets no signatures back hints at the batch instead, and `repair` takes over. So it
does for a node that gets false signatures, or finds by a later batch or by `anti_entropy` that it
has been left out.
"""

from collections.abc import Iterable
from functools import partial
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.broadcast.delivery_log import Held
from now.apps.broadcast.repair import Hint, Repair
from now.apps.context import AppContext
from now.machine.batch import Batch
from now.machine.records import BatchId
from now.runtime.backlog import Backlog
from now.runtime.context import Timer
from now.runtime.generations import Generations
from now.runtime.roster import EpochId, Roster
from now.runtime.wire import Count, Digest, Id, Signatures, digest, messages
from transport.codec import unpack

_COVERED = 64
_SMALL = 4096  # Bytes. A batch up to this size costs less to send twice than to ask for.
_EARLY_BEATS = 2
_MOVE_ANSWERS = 8  # A decision, a block, a handover and a snapshot.

Covered = Annotated[tuple[Id, ...], Field(max_length=_COVERED)]


@messages.tag(66)
class Collected(NamedTuple):
    """A majority's attestations of a batch, from the collector to its fellow members."""

    digest: Digest
    signatures: Signatures


@messages.tag(67)
class Push(NamedTuple):
    """A batch that a majority of this roster has attested."""

    cluster: Id
    epoch: Count
    batch_id: BatchId
    digest: Digest
    signatures: Signatures
    covered: Covered
    """Clusters that have had it pushed, or are about to. This is only the sender's word."""
    data: bytes
    """Empty if the receiver is to ask for it."""


@messages.tag(68)
class AskBatch(NamedTuple):
    batch_id: BatchId


@messages.tag(69)
class BatchBytes(NamedTuple):
    data: bytes


class _Attested(NamedTuple):
    """A batch that this node has attested, and whose signatures it waits for."""

    speaker: Roster
    batch_id: BatchId
    held: Held
    covered: tuple[bytes, ...]
    fallback: Timer


class Pusher:
    """Pushes the batches that this node commits or is pushed, and accepts those of others."""

    def __init__(self, node: AppContext, repair: Repair) -> None:
        ctx = self._ctx = node.ctx
        self._node = node
        self._repair = repair
        self._delivery_log = repair.delivery_log
        self._attested: dict[bytes, _Attested] = {}  # By digest, as is the next.
        self._named: dict[bytes, Push] = {}  # Verified, and their bytes asked for.
        self._taken: Generations[bytes, Push] = Generations()  # Accepted in this beat or the last.
        self._early: Backlog[EpochId] = Backlog(ctx.named)
        ctx.on(Collected, self._on_collected)
        ctx.on(Push, self._on_push)
        ctx.on(AskBatch, self._on_ask)
        ctx.on(BatchBytes, self._on_bytes)
        node.roster_store.watchers.append(partial(node.roster_store.replay, early=self._early))

    def publish(self, roster: Roster, batch: Batch) -> None:
        """Take a batch that this node has committed itself, as a member of `roster`."""
        data = batch.encode()
        self._accept(batch, Held(data, digest(data)), roster, ())

    def beat(self) -> None:
        self._early.expire(self._ctx.now - _EARLY_BEATS * self._ctx.timing.beat)
        self._taken.age()
        awaits = self._delivery_log.awaits
        self._named = {name: push for name, push in self._named.items() if awaits(push.batch_id)}

    def _accept(
        self, batch: Batch, held: Held, speaker: Roster | None, covered: tuple[bytes, ...]
    ) -> None:
        self._named.pop(held.digest, None)
        self._repair.accept(batch, held)
        self._spread(BatchId(batch.origin, batch.number), held, speaker, covered)

    def _spread(
        self, batch_id: BatchId, held: Held, speaker: Roster | None, covered: tuple[bytes, ...]
    ) -> None:
        ctx = self._ctx
        if speaker is None or not self._targets(speaker, batch_id, covered):
            return
        fall_back = partial(self._fall_back, held.digest)
        timer = ctx.after(ctx.patience(ctx.timing.resend // 2, 2), fall_back)
        self._attested[held.digest] = _Attested(speaker, batch_id, held, covered, timer)

        def pass_on(signatures: Signatures) -> None:
            ctx.multicast(speaker.peers(), Collected(held.digest, signatures))

        self._node.attestations.attest(speaker, batch_id.number, (*batch_id, held.digest), pass_on)

    def _targets(self, speaker: Roster, batch_id: BatchId, covered: Iterable[bytes]) -> list[bytes]:
        """The origin counts too, for its former members: on the move, they are in no cluster."""
        own = speaker.cluster
        clusters = [cluster for cluster in self._repair.audience(own) if cluster not in covered]
        if own == batch_id.origin and self._members(own).keys() - speaker.keys:
            clusters.append(own)
        return clusters

    def _members(self, cluster: bytes) -> dict[bytes, str]:
        """With those who have left it, and may not have their next seats yet."""
        within = self._ctx.patience(self._ctx.timing.beat, _MOVE_ANSWERS)
        return self._node.roster_store.recent_members(cluster, within)

    def _fall_back(self, name: bytes) -> None:
        if attested := self._attested.pop(name, None):
            self._repair.hint(attested.speaker, attested.batch_id)

    def _on_collected(self, sender: bytes, collected: Collected) -> None:
        """The signatures are passed on unchecked, since every receiver checks them."""
        attested, ctx = self._attested.get(collected.digest), self._ctx
        if attested is None:
            return
        speaker, batch_id, held, covered, fallback = attested
        signers = sorted(dict(collected.signatures))
        if sender != speaker.peer(batch_id.number)[0] or len(signers) != speaker.majority:
            return
        if signers[-1] >= speaker.size:  # Any majority of real members has an honest one.
            return
        del self._attested[collected.digest]
        fallback.cancel()
        if (index := speaker.keys.index(ctx.key)) not in signers:
            return
        targets, peers = self._targets(speaker, batch_id, covered), dict[bytes, str]()
        for cluster in targets:
            peers |= self._members(cluster)
        # A key picks its sender, so that signers agree even if they know different rosters.
        rank = signers.index(index)
        share = [
            (key, address)
            for key, address in peers.items()
            if int.from_bytes(key[-4:], "big") % len(signers) == rank and key not in speaker.keys
        ]
        covered = tuple(dict.fromkeys([*covered, speaker.cluster, *targets]))[-_COVERED:]
        whole = speaker.cluster == batch_id.origin or len(held.data) <= _SMALL
        data = held.data if whole else b""
        push = Push(*speaker.epoch_id, batch_id, held.digest, collected.signatures, covered, data)
        ctx.multicast(share, push)

    def _on_push(self, sender: bytes, push: Push) -> None:
        store, log = self._node.roster_store, self._delivery_log
        if not log.awaits(push.batch_id) or (push.digest in self._named and not push.data):
            self._on_copy(sender, push)
            return
        if store.roster(push.cluster, push.epoch) is None and store.latest(push.cluster):
            store.compare(sender, push.cluster, push.epoch)
            self._early.hold((push.cluster, push.epoch), sender, push, self._ctx.now)
        roster = store.speaker(push.cluster, push.epoch)
        if roster is None or sender not in roster.keys:
            return
        statement = *push.batch_id, push.digest
        if not (
            push.batch_id.number <= log.horizon(push.batch_id.origin)
            and self._node.attestations.proves({sender}, roster, statement, push.signatures)
        ):
            self._repair.fetch(push.batch_id, Hint(roster, sender), at_once=True)
            return
        self._named[push.digest] = push._replace(data=b"")
        if not (push.data and self._take(push.data)):
            self._ctx.reply(sender, AskBatch(push.batch_id))
            self._repair.fetch(push.batch_id)

    def _on_copy(self, sender: bytes, push: Push) -> None:
        """A roster sends a node one push. Of two, the first may have lied about who is covered."""
        roster = self._node.roster_store.speaker(push.cluster, push.epoch)
        for pushes in (self._named, self._taken.young, self._taken.old):
            first = pushes.get(push.digest)
            if not (first and first.cluster == push.cluster and roster and sender in roster.keys):
                continue
            if set(first.covered) <= set(push.covered):
                continue
            pushes[push.digest] = first._replace(covered=())  # So it is spread only once more.
            held, current = self._delivery_log.held(first.batch_id), self._node.current
            if held and current:
                self._spread(first.batch_id, held, current.roster, ())

    def _on_ask(self, sender: bytes, ask: AskBatch) -> None:
        if held := self._delivery_log.held(ask.batch_id):
            self._ctx.reply(sender, BatchBytes(held.data))

    def _on_bytes(self, sender: bytes, message: BatchBytes) -> None:
        self._take(message.data)

    def _take(self, data: bytes) -> bool:
        """Accept these bytes if a verified push has named them."""
        held, current = Held(data, digest(data)), self._node.current
        push = self._named.pop(held.digest, None)
        if push and self._delivery_log.awaits(push.batch_id):
            self._taken[held.digest], speaker = push, current.roster if current else None
            self._accept(unpack(Batch, data), held, speaker, push.covered)
        return push is not None
