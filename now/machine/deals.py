"""Deals: how two clusters that a walk has brought together change state without a lock.

    origin: launch ── hops ──▶ end: arrive, and promise with a fresh coin
    origin: take   ◀─ offer ── end
    origin ───────── notice ─▶ end: fulfil

The origin's block decides the deal. Before it, a lost message costs only another walk. After it,
the notice stays in the outbox until the end has acted. An end whose offer is not taken learns so
by asking, and is released. Swaps, joins, links and merges all go this way.
"""

import over
from now.machine import dormancy, moves
from now.machine.batch import MERGED, Announcement
from now.machine.records import (
    ACCEPT,
    FAREWELL,
    JOIN,
    LINK,
    MERGE,
    NO_ID,
    OFFER,
    SWAP,
    UNLINK,
    WIRE,
    Ack,
    Decision,
    Hop,
    InheritedLink,
    Link,
    Member,
    Offer,
    OutboxEntry,
    Prepared,
    Referral,
    Return,
    Walk,
    WalkRequest,
)
from now.machine.state import Effects, State
from now.runtime.roster import Handover
from now.runtime.wire import ID_SIZE

MAX_LEGS = 24
"""Legs after which a walk returns empty, and its origin starts another."""


def capacity(state: State) -> int:
    """The bound on each kind of unfinished business."""
    return 4 * state.params.max_size


def launchable(state: State) -> list[WalkRequest]:
    if not state.queued or state.closing or (state.isolated and not state.closed):
        return []
    # A cluster that is still being wired in is a poor start for a walk that must be uniform.
    wiring = state.requests(LINK) and len(state.neighbors) < state.params.overlay.floor
    return [
        request
        for request in state.queued
        if (request.purpose == LINK or not wiring)
        and (request.purpose != SWAP or _swappable(state, request))
    ]


def launch(state: State, dice: over.Dice, effects: Effects) -> None:
    since, time = state.height + 1, state.params.overlay.walk_time
    for request in launchable(state):
        state.queued.remove(request)
        walk = Walk(dice.token(ID_SIZE), request, since)
        if request.purpose != WIRE:  # That one has no answer.
            state.walks[walk.id] = walk
        hop = Hop(walk.id, request.purpose, state.roster, since, 0, dice.token(16), 0, time, ())
        effects.hops.append(hop)


def may_go_on(state: State, hop: Hop) -> bool:
    return hop.leg + 1 < (state.params.overlay.tries if hop.purpose == LINK else MAX_LEGS)


def is_futile(state: State, hop: Hop) -> bool:
    """Whether this cluster refuses a walk whatever its coin says."""
    if hop.purpose != LINK or state.closed:
        return state.closed
    origin = hop.origin.cluster
    # An older promise may be for a walk that has expired, and that this one replaces.
    promised = any(
        prepared.hop.origin.cluster == origin and prepared.hop.since >= hop.since
        for prepared in state.prepared_for(LINK)
    )
    known = origin in state.neighbors or origin in state.dormant
    return origin == state.cluster or known or promised


def go_on(state: State, hop: Hop, seed: bytes) -> Hop:
    """The next leg of a walk that this cluster refuses."""
    time = state.params.overlay.walk_time
    return hop._replace(leg=hop.leg + 1, seed=seed, hops=0, time_left=time)


def arrive(state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
    at_origin = hop.origin.cluster == state.cluster
    if at_origin and hop.purpose != WIRE and hop.walk not in state.walks:
        return
    if hop.purpose == MERGE and state.books.arbiter == state.cluster:
        state.books.absorbing |= state.neighbors == [hop.origin.cluster]
    if not _keeps(state, hop, dice, at_origin=at_origin):
        if may_go_on(state, hop):
            effects.hops.append(go_on(state, hop, dice.token(16)))
        elif hop.purpose != WIRE:
            _find_nothing(state, hop, effects)
    elif hop.purpose == WIRE:
        moves.want_links(state, 1)
    elif not at_origin:
        _promise(state, hop, dice, effects)
    elif joiner := state.walks.pop(hop.walk).request.joiner:
        keep_joiner(state, joiner, effects)


def keep_joiner(state: State, joiner: Member, effects: Effects) -> None:
    state.waiting.append(joiner)
    effects.referrals.append(Referral(joiner, state.roster))


def offer(state: State, prepared: Prepared, effects: Effects) -> None:
    state.prepared[prepared.transaction] = prepared
    hop = prepared.hop
    terms = Offer(hop.walk, state.roster, prepared.transaction, *prepared[2:])
    effects.returns.append(Return(hop.trail, terms))


def take(state: State, offer: Offer, effects: Effects) -> None:
    """Decide a deal, at its origin."""
    walk, partner = state.walks[offer.walk], offer.roster
    request = walk.request
    if partner is None:
        _give_up(state, walk.id)
        return
    if partner.cluster in state.dormant:
        retry(state, walk.id)
        return
    del state.walks[walk.id]
    given: tuple[Member, ...] = ()
    if request.purpose == SWAP:
        subject = _swappable(state, request)
        if subject is None or subject in effects.seated:
            state.queued.append(request)
            state.meet(partner)
            effects.messages.append(
                (partner.cluster, Ack(OFFER, offer.transaction, walk.since, walk.id))
            )
            return
        given = (subject.moved(),)
        moves.unseat(state, subject, effects)
        effects.departures.append((given[0], partner))
    elif request.joiner:
        given = (request.joiner,)
        effects.referrals.append(Referral(request.joiner, partner))
    elif request.purpose == LINK:
        moves.add_link(state, Link(offer.transaction, partner.cluster, offer.since), effects)
    else:
        _make_way(state, effects)
        for inherited in offer.inherited_links:
            dormancy.inherit(state, inherited)
    for member in offer.members:
        moves.seat(state, member.moved(), effects)
    state.meet(partner)
    decision = Decision(ACCEPT, offer.transaction, state.height + 1, given, request.cascade)
    moves.post(state, OutboxEntry(partner.cluster, offer.since, decision), effects)


def retry(state: State, walk: bytes) -> None:
    request = state.walks.pop(walk).request
    if request.purpose != LINK or request.failures + 1 < state.params.overlay.tries:
        state.queued.append(request._replace(failures=request.failures + 1))


def expects(state: State, decision: Decision) -> bool:
    if decision.phase == ACCEPT:
        return decision.transaction in state.prepared
    link = state.links.get(decision.transaction)
    return link is not None and (decision.phase == UNLINK or link.cluster not in state.leaving)


def heed(state: State, decision: Decision, effects: Effects) -> None:
    if decision.phase == ACCEPT:
        _fulfil(state, state.prepared.pop(decision.transaction), decision, effects)
        return
    if decision.phase == UNLINK:
        del state.links[decision.transaction]
    else:
        state.leaving.append(state.links[decision.transaction].cluster)
        # It led nowhere new, as in an overlay so small that all are linked. Walks would be futile.
        if set(decision.neighbors) <= {state.cluster, *state.neighbors}.difference(state.leaving):
            state.wide &= len(state.neighbors) > state.params.overlay.links
            return
    moves.repair_links(state)


def questions(state: State) -> dict[Ack, bytes]:
    """What this cluster waits to hear, and from whom."""
    asked = {entry.question: entry.target for entry in state.outbox.values()}
    for transaction, hop, *_ in state.prepared.values():
        asked[Ack(OFFER, transaction, hop.since, hop.walk)] = hop.origin.cluster
    return asked


def is_settled(state: State, question: Ack) -> bool:
    phase, transaction, since, walk = question
    if state.height < since:
        return False
    if phase == OFFER:
        return walk not in state.walks and (ACCEPT, transaction) not in state.outbox
    if transaction in state.prepared:
        return False
    if phase == ACCEPT or transaction not in state.links:
        return True
    # The cluster that is leaving may be the only way out of this one, so it stays until then.
    mended = state.links[transaction].cluster in state.leaving and not state.requests(LINK)
    return phase == FAREWELL and mended


def settle(state: State, answer: Ack, effects: Effects) -> None:
    if answer.phase == OFFER:
        effects.released += state.prepared.pop(answer.transaction).members
    else:
        del state.outbox[answer[:2]]


def forget(state: State, end: Handover, effects: Effects) -> None:
    """A dissolved cluster took none of the offers left here, but those that it names."""
    dissolved = end.cluster
    for transaction in end.undelivered:
        if transaction in state.prepared:
            for member in state.prepared.pop(transaction).members:
                moves.expel(state, member, effects)
    for question, cluster in questions(state).items():
        if cluster == dissolved:
            settle(state, question, effects)
    for transaction in end.passed_links:
        if (
            transaction in state.links
            and state.links[transaction].cluster == dissolved
            and end.merged_into
        ):
            link = state.links.pop(transaction)._replace(cluster=end.merged_into.cluster, since=0)
            dormancy.inherit(state, InheritedLink(link, end.merged_into))
    unannounced = dissolved in state.neighbors and dissolved not in state.leaving
    state.links = {
        transaction: link for transaction, link in state.links.items() if link.cluster != dissolved
    }
    del state.contacts[dissolved]
    state.dormant.pop(dissolved, None)
    if unannounced:
        moves.repair_links(state)


def _give_up(state: State, walk: bytes) -> None:
    """A walk has used all its legs. For a link those were its tries; other errands must be done."""
    if state.walks[walk].request.purpose == LINK:
        del state.walks[walk]
        state.wide &= len(state.neighbors) >= state.params.overlay.links
    else:
        retry(state, walk)


def _swappable(state: State, request: WalkRequest) -> Member | None:
    subject = state.members.get(request.subject)
    return None if subject is None or state.frozen(subject) else subject


def _keeps(state: State, hop: Hop, dice: over.Dice, *, at_origin: bool) -> bool:
    if is_futile(state, hop) or state.closing or len(state.prepared) >= capacity(state):
        return False
    if hop.origin.cluster in state.dormant:
        return False
    if hop.purpose in (LINK, WIRE):
        return len(state.requests(LINK)) < capacity(state)
    if hop.purpose == MERGE:
        # Of two clusters that seek a merge, the greater id gives way. The arbiter never does.
        origin, arbiter = hop.origin.cluster, state.books.arbiter
        rival = state.requests(MERGE) and origin > state.cluster and origin != arbiter
        stays = at_origin or rival or state.cluster == arbiter
        return not (stays or state.joiners() or any(state.prepared_for(JOIN)))
    if not over.accepts(dice, state.size, state.params.max_size):
        return False
    if hop.purpose == JOIN:
        return len(state.waiting) < capacity(state)
    return at_origin or len(state.free()) > (state.size + 1) // 2


def _find_nothing(state: State, hop: Hop, effects: Effects) -> None:
    if hop.origin.cluster == state.cluster:
        _give_up(state, hop.walk)
    else:
        effects.returns.append(Return(hop.trail, Offer(hop.walk, None)))


def _promise(state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
    prepared = Prepared(dice.token(ID_SIZE), hop, state.height + 1)
    state.meet(hop.origin)
    if hop.purpose == MERGE:
        # The offer waits for the other promises to end. Walks start again if it is not taken.
        state.prepared[prepared.transaction] = prepared
        state.queued += [walk.request for walk in state.walks.values()]
        state.walks.clear()
    elif hop.purpose == SWAP:
        offer(state, prepared._replace(members=(dice.choice(state.free()),)), effects)
    else:
        offer(state, prepared, effects)


def _make_way(state: State, effects: Effects) -> None:
    """Another cluster's members take this one over, and its own members join again."""
    state.cancel(lambda request: request.purpose == SWAP)
    for member in [member for member in state.free() if member not in effects.seated]:
        moves.unseat(state, member, effects)
        state.queued.append(WalkRequest(JOIN, joiner=member.moved()))
        effects.departures.append((member.moved(), None))
    state.exchange_due, state.books.absorbing = True, False


def _fulfil(state: State, prepared: Prepared, decision: Decision, effects: Effects) -> None:
    origin, purpose = prepared.hop.origin.cluster, prepared.hop.purpose
    effects.messages.append((origin, Ack(ACCEPT, prepared.transaction, prepared.since, NO_ID)))
    if purpose == SWAP:
        _replace(state, prepared.members[0], decision.members, effects)
        state.exchange_due |= decision.cascade
    elif purpose == JOIN:
        state.waiting += decision.members
    elif purpose == LINK:
        moves.add_link(state, Link(prepared.transaction, origin, decision.height), effects)
    else:
        # OVER's Remove: new links between random clusters make up for those that go.
        state.closed = True
        state.merged_into = state.contacts[origin]
        state.passed_links = tuple(
            inherited.link.transaction for inherited in prepared.inherited_links
        )
        state.links = {d: link for d, link in state.links.items() if d not in state.passed_links}
        rules = state.params.overlay
        tiny = len(state.neighbors) < rules.floor  # It has looked for more clusters in vain.
        state.queued = [] if tiny else [WalkRequest(WIRE)] * rules.links
        for link in state.links.values():
            moves.notify(state, FAREWELL, link, effects)
        effects.announcements.append(Announcement(MERGED, other=origin))


def _replace(state: State, old: Member, given: tuple[Member, ...], effects: Effects) -> None:
    """If the old member was due for a swap, the new one is: it was not drawn by this cluster."""
    moves.unseat(state, old, effects)
    if not given:  # The origin had given this cluster up for a while.
        return
    new = given[0]
    moves.seat(state, new, effects)

    def inherit(request: WalkRequest) -> WalkRequest:
        return request._replace(subject=new.key) if request.subject == old.key else request

    state.queued = [inherit(request) for request in state.queued]
    state.walks = {id: w._replace(request=inherit(w.request)) for id, w in state.walks.items()}
