"""Pacing joins, so that a burst of them drains at the rate at which the clusters finish them.

A joiner passes three queues. The members of its contact cluster hold its request until that has few
joins under way (`JoinQueue`). The cluster runs few of their walks at once. And the chosen cluster
seats only as many as may share an exchange.

Members tell a joiner where it is. Each report is one member's word: it is shown to the user, and
all that it can decide is that the joiner goes on waiting, for which more than `f` must agree.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from now.cluster.mempool import Mempool
from now.machine.join import Join, Placement
from now.machine.records import Member, Purpose
from now.machine.state import State
from now.membership.admission_limits import AdmissionLimits
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, items, messages

_HELD = 1024
_REPORT_BEATS = 4
_EXCHANGE_ANSWERS = 10  # Seating a joiner, and its exchange, take about as long as so many answers.


class Queue(IntEnum):
    """In the order in which a joiner passes them."""

    ADMISSION = 0
    WALK = 1
    ANNOUNCEMENT = 2
    SEAT = 3
    """The chosen cluster has first to finish an exchange, or to split."""


@messages.tag(45)
class Queued(NamedTuple):
    cluster: Id
    queue: Queue
    ahead: Count
    round_trip: Count
    """The sender's. A node without a seat has no other way to know how slow things are."""


_REASONS = {
    Queue.ADMISSION: "to admit it: joins are paced, and this is number {place} in the queue",
    Queue.WALK: "to find it a seat: this is number {place} of its joins under way",
    Queue.ANNOUNCEMENT: "to hear its admission announced",
    Queue.SEAT: "to finish an exchange and seat it: this is number {place} in the queue",
}


class _Held(NamedTuple):
    join: Join
    data: bytes
    at: int


class JoinQueue:
    """The requests to join that one member has not witnessed yet, in the order of their coming.

    It decides only when this member witnesses, so members whose orders differ still agree.
    """

    def __init__(
        self, ctx: Context, limits: AdmissionLimits, mempool: Mempool, state: State
    ) -> None:
        self._ctx = ctx
        self._limits = limits
        self._mempool = mempool
        self._state = state
        self._held: dict[bytes, _Held] = {}  # By key, each with when it was last asked for.
        self._witnessed: dict[bytes, _Held] = {}  # Likewise.
        self._recent: list[_Held] = []  # Each with when it was witnessed.
        self._busy_at: int | None = None  # When the cluster last had a join under way.
        self._beats = 0

    def add(self, join: Join, *, working: bool) -> None:
        """Only a cluster that is `working` tells a joiner to wait."""
        held, room = _Held(join, items.encode(join), self._ctx.now), len(self._held) < _HELD
        if self._is_taken(held):
            place = next((at for each, at in self._places() if each.key == join.key), None)
        elif not self._limits.admits(join):
            return
        elif join.key in self._witnessed and self._witnessed[join.key].join == join:
            # It keeps its turn, or members whose queues differ might never witness it together.
            self._mempool.witness(join)
            place = self._place(Queue.ADMISSION, 0)
        else:
            if room or join.key in self._held:
                self._held[join.key] = held
            ahead = next((n for n, key in enumerate(self._held) if key == join.key), _HELD)
            place = self._place(Queue.ADMISSION, ahead)
            self.release()
        if join.key in self._witnessed:
            self._witnessed[join.key] = self._witnessed[join.key]._replace(at=self._ctx.now)
        if place and working:
            self._ctx.reply(join.key, place)

    def beat(self, *, working: bool) -> None:
        """Forget those that no longer ask, or that other members have had logged."""
        before = self._ctx.now - self._ctx.timing.join
        self._held = {
            key: held
            for key, held in self._held.items()
            if held.at >= before and not self._is_taken(held)
        }
        self._witnessed = {
            key: held
            for key, held in self._witnessed.items()
            if held.at >= before and not self._is_logged(held)
        }
        self.release()
        self._beats += 1
        if working and self._beats % _REPORT_BEATS == 0:
            for joiner, place in self._places():
                self._ctx.send(*joiner.peer, place)

    def release(self) -> None:
        """Witness as many as there is room for."""
        if self._state.requests(Purpose.JOIN):
            self._busy_at = self._ctx.now
        while self._held and self._has_room():
            held = self._held.pop(next(iter(self._held)))
            if self._limits.admits(held.join):
                self._mempool.witness(held.join)
                self._witnessed[held.join.key] = held
                self._recent.append(held._replace(at=self._ctx.now))

    def _has_room(self) -> bool:
        ctx, now = self._ctx, self._ctx.now
        if not self._state.neighbors:  # A lone cluster has neither walks nor exchanges.
            return True
        # One that only this member was asked for never gets a block, and must not keep others out.
        lately = now - ctx.patience(ctx.timing.resend)
        self._recent = [
            each for each in self._recent if each.at > lately and self._mempool.is_open(each.data)
        ]
        under_way = len(self._recent) + len(self._state.requests(Purpose.JOIN))
        if not ctx.overloaded:
            return under_way < Placement.at_once
        rested = self._busy_at is None or now - self._busy_at >= ctx.patience(0, _EXCHANGE_ANSWERS)
        return rested and not under_way

    def _is_taken(self, held: _Held) -> bool:
        return self._is_logged(held) or self._mempool.is_open(held.data)

    def _is_logged(self, held: _Held) -> bool:
        return self._mempool.has_logged(held.data) or self._state.is_recent(held.join)

    def _places(self) -> Iterator[tuple[Member, Queued]]:
        """Where each joiner is whose record this cluster holds."""
        state = self._state
        requests = [walk.request for walk in state.walks.values()] + state.queued
        for ahead, joiner in enumerate(filter(None, (each.joiner for each in requests))):
            yield joiner, self._place(Queue.WALK, ahead)
        for ahead, joiner in enumerate(state.waiting):
            yield joiner, self._place(Queue.ANNOUNCEMENT if joiner.announced else Queue.SEAT, ahead)

    def _place(self, queue: Queue, ahead: int) -> Queued:
        return Queued(self._state.cluster, queue, ahead, self._ctx.round_trip)


class Reports:
    """At the joiner: the last report of each member of the cluster that it waits for."""

    def __init__(self) -> None:
        self._last: dict[bytes, Queued] = {}
        self._fresh: set[bytes] = set()

    def hear(self, roster: Roster, sender: bytes, report: Queued) -> int | None:
        """Each time that over `f` members have reported afresh, the least of their round trips.

        One of them is honest, so the joiner is really in the queue, and things are no faster.
        """
        self._last = {key: self._last[key] for key in roster.keys if key in self._last}
        self._last[sender] = report
        self._fresh = self._fresh.intersection(roster.keys) | {sender}
        if len(self._fresh) <= roster.f:
            return None
        fresh, self._fresh = self._fresh, set()
        return min(self._last[key].round_trip for key in fresh)

    def reason(self, roster: Roster) -> str | None:
        reports = sorted(self._last.values())
        if len(reports) <= roster.f:
            return None
        median = reports[len(reports) // 2]
        return _REASONS[median.queue].format(place=median.ahead + 1)
