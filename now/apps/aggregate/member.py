"""A member's part in every census: its own input, the checking of others', and the time-outs.

Time is counted in this node's own beats, so a node whose loop is starved cuts nobody off.
"""

from collections import deque
from typing import NamedTuple

from now.apps.aggregate.key_holder import KeyHolder
from now.apps.context import AppContext
from now.crypto import elgamal
from now.machine.duties import aggregation as rules
from now.machine.duties.records import (
    COUNTING,
    KEYING,
    OVER,
    PRIVATE,
    REPORTED,
    WAITING,
    Aggregation,
    Cutoff,
    Explore,
    Input,
    Result,
    Subtotal,
    Terms,
)
from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context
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
    def __init__(self, ctx: Context, lifecycle: Lifecycle, app_ctx: AppContext) -> None:
        self.contributions: dict[str, Contribution] = {}
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._app_ctx = app_ctx
        self._key_holder = KeyHolder(ctx, lifecycle, app_ctx)
        self._ages: dict[tuple[int, int, bool], int] = {}
        self._inputs: dict[int, tuple[Input, bytes]] = {}
        self._offered: set[tuple[bytes, int, int]] = set()
        self._early: dict[bytes, deque[tuple[Replica, Input, bytes]]] = {}
        self._spoilt: set[tuple[bytes, int]] = set()
        self._results: dict[Terms, int] = {}  # The greatest stamp of each. The oldest is first.
        app_ctx.on_request(Input, self._on_input)
        for kind in (Explore, Subtotal):
            app_ctx.on_cluster_message(
                kind, lambda replica, message: replica.mempool.witness(message)
            )

    def on_result(self, result: Result) -> None:
        self._results[result.terms] = max(result.stamp, self._results.pop(result.terms, 0))
        if len(self._results) > _RESULTS:
            del self._results[next(iter(self._results))]
        self._ctx.soon(self.review)

    def review(self) -> None:
        early, self._early = self._early, {}
        for held in (held for queue in early.values() for held in queue):
            self._on_input(*held)
        for replica, aggregation in self._aggregations():
            if aggregation.stamp <= self._results.get(aggregation.terms, 0):
                replica.mempool.witness(Cutoff(aggregation.stamp, OVER))
            elif aggregation.phase == COUNTING:
                self._offer_input(replica, aggregation)
            else:
                self._key_holder.review(replica, aggregation)

    def beat(self) -> None:
        aggregations = self._aggregations()
        stamps = {aggregation.stamp for _, aggregation in aggregations}
        names = [_age_name(aggregation) for _, aggregation in aggregations]
        self._ages = {name: self._ages.get(name, 0) + 1 for name in names}
        self._inputs = {stamp: own for stamp, own in self._inputs.items() if stamp in stamps}
        self._spoilt = {spoilt for spoilt in self._spoilt if spoilt[1] in stamps}
        self._offered.clear()
        self._early.clear()
        self._key_holder.beat()
        for replica, aggregation in aggregations:
            age = self._ages[_age_name(aggregation)]
            if age % _REPEAT_BEATS == 0 and COUNTING <= aggregation.phase <= REPORTED:
                for target, message in rules.messages(replica.state, aggregation):
                    self._app_ctx.say(replica, target, message)
            if phase := self._overdue(replica, aggregation, (age - 1) * self._ctx.timing.beat):
                replica.mempool.witness(
                    Cutoff(aggregation.stamp, phase, 0 if phase == OVER else aggregation.wave)
                )
        self.review()

    def _aggregations(self) -> list[tuple[Replica, Aggregation]]:
        replicas = self._lifecycle.replicas.live
        return [
            (replica, aggregation)
            for replica in replicas
            for aggregation in replica.state.books.aggregations.values()
        ]

    def _overdue(self, replica: Replica, aggregation: Aggregation, age: int) -> int | None:
        timing = self._ctx.timing
        if age >= 2 * timing.join:
            return OVER
        if aggregation.phase == COUNTING:
            due = set(rules.awaited(replica.state, aggregation))
            late = age >= timing.suspect or due.issubset(replica.detector.silent())
        else:
            # A child gives up before its parent does, so that what it has is not lost too.
            patience = max(
                timing.walk, timing.join - _LEVEL_BEATS * timing.beat * aggregation.depth
            )
            late = aggregation.phase == WAITING and age >= patience
        if not late:
            return None
        # Or else faulty leaders could sit on an answer until it was too late.
        ready = map(items.decode, replica.mempool.ready())
        answers = (item for item in ready if isinstance(item, Input | Explore | Subtotal))
        return (
            None if any(item.stamp == aggregation.stamp for item in answers) else aggregation.phase
        )

    def _offer_input(self, replica: Replica, aggregation: Aggregation) -> None:
        name = (replica.roster.cluster, replica.roster.epoch, aggregation.stamp)
        due = (
            replica is self._lifecycle.current
            and replica.member
            and rules.is_due(replica.member, aggregation)
        )
        if due and name not in self._offered:
            self._offered.add(name)
            if aggregation.stamp not in self._inputs:
                self._inputs[aggregation.stamp] = self._make_input(aggregation)
            self._app_ctx.request(*self._inputs[aggregation.stamp])

    def _make_input(self, aggregation: Aggregation) -> tuple[Input, bytes]:
        terms, blank = aggregation.terms, Input(self._ctx.key, aggregation.stamp, None)
        own = self.contributions.get(terms.name)
        if own is None or (own.private and terms.method != PRIVATE):
            return blank, b""
        value = min(max(own.value, terms.low), terms.high)
        if terms.method != PRIVATE:
            return blank._replace(value=value), b""
        ciphertext, ballot = elgamal.seal(
            self._ctx.dice, aggregation.public_key, value - terms.low, terms.span, pack(blank[:2])
        )
        return blank._replace(value=ciphertext), ballot

    def _on_input(self, replica: Replica, item: Input, ballot: bytes) -> None:
        member = replica.state.members.get(item.key)
        if member is None or self._lifecycle.admissions.supersedes(member):
            return
        if not isinstance(item.value, bytes):
            replica.grant(item, _OPEN_INPUTS)
            return
        aggregation = replica.state.books.aggregations.get(item.stamp)
        if aggregation is None or aggregation.phase == KEYING:
            self._early.setdefault(item.key, deque(maxlen=_EARLY)).append((replica, item, ballot))
        elif replica.mempool.believes(items.encode(item)) or self._proves(
            aggregation, item, ballot, replica
        ):
            replica.grant(item, _OPEN_INPUTS)

    def _proves(
        self, aggregation: Aggregation, item: Input, ballot: bytes, replica: Replica
    ) -> bool:
        assert isinstance(item.value, bytes)
        span, name = aggregation.terms.span, item[:2]
        due = aggregation.terms.method == PRIVATE and rules.is_due(
            replica.state.members[item.key], aggregation
        )
        if not due or name in self._spoilt or not self._app_ctx.charge(item.key, span.bit_length()):
            return False
        if elgamal.is_sealed(aggregation.public_key, item.value, span, pack(name), ballot):
            return True
        self._spoilt.add(name)
        self._ctx.blame(item.key, "sent an input with a false range proof")
        return False


def _age_name(aggregation: Aggregation) -> tuple[int, int, bool]:
    """The clock starts again with each wave, and once a private census has its key."""
    return aggregation.stamp, aggregation.wave, aggregation.phase == KEYING
