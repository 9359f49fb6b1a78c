"""Aggregation up a tree of clusters: the echo algorithm, with extinction.

The asker's cluster is the root. A cluster takes the first neighbour that canvasses it as its
parent, and canvasses the others. Each of those answers with a canvass of its own, or as a child
with its subtotal. Of two censuses on the same terms the greater stamp survives, so all nodes may
ask at once.

A member's record lists the censuses that have counted it, and moves with it. A record that is on
offer elsewhere cannot change, so it is not counted. Nobody is therefore counted twice.
"""

import over
from now.cluster import curve
from now.cluster.wire import digest
from now.membership.duties import tallies
from now.membership.duties.books import includes, including
from now.membership.duties.records import (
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
    Query,
    Result,
    Subtotal,
    Tally,
    Terms,
    Unsealed,
)
from now.membership.records import MAX_STAMPS, Member
from now.membership.state import Effects, State
from transport.codec import pack

Item = Query | Dealing | Canvass | Input | Subtotal | Cutoff | Unsealed

_OPEN = 64
_FINISHED = 128
_PEERS = 512
_TIE_BITS = 24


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
        case Canvass(source):
            news = dict(census.peers).get(source, len(census.peers) < _PEERS)
            return news and source != census.parent and item.terms == census.terms
        case Input(key, _, value):
            member = state.members.get(key)
            free = member is not None and is_due(member, census) and not state.frozen(member)
            return free and fits(census.terms, value)
        case Subtotal(source):
            return (source, True) in census.peers
        case Cutoff(_, phase):
            return phase == OVER or (phase == census.phase and phase in (COUNTING, WAITING))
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
        case Canvass(source, stamp, terms, depth, public_key) if census is None:
            _open(state, Census(stamp, terms, source, depth + 1, COUNTING, public_key))
        case _ if census is None:
            raise AssertionError(f"{item} is not applicable")
        case Dealing():
            _add_dealing(state, census, item)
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
            books.censuses[stamp] = census._replace(own=own)
        case Subtotal(source, stamp, tally):
            books.censuses[stamp] = _answered(census, source, tally)
        case Cutoff(stamp, phase) if phase == COUNTING:
            books.censuses[stamp] = _close_inputs(state, census)
        case Cutoff(stamp, phase) if phase == WAITING:
            books.censuses[stamp] = _without(census, [id for id, due in census.peers if due])
        case Cutoff():
            _close(state, census)
        case Unsealed(_, total):
            _announce(state, census, total, effects)


def tidy(state: State, effects: Effects) -> None:
    """Take each census as far as it can go, and start the next."""
    for census in list(state.books.censuses.values()):
        _advance(state, census, effects)
    while started := _start(state):
        _advance(state, started, effects)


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
        said.append((census.parent, Subtotal(state.cluster, census.stamp, census.tally)))
    return said


def on_terms(state: State, terms: Terms) -> Census | None:
    return next((each for each in state.books.censuses.values() if each.terms == terms), None)


def is_due(member: Member, census: Census) -> bool:
    return census.phase == COUNTING and not includes(member.counted, census.stamp)


def fits(terms: Terms, value: int | bytes | None) -> bool:
    if isinstance(value, int):
        return terms.method != PRIVATE and terms.low <= value <= terms.high
    return value is None or terms.method == PRIVATE


def _start(state: State) -> Census | None:
    """A cluster is the root of one census at a time, and its members take turns."""
    books = state.books
    books.queries = {key: query for key, query in books.queries.items() if key in state.members}
    rooted = any(census.parent is None for census in books.censuses.values())
    ready = (query.terms for query in books.queries.values() if not on_terms(state, query.terms))
    if rooted or len(books.censuses) >= _OPEN or not (terms := next(ready, None)):
        return None
    tie = tallies.to_int(digest(pack((state.cluster, state.height)))[: _TIE_BITS // 8])
    stamp = ((books.clock >> _TIE_BITS) + 1) << _TIE_BITS | tie
    return _open(
        state, Census(stamp, terms, None, 0, KEYING if terms.method == PRIVATE else COUNTING)
    )


def _open(state: State, census: Census) -> Census:
    books = state.books
    if rival := on_terms(state, census.terms):
        _close(state, rival)
    books.censuses[census.stamp] = census
    books.clock = max(books.clock, census.stamp)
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


def _advance(state: State, census: Census, effects: Effects) -> None:
    if not COUNTING <= census.phase <= WAITING:
        return
    neighbors, known = state.neighbors, dict(census.peers)
    census = _without(census, [id for id, due in census.peers if due and id not in neighbors])
    new = [id for id in neighbors if id not in known and id != census.parent]
    census = census._replace(peers=(*census.peers, *((id, True) for id in new)))
    effects.parcels += [(id, _canvass(state, census)) for id in new]
    due = not state.closed and any(is_due(member, census) for member in state.members.values())
    if census.phase == COUNTING and not due:
        census = _close_inputs(state, census)
    state.books.censuses[census.stamp] = census
    if census.phase == WAITING and not any(due for _, due in census.peers):
        _report(state, census, effects)


def _report(state: State, census: Census, effects: Effects) -> None:
    total, method = census.tally.total, census.terms.method
    if census.parent:
        state.books.censuses[census.stamp] = census._replace(phase=REPORTED)
        effects.parcels.append((census.parent, Subtotal(state.cluster, census.stamp, census.tally)))
    elif method == PRIVATE and total:
        state.books.censuses[census.stamp] = census._replace(phase=SEALED)
    else:
        read = tallies.sum_of_minima if method == ESTIMATE else tallies.to_int
        _announce(state, census, read(total), effects)


def _announce(state: State, census: Census, total: int, effects: Effects) -> None:
    tally = census.tally._replace(total=tallies.to_bytes(total))
    effects.announce(Result(census.stamp, census.terms, tally))
    _close(state, census)


def _close_inputs(state: State, census: Census) -> Census:
    own = census.own._replace(
        clusters=1,
        absent=sum(census.stamp not in member.counted[1:] for member in state.members.values()),
        dormant=len({link.cluster for link in state.links.values()}.intersection(state.dormant)),
    )
    if census.terms.method == ESTIMATE and own.total:
        return census._replace(phase=DRAWING, own=own)
    return _add_own(census, own)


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
    return Canvass(state.cluster, census.stamp, census.terms, census.depth, census.public_key)
