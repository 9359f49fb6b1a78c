"""Aggregation up a tree of clusters: the echo algorithm, with extinction.

The requester's cluster is the root. A cluster takes as its parent the first neighbour that sends it
an `Explore`, and explores the others. Each of those answers with an `Explore` of its own, or as a
child with its `Subtotal`. Of two aggregations on the same terms the greater stamp survives, so all
nodes may ask at once.

A member's record lists the aggregations that have counted it, and moves with it. A record that is
on offer elsewhere cannot change, so it is not counted. Nobody is therefore counted twice.

A member can slip past a wave, from a cluster that it has not reached to one that has answered. So
the root sends further waves, each of which counts only those who are left, until one finds every
cluster settled: the wave before reached it too, it has lost no link since, and each uncounted
record that it has held since is now counted. As in termination detection by repeated waves, take a
moment between those two. The later wave reached every cluster that there was then, and every record
was in one of them: seated, waiting for a seat, or in an outbox. So each is counted or `absent`.

A subtotal that does not arrive takes its inputs with it, and the root then starts again. So it does
if a counted node is admitted again, since its new record may be counted too.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import over
from now.apps.aggregate import tallies
from now.apps.aggregate.records import (
    Aggregation,
    Cutoff,
    Dealing,
    Explore,
    Input,
    Method,
    Newcomers,
    Query,
    Recount,
    Result,
    Step,
    Subtotal,
    Tally,
    Terms,
    Unsealed,
)
from now.apps.aggregate.stamps import Stamps, includes, including, lists
from now.crypto import curve
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.records import MAX_STAMPS, Member
from now.machine.state import State
from now.runtime.wire import digest
from transport.codec import pack

MAX_WAVES = 12

_OPEN = 64
_FINISHED = 128
_PEERS = 512
_TIE_BITS = 24
_RESTARTS = 2
_LEGACY_FIELDS = 11  # Of an `Aggregation`, in snapshots before version 4.


class SavedAggregations(NamedTuple):
    clock: int = 0
    queries: tuple[Query, ...] = ()
    running: tuple[Aggregation, ...] = ()
    finished: Stamps = ()
    begun: Stamps = ()


@dataclass(slots=True)
class Aggregations(AppState):
    """One cluster's part in all aggregations."""

    saved_as = SavedAggregations
    snapshot_fields = (5, 6, 7, 8, 12)

    clock: int = 0
    """The greatest stamp seen."""
    queries: dict[bytes, Query] = field(default_factory=dict)
    """One for each member, in the order in which they will start."""
    running: dict[int, Aggregation] = field(default_factory=dict)
    finished: Stamps = ()
    begun: Stamps = ()
    """The aggregations that have reached this cluster. A joiner has no part in them."""

    @classmethod
    def rules(cls) -> list[Rule]:
        return [
            rule(Query, may_query, on_query),
            rule(Dealing, needs_dealing, on_dealing),
            rule(Explore, is_new_explore, on_explore),
            rule(Input, awaits_input, on_input),
            rule(Subtotal, awaits_subtotal, on_subtotal),
            rule(Cutoff, may_cut_off, on_cutoff),
            rule(Recount, may_recount, on_recount),
            rule(Unsealed, is_sealed, on_unsealed),
        ]

    def save(self, state: State) -> SavedAggregations:
        running: Any = self.running.values()
        if state.legacy:
            running = (agg[:_LEGACY_FIELDS] for agg in running)
        queries = tuple(self.queries.values())
        return SavedAggregations(self.clock, queries, tuple(running), self.finished, self.begun)

    @classmethod
    def restore(cls, saved: SavedAggregations) -> Self:
        queries = {query.key: query for query in saved.queries}
        running = {agg.stamp: agg for agg in saved.running}
        return cls(saved.clock, queries, running, saved.finished, saved.begun)

    def follow_up(self, state: State, effects: Effects) -> None:
        """Take each aggregation as far as it can go, and start the next."""
        if not (self.running or self.queries):
            return
        for agg in list(self.running.values()):
            _advance(state, _put(state, _watched(state, agg)), effects)
        while started := _start(state):
            _advance(state, started, effects)

    def wants_coin(self) -> bool:
        return any(agg.step == Step.DRAWING for agg in self.running.values())

    def draw(self, state: State, coin: bytes, effects: Effects) -> None:
        """Draw the exponentials of Algorithm 13. The inputs were fixed before the coin."""
        for agg in [agg for agg in self.running.values() if agg.step == Step.DRAWING]:
            dice, rate = over.Dice(coin, "estimate", agg.stamp), tallies.to_int(agg.own.total)
            own = agg.own._replace(total=tallies.exponentials(dice, rate, agg.terms.r))
            _put(state, _add_own(agg, own))
        self.follow_up(state, effects)

    def split(self) -> Self:
        return type(self)(clock=self.clock, finished=self.finished, begun=self.begun)

    def on_first_seat(self, state: State, joiner: Member) -> Member:
        """An aggregation that has begun may have counted this node in an earlier incarnation."""
        if not self.clock:
            return joiner
        if state.legacy:
            return joiner._replace(counted=(self.clock,))
        return joiner._replace(counted=self.begun, clock=self.clock)

    def keeps_open(self, state: State) -> bool:
        return not state.legacy and self.is_root

    def upgrade(self, state: State) -> None:
        """Aggregations that began without waves are dropped, and their requesters ask again."""
        for agg in list(self.running.values()):
            _close(state, agg)
        self.begun = (self.clock,)

    @property
    def is_root(self) -> bool:
        return any(agg.parent is None for agg in self.running.values())

    def on_terms(self, terms: Terms) -> Aggregation | None:
        return next((agg for agg in self.running.values() if agg.terms == terms), None)


def running(state: State, stamp: int) -> Aggregation | None:
    return state.app(Aggregations).running.get(stamp)


# The root starts.


def may_query(state: State, query: Query) -> bool:
    waiting = query.key in state.app(Aggregations).queries
    return query.key in state.members and not waiting and query.terms.well_formed


def on_query(state: State, query: Query, effects: Effects) -> None:
    aggregations = state.app(Aggregations)
    agg = aggregations.on_terms(query.terms)
    if agg is None or agg.stamp <= query.clock:
        aggregations.queries[query.key] = query


def _start(state: State) -> Aggregation | None:
    """A cluster is the root of one aggregation at a time, and its members take turns."""
    own = state.app(Aggregations)
    own.queries = {key: query for key, query in own.queries.items() if key in state.members}
    ready = (query.terms for query in own.queries.values() if not own.on_terms(query.terms))
    # A closed cluster waits for its aggregation before it dissolves, so it must start no other.
    engaged = own.is_root or (state.closed and not state.legacy)
    if engaged or len(own.running) >= _OPEN or not (terms := next(ready, None)):
        return None
    return _root(state, terms)


def _root(state: State, terms: Terms, restarts: int = 0) -> Aggregation:
    tie = tallies.to_int(digest(pack((state.cluster, state.height)))[: _TIE_BITS // 8])
    stamp = ((state.app(Aggregations).clock >> _TIE_BITS) + 1) << _TIE_BITS | tie
    agg = _in_wave(state, Aggregation(stamp, terms, None, 0, Step.COUNTING, restarts=restarts), 0)
    return _open(state, agg._replace(step=Step.KEYING) if terms.private else agg)


def needs_dealing(state: State, item: Dealing) -> bool:
    agg = running(state, item.stamp)
    if not agg or agg.step != Step.KEYING or (item.cluster, item.epoch) != state.roster.epoch_id:
        return False
    return not any((each.epoch, each.dealer) == (item.epoch, item.dealer) for each in agg.dealings)


def on_dealing(state: State, item: Dealing, effects: Effects) -> None:
    """Any `f + 1` dealings to one roster include an honest one, whose secret nobody else knows."""
    agg = _get(state, item.stamp)
    dealings = (*(each for each in agg.dealings if each.epoch == item.epoch), item)
    agg = agg._replace(key_holders=state.roster, dealings=dealings)
    if len(dealings) > state.roster.f:
        public_key = curve.total(each.commitments[0] for each in dealings)
        agg = agg._replace(step=Step.COUNTING, public_key=public_key)
    _put(state, agg)


# A wave goes down the tree.


def is_new_explore(state: State, item: Explore) -> bool:
    own, agg = state.app(Aggregations), running(state, item.stamp)
    if agg is None:
        if includes(own.finished, item.stamp):
            return False
        rival = own.on_terms(item.terms)
        return rival.stamp < item.stamp if rival else len(own.running) < _OPEN
    if item.terms != agg.terms or item.wave != agg.wave:
        return item.terms == agg.terms and item.wave > agg.wave
    unanswered = dict(agg.peers).get(item.source, len(agg.peers) < _PEERS)
    return unanswered and item.source != agg.parent


def on_explore(state: State, item: Explore, effects: Effects) -> None:
    agg, parent, depth = running(state, item.stamp), item.source, item.depth + 1
    if agg is None:
        agg = Aggregation(item.stamp, item.terms, parent, depth, Step.COUNTING, item.public_key)
        _open(state, _in_wave(state, agg, item.wave))
    elif item.wave > agg.wave:
        agg = agg._replace(parent=parent, depth=depth, tally=Tally())
        _put(state, _in_wave(state, agg, item.wave))
    else:  # The source has another parent.
        if item.source not in dict(agg.peers):
            effects.messages.append((item.source, _explore(state, agg)))
        _put(state, _answered(agg, item.source, Tally()))


def _in_wave(state: State, agg: Aggregation, wave: int) -> Aggregation:
    agg = agg._replace(wave=wave, step=Step.COUNTING, peers=(), unsettled=0)
    return _watched(state, agg._replace(asked=tuple(awaited(state, agg))))


def _advance(state: State, agg: Aggregation | None, effects: Effects) -> None:
    """Explore new neighbours, close the inputs, and answer the parent, as far as each is due."""
    while agg and Step.COUNTING <= agg.step <= Step.WAITING:
        neighbors, known = state.neighbors, dict(agg.peers)
        agg = _without(agg, [id for id in agg.unanswered if id not in neighbors])
        new = [id for id in neighbors if id not in known and id != agg.parent]
        agg = agg._replace(peers=(*agg.peers, *((id, True) for id in new)))
        effects.messages += [(id, _explore(state, agg)) for id in new]
        if agg.step == Step.COUNTING and not awaited(state, agg):
            agg = _close_inputs(state, agg)
        _put(state, agg)
        if agg.step != Step.WAITING or agg.unanswered:
            return
        again = _again(state, agg) if agg.parent is None and not state.legacy else None
        if again is None:
            _report(state, agg, effects)
        agg = _put(state, again) if again else None


def said(state: State, agg: Aggregation) -> list[tuple[bytes, object]]:
    """All that this cluster has had to say so far, each with its target."""
    messages: list[tuple[bytes, object]] = [(id, _explore(state, agg)) for id, _ in agg.peers]
    if agg.parent and agg.step == Step.REPORTED:
        messages.append((agg.parent, _subtotal(state, agg)))
    return messages


# Each cluster counts its members.


def is_due(member: Member, agg: Aggregation) -> bool:
    return agg.step == Step.COUNTING and not includes(member.counted, agg.stamp)


def awaited(state: State, agg: Aggregation) -> list[bytes]:
    """The members that this wave waits for: to give their inputs, or to arrive elsewhere."""
    return [each.key for each in _held(state) if is_due(each, agg) and each.key not in agg.absent]


def fits(terms: Terms, value: int | bytes | None) -> bool:
    if isinstance(value, int):
        return not terms.private and terms.low <= value <= terms.high
    return value is None or terms.private


def awaits_input(state: State, item: Input) -> bool:
    agg, member = running(state, item.stamp), state.free_member(item.key)
    return bool(agg and member and is_due(member, agg) and fits(agg.terms, item.value))


def on_input(state: State, item: Input, effects: Effects) -> None:
    agg, member = _get(state, item.stamp), state.members[item.key]
    counted = including(member.counted, item.stamp, MAX_STAMPS)
    state.members[item.key] = member._replace(counted=counted)
    # Within a cluster, the inputs to an estimate add up like any others.
    method = Method.PRIVATE if agg.terms.private else Method.EXACT
    agg = agg._replace(
        own=tallies.merge(method, agg.own, tallies.of_input(agg.terms, item.value)),
        counted=(*agg.counted, (item.key, member.incarnation)),
        uncounted=tuple(key for key in agg.uncounted if key != item.key),
        absent=tuple(key for key in agg.absent if key != item.key),
    )
    _put(state, agg)


def _close_inputs(state: State, agg: Aggregation) -> Aggregation:
    if state.legacy:
        absent = sum(not lists(member.counted, agg.stamp) for member in state.members.values())
    else:
        agg = _settle(state, _watched(state, agg))
        absent = len(agg.absent)
    dormant = {link.cluster for link in state.links.values()}.intersection(state.dormant)
    own = agg.own._replace(clusters=1, absent=absent, dormant=len(dormant))
    if agg.terms.method == Method.ESTIMATE and own.total:
        return agg._replace(step=Step.DRAWING, own=own)
    return _add_own(agg, own)


def _add_own(agg: Aggregation, own: Tally) -> Aggregation:
    tally = tallies.merge(agg.terms.method, agg.tally, own)
    return agg._replace(step=Step.WAITING, own=Tally(), tally=tally)


def _watched(state: State, agg: Aggregation) -> Aggregation:
    """Note the links that this cluster has now, and the uncounted records that it holds."""
    if state.legacy:
        return agg
    held = _held(state)
    left = [member for member in held if not lists(member.counted, agg.stamp)]
    # A record that has forgotten whether it was counted cannot be.
    forgetful = [member.key for member in left if includes(member.counted, agg.stamp)]
    return agg._replace(
        absent=_union(agg.absent, forgetful),
        uncounted=_union(agg.uncounted, [member.key for member in left]),
        neighbors=None if agg.neighbors is None else _union(agg.neighbors, state.neighbors),
        newcomers=agg.newcomers or any(member.clock >= agg.stamp for member in held),
    )


def _settle(state: State, agg: Aggregation) -> Aggregation:
    """Judge the time since the last wave, and begin to watch the time until the next."""
    linked = agg.neighbors is not None and set(agg.neighbors) <= set(state.neighbors)
    settled = linked and set(agg.uncounted) <= set(agg.absent)
    unsettled = agg.unsettled + (not settled)
    return _watched(state, agg._replace(unsettled=unsettled, neighbors=(), uncounted=()))


def _held(state: State) -> list[Member]:
    """The records of members that this cluster answers for. A joiner is not a member yet."""
    seated = [] if state.closed else list(state.members.values())
    if state.legacy:
        return seated
    sent = (member for entry in state.outbox.values() for member in entry.decision.members)
    return seated + [member for member in (*state.joiners(), *sent) if member.moves]


# The subtotals come up.


def awaits_subtotal(state: State, item: Subtotal) -> bool:
    agg = running(state, item.stamp)
    return agg is not None and item.wave == agg.wave and item.source in agg.unanswered


def on_subtotal(state: State, item: Subtotal, effects: Effects) -> None:
    agg = _get(state, item.stamp)
    agg = agg._replace(
        unsettled=agg.unsettled + item.unsettled, newcomers=agg.newcomers or item.newcomers
    )
    _put(state, _answered(agg, item.source, item.tally))


def _again(state: State, agg: Aggregation) -> Aggregation | None:
    """At the root: the next wave, or a new start, unless the result is as good as it gets."""
    tally = _tally(agg)
    if tally.unreached:
        hopeful = agg.restarts < _RESTARTS and not tally.dormant
        return _root(state, agg.terms, agg.restarts + 1) if hopeful else None
    if not agg.unsettled or agg.wave + 1 >= MAX_WAVES:
        return None
    tally = tally._replace(clusters=0, absent=0, dormant=0)  # Each wave counts these anew.
    return _in_wave(state, agg._replace(tally=tally), agg.wave + 1)


def _report(state: State, agg: Aggregation, effects: Effects) -> None:
    if agg.parent:
        _put(state, agg._replace(step=Step.REPORTED))
        effects.messages.append((agg.parent, _subtotal(state, agg)))
    elif agg.terms.private and agg.tally.total:
        _put(state, agg._replace(step=Step.SEALED))
    else:
        read = tallies.sum_of_minima if agg.terms.method == Method.ESTIMATE else tallies.to_int
        _publish(state, agg, read(agg.tally.total), effects)


def is_sealed(state: State, item: Unsealed) -> bool:
    agg = running(state, item.stamp)
    return agg is not None and agg.step == Step.SEALED


def on_unsealed(state: State, item: Unsealed, effects: Effects) -> None:
    _publish(state, _get(state, item.stamp), item.total, effects)


def _publish(state: State, agg: Aggregation, total: int, effects: Effects) -> None:
    tally = _tally(agg)._replace(total=tallies.to_bytes(total))
    if not tally.unreached:
        tally = tally._replace(absent=tally.absent + agg.unsettled)
    if agg.newcomers:
        effects.publish(Newcomers(agg.stamp))
    effects.publish(Result(agg.stamp, agg.terms, tally))
    _close(state, agg)


# Time-outs and doubts.


def may_cut_off(state: State, item: Cutoff) -> bool:
    if (agg := running(state, item.stamp)) is None:
        return False
    current = (item.wave, item.step) == (agg.wave, agg.step)
    return item.step == Step.OVER or (current and item.step in (Step.COUNTING, Step.WAITING))


def on_cutoff(state: State, item: Cutoff, effects: Effects) -> None:
    agg = _get(state, item.stamp)
    if item.step == Step.COUNTING:
        late = [each.key for each in state.free() if each.key in agg.asked and is_due(each, agg)]
        _put(state, _close_inputs(state, agg._replace(absent=_union(agg.absent, late))))
    elif item.step == Step.WAITING:
        _put(state, _without(agg, agg.unanswered))
    else:
        _close(state, agg)


def may_recount(state: State, item: Recount) -> bool:
    agg = running(state, item.stamp)
    return agg is not None and not agg.recount


def on_recount(state: State, item: Recount, effects: Effects) -> None:
    _put(state, _get(state, item.stamp)._replace(recount=True))


# Helpers.


def _get(state: State, stamp: int) -> Aggregation:
    return state.app(Aggregations).running[stamp]


def _put(state: State, agg: Aggregation) -> Aggregation:
    state.app(Aggregations).running[agg.stamp] = agg
    return agg


def _open(state: State, agg: Aggregation) -> Aggregation:
    own = state.app(Aggregations)
    if rival := own.on_terms(agg.terms):
        _close(state, rival)
    own.clock = max(own.clock, agg.stamp)
    own.begun = including(own.begun, agg.stamp, MAX_STAMPS)
    own.queries = {key: query for key, query in own.queries.items() if query.terms != agg.terms}
    return _put(state, agg)


def _close(state: State, agg: Aggregation) -> None:
    own = state.app(Aggregations)
    del own.running[agg.stamp]
    own.finished = including(own.finished, agg.stamp, _FINISHED)


def _answered(agg: Aggregation, peer: bytes, tally: Tally) -> Aggregation:
    peers = tuple((dict(agg.peers) | {peer: False}).items())
    return agg._replace(peers=peers, tally=tallies.merge(agg.terms.method, agg.tally, tally))


def _without(agg: Aggregation, peers: list[bytes]) -> Aggregation:
    for peer in peers:
        agg = _answered(agg, peer, Tally(unreached=1))
    return agg


def _tally(agg: Aggregation) -> Tally:
    return agg.tally._replace(unreached=agg.tally.unreached + agg.recount)


def _explore(state: State, agg: Aggregation) -> Explore:
    return Explore(state.cluster, agg.stamp, agg.terms, agg.depth, agg.public_key, agg.wave)


def _subtotal(state: State, agg: Aggregation) -> Subtotal:
    return Subtotal(state.cluster, agg.stamp, _tally(agg), agg.wave, agg.unsettled, agg.newcomers)


def _union(known: tuple[bytes, ...], more: list[bytes]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys((*known, *more)))
