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
    Canvass,
    Census,
    Cutoff,
    Dealing,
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

Item = Query | Dealing | Canvass | Input | Subtotal | Cutoff | Recount | Unsealed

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
    census = books.censuses.get(item.stamp)
    if census is None:
        if not isinstance(item, Canvass) or includes(books.finished, item.stamp):
            return False
        rival = on_terms(state, item.terms)
        return rival.stamp < item.stamp if rival else len(books.censuses) < _OPEN
    match item:
        case Dealing(cluster, epoch, _, dealer):
            dealt = any(
                each[:4] == (cluster, epoch, item.stamp, dealer) for each in census.dealings
            )
            return census.phase == KEYING and (cluster, epoch) == state.roster[:2] and not dealt
        case Canvass(wave=wave) if wave != census.wave:
            return wave > census.wave and item.terms == census.terms
        case Canvass(source):
            news = dict(census.peers).get(source, len(census.peers) < _PEERS)
            return news and source != census.parent and item.terms == census.terms
        case Input(key, _, value):
            member = state.members.get(key)
            free = member is not None and is_due(member, census) and not state.frozen(member)
            return free and fits(census.terms, value)
        case Subtotal(source):
            return item.wave == census.wave and (source, True) in census.peers
        case Cutoff(_, phase, wave):
            current = (wave, phase) == (census.wave, census.phase)
            return phase == OVER or (current and phase in (COUNTING, WAITING))
        case Recount():
            return not census.recount
        case Unsealed():
            return census.phase == SEALED


def apply(state: State, item: Item, effects: Effects) -> None:
    books = state.books
    if isinstance(item, Query):
        running = on_terms(state, item.terms)
        if running is None or running.stamp <= item.clock:
            books.queries[item.key] = item
        return
    census = books.censuses.get(item.stamp)
    match item:
        case Canvass(source, stamp, terms, depth, public_key, wave) if census is None:
            census = Census(stamp, terms, source, depth + 1, COUNTING, public_key)
            _open(state, _in_wave(state, census, wave))
        case _ if census is None:
            raise AssertionError(f"{item} is not applicable")
        case Dealing():
            _add_dealing(state, census, item)
        case Canvass(source, stamp, _, depth, _, wave) if wave > census.wave:
            census = census._replace(parent=source, depth=depth + 1, tally=Tally())
            books.censuses[stamp] = _in_wave(state, census, wave)
        case Canvass(source):
            if source not in dict(census.peers):
                effects.parcels.append((source, _canvass(state, census)))
            books.censuses[item.stamp] = _answered(census, source, Tally())
        case Input(key, stamp, value):
            member = state.members[key]
            counted = including(member.counted, stamp, MAX_STAMPS)
            state.members[key] = member._replace(counted=counted)
            # Within a cluster, the inputs to an estimate add up like any others.
            method = PRIVATE if census.terms.method == PRIVATE else EXACT
            own = tallies.merge(method, census.own, tallies.of_input(census.terms, value))
            books.censuses[stamp] = census._replace(
                own=own,
                counted=(*census.counted, (key, member.ticket)),
                uncounted=tuple(each for each in census.uncounted if each != key),
                absent=tuple(each for each in census.absent if each != key),
            )
        case Subtotal(source, stamp, tally, _, unsettled, newcomers):
            census = census._replace(
                unsettled=census.unsettled + unsettled, newcomers=census.newcomers or newcomers
            )
            books.censuses[stamp] = _answered(census, source, tally)
        case Cutoff(stamp, phase) if phase == COUNTING:
            late = [m.key for m in state.free() if m.key in census.asked and is_due(m, census)]
            census = census._replace(absent=_union(census.absent, late))
            books.censuses[stamp] = _close_inputs(state, census)
        case Cutoff(stamp, phase) if phase == WAITING:
            books.censuses[stamp] = _without(census, [id for id, due in census.peers if due])
        case Cutoff():
            _close(state, census)
        case Recount(stamp):
            books.censuses[stamp] = census._replace(recount=True)
        case Unsealed(_, total):
            _announce(state, census, total, effects)


def tidy(state: State, effects: Effects) -> None:
    """Take each census as far as it can go, and start the next."""
    censuses = state.books.censuses
    for stamp, census in list(censuses.items()):
        censuses[stamp] = _watched(state, census)
        _go_on(state, censuses[stamp], effects)
    while started := _start(state):
        _go_on(state, started, effects)


def upgrade(state: State) -> None:
    """Censuses that began without waves are dropped, and their askers ask again."""
    for census in list(state.books.censuses.values()):
        _close(state, census)
    state.books.begun = (state.books.clock,)


def is_root(state: State) -> bool:
    return any(census.parent is None for census in state.books.censuses.values())


def wants_coin(state: State) -> bool:
    return any(census.phase == DRAWING for census in state.books.censuses.values())


def draw(state: State, coin: bytes) -> None:
    """The inputs were fixed before anyone could know the coin."""
    for stamp, census in state.books.censuses.items():
        if census.phase == DRAWING:
            dice, rate = over.Dice(coin, "estimate", stamp), tallies.to_int(census.own.total)
            own = census.own._replace(total=tallies.exponentials(dice, rate, census.terms.r))
            state.books.censuses[stamp] = _add_own(census, own)


def parcels(state: State, census: Census) -> list[tuple[bytes, object]]:
    """All that this cluster has had to say so far."""
    said: list[tuple[bytes, object]] = [(id, _canvass(state, census)) for id, _ in census.peers]
    if census.parent and census.phase == REPORTED:
        said.append((census.parent, _subtotal(state, census)))
    return said


def on_terms(state: State, terms: Terms) -> Census | None:
    return next((each for each in state.books.censuses.values() if each.terms == terms), None)


def is_due(member: Member, census: Census) -> bool:
    return census.phase == COUNTING and not includes(member.counted, census.stamp)


def awaited(state: State, census: Census) -> list[bytes]:
    """The members that this wave waits for: to give their inputs, or to arrive elsewhere."""
    return [m.key for m in _held(state) if is_due(m, census) and m.key not in census.absent]


def fits(terms: Terms, value: int | bytes | None) -> bool:
    if isinstance(value, int):
        return terms.method != PRIVATE and terms.low <= value <= terms.high
    return value is None or terms.method == PRIVATE


def _start(state: State) -> Census | None:
    """A cluster is the root of one census at a time, and its members take turns."""
    books = state.books
    books.queries = {key: query for key, query in books.queries.items() if key in state.members}
    ready = (query.terms for query in books.queries.values() if not on_terms(state, query.terms))
    # A closed cluster waits for its census before it dissolves, so it must start no other.
    engaged = is_root(state) or (state.closed and not state.legacy)
    if engaged or len(books.censuses) >= _OPEN or not (terms := next(ready, None)):
        return None
    return _root(state, terms)


def _root(state: State, terms: Terms, restarts: int = 0) -> Census:
    tie = tallies.to_int(digest(pack((state.cluster, state.height)))[: _TIE_BITS // 8])
    stamp = ((state.books.clock >> _TIE_BITS) + 1) << _TIE_BITS | tie
    census = _in_wave(state, Census(stamp, terms, None, 0, COUNTING, restarts=restarts), 0)
    return _open(state, census._replace(phase=KEYING) if terms.method == PRIVATE else census)


def _in_wave(state: State, census: Census, wave: int) -> Census:
    census = census._replace(wave=wave, phase=COUNTING, peers=(), unsettled=0)
    return _watched(state, census._replace(asked=tuple(awaited(state, census))))


def _watched(state: State, census: Census) -> Census:
    """Note the links that this cluster has now, and the uncounted records that it holds."""
    if state.legacy:
        return census
    left = [member for member in _held(state) if census.stamp not in member.counted[1:]]
    # A record that has forgotten whether it was counted cannot be.
    absent = _union(census.absent, [m.key for m in left if includes(m.counted, census.stamp)])
    uncounted = _union(census.uncounted, [member.key for member in left])
    if census.neighbors is not None:
        census = census._replace(neighbors=_union(census.neighbors, state.neighbors))
    newcomers = census.newcomers or any(member.clock >= census.stamp for member in _held(state))
    return census._replace(absent=absent, uncounted=uncounted, newcomers=newcomers)


def _held(state: State) -> list[Member]:
    """The records of members that this cluster answers for. A joiner is not a member yet."""
    seated = [] if state.closed else list(state.members.values())
    if state.legacy:
        return seated
    moving = [*state.joiners(), *(m for each in state.outbox.values() for m in each.notice.members)]
    return seated + [member for member in moving if member.moves]


def _union(known: tuple[bytes, ...], more: list[bytes]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys((*known, *more)))


def _open(state: State, census: Census) -> Census:
    books = state.books
    if rival := on_terms(state, census.terms):
        _close(state, rival)
    books.censuses[census.stamp] = census
    books.clock = max(books.clock, census.stamp)
    books.begun = including(books.begun, census.stamp, MAX_STAMPS)
    books.queries = {key: each for key, each in books.queries.items() if each.terms != census.terms}
    return census


def _close(state: State, census: Census) -> None:
    del state.books.censuses[census.stamp]
    state.books.finished = including(state.books.finished, census.stamp, _FINISHED)


def _add_dealing(state: State, census: Census, dealing: Dealing) -> None:
    """Any `f + 1` dealings to one roster include an honest one, whose secret nobody else knows."""
    dealings = (*(each for each in census.dealings if each.epoch == dealing.epoch), dealing)
    census = census._replace(trustees=state.roster, dealings=dealings)
    if len(dealings) > state.roster.f:
        public_key = curve.total(each.commitments[0] for each in dealings)
        census = census._replace(phase=COUNTING, public_key=public_key)
    state.books.censuses[census.stamp] = census


def _go_on(state: State, census: Census | None, effects: Effects) -> None:
    while census:
        census = _advance(state, census, effects)


def _advance(state: State, census: Census, effects: Effects) -> Census | None:
    """Returns the census that follows at the root: the next wave, or a new start."""
    if not COUNTING <= census.phase <= WAITING:
        return None
    neighbors, known = state.neighbors, dict(census.peers)
    census = _without(census, [id for id, due in census.peers if due and id not in neighbors])
    new = [id for id in neighbors if id not in known and id != census.parent]
    census = census._replace(peers=(*census.peers, *((id, True) for id in new)))
    effects.parcels += [(id, _canvass(state, census)) for id in new]
    if census.phase == COUNTING and not awaited(state, census):
        census = _close_inputs(state, census)
    state.books.censuses[census.stamp] = census
    if census.phase != WAITING or any(due for _, due in census.peers):
        return None
    if census.parent is None and not state.legacy and (again := _again(state, census)):
        state.books.censuses[again.stamp] = again
        return again
    _report(state, census, effects)
    return None


def _again(state: State, census: Census) -> Census | None:
    tally = _tally(census)
    if tally.unreached:
        hopeful = census.restarts < _RESTARTS and not tally.dormant
        return _root(state, census.terms, census.restarts + 1) if hopeful else None
    if not census.unsettled or census.wave + 1 >= MAX_WAVES:
        return None
    tally = tally._replace(clusters=0, absent=0, dormant=0)  # Each wave counts these anew.
    return _in_wave(state, census._replace(tally=tally), census.wave + 1)


def _report(state: State, census: Census, effects: Effects) -> None:
    total, method = census.tally.total, census.terms.method
    if census.parent:
        state.books.censuses[census.stamp] = census._replace(phase=REPORTED)
        effects.parcels.append((census.parent, _subtotal(state, census)))
    elif method == PRIVATE and total:
        state.books.censuses[census.stamp] = census._replace(phase=SEALED)
    else:
        read = tallies.sum_of_minima if method == ESTIMATE else tallies.to_int
        _announce(state, census, read(total), effects)


def _announce(state: State, census: Census, total: int, effects: Effects) -> None:
    tally = _tally(census)._replace(total=tallies.to_bytes(total))
    if not tally.unreached:
        tally = tally._replace(absent=tally.absent + census.unsettled)
    if census.newcomers:
        effects.announce(Newcomers(census.stamp))
    effects.announce(Result(census.stamp, census.terms, tally))
    _close(state, census)


def _close_inputs(state: State, census: Census) -> Census:
    if state.legacy:
        absent = sum(census.stamp not in member.counted[1:] for member in state.members.values())
    else:
        census = _settle(state, _watched(state, census))
        absent = len(census.absent)
    own = census.own._replace(
        clusters=1,
        absent=absent,
        dormant=len({link.cluster for link in state.links.values()}.intersection(state.dormant)),
    )
    if census.terms.method == ESTIMATE and own.total:
        return census._replace(phase=DRAWING, own=own)
    return _add_own(census, own)


def _settle(state: State, census: Census) -> Census:
    """Judge the time since the last wave, and begin to watch the time until the next."""
    linked = census.neighbors is not None and set(census.neighbors) <= set(state.neighbors)
    settled = linked and set(census.uncounted) <= set(census.absent)
    unsettled = census.unsettled + (not settled)
    return _watched(state, census._replace(unsettled=unsettled, neighbors=(), uncounted=()))


def _subtotal(state: State, census: Census) -> Subtotal:
    doubts = census.unsettled, census.newcomers
    return Subtotal(state.cluster, census.stamp, _tally(census), census.wave, *doubts)


def _tally(census: Census) -> Tally:
    return census.tally._replace(unreached=census.tally.unreached + census.recount)


def _add_own(census: Census, own: Tally) -> Census:
    tally = tallies.merge(census.terms.method, census.tally, own)
    return census._replace(phase=WAITING, own=Tally(), tally=tally)


def _answered(census: Census, peer: bytes, tally: Tally) -> Census:
    peers = tuple((dict(census.peers) | {peer: False}).items())
    return census._replace(
        peers=peers, tally=tallies.merge(census.terms.method, census.tally, tally)
    )


def _without(census: Census, peers: list[bytes]) -> Census:
    for peer in peers:
        census = _answered(census, peer, Tally(unreached=1))
    return census


def _canvass(state: State, census: Census) -> Canvass:
    return Canvass(
        state.cluster, census.stamp, census.terms, census.depth, census.public_key, census.wave
    )
