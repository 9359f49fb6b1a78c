"""NOW-Aggregate, as the node that asks sees it."""

from dataclasses import dataclass
from typing import NamedTuple

from now.apps.aggregate.echo import Aggregations
from now.apps.aggregate.member import AggregationMember
from now.apps.aggregate.records import Newcomers, Query, Result, Terms
from now.apps.aggregate.result import read
from now.apps.aggregate.stamps import Stamps, includes, including, lists
from now.apps.context import App, AppContext
from now.membership.replica import Replica

_RESULT_BEATS = 3
_REACHED = 64


class _Past(NamedTuple):
    """The aggregations that had reached this node when it asked. They may hold older inputs."""

    open: frozenset[int]
    finished: Stamps
    counted: Stamps

    def has(self, stamp: int) -> bool:
        return stamp in self.open or includes(self.finished, stamp) or includes(self.counted, stamp)


class _Asked(NamedTuple):
    cluster: bytes
    terms: Terms


@dataclass(slots=True)
class _Call:
    number: int
    terms: Terms
    past: _Past | None = None
    patient_until: int = 0
    reached: Stamps = ()
    """The aggregations that this node has seen reach its cluster since the call."""
    rooted: int | None = None
    """An aggregation that this node has seen its own cluster begin."""
    refused: int | None = None
    """One whose result would not do. Any with a greater stamp has begun after the call."""


class AggregateApp(App):
    """Has the node's cluster start an aggregation, unless one that began after the call will do."""

    replicated = Aggregations

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.member = AggregationMember(node)
        self._calls: list[_Call] = []
        self._asked: _Asked | None = None
        self._with_newcomers = 0
        node.on_request(Query, lambda replica, query, _: replica.grant(query))
        node.on_published(Newcomers, self._on_newcomers)
        node.on_published(Result, self._on_result)

    def aggregate(self, terms: Terms) -> int:
        self._calls.append(_Call(self._node.call(), terms))
        self._ctx.soon(self._review_calls)
        return self._calls[-1].number

    def beat(self) -> None:
        self._asked = None
        self._review_calls()
        self.member.beat()

    def review(self) -> None:
        self._review_calls()
        self.member.review()

    def _on_newcomers(self, newcomers: Newcomers) -> None:
        self._with_newcomers = newcomers.stamp

    def _on_result(self, result: Result) -> None:
        self.member.on_result(result)
        aggregate = read(result)
        self._node.note(aggregate)
        for call in self._calls:
            if call.terms != result.terms or not call.past or call.past.has(result.stamp):
                continue
            if not aggregate.complete and not lists(call.reached, result.stamp):
                continue  # It may have ended long ago, out of this node's reach.
            # One from elsewhere may be older than the call, and so may its newcomers be.
            later = call.refused is not None and result.stamp > call.refused
            if later or result.stamp == call.rooted or result.stamp != self._with_newcomers:
                self._node.answer(call.number, aggregate)
            else:
                call.refused, call.patient_until = result.stamp, 0
        self._ctx.soon(self._review_calls)

    def _review_calls(self) -> None:
        self._calls = [call for call in self._calls if call.number in self._node.open]
        if not self._calls or (current := self._node.current) is None:
            return
        unserved = [call for call in self._calls if not self._is_served(call, current)]
        own, key = current.state.app(Aggregations), self._ctx.key
        if not unserved or key in own.queries:
            self._asked = None
        elif self._asked != (asking := _Asked(current.roster.cluster, unserved[0].terms)):
            self._asked = asking
            self._node.request(Query(key, unserved[0].terms, own.clock))

    def _is_served(self, call: _Call, current: Replica) -> bool:
        own, now = current.state.app(Aggregations), self._ctx.now
        if call.past is None:
            counted = current.member.counted if current.member else ()
            call.past = _Past(frozenset(own.running), own.finished, counted)
        running = own.on_terms(call.terms)
        if running and not call.past.has(running.stamp) and running.stamp != call.refused:
            call.reached = including(call.reached, running.stamp, _REACHED)
            if running.parent is None:
                call.rooted = running.stamp
            # The cluster may close it a little before this node has the result.
            call.patient_until = now + _RESULT_BEATS * self._ctx.timing.beat
            if self._asked and self._asked.terms == call.terms:
                self._asked = None
        return now < call.patient_until
