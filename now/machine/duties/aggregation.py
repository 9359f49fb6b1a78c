"""Aggregation up a tree of clusters: the echo algorithm, with extinction.

The asker's cluster is the root. A cluster takes the first neighbour that canvasses it as its
parent, and canvasses the others. Each of those answers with a canvass of its own, or as a child
with its subtotal. Of two censuses on the same terms the greater stamp survives, so all nodes may
ask at once.

A member's record lists the censuses that have counted it, and moves with it. A record that is on
offer elsewhere cannot change, so it is not counted. Nobody is therefore counted twice.

A member can slip past a wave, from a cluster that it has not reached to one that has answered. So
the root sends further waves, each of which counts only those who are left, until one finds every
cluster settled: the wave before reached it too, it has lost no link since, and each uncounted
record that it has held since is now counted. As in termination detection by repeated waves, take a
moment between those two. The later wave reached every cluster that there was then, and every record
was in one of them: seated, waiting for a seat, or in a notice. So each is counted or `absent`.

A subtotal that does not arrive takes its inputs with it, and the root then starts a new census. So
it does if a counted node is admitted again, since its new record may be counted too.
"""

import over
from now.crypto import curve
from now.machine.duties import tallies
from now.machine.duties.books import includes, including
from now.machine.duties.records import (
    COUNTING,
    DRAWING,
    ESTIMATE,
    EXACT,
    KEYING,
    OVER,
    PRIVATE,
    REPORTED,
    SEALED,
    WAITING,
    Aggregation,
    Cutoff,
    Dealing,
    Explore,
    Input,
    Newcomers,
    Query,
    Recount,
    Result,
    Subtotal,
    Tally,
    Terms,
    Unsealed,
)
from now.machine.records import MAX_STAMPS, Member
from now.machine.state import Effects, State
from now.runtime.wire import digest
from transport.codec import pack

Item = Query | Dealing | Explore | Input | Subtotal | Cutoff | Recount | Unsealed

_OPEN = 64
_FINISHED = 128
_PEERS = 512
_TIE_BITS = 24
MAX_WAVES = 12
_RESTARTS = 2


def applicable(state: State, item: Item) -> bool:
    books = state.books
    if isinstance(item, Query):
        return (
            item.key in state.members and item.key not in books.queries and item.terms.well_formed
        )
    aggregation = books.aggregations.get(item.stamp)
    if aggregation is None:
        if not isinstance(item, Explore) or includes(books.finished, item.stamp):
            return False
        rival = on_terms(state, item.terms)
        return rival.stamp < item.stamp if rival else len(books.aggregations) < _OPEN
    match item:
        case Dealing(cluster, epoch, _, dealer):
            dealt = any(
                each[:4] == (cluster, epoch, item.stamp, dealer) for each in aggregation.dealings
            )
            return (
                aggregation.phase == KEYING
                and (cluster, epoch) == state.roster.epoch_id
                and not dealt
            )
        case Explore(wave=wave) if wave != aggregation.wave:
            return wave > aggregation.wave and item.terms == aggregation.terms
        case Explore(source):
            news = dict(aggregation.peers).get(source, len(aggregation.peers) < _PEERS)
            return news and source != aggregation.parent and item.terms == aggregation.terms
        case Input(key, _, value):
            member = state.members.get(key)
            free = member is not None and is_due(member, aggregation) and not state.frozen(member)
            return free and fits(aggregation.terms, value)
        case Subtotal(source):
            return item.wave == aggregation.wave and (source, True) in aggregation.peers
        case Cutoff(_, phase, wave):
            current = (wave, phase) == (aggregation.wave, aggregation.phase)
            return phase == OVER or (current and phase in (COUNTING, WAITING))
        case Recount():
            return not aggregation.recount
        case Unsealed():
            return aggregation.phase == SEALED


def apply(state: State, item: Item, effects: Effects) -> None:
    books = state.books
    if isinstance(item, Query):
        running = on_terms(state, item.terms)
        if running is None or running.stamp <= item.clock:
            books.queries[item.key] = item
        return
    aggregation = books.aggregations.get(item.stamp)
    match item:
        case Explore(source, stamp, terms, depth, public_key, wave) if aggregation is None:
            aggregation = Aggregation(stamp, terms, source, depth + 1, COUNTING, public_key)
            _open(state, _in_wave(state, aggregation, wave))
        case _ if aggregation is None:
            raise AssertionError(f"{item} is not applicable")
        case Dealing():
            _add_dealing(state, aggregation, item)
        case Explore(source, stamp, _, depth, _, wave) if wave > aggregation.wave:
            aggregation = aggregation._replace(parent=source, depth=depth + 1, tally=Tally())
            books.aggregations[stamp] = _in_wave(state, aggregation, wave)
        case Explore(source):
            if source not in dict(aggregation.peers):
                effects.messages.append((source, _explore(state, aggregation)))
            books.aggregations[item.stamp] = _answered(aggregation, source, Tally())
        case Input(key, stamp, value):
            member = state.members[key]
            counted = including(member.counted, stamp, MAX_STAMPS)
            state.members[key] = member._replace(counted=counted)
            # Within a cluster, the inputs to an estimate add up like any others.
            method = PRIVATE if aggregation.terms.method == PRIVATE else EXACT
            own = tallies.merge(method, aggregation.own, tallies.of_input(aggregation.terms, value))
            books.aggregations[stamp] = aggregation._replace(
                own=own,
                counted=(*aggregation.counted, (key, member.incarnation)),
                uncounted=tuple(each for each in aggregation.uncounted if each != key),
                absent=tuple(each for each in aggregation.absent if each != key),
            )
        case Subtotal(source, stamp, tally, _, unsettled, newcomers):
            aggregation = aggregation._replace(
                unsettled=aggregation.unsettled + unsettled,
                newcomers=aggregation.newcomers or newcomers,
            )
            books.aggregations[stamp] = _answered(aggregation, source, tally)
        case Cutoff(stamp, phase) if phase == COUNTING:
            late = [
                m.key for m in state.free() if m.key in aggregation.asked and is_due(m, aggregation)
            ]
            aggregation = aggregation._replace(absent=_union(aggregation.absent, late))
            books.aggregations[stamp] = _close_inputs(state, aggregation)
        case Cutoff(stamp, phase) if phase == WAITING:
            books.aggregations[stamp] = _without(
                aggregation, [id for id, due in aggregation.peers if due]
            )
        case Cutoff():
            _close(state, aggregation)
        case Recount(stamp):
            books.aggregations[stamp] = aggregation._replace(recount=True)
        case Unsealed(_, total):
            _announce(state, aggregation, total, effects)


def follow_up(state: State, effects: Effects) -> None:
    """Take each census as far as it can go, and start the next."""
    aggregations = state.books.aggregations
    for stamp, aggregation in list(aggregations.items()):
        aggregations[stamp] = _watched(state, aggregation)
        _go_on(state, aggregations[stamp], effects)
    while started := _start(state):
        _go_on(state, started, effects)


def upgrade(state: State) -> None:
    """Censuses that began without waves are dropped, and their askers ask again."""
    for aggregation in list(state.books.aggregations.values()):
        _close(state, aggregation)
    state.books.begun = (state.books.clock,)


def is_root(state: State) -> bool:
    return any(aggregation.parent is None for aggregation in state.books.aggregations.values())


def wants_coin(state: State) -> bool:
    return any(aggregation.phase == DRAWING for aggregation in state.books.aggregations.values())


def draw(state: State, coin: bytes) -> None:
    """The inputs were fixed before anyone could know the coin."""
    for stamp, aggregation in state.books.aggregations.items():
        if aggregation.phase == DRAWING:
            dice, rate = over.Dice(coin, "estimate", stamp), tallies.to_int(aggregation.own.total)
            own = aggregation.own._replace(
                total=tallies.exponentials(dice, rate, aggregation.terms.r)
            )
            state.books.aggregations[stamp] = _add_own(aggregation, own)


def messages(state: State, aggregation: Aggregation) -> list[tuple[bytes, object]]:
    """All that this cluster has had to say so far."""
    said: list[tuple[bytes, object]] = [
        (id, _explore(state, aggregation)) for id, _ in aggregation.peers
    ]
    if aggregation.parent and aggregation.phase == REPORTED:
        said.append((aggregation.parent, _subtotal(state, aggregation)))
    return said


def on_terms(state: State, terms: Terms) -> Aggregation | None:
    return next((each for each in state.books.aggregations.values() if each.terms == terms), None)


def is_due(member: Member, aggregation: Aggregation) -> bool:
    return aggregation.phase == COUNTING and not includes(member.counted, aggregation.stamp)


def awaited(state: State, aggregation: Aggregation) -> list[bytes]:
    """The members that this wave waits for: to give their inputs, or to arrive elsewhere."""
    return [
        m.key for m in _held(state) if is_due(m, aggregation) and m.key not in aggregation.absent
    ]


def fits(terms: Terms, value: int | bytes | None) -> bool:
    if isinstance(value, int):
        return terms.method != PRIVATE and terms.low <= value <= terms.high
    return value is None or terms.method == PRIVATE


def _start(state: State) -> Aggregation | None:
    """A cluster is the root of one census at a time, and its members take turns."""
    books = state.books
    books.queries = {key: query for key, query in books.queries.items() if key in state.members}
    ready = (query.terms for query in books.queries.values() if not on_terms(state, query.terms))
    # A closed cluster waits for its census before it dissolves, so it must start no other.
    engaged = is_root(state) or (state.closed and not state.legacy)
    if engaged or len(books.aggregations) >= _OPEN or not (terms := next(ready, None)):
        return None
    return _root(state, terms)


def _root(state: State, terms: Terms, restarts: int = 0) -> Aggregation:
    tie = tallies.to_int(digest(pack((state.cluster, state.height)))[: _TIE_BITS // 8])
    stamp = ((state.books.clock >> _TIE_BITS) + 1) << _TIE_BITS | tie
    aggregation = _in_wave(
        state, Aggregation(stamp, terms, None, 0, COUNTING, restarts=restarts), 0
    )
    return _open(
        state, aggregation._replace(phase=KEYING) if terms.method == PRIVATE else aggregation
    )


def _in_wave(state: State, aggregation: Aggregation, wave: int) -> Aggregation:
    aggregation = aggregation._replace(wave=wave, phase=COUNTING, peers=(), unsettled=0)
    return _watched(state, aggregation._replace(asked=tuple(awaited(state, aggregation))))


def _watched(state: State, aggregation: Aggregation) -> Aggregation:
    """Note the links that this cluster has now, and the uncounted records that it holds."""
    if state.legacy:
        return aggregation
    left = [member for member in _held(state) if aggregation.stamp not in member.counted[1:]]
    # A record that has forgotten whether it was counted cannot be.
    absent = _union(
        aggregation.absent, [m.key for m in left if includes(m.counted, aggregation.stamp)]
    )
    uncounted = _union(aggregation.uncounted, [member.key for member in left])
    if aggregation.neighbors is not None:
        aggregation = aggregation._replace(neighbors=_union(aggregation.neighbors, state.neighbors))
    newcomers = aggregation.newcomers or any(
        member.clock >= aggregation.stamp for member in _held(state)
    )
    return aggregation._replace(absent=absent, uncounted=uncounted, newcomers=newcomers)


def _held(state: State) -> list[Member]:
    """The records of members that this cluster answers for. A joiner is not a member yet."""
    seated = [] if state.closed else list(state.members.values())
    if state.legacy:
        return seated
    moving = [
        *state.joiners(),
        *(m for each in state.outbox.values() for m in each.decision.members),
    ]
    return seated + [member for member in moving if member.moves]


def _union(known: tuple[bytes, ...], more: list[bytes]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys((*known, *more)))


def _open(state: State, aggregation: Aggregation) -> Aggregation:
    books = state.books
    if rival := on_terms(state, aggregation.terms):
        _close(state, rival)
    books.aggregations[aggregation.stamp] = aggregation
    books.clock = max(books.clock, aggregation.stamp)
    books.begun = including(books.begun, aggregation.stamp, MAX_STAMPS)
    books.queries = {
        key: each for key, each in books.queries.items() if each.terms != aggregation.terms
    }
    return aggregation


def _close(state: State, aggregation: Aggregation) -> None:
    del state.books.aggregations[aggregation.stamp]
    state.books.finished = including(state.books.finished, aggregation.stamp, _FINISHED)


def _add_dealing(state: State, aggregation: Aggregation, dealing: Dealing) -> None:
    """Any `f + 1` dealings to one roster include an honest one, whose secret nobody else knows."""
    dealings = (*(each for each in aggregation.dealings if each.epoch == dealing.epoch), dealing)
    aggregation = aggregation._replace(key_holders=state.roster, dealings=dealings)
    if len(dealings) > state.roster.f:
        public_key = curve.total(each.commitments[0] for each in dealings)
        aggregation = aggregation._replace(phase=COUNTING, public_key=public_key)
    state.books.aggregations[aggregation.stamp] = aggregation


def _go_on(state: State, aggregation: Aggregation | None, effects: Effects) -> None:
    while aggregation:
        aggregation = _advance(state, aggregation, effects)


def _advance(state: State, aggregation: Aggregation, effects: Effects) -> Aggregation | None:
    """Returns the census that follows at the root: the next wave, or a new start."""
    if not COUNTING <= aggregation.phase <= WAITING:
        return None
    neighbors, known = state.neighbors, dict(aggregation.peers)
    aggregation = _without(
        aggregation, [id for id, due in aggregation.peers if due and id not in neighbors]
    )
    new = [id for id in neighbors if id not in known and id != aggregation.parent]
    aggregation = aggregation._replace(peers=(*aggregation.peers, *((id, True) for id in new)))
    effects.messages += [(id, _explore(state, aggregation)) for id in new]
    if aggregation.phase == COUNTING and not awaited(state, aggregation):
        aggregation = _close_inputs(state, aggregation)
    state.books.aggregations[aggregation.stamp] = aggregation
    if aggregation.phase != WAITING or any(due for _, due in aggregation.peers):
        return None
    if aggregation.parent is None and not state.legacy and (again := _again(state, aggregation)):
        state.books.aggregations[again.stamp] = again
        return again
    _report(state, aggregation, effects)
    return None


def _again(state: State, aggregation: Aggregation) -> Aggregation | None:
    tally = _tally(aggregation)
    if tally.unreached:
        hopeful = aggregation.restarts < _RESTARTS and not tally.dormant
        return _root(state, aggregation.terms, aggregation.restarts + 1) if hopeful else None
    if not aggregation.unsettled or aggregation.wave + 1 >= MAX_WAVES:
        return None
    tally = tally._replace(clusters=0, absent=0, dormant=0)  # Each wave counts these anew.
    return _in_wave(state, aggregation._replace(tally=tally), aggregation.wave + 1)


def _report(state: State, aggregation: Aggregation, effects: Effects) -> None:
    total, method = aggregation.tally.total, aggregation.terms.method
    if aggregation.parent:
        state.books.aggregations[aggregation.stamp] = aggregation._replace(phase=REPORTED)
        effects.messages.append((aggregation.parent, _subtotal(state, aggregation)))
    elif method == PRIVATE and total:
        state.books.aggregations[aggregation.stamp] = aggregation._replace(phase=SEALED)
    else:
        read = tallies.sum_of_minima if method == ESTIMATE else tallies.to_int
        _announce(state, aggregation, read(total), effects)


def _announce(state: State, aggregation: Aggregation, total: int, effects: Effects) -> None:
    tally = _tally(aggregation)._replace(total=tallies.to_bytes(total))
    if not tally.unreached:
        tally = tally._replace(absent=tally.absent + aggregation.unsettled)
    if aggregation.newcomers:
        effects.announce(Newcomers(aggregation.stamp))
    effects.announce(Result(aggregation.stamp, aggregation.terms, tally))
    _close(state, aggregation)


def _close_inputs(state: State, aggregation: Aggregation) -> Aggregation:
    if state.legacy:
        absent = sum(
            aggregation.stamp not in member.counted[1:] for member in state.members.values()
        )
    else:
        aggregation = _settle(state, _watched(state, aggregation))
        absent = len(aggregation.absent)
    own = aggregation.own._replace(
        clusters=1,
        absent=absent,
        dormant=len({link.cluster for link in state.links.values()}.intersection(state.dormant)),
    )
    if aggregation.terms.method == ESTIMATE and own.total:
        return aggregation._replace(phase=DRAWING, own=own)
    return _add_own(aggregation, own)


def _settle(state: State, aggregation: Aggregation) -> Aggregation:
    """Judge the time since the last wave, and begin to watch the time until the next."""
    linked = aggregation.neighbors is not None and set(aggregation.neighbors) <= set(
        state.neighbors
    )
    settled = linked and set(aggregation.uncounted) <= set(aggregation.absent)
    unsettled = aggregation.unsettled + (not settled)
    return _watched(state, aggregation._replace(unsettled=unsettled, neighbors=(), uncounted=()))


def _subtotal(state: State, aggregation: Aggregation) -> Subtotal:
    doubts = aggregation.unsettled, aggregation.newcomers
    return Subtotal(
        state.cluster, aggregation.stamp, _tally(aggregation), aggregation.wave, *doubts
    )


def _tally(aggregation: Aggregation) -> Tally:
    return aggregation.tally._replace(unreached=aggregation.tally.unreached + aggregation.recount)


def _add_own(aggregation: Aggregation, own: Tally) -> Aggregation:
    tally = tallies.merge(aggregation.terms.method, aggregation.tally, own)
    return aggregation._replace(phase=WAITING, own=Tally(), tally=tally)


def _answered(aggregation: Aggregation, peer: bytes, tally: Tally) -> Aggregation:
    peers = tuple((dict(aggregation.peers) | {peer: False}).items())
    return aggregation._replace(
        peers=peers, tally=tallies.merge(aggregation.terms.method, aggregation.tally, tally)
    )


def _without(aggregation: Aggregation, peers: list[bytes]) -> Aggregation:
    for peer in peers:
        aggregation = _answered(aggregation, peer, Tally(unreached=1))
    return aggregation


def _explore(state: State, aggregation: Aggregation) -> Explore:
    return Explore(
        state.cluster,
        aggregation.stamp,
        aggregation.terms,
        aggregation.depth,
        aggregation.public_key,
        aggregation.wave,
    )
