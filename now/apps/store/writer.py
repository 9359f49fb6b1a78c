"""The node that writes. It has one signed write in flight, and later calls form the next.

A write is repeated until its fate is known, and its session takes it only once. If the session has
been closed meanwhile, that still tells whether the write was in it. Only then are its operations
signed again, for a new session.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.reads.app import Answered, Pending, ReadsApp, decoded
from now.apps.store.head import OpenSession
from now.apps.store.keeper import WriteRequest, Written
from now.apps.store.questions import AskSession
from now.apps.store.records import (
    MAX_OPERATIONS,
    MAX_WRITE_BYTES,
    Notice,
    Operation,
    Operations,
    Outcome,
    Outcomes,
    Session,
    Write,
)
from now.apps.store.tree import Tree
from now.runtime.context import BLOCK_ANSWERS, Repeater, Timer
from now.runtime.roster import Roster
from transport.codec import pack

_OPENING_ANSWERS = 4 * BLOCK_ANSWERS


class Queued(NamedTuple):
    operation: Operation
    wanted: Callable[[], bool]
    """Asked before it is signed."""
    on_outcome: Callable[[Outcome | None], None]
    """None means that nobody can tell."""


@dataclass(slots=True)
class _InFlight:
    write: Write
    queued: list[Queued]
    since: int
    asked: Roster | None = None
    told: set[bytes] = field(default_factory=set)
    answers: dict[bytes, Written] = field(default_factory=dict)


@dataclass(slots=True)
class _Opening:
    request: OpenSession
    announced: bool = False
    asked: Roster | None = None


class Writer:
    """Operations take effect in the order of their calls."""

    def __init__(self, node: AppContext, tree: Tree) -> None:
        ctx = self._ctx = node.ctx
        self._tree = tree
        self._node = node
        self._reads = node.app(ReadsApp)
        self._queue: deque[Queued] = deque()
        self._session: Session | None = None
        self._in_flight: _InFlight | None = None
        self._opening: _Opening | None = None
        self._must_open = False
        self._run = 0
        self._read: Pending | None = None
        self._reopener = Timer()
        self._rest = Timer()
        self._expected = 0
        self._resender = Repeater(ctx, self._resend, BLOCK_ANSWERS)
        ctx.on(Written, self._on_written)
        node.roster_store.watchers.append(self._on_rosters_of)

    def resume(self) -> None:
        self._run = int.from_bytes(self._ctx.recovered.value("session") or b"", "big")

    def add(self, queued: Queued) -> None:
        self._queue.append(queued)
        if len(self._queue) >= self._expected:
            self._rest.cancel()
        if self._in_flight is None:
            self._ctx.soon(self.review)

    def end_locks(self) -> None:
        """Open a session now, which gives up the locks of the one before."""
        self._must_open = True

    def forget_session(self) -> None:
        """After a recovery there is none. A write in flight finds that out for itself."""
        if self._in_flight is None:
            self._session = None
            self._end_opening()
            self._ctx.soon(self.review)

    def on_notice(self, notice: Notice) -> None:
        if self._opening and self._opening.request[:3] == notice[1:4]:
            self._opening.announced = True

    def beat(self) -> None:
        if not (self._queue or self._must_open or self._opening):
            return
        self._queue = deque(each for each in self._queue if each.wanted())
        if self._opening:
            self._opening.asked = None
        self.review()

    def review(self) -> None:
        node, record, opening = self._node, self._node.record, self._opening
        if self._in_flight and not self._is_applied(self._in_flight.write):
            self._send(self._in_flight)
        if self._in_flight or self._rest.pending or record is None or node.superseded:
            return
        if node.current and node.current.log.held:  # Its count of sessions may be out of date.
            return
        if not (self._queue or self._must_open):
            self._end_opening()
        elif self._session and self._session.incarnation == record.incarnation:
            self._sign(self._session)
        elif opening is None or opening.request.incarnation != record.incarnation:
            self._run += 1
            self._ctx.persist(("session",), self._run.to_bytes(8, "big"))
            self._open(OpenSession(record.key, record.incarnation, self._run, 0))
        elif node.current and not opening.announced and opening.asked is not node.current.roster:
            opening.asked = node.current.roster
            node.request(opening.request)

    # Sessions.

    def _open(self, request: OpenSession) -> None:
        """The arbiter's members may miss the announcement, so it is made again ever more seldom."""
        ctx = self._ctx
        self._end_opening()
        self._session, self._opening = None, _Opening(request)
        question = AskSession(ctx.key, (request.incarnation, request.run))
        self._read = self._reads.read(self._arbiter, question, self._on_opened, waits=True)
        again = request._replace(attempt=request.attempt + 1)
        delay = ctx.patience(4 * ctx.timing.resend << min(request.attempt, 3), _OPENING_ANSWERS)
        self._reopener = ctx.after(delay, lambda: self._open(again))
        ctx.soon(self.review)

    def _end_opening(self) -> None:
        if self._opening:
            self._opening = None
            self._reopener.cancel()
            self._reads.cancel(self._read)

    def _on_opened(self, answered: Answered) -> None:
        self._end_opening()
        session, is_open = _session_in(answered)
        if is_open:
            self._session, self._must_open = session, False
        self.review()

    # Writes.

    def _sign(self, session: Session) -> None:
        queued: list[Queued] = []
        room = MAX_WRITE_BYTES - 8
        while self._queue and len(queued) < MAX_OPERATIONS:
            if (room := room - self._queue[0].operation.size) < 0 and queued:
                break
            if (each := self._queue.popleft()).wanted():
                queued.append(each)
        if queued:
            operations = pack(Operations(tuple(each.operation for each in queued)))
            write = Write(self._ctx.key, session.id, session.seq + 1, operations)
            write = write._replace(signature=self._ctx.sign(b"write", write.signed))
            self._in_flight = _InFlight(write, queued, self._ctx.now)
            self._send(self._in_flight)
            self._resender.start()

    def _send(self, in_flight: _InFlight, *, again: bool = False) -> None:
        """A member of the arbiter knows whose turn is next, and at first tells only those."""
        before, roster = in_flight.asked, self._reads.roster(self._arbiter())
        if roster:
            if again or not (before and before.cluster == roster.cluster):
                in_flight.told.clear()
            replica = None if self._resender.runs else self._node.arbiter_replica
            peers = replica.log.proposers() if replica else roster.peers()
            peers = [peer for peer in peers if peer[0] not in in_flight.told]
            in_flight.asked = roster
            in_flight.told.update(key for key, _ in peers)
            self._ctx.multicast(peers, WriteRequest(in_flight.write))

    def _is_applied(self, write: Write) -> bool:
        """As far as this node's own copy shows."""
        session = self._tree.get(Session, f"s{write.writer.hex()}")
        return session is not None and (session.id, session.seq) >= write[1:3]

    def _resend(self) -> None:
        if self._in_flight:
            self._send(self._in_flight, again=True)
            if not self._reads.is_pending(self._read):
                question = AskSession(self._ctx.key, None)
                self._read = self._reads.read(self._arbiter, question, self._on_session)

    def _on_rosters_of(self, cluster: bytes) -> None:
        if self._in_flight and cluster == self._arbiter():
            self._send(self._in_flight)
            for written in set(self._in_flight.answers.values()):
                self._count(written)

    def _on_written(self, sender: bytes, written: Written) -> None:
        in_flight, store = self._in_flight, self._node.roster_store
        if in_flight and in_flight.asked and written[1:3] == in_flight.write[1:3]:
            store.compare(sender, in_flight.asked.cluster, written.epoch)
            if store.names(sender):
                in_flight.answers[sender] = written
                self._count(written)

    def _count(self, written: Written) -> None:
        in_flight, arbiter = self._in_flight, self._arbiter()
        roster = self._node.roster_store.speaker(arbiter, written.epoch) if arbiter else None
        if not (in_flight and roster) or len(in_flight.answers) < roster.quorum:
            return
        if sum(in_flight.answers.get(key) == written for key in roster.keys) >= roster.quorum:
            self._settle(written.outcomes)

    def _on_session(self, answered: Answered) -> None:
        if self._in_flight is None:
            return
        (session, is_open), write = _session_in(answered), self._in_flight.write
        if session is None or session.id != write.session:
            self._session = None
            self._settle(b"")
            return
        if not is_open:
            self._session = None
        if session.seq >= write.seq:
            self._settle(session.outcomes)
        elif not is_open:
            self._queue.extendleft(reversed(self._in_flight.queued))
            self._in_flight.queued = []
            self._settle(b"")

    def _settle(self, packed: Outcomes) -> None:
        assert self._in_flight
        in_flight, self._in_flight = self._in_flight, None
        outcomes = decoded(tuple[Outcome, ...], packed) or ()
        self._resender.stop()
        self._reads.cancel(self._read)
        if self._session:
            self._session = self._session._replace(seq=in_flight.write.seq)
        for place, queued in enumerate(in_flight.queued):
            queued.on_outcome(outcomes[place] if place < len(outcomes) else None)
        # Many callers that have just been answered are likely to call again. Unless most of them
        # share the next write with those who have waited, the two groups take a block each.
        ctx, count = self._ctx, len(in_flight.queued)
        self._expected = min(len(self._queue) + count - count // 4, MAX_OPERATIONS)
        wait = min((ctx.now - in_flight.since) // 2, ctx.patience(ctx.timing.grace))
        busy = count + len(self._queue) > 1 and len(self._queue) < self._expected
        self._rest = ctx.after(wait * busy, self.review)

    def _arbiter(self) -> bytes | None:
        return self._node.arbiter


def _session_in(answered: Answered) -> tuple[Session | None, bool]:
    """And whether it is open."""
    name, session = decoded(tuple[str, Session], answered.data) or ("", None)
    return session, name.startswith("s")
