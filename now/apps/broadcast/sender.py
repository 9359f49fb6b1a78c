"""The sending half of NOW-Broadcast.

One signed run of broadcasts is in flight at a time, and calls made meanwhile form the next. The
node's record holds the number of the last that was committed. A node that has moved can therefore
offer the same run to its new cluster: it is committed there only if it was not before.

A run goes to each proposer in turn, and to every member only if no block comes within `resend`.

A block costs the same whatever it holds. So on a slow network, a busy sender lets its next run grow
for as long as an answer takes, but no longer than its last run took.
"""

from collections import deque

from now.apps.body import BODY_ROOM, MAX_POST_MESSAGES, Body, room_for
from now.apps.broadcast.pacer import Pacer
from now.apps.broadcast.submissions import Submit
from now.apps.context import AppContext
from now.cluster.evidence import Statement
from now.cluster.votes import Slot
from now.machine.records import BatchId, Incarnation, Member
from now.runtime.context import BLOCK_ANSWERS, Repeater, Timer
from now.runtime.notes import Sent
from now.runtime.writes import with_payloads
from transport.codec import pack, unpack


class Sender:
    """Numbers and signs this node's broadcasts, and offers them until they are committed."""

    def __init__(self, node: AppContext, pacer: Pacer) -> None:
        self.last_seq = 0
        """The greatest number that this node has signed for."""
        self.last_batch: BatchId | None = None
        self.committed = 0
        self._ctx = node.ctx
        self._node = node
        self._pacer = pacer
        self._queue: deque[tuple[str, bytes]] = deque()
        self._calls = 0
        self._in_flight: Submit | None = None
        self._signed_at = 0
        self._offered_at: Slot | None = None
        self._told: list[tuple[bytes, str]] = []
        self._rest = Timer()
        self._resender = Repeater(self._ctx, self._offer_to_all, BLOCK_ANSWERS)

    @property
    def idle(self) -> bool:
        return self._in_flight is None and not self._queue

    def resume(self) -> None:
        """The last run that was signed is offered again, unless the node's record has it."""
        if data := self._ctx.recovered.value("sent"):
            self.committed, self.last_batch = unpack(tuple[int, BatchId], data)
        if data := self._ctx.recovered.value("submit"):
            self._in_flight = unpack(Submit, data)
            self.last_seq = self._in_flight.last
        if data := self._ctx.recovered.value("skipped"):
            self.last_seq = max(self.last_seq, unpack(int, data))

    def forgotten_in(self, run: Statement) -> int:
        ctx, record = self._ctx, self._node.record
        if not (record and ctx.verify(ctx.key, b"broadcast", *run)):
            return 0
        incarnation, _, last, _ = unpack(tuple[Incarnation, int, int, bytes], run[0])
        return last if incarnation == record.incarnation and last > self.last_seq else 0

    def skip(self, seq: int) -> None:
        """If the record does not count so many, the node joins again with one that does."""
        self.committed = self.last_seq = max(seq, self.committed, self.last_seq)
        self._ctx.persist(("skipped",), pack(self.last_seq))

    def queue(self, topic: str, payload: bytes) -> int:
        self._queue.append((topic, payload))
        self._calls += 1
        return self._calls

    def on_record(self, record: Member) -> None:
        if record.last and record.seq > self.committed:
            self.committed, self.last_batch = record.seq, record.last
            self._ctx.persist(("sent",), pack((record.seq, record.last)))
        in_flight = self._in_flight
        if (
            in_flight
            and record.incarnation == in_flight.incarnation
            and record.seq >= in_flight.last
        ):
            self._settle(committed=True)
        elif in_flight and record.incarnation > in_flight.incarnation:
            # Sending it again under the new incarnation could deliver it twice.
            self._settle(committed=False)

    def send_queued(self) -> None:
        current, record = self._node.current, self._node.record
        if current is None or record is None:
            return
        # The new incarnation counts on from `last_seq`, so the old one must not use those numbers.
        may_sign = self._in_flight is None and not (current.log.held or self._node.superseded)
        resting = self._rest.pending and len(self._queue) < MAX_POST_MESSAGES // 4
        if self._queue and may_sign and not resting and self._pacer.allows():
            self._in_flight, self._signed_at = self._sign(record), self._ctx.now
        if self._in_flight:
            self._ctx.soon(self._offer)

    def _sign(self, record: Member) -> Submit:
        run: list[tuple[str, bytes]] = []
        room = BODY_ROOM
        while self._queue and len(run) < MAX_POST_MESSAGES:
            topic, payload = self._queue[0]
            room -= room_for(topic, payload)
            if room < 0:
                break
            run.append(self._queue.popleft())
        self.last_seq = record.seq + len(run)
        body = pack(Body(tuple(run)))
        submit = Submit(record.key, record.incarnation, record.seq + 1, self.last_seq, body)
        submit = submit._replace(signature=self._ctx.sign(b"broadcast", submit.signed))
        self._ctx.persist(("submit",), with_payloads(pack(submit), [body]))
        return submit

    def _offer(self) -> None:
        if self._in_flight is None or (current := self._node.current) is None:
            return
        slot, before = Slot(*current.roster.epoch_id, current.log.height), self._offered_at
        if slot != before:
            told = self._told if before and before.cluster == slot.cluster else []
            self._offered_at, self._told = slot, current.log.proposers()
            self._node.request_signed(self._in_flight, [p for p in self._told if p not in told])
            self._resender.stop()
            self._resender.start()

    def _offer_to_all(self) -> None:
        self._node.request_signed(self._in_flight)

    def _settle(self, *, committed: bool) -> None:
        run, rest = self._in_flight, min(self._ctx.leisure(1), self._ctx.now - self._signed_at)
        if run and rest and run.busy and len(run.body) < BODY_ROOM // 2:
            self._rest.cancel()
            self._rest = self._ctx.after(rest, self.send_queued)
        self._in_flight = self._offered_at = None
        self._resender.stop()
        if call := self._calls - len(self._queue):  # A run from before a restart has no caller.
            self._node.note(Sent(call, committed))
