"""The batches that a node has accepted: delivery in order, and retention for those who lag.

A node keeps one counter for each origin. That is all it takes to refuse a batch for good.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from now.machine.batch import Batch
from now.machine.records import BatchId
from now.runtime.context import Context
from now.runtime.wire import Count, Id, digest
from now.runtime.writes import with_payloads
from transport.codec import pack, unpack

WINDOW = 32
"""How many of an origin's batches a node takes beyond one that it lacks."""

_RETAINED_BYTES = 64 * 2**20
_LAG_BYTES = _RETAINED_BYTES // 8
_LAG_PARTS = 16  # Of `retention`.
_OVERHEAD = 512  # Of a retained batch, in memory.
_FINISHED_STREAMS = 4096


class Position(NamedTuple):
    origin: Id
    number: Count
    total: Count
    """Broadcasts in the batches up to `number`."""
    final: bool = False
    """The origin has dissolved, and this was its last batch."""

    @property
    def batch_id(self) -> BatchId:
        return BatchId(self.origin, self.number)


class Held(NamedTuple):
    data: bytes
    digest: bytes


class _Waiting(NamedTuple):
    batch: Batch
    since: int


class _Retained(NamedTuple):
    position: Position
    at: int


class Stream:
    """One origin's batches at this node."""

    __slots__ = ("accepted", "delivered", "floor", "held", "retained", "retained_bytes", "waiting")

    def __init__(self, start: Position) -> None:
        self.floor = start
        """The last batch that this node cannot serve."""
        self.delivered = start
        self.accepted = start.number
        """All batches up to this one are accepted."""
        self.held: dict[int, Held] = {}
        self.waiting: dict[int, _Waiting] = {}
        self.retained: deque[_Retained] = deque()
        """Delivered batches that are still held. The oldest comes first."""
        self.retained_bytes = 0


class DeliveryLog:
    """Delivers each origin's batches in order, and after those that they name in `after`."""

    def __init__(
        self,
        ctx: Context,
        on_batch: Callable[[Batch, bytes], None],
        on_missed: Callable[[int], None],
        on_lack: Callable[[BatchId], None],
    ) -> None:
        self.started = False
        self.delivered_bytes = 0
        self.streams: dict[bytes, Stream] = {}
        self._ctx = ctx
        self._on_batch = on_batch
        self._on_missed = on_missed
        self._on_lack = on_lack
        self._blocked: dict[bytes, Stream] = {}
        self._retaining: dict[Stream, None] = {}
        self._retained_bytes = 0
        self._finished: deque[bytes] = deque()
        self._summary: bytes | None = None

    def resume(self) -> list[Batch]:
        """Returns the delivered batches that are still retained."""
        recovered = self._ctx.recovered
        self.started = recovered.value("started") is not None
        for data in recovered.take("stream").values():
            floor, delivered = unpack(tuple[Position, Position], data)
            stream = self.streams[delivered.origin] = Stream(delivered)
            stream.floor = floor
            if delivered.final:
                self._finished.append(delivered.origin)
        retained = []
        for _, data in sorted(recovered.take("batch").items()):
            batch = unpack(Batch, data)
            self._hold(batch, Held(data, digest(data)))
            if batch.number <= self.delivered(batch.origin):
                retained.append(batch)
        return retained

    def accepted(self, origin: bytes) -> int:
        stream = self.streams.get(origin)
        return stream.accepted if stream else 0

    def delivered(self, origin: bytes) -> int:
        stream = self.streams.get(origin)
        return stream.delivered.number if stream else 0

    def held(self, batch_id: BatchId) -> Held | None:
        stream = self.streams.get(batch_id.origin)
        return stream.held.get(batch_id.number) if stream else None

    def awaits(self, batch_id: BatchId) -> bool:
        """Whether this batch would be news."""
        later = self.started and batch_id.number > self.accepted(batch_id.origin)
        return later and self.held(batch_id) is None

    def horizon(self, origin: bytes) -> int:
        """The last batch that there is room for."""
        return min(self.accepted(origin) + WINDOW, self.delivered(origin) + 2 * WINDOW)

    def lags(self, frontier: Iterable[Position]) -> bool:
        """Whether a node that has delivered so far is well behind this one.

        Old batches do not count, since there may be no majority left that could vouch for them.
        """
        numbers, lacked = {position.origin: position.number for position in frontier}, 0
        now, retention = self._ctx.now, self._ctx.timing.retention
        for stream in self._retaining:
            for position, at in reversed(stream.retained):
                if position.number <= numbers.get(position.origin, 0) or now - at > retention // 2:
                    break
                lacked += len(stream.held[position.number].data)
                if now - at > retention // _LAG_PARTS or lacked > _LAG_BYTES:
                    return True
        return False

    def lacks(self, position: Position) -> bool:
        """Whether to fetch up to here. A finished stream may have been had, and forgotten."""
        if position.origin in self.streams:
            return position.number > self.accepted(position.origin)
        return not position.final or len(self._finished) < _FINISHED_STREAMS

    def clusters(self) -> int:
        """How many origins have spoken, and have not been merged away."""
        return len(self.streams) - len(self._finished)

    def frontier(self) -> tuple[Position, ...]:
        return tuple(s.delivered for _, s in sorted(self.streams.items()) if s.delivered.number)

    def summary(self) -> bytes:
        if self._summary is None:
            self._summary = digest(pack(self.frontier()))[:16]
        return self._summary

    def start(self, frontier: list[Position]) -> None:
        """Deliver what comes after `frontier`."""
        self.started = True
        self._ctx.persist(("started",), b"")
        for position in frontier:
            self._jump(position)
        self._deliver()

    def skip(self, position: Position) -> None:
        """Give up on the batches up to `position`."""
        self._on_missed(max(0, position.total - self._stream(position.origin).delivered.total))
        self._jump(position)
        self._deliver()

    def accept(self, batch: Batch, held: Held) -> None:
        if batch.number not in self._stream(batch.origin).held:
            data = with_payloads(held.data, (post.body for post in batch.posts))
            self._ctx.persist_later(("batch", batch.origin, batch.number), data)
            self._hold(batch, held)
            self._deliver()

    def beat(self) -> None:
        self._prune()
        self._deliver()

    def _hold(self, batch: Batch, held: Held) -> None:
        stream = self._stream(batch.origin)
        stream.held[batch.number] = held
        if batch.number <= stream.delivered.number:
            self._retain(stream, batch)  # Others may need this node's word for it.
            return
        stream.waiting[batch.number] = _Waiting(batch, self._ctx.now)
        self._blocked[batch.origin] = stream
        self._extend(stream)

    def _save(self, stream: Stream) -> None:
        if self.streams.get(origin := stream.delivered.origin) is stream:
            self._ctx.persist_later(("stream", origin), pack((stream.floor, stream.delivered)))

    def _stream(self, origin: bytes) -> Stream:
        if origin not in self.streams:
            self.streams[origin] = Stream(Position(origin, 0, 0))
        return self.streams[origin]

    def _extend(self, stream: Stream) -> None:
        while stream.accepted + 1 in stream.held:
            stream.accepted += 1

    def _advance(self, stream: Stream, position: Position) -> None:
        stream.delivered, self._summary = position, None
        self._save(stream)
        if position.final:
            self._finished.append(position.origin)

    def _jump(self, position: Position) -> None:
        stream = self._stream(position.origin)
        stream.floor, stream.accepted = position, max(stream.accepted, position.number)
        self._advance(stream, position)
        for number in [number for number in stream.waiting if number <= position.number]:
            self._retain(stream, stream.waiting.pop(number).batch)
        self._extend(stream)

    def _deliver(self) -> None:
        progress = self.started
        while progress:
            progress = False
            for origin, stream in list(self._blocked.items()):
                while stream.waiting and self._deliver_next(stream):
                    progress = True
                if not stream.waiting:
                    del self._blocked[origin]

    def _deliver_next(self, stream: Stream) -> bool:
        origin, number = stream.delivered.origin, stream.delivered.number
        if number + 1 not in stream.waiting:
            self._on_lack(BatchId(origin, max(stream.waiting)))
            return False
        batch, since = stream.waiting[number + 1]
        lacking = [
            batch_id
            for batch_id in batch.after
            if self.delivered(batch_id.origin) < batch_id.number
        ]
        if lacking:
            overdue = self._ctx.now - since >= self._ctx.timing.retention
            lost = [
                batch_id
                for batch_id in lacking
                if overdue and self.accepted(batch_id.origin) < batch_id.number
            ]
            for batch_id in lacking:
                self._on_lack(batch_id)
            # Nobody keeps them any longer. They are a gap, and are not delivered if they do come.
            for batch_id in sorted(lost):
                total = self._stream(batch_id.origin).delivered.total
                self._on_missed(1)
                self._jump(Position(*batch_id, total))
            return bool(lost)
        del stream.waiting[batch.number]
        self._advance(stream, Position(batch.origin, batch.number, batch.total, batch.final))
        data = stream.held[batch.number].data
        self._retain(stream, batch)
        self._on_batch(batch, data)
        return True

    def _retain(self, stream: Stream, batch: Batch) -> None:
        size = len(stream.held[batch.number].data) + _OVERHEAD
        stream.retained.append(
            _Retained(Position(batch.origin, batch.number, batch.total), self._ctx.now)
        )
        stream.retained_bytes += size
        self._retained_bytes += size
        self.delivered_bytes += size
        self._retaining[stream] = None
        while self._retained_bytes > _RETAINED_BYTES:  # A busy origin pushes out only its own.
            self._release(max(self._retaining, key=lambda each: each.retained_bytes))

    def _release(self, stream: Stream) -> None:
        position, _ = stream.retained.popleft()
        size = len(stream.held.pop(position.number).data) + _OVERHEAD
        stream.retained_bytes -= size
        self._retained_bytes -= size
        if not stream.retained:
            del self._retaining[stream]
        stream.floor = max(stream.floor, position)
        self._ctx.persist_later(("batch", position.origin, position.number), None)
        self._save(stream)

    def _prune(self) -> None:
        before = self._ctx.now - self._ctx.timing.retention
        for stream in list(self._retaining):
            while stream.retained and stream.retained[0].at < before:
                self._release(stream)
        while len(self._finished) > _FINISHED_STREAMS:
            origin = self._finished.popleft()
            self.streams.pop(origin, None)
            self._ctx.persist_later(("stream", origin), None)
