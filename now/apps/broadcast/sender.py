"""The sending half of NOW-Broadcast.

One signed run of broadcasts is in flight at a time, and calls made meanwhile form the next. The
node's record holds the number of the last that was committed. A node that has moved can therefore
offer the same run to its new cluster: it is committed there only if it was not before.
"""

from collections import deque
from collections.abc import Callable

from now.machine.batch import MAX_POST_BYTES, MAX_POST_MESSAGES, Body, Submit
from now.machine.records import BatchId, Member
from now.membership.lifecycle import Lifecycle
from now.runtime.context import Context, Repeater
from now.runtime.notes import Note, Sent
from now.runtime.roster import Roster
from transport.codec import pack, unpack

_FRAMING = 16


class Sender:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, note: Callable[[Note], None]) -> None:
        self.last_seq = 0
        """The greatest number that this node has signed for."""
        self.last_batch: BatchId | None = None
        self.committed = 0
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._note = note
        self._queue: deque[tuple[str, bytes]] = deque()
        self._calls = 0
        self._unsure = False
        self._flying: Submit | None = None
        self._offered_to: Roster | None = None
        self._resender = Repeater(ctx, self._offer)

    @property
    def idle(self) -> bool:
        return self._flying is None and not self._queue

    def resume(self) -> None:
        """The last run that was signed is offered again, unless the node's record has it."""
        self._unsure = bool(self._ctx.recovered.peek("record"))
        if data := self._ctx.recovered.value("sent"):
            self.committed, self.last_batch = unpack(tuple[int, BatchId], data)
        if data := self._ctx.recovered.value("submit"):
            self._flying = unpack(Submit, data)
            self.last_seq = self._flying.last

    def broadcast(self, topic: str, payload: bytes) -> int:
        self._queue.append((topic, payload))
        self._calls += 1
        return self._calls

    def on_record(self, record: Member) -> None:
        if record.last and record.seq > self.committed:
            self.committed, self.last_batch = record.seq, record.last
            self._ctx.persist(("sent",), pack((record.seq, record.last)))
        flying = self._flying
        if flying and record.incarnation == flying.incarnation and record.seq >= flying.last:
            self._land(committed=True)
        elif flying and record.incarnation > flying.incarnation:
            # Sending it again under the new ticket could deliver it twice.
            self._land(committed=False)

    def pump(self) -> None:
        current, record = self._lifecycle.current, self._lifecycle.record
        if current is None or record is None:
            return
        # A restarted node may have been evicted meanwhile. What it signed for that seat would fail.
        if self._unsure and len(current.detector.heard) >= current.roster.quorum:
            self._unsure = False
        # The new ticket counts on from `last_seq`, so the old one must not use those numbers.
        if (
            self._flying is None
            and self._queue
            and not (self._unsure or self._lifecycle.superseded)
        ):
            self._flying = self._sign(record)
        if self._flying and self._offered_to is not current.roster:
            self._resender.stop()
            self._offer()

    def _sign(self, record: Member) -> Submit:
        run: list[tuple[str, bytes]] = []
        room = MAX_POST_BYTES - _FRAMING
        while self._queue and len(run) < MAX_POST_MESSAGES:
            topic, payload = self._queue[0]
            room -= len(payload) + 4 * len(topic) + _FRAMING
            if room < 0:
                break
            run.append(self._queue.popleft())
        self.last_seq = record.seq + len(run)
        body = pack(Body(tuple(run)))
        submit = Submit(record.key, record.incarnation, record.seq + 1, self.last_seq, body)
        submit = submit._replace(signature=self._ctx.sign(b"broadcast", submit.signed))
        self._ctx.persist(("submit",), pack(submit))
        return submit

    def _offer(self) -> None:
        if self._flying and self._lifecycle.current:
            self._offered_to = self._lifecycle.current.roster
            self._lifecycle.request(self._flying)
            self._resender.start()

    def _land(self, *, committed: bool) -> None:
        self._flying = self._offered_to = None
        self._resender.stop()
        if call := self._calls - len(self._queue):  # A run from before a restart has no caller.
            self._note(Sent(call, committed))
