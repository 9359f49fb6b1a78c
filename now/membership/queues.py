"""Pacing joins, so that a burst of them drains at the rate at which the clusters finish them.

A joiner passes three queues. The members of its contact cluster hold its request until that has few
joins under way (`JoinQueue`). The cluster runs few of their walks at once. And the chosen cluster
seats only as many as may share an exchange.

Members tell a joiner where it is. Each report is one member's word: it is shown to the user, and
all that it can decide is that the joiner goes on waiting, for which more than `f` must agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import takewhile
from typing import NamedTuple

from now.cluster.mempool import Mempool
from now.machine.join import Join, Placement
from now.machine.records import Member, Purpose
from now.machine.state import State
from now.membership.admission_limits import AdmissionLimits
from now.membership.pings import Pings
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, items, messages

_HELD = 1024
_REPORT_BEATS = 4
_EXCHANGE_ANSWERS = 2  # A joiner's share of an exchange takes about as long as so many answers.


class Queue(IntEnum):
    """In the order in which a joiner passes them."""

    ADMISSION = 0
    WALK = 1
    ANNOUNCEMENT = 2
    SEAT = 3
    """The chosen cluster has first to finish an exchange, or to split."""
    ALLOWANCE = 4
    """Its key has used up its admissions for now. It then starts at the first queue."""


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
    Queue.ALLOWANCE: (
        "to allow its key another admission: it has joined often of late; let it run, and keep"
        " its directory across restarts"
    ),
}


@dataclass(slots=True)
class _Request:
    join: Join
    data: bytes
    asked_at: int
    witnessed_at: int | None = None


class JoinQueue:
    """The requests to join that wait for a block, in the order in which one member got them.

    It decides only when this member witnesses, so members whose orders differ still agree.
    """

    def __init__(
        self, ctx: Context, limits: AdmissionLimits, mempool: Mempool, state: State, pings: Pings
    ) -> None:
        self._ctx = ctx
        self._limits = limits
        self._mempool = mempool
        self._state = state
        self._pings = pings
        self._requests: dict[bytes, _Request] = {}  # By key.
        self._busy_at: int | None = None  # When the cluster last had a join under way.
        self._beats = 0

    def add(self, join: Join, *, working: bool) -> None:
        """Only a cluster that is `working` tells a joiner to wait."""
        request = _Request(join, items.encode(join), self._ctx.now)
        if self._is_logged(request):
            place = next((at for each, at in self._places() if each.key == join.key), None)
        elif self._limits.admits(join):
            self._hold(request)
            self.release()
            place = self._place_of(join.key)
        else:
            place = self._place(Queue.ALLOWANCE, 0)
        if place and working:
            self._ctx.reply(join.key, place)

    def beat(self, *, working: bool) -> None:
        """Forget those that no longer ask, or that have been logged."""
        before = self._ctx.now - self._ctx.timing.join
        self._requests = {
            key: request
            for key, request in self._requests.items()
            if request.asked_at >= before and not self._is_logged(request)
        }
        self.release()
        if working and self._beats % _REPORT_BEATS == 0:  # From the first: a seat may be brief.
            for joiner, place in self._places():
                self._ctx.send(*joiner.peer, place)
        self._beats += 1

    def release(self) -> None:
        """Witness as many as there is room for."""
        if self._state.requests(Purpose.JOIN):
            self._busy_at = self._ctx.now
        for request in [each for each in self._requests.values() if each.witnessed_at is None]:
            if not self._has_room():
                return
            request.witnessed_at = self._ctx.now
            if self._limits.admits(request.join):
                self._mempool.witness(request.join)

    def _hold(self, request: _Request) -> None:
        key = request.join.key
        known = self._requests.get(key)
        if known and known.witnessed_at is not None:
            if known.join == request.join:
                # It keeps its turn, or members whose queues differ might never witness it together.
                known.asked_at = request.asked_at
                self._mempool.witness(request.join)
                return
            del self._requests[key]
        if key in self._requests or len(self._requests) < _HELD:
            self._requests[key] = request

    def _place_of(self, key: bytes) -> Queued | None:
        """None if its turn came long ago: too few may have the request for it to get a block."""
        turn = self._requests[key].witnessed_at if key in self._requests else None
        if turn is not None and self._ctx.now - turn > self._ctx.timing.join:
            return None
        ahead = takewhile(lambda each: each.join.key != key, self._requests.values())
        return self._place(Queue.ADMISSION, sum(each.witnessed_at is None for each in ahead))

    def _has_room(self) -> bool:
        ctx, now = self._ctx, self._ctx.now
        # One that only this member was asked for never gets a block, and must not keep others out.
        lately = now - ctx.patience(ctx.timing.resend)
        under_way = len(self._state.requests(Purpose.JOIN)) + sum(
            self._mempool.is_open(each.data)
            for each in self._requests.values()
            if each.witnessed_at is not None and each.witnessed_at > lately
        )
        if len(self._pings.missed()) > self._state.roster.f:  # It is slower than it knows yet.
            return False
        if not ctx.overloaded:
            return under_way < Placement.at_once
        rested = self._busy_at is None or now - self._busy_at >= ctx.patience(0, _EXCHANGE_ANSWERS)
        return rested and not under_way

    def _is_logged(self, request: _Request) -> bool:
        return self._mempool.has_logged(request.data) or self._state.is_recent(request.join)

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
        """Each time that over `f` members have reported afresh, a round trip to go by.

        One of them is honest, so the joiner is really in the queue. The round trip is the longest
        that over `f` have reported, so that `f` can neither raise it nor lower it.
        """
        self._last = {key: self._last[key] for key in roster.keys if key in self._last}
        self._last[sender] = report
        self._fresh = self._fresh.intersection(roster.keys) | {sender}
        if len(self._fresh) <= roster.f:
            return None
        self._fresh.clear()
        return sorted((each.round_trip for each in self._last.values()), reverse=True)[roster.f]

    def reason(self, roster: Roster) -> str | None:
        reports = sorted(self._last.values())
        if len(reports) <= roster.f:
            return None
        median = reports[len(reports) // 2]
        return _REASONS[median.queue].format(place=median.ahead + 1)
