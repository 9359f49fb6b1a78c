"""NOW-Aggregate, as the node that asks sees it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from now.apps.context import AppContext
from now.machine.duties import aggregation, tallies
from now.machine.duties.books import Stamps, includes
from now.machine.duties.records import ESTIMATE, Newcomers, Query, Result, Terms
from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context
from now.runtime.notes import METHODS, Aggregate

_RESULT_BEATS = 3


class _Past(NamedTuple):
    """The censuses that had reached this node when it asked. They may hold older inputs."""

    open: frozenset[int]
    finished: Stamps
    counted: Stamps

    def has(self, stamp: int) -> bool:
        return stamp in self.open or includes(self.finished, stamp) or includes(self.counted, stamp)


@dataclass(slots=True)
class _Call:
    number: int
    terms: Terms
    past: _Past | None = None
    patient_until: int = 0
    rooted: int | None = None
    """A census that this node has seen its own cluster begin."""
    refused: int | None = None
    """One whose result would not do. Any with a greater stamp has begun after the call."""


class Aggregator:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, app_ctx: AppContext) -> None:
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._app_ctx = app_ctx
        self._calls: list[_Call] = []
        self._asked: tuple[bytes, Terms] | None = None
        self._with_newcomers = 0
        app_ctx.on_request(Query, lambda replica, query, _: replica.grant(query))

    def aggregate(self, terms: Terms) -> int:
        self._calls.append(_Call(self._app_ctx.call(), terms))
        self._ctx.soon(self.review)
        return self._calls[-1].number

    def on_newcomers(self, word: Newcomers) -> None:
        self._with_newcomers = word.stamp

    def on_result(self, result: Result) -> None:
        aggregate = read(result)
        self._app_ctx.note(aggregate)
        for call in self._calls:
            if call.terms != result.terms or not call.past or call.past.has(result.stamp):
                continue
            # A census from elsewhere may be older than the call, and so may its newcomers be.
            later = call.refused is not None and result.stamp > call.refused
            if later or result.stamp == call.rooted or result.stamp != self._with_newcomers:
                self._app_ctx.answer(call.number, aggregate)
            else:
                call.refused, call.patient_until = result.stamp, 0
        self._ctx.soon(self.review)

    def beat(self) -> None:
        self._asked = None
        self.review()

    def review(self) -> None:
        self._calls = [call for call in self._calls if call.number in self._app_ctx.open]
        if not self._calls or (current := self._lifecycle.current) is None:
            return
        unserved = [call for call in self._calls if not self._is_served(call, current)]
        books, key = current.state.books, self._ctx.key
        if not unserved or key in books.queries:
            self._asked = None
        elif self._asked != (asking := (current.roster.cluster, unserved[0].terms)):
            self._asked = asking
            self._app_ctx.request(Query(key, unserved[0].terms, books.clock))

    def _is_served(self, call: _Call, current: Replica) -> bool:
        books, now = current.state.books, self._ctx.now
        if call.past is None:
            counted = current.member.counted if current.member else ()
            call.past = _Past(frozenset(books.aggregations), books.finished, counted)
        running = aggregation.on_terms(current.state, call.terms)
        if running and not call.past.has(running.stamp) and running.stamp != call.refused:
            if running.parent is None:
                call.rooted = running.stamp
            # The cluster may close it a little before this node has the result.
            call.patient_until = now + _RESULT_BEATS * self._ctx.timing.beat
            self._asked = None if self._asked and self._asked[1] == call.terms else self._asked
        return now < call.patient_until


def read(result: Result) -> Aggregate:
    (name, method, low, high, r), tally = result.terms, result.tally
    above: float = tallies.to_int(tally.total)
    error = 0.0
    if method == ESTIMATE and above:
        above = (r - 1) * tallies.UNIT / above
        error = above / math.sqrt(r - 2)
    total = above + low * tally.inputs
    return Aggregate(
        name=name,
        method=METHODS[method],
        low=low,
        high=high,
        sum=total,
        count=tally.inputs,
        mean=total / tally.inputs if tally.inputs else None,
        min=tally.least,
        max=tally.most,
        error=error,
        clusters=tally.clusters,
        absent=tally.absent,
        unreached=tally.unreached,
        dormant=tally.dormant,
    )
