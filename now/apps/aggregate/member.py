"""A member's part in every aggregation: its own input, checking others', and the time-outs.

Time is counted in this node's own beats, so a node whose loop is starved cuts nobody off.
"""

from collections import deque
from typing import NamedTuple

from now.apps.aggregate import echo
from now.apps.aggregate.echo import Aggregations
from now.apps.aggregate.key_holder import KeyHolder
from now.apps.aggregate.records import (
    Aggregation,
    Cutoff,
    Explore,
    Input,
    Recount,
    Result,
    Step,
    Subtotal,
    Terms,
)
from now.apps.context import AppContext
from now.crypto import elgamal
from now.membership.replica import Replica
from now.runtime.wire import items
from transport.codec import pack

_REPEAT_BEATS = 2
_LEVEL_BEATS = 2
_EARLY = 64
_OPEN_INPUTS = 256
_RESULTS = 256


class Contribution(NamedTuple):
    value: int
    private: bool


class AggregationMember:
    """Witnesses the items that take each aggregation forward in this node's cluster."""

    def __init__(self, node: AppContext) -> None:
        self.contributions: dict[str, Contribution] = {}
        self._ctx = node.ctx
        self._node = node
        self._key_holder = KeyHolder(node)
        self._ages: dict[tuple[int, int, bool], int] = {}
        self._inputs: dict[int, tuple[Input, bytes]] = {}
        self._offered: set[tuple[bytes, int, int]] = set()
        self._early: dict[bytes, deque[tuple[Replica, Input, bytes]]] = {}
        self._spoilt: set[tuple[bytes, int]] = set()
        self._results: dict[Terms, int] = {}  # The greatest stamp of each. The oldest is first.
        node.on_request(Input, self._on_input)
        node.on_audit(self._audit)
        for kind in (Explore, Subtotal):
            node.on_cluster_message(kind, lambda replica, message: replica.mempool.witness(message))

    def on_result(self, result: Result) -> None:
        self._results[result.terms] = max(result.stamp, self._results.pop(result.terms, 0))
        if len(self._results) > _RESULTS:
            del self._results[next(iter(self._results))]
        self._ctx.soon(self.review)

    def review(self) -> None:
        early, self._early = self._early, {}
        for held in (held for queue in early.values() for held in queue):
            self._on_input(*held)
        for replica, agg in self._aggregations():
            if agg.stamp <= self._results.get(agg.terms, 0):
                replica.mempool.witness(Cutoff(agg.stamp, Step.OVER))
            elif agg.step == Step.COUNTING:
                self._offer_input(replica, agg)
            else:
                self._key_holder.review(replica, agg)

    def beat(self) -> None:
        aggregations = self._aggregations()
        stamps = {agg.stamp for _, agg in aggregations}
        names = [_age_name(agg) for _, agg in aggregations]
        self._ages = {name: self._ages.get(name, 0) + 1 for name in names}
        self._inputs = {stamp: own for stamp, own in self._inputs.items() if stamp in stamps}
        self._spoilt = {(key, stamp) for key, stamp in self._spoilt if stamp in stamps}
        self._offered.clear()
        self._early.clear()
        self._key_holder.beat()
        for replica, agg in aggregations:
            age = self._ages[_age_name(agg)]
            if age % _REPEAT_BEATS == 0 and Step.COUNTING <= agg.step <= Step.REPORTED:
                for target, message in echo.said(replica.state, agg):
                    self._node.say(replica, target, message)
            if step := self._overdue(replica, agg, (age - 1) * self._ctx.timing.beat):
                replica.mempool.witness(
                    Cutoff(agg.stamp, step, 0 if step == Step.OVER else agg.wave)
                )
        self.review()

    def _audit(self, replica: Replica) -> None:
        for agg in replica.state.app(Aggregations).running.values():
            if any(self._node.has_later(key, incarnation) for key, incarnation in agg.counted):
                replica.mempool.witness(Recount(agg.stamp))

    def _aggregations(self) -> list[tuple[Replica, Aggregation]]:
        replicas = self._node.replicas
        return [
            (replica, agg)
            for replica in replicas
            for agg in replica.state.app(Aggregations).running.values()
        ]

    def _overdue(self, replica: Replica, agg: Aggregation, age: int) -> Step | None:
        timing = self._ctx.timing
        if age >= 2 * timing.join:
            return Step.OVER
        if agg.step == Step.COUNTING:
            due = set(echo.awaited(replica.state, agg))
            late = age >= timing.suspect or due.issubset(replica.detector.silent())
        else:
            # A child gives up before its parent does, so that what it has is not lost too.
            patience = max(timing.walk, timing.join - _LEVEL_BEATS * timing.beat * agg.depth)
            late = agg.step == Step.WAITING and age >= patience
        if not late:
            return None
        # Or else faulty proposers could sit on an answer until it was too late.
        ready = map(items.decode, replica.mempool.ready())
        answers = (item for item in ready if isinstance(item, Input | Explore | Subtotal))
        return None if any(item.stamp == agg.stamp for item in answers) else agg.step

    def _offer_input(self, replica: Replica, agg: Aggregation) -> None:
        name = (replica.roster.cluster, replica.roster.epoch, agg.stamp)
        due = replica is self._node.current and replica.member and echo.is_due(replica.member, agg)
        if due and name not in self._offered:
            self._offered.add(name)
            if agg.stamp not in self._inputs:
                self._inputs[agg.stamp] = self._make_input(agg)
            self._node.request(*self._inputs[agg.stamp])

    def _make_input(self, agg: Aggregation) -> tuple[Input, bytes]:
        terms, blank = agg.terms, Input(self._ctx.key, agg.stamp, None)
        own = self.contributions.get(terms.name)
        if own is None or (own.private and not terms.private):
            return blank, b""
        value = min(max(own.value, terms.low), terms.high)
        if not terms.private:
            return blank._replace(value=value), b""
        ciphertext, ballot = elgamal.seal(
            self._ctx.dice,
            agg.public_key,
            value - terms.low,
            terms.span,
            pack((blank.key, blank.stamp)),
        )
        return blank._replace(value=ciphertext), ballot

    def _on_input(self, replica: Replica, item: Input, ballot: bytes) -> None:
        member = replica.state.members.get(item.key)
        if member is None or self._node.has_later(member.key, member.incarnation):
            return
        if not isinstance(item.value, bytes):
            replica.grant(item, _OPEN_INPUTS)
            return
        agg = echo.running(replica.state, item.stamp)
        if agg is None or agg.step == Step.KEYING:
            self._early.setdefault(item.key, deque(maxlen=_EARLY)).append((replica, item, ballot))
        elif replica.mempool.believes(items.encode(item)) or self._proves(
            agg, item, ballot, replica
        ):
            replica.grant(item, _OPEN_INPUTS)

    def _proves(self, agg: Aggregation, item: Input, ballot: bytes, replica: Replica) -> bool:
        assert isinstance(item.value, bytes)
        span, name = agg.terms.span, (item.key, item.stamp)
        due = agg.terms.private and echo.is_due(replica.state.members[item.key], agg)
        if not due or name in self._spoilt or not self._node.charge(item.key, span.bit_length()):
            return False
        if elgamal.is_sealed(agg.public_key, item.value, span, pack(name), ballot):
            return True
        self._spoilt.add(name)
        self._ctx.blame(item.key, "sent an input with a false range proof")
        return False


def _age_name(agg: Aggregation) -> tuple[int, int, bool]:
    """The clock starts again with each wave, and once a private aggregation has its key."""
    return agg.stamp, agg.wave, agg.step == Step.KEYING
