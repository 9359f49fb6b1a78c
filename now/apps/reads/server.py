"""A member's part in reads. It also serves bytes by their digests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from now.apps.context import AppContext
from now.apps.reads.messages import (
    HOLD_BEATS,
    INLINE_BYTES,
    MAX_READS,
    REPLY_BYTES,
    Blobs,
    Fetch,
    Read,
    Reading,
)
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate
from now.runtime.blob_cache import BlobCache
from now.runtime.wire import digest, items

_T = TypeVar("_T")

WORK = Rate(32 * 2**20, 16 * 2**20)
"""What one node's reads and fetches may cost a member, by the beat. The unit is a byte sent."""
_ANSWER_COST = 2048
_LOOK_COST = 256  # For a question that has no answer yet, or a digest that is looked up.
_CACHE_BYTES = 16 * 2**20
_CACHE_BEATS = 10
_MORE_BEATS = 2
_STRANGERS = 4096


class Response(NamedTuple):
    version: int
    """Must tell apart states of the cluster that give the same `data` at different times."""
    data: bytes
    work: int = 0
    """Its cost besides its size."""


class NotYet(NamedTuple):
    """The question has no answer in this state."""

    work: int = 0


@dataclass(slots=True)
class _Held:
    cluster: bytes
    question: object
    answers: int
    until: int
    last: Reading | None = None


class Server:
    """Answers each read at once, or holds it and tries again after each block."""

    def __init__(self, node: AppContext) -> None:
        ctx = self._ctx = node.ctx
        self.cache = BlobCache(_CACHE_BYTES)
        """Answers that are too large to send unasked."""
        self.lookups: list[Callable[[bytes], bytes | None]] = [self.cache.get]
        self._node = node
        self._handlers: dict[type, Callable[[Replica, Any], Response | NotYet]] = {}
        self._held: dict[bytes, dict[bytes, _Held]] = {}  # By asker and id. The oldest is first.
        self._allowance = Allowance(ctx, WORK, ctx.timing.beat)
        self._served: set[tuple[bytes, bytes, int]] = set()
        self._beats = 0
        ctx.on(Read, self._on_read)
        ctx.on(Fetch, self._on_fetch)

    def on(self, kind: type[_T], handler: Callable[[Replica, _T], Response | NotYet]) -> None:
        """A response may depend on the replicated state alone."""
        self._handlers[kind] = handler

    def beat(self) -> None:
        self._beats += 1
        self._served.clear()
        self._allowance.sweep()
        if self.cache:
            kept = self._ctx.patience(_CACHE_BEATS * self._ctx.timing.beat)
            self.cache.expire(self._ctx.now - kept)
        self.review()

    def review(self) -> None:
        for asker, reads in list(self._held.items()):
            for id, held in list(reads.items()):
                if held.until <= self._beats or not self._answer(asker, id, held):
                    del reads[id]
            if not reads:
                del self._held[asker]

    def _on_read(self, sender: bytes, read: Read) -> None:
        question = items.decode(read.question)
        if type(question) not in self._handlers:
            self._ctx.blame(sender, "asked what is no question")
            return
        store, asked = self._node.roster_store, (sender, read.cluster, read.epoch)
        replica = self._node.replica(read.cluster)
        stale = replica is None or replica.roster.epoch_id != asked[1:] or replica.retired_at
        if stale and asked not in self._served and self._node.charge(sender, 1):
            self._served.add(asked)
            store.serve(*asked)
        held = _Held(read.cluster, question, 1 + read.more, self._beats + HOLD_BEATS)
        self._held.get(sender, {}).pop(read.id, None)
        room = len(self._held) < _STRANGERS or sender in self._held or store.names(sender)
        if self._answer(sender, read.id, held) and room:
            reads = self._held.setdefault(sender, {})
            reads[read.id] = held
            if len(reads) > MAX_READS:
                del reads[next(iter(reads))]

    def _answer(self, asker: bytes, id: bytes, held: _Held) -> bool:
        """Returns whether the asker wants to hear more."""
        replica = self._node.replica(held.cluster)
        if replica is None or replica.retired_at is not None or self._allowance.wait(asker, 1):
            return True
        response = self._handlers[type(held.question)](replica, held.question)
        if isinstance(response, NotYet):
            self._allowance.charge(asker, _LOOK_COST + response.work)
            return True
        version, data, work = response
        self._allowance.charge(asker, _ANSWER_COST + len(data) + work)
        inline = data if len(data) <= INLINE_BYTES else b""
        reading = Reading(id, replica.roster.epoch, version, digest(data), inline)
        if reading != held.last:
            if inline != data:
                self.cache.put(reading.digest, data, self._ctx.now)
            self._ctx.reply(asker, reading)
            held.last, held.answers = reading, held.answers - 1
            held.until = min(held.until, self._beats + _MORE_BEATS)
        return held.answers > 0

    def _on_fetch(self, sender: bytes, fetch: Fetch) -> None:
        if self._allowance.wait(sender, 1):
            return
        blobs, size, looked = [], 0, 0
        for name in fetch.digests:
            if size >= REPLY_BYTES:
                break
            looked += 1
            for lookup in self.lookups:
                if (blob := lookup(name)) is not None:
                    blobs.append(blob)
                    size += len(blob)
                    break
        self._allowance.charge(sender, _ANSWER_COST + size + looked * _LOOK_COST)
        self._ctx.reply(sender, Blobs(fetch.id, tuple(blobs)))
