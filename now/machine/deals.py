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
from now.machine.batch import MERGED, News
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
    Errand,
    Heirloom,
    Hop,
    Letter,
    Link,
    Member,
    Notice,
    Offer,
    Promise,
    Referral,
    Return,
    Settled,
    Walk,
)
from now.machine.state import Effects, State
from now.runtime.roster import Handover
from now.runtime.wire import ID_SIZE

MAX_LEGS = 24
"""Legs after which a walk returns empty, and its origin starts another."""


def capacity(state: State) -> int:
    """The bound on each kind of unfinished business."""
    return 4 * state.params.max_size


def launchable(state: State) -> list[Errand]:
    if not state.queued or state.closing or (state.marooned and not state.closed):
        return []
    # A cluster that is still being wired in is a poor start for a walk that must be uniform.
    wiring = state.errands(LINK) and len(state.neighbors) < state.params.overlay.floor
    return [
        errand
        for errand in state.queued
        if (errand.purpose == LINK or not wiring)
        and (errand.purpose != SWAP or _swappable(state, errand))
    ]


def launch(state: State, dice: over.Dice, effects: Effects) -> None:
    since, time = state.height + 1, state.params.overlay.walk_time
    for errand in launchable(state):
        state.queued.remove(errand)
        walk = Walk(dice.token(ID_SIZE), errand, since)
        if errand.purpose != WIRE:  # That one has no answer.
            state.walks[walk.id] = walk
        hop = Hop(walk.id, errand.purpose, state.roster, since, 0, dice.token(16), 0, time, ())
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
        promise.hop.origin.cluster == origin and promise.hop.since >= hop.since
        for promise in state.promised(LINK)
    )
    known = origin in state.neighbors or origin in state.dormant
    return origin == state.cluster or known or promised


def go_on(state: State, hop: Hop, seed: bytes) -> Hop:
    """The next leg of a walk that this cluster refuses."""
    time = state.params.overlay.walk_time
    return hop._replace(leg=hop.leg + 1, seed=seed, hops=0, time_left=time)


def arrive(state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
    home = hop.origin.cluster == state.cluster
    if home and hop.purpose != WIRE and hop.walk not in state.walks:
        return
    if hop.purpose == MERGE and state.books.arbiter == state.cluster:
        state.books.absorbing |= state.neighbors == [hop.origin.cluster]
    if not _keeps(state, hop, dice, home=home):
        if may_go_on(state, hop):
            effects.hops.append(go_on(state, hop, dice.token(16)))
        elif hop.purpose != WIRE:
            _find_nothing(state, hop, effects)
    elif hop.purpose == WIRE:
        moves.want_links(state, 1)
    elif not home:
        _promise(state, hop, dice, effects)
    elif joiner := state.walks.pop(hop.walk).errand.joiner:
        keep_joiner(state, joiner, effects)


def keep_joiner(state: State, joiner: Member, effects: Effects) -> None:
    state.waiting.append(joiner)
    effects.referrals.append(Referral(joiner, state.roster))


def offer(state: State, promise: Promise, effects: Effects) -> None:
    state.promises[promise.deal] = promise
    hop = promise.hop
    terms = Offer(hop.walk, state.roster, promise.deal, *promise[2:])
    effects.returns.append(Return(hop.trail, terms))


def take(state: State, offer: Offer, effects: Effects) -> None:
    """Decide a deal, at its origin."""
    walk, partner = state.walks[offer.walk], offer.roster
    errand = walk.errand
    if partner is None:
        _give_up(state, walk.id)
        return
    if partner.cluster in state.dormant:
        retry(state, walk.id)
        return
    del state.walks[walk.id]
    given: tuple[Member, ...] = ()
    if errand.purpose == SWAP:
        subject = _swappable(state, errand)
        if subject is None or subject in effects.seated:
            state.queued.append(errand)
            state.meet(partner)
            effects.parcels.append(
                (partner.cluster, Settled(OFFER, offer.deal, walk.since, walk.id))
            )
            return
        given = (subject.moved(),)
        moves.unseat(state, subject, effects)
        effects.departures.append((given[0], partner))
    elif errand.joiner:
        given = (errand.joiner,)
        effects.referrals.append(Referral(errand.joiner, partner))
    elif errand.purpose == LINK:
        moves.add_link(state, Link(offer.deal, partner.cluster, offer.since), effects)
    else:
        _make_way(state, effects)
        for heirloom in offer.heirlooms:
            dormancy.inherit(state, heirloom)
    for member in offer.members:
        moves.seat(state, member.moved(), effects)
    state.meet(partner)
    notice = Notice(ACCEPT, offer.deal, state.height + 1, given, errand.cascade)
    moves.post(state, Letter(partner.cluster, offer.since, notice), effects)


def retry(state: State, walk: bytes) -> None:
    errand = state.walks.pop(walk).errand
    if errand.purpose != LINK or errand.failures + 1 < state.params.overlay.tries:
        state.queued.append(errand._replace(failures=errand.failures + 1))


def expects(state: State, notice: Notice) -> bool:
    if notice.phase == ACCEPT:
        return notice.deal in state.promises
    link = state.links.get(notice.deal)
    return link is not None and (notice.phase == UNLINK or link.cluster not in state.leaving)


def heed(state: State, notice: Notice, effects: Effects) -> None:
    if notice.phase == ACCEPT:
        _fulfil(state, state.promises.pop(notice.deal), notice, effects)
        return
    if notice.phase == UNLINK:
        del state.links[notice.deal]
    else:
        state.leaving.append(state.links[notice.deal].cluster)
        # It led nowhere new, as in an overlay so small that all are linked. Walks would be futile.
        if set(notice.neighbors) <= {state.cluster, *state.neighbors}.difference(state.leaving):
            state.wide &= len(state.neighbors) > state.params.overlay.links
            return
    moves.mend_links(state)


def questions(state: State) -> dict[Settled, bytes]:
    """What this cluster waits to hear, and from whom."""
    asked = {letter.question: letter.target for letter in state.outbox.values()}
    for deal, hop, *_ in state.promises.values():
        asked[Settled(OFFER, deal, hop.since, hop.walk)] = hop.origin.cluster
    return asked


def is_settled(state: State, question: Settled) -> bool:
    phase, deal, since, walk = question
    if state.height < since:
        return False
    if phase == OFFER:
        return walk not in state.walks and (ACCEPT, deal) not in state.outbox
    if deal in state.promises:
        return False
    if phase == ACCEPT or deal not in state.links:
        return True
    # The cluster that is leaving may be the only way out of this one, so it stays until then.
    mended = state.links[deal].cluster in state.leaving and not state.errands(LINK)
    return phase == FAREWELL and mended


def settle(state: State, answer: Settled, effects: Effects) -> None:
    if answer.phase == OFFER:
        effects.released += state.promises.pop(answer.deal).members
    else:
        del state.outbox[answer[:2]]


def forget(state: State, end: Handover, effects: Effects) -> None:
    """A dissolved cluster took none of the offers left here, but those that it names."""
    dissolved = end.cluster
    for deal in end.undelivered:
        if deal in state.promises:
            for member in state.promises.pop(deal).members:
                moves.expel(state, member, effects)
    for question, cluster in questions(state).items():
        if cluster == dissolved:
            settle(state, question, effects)
    for deal in end.bequeathed:
        if deal in state.links and state.links[deal].cluster == dissolved and end.legatee:
            link = state.links.pop(deal)._replace(cluster=end.legatee.cluster, since=0)
            dormancy.inherit(state, Heirloom(link, end.legatee))
    unannounced = dissolved in state.neighbors and dissolved not in state.leaving
    state.links = {deal: link for deal, link in state.links.items() if link.cluster != dissolved}
    del state.contacts[dissolved]
    state.dormant.pop(dissolved, None)
    if unannounced:
        moves.mend_links(state)


def _give_up(state: State, walk: bytes) -> None:
    """A walk has used all its legs. For a link those were its tries; other errands must be done."""
    if state.walks[walk].errand.purpose == LINK:
        del state.walks[walk]
        state.wide &= len(state.neighbors) >= state.params.overlay.links
    else:
        retry(state, walk)


def _swappable(state: State, errand: Errand) -> Member | None:
    subject = state.members.get(errand.subject)
    return None if subject is None or state.frozen(subject) else subject


def _keeps(state: State, hop: Hop, dice: over.Dice, *, home: bool) -> bool:
    if is_futile(state, hop) or state.closing or len(state.promises) >= capacity(state):
        return False
    if hop.origin.cluster in state.dormant:
        return False
    if hop.purpose in (LINK, WIRE):
        return len(state.errands(LINK)) < capacity(state)
    if hop.purpose == MERGE:
        # Of two clusters that seek a merge, the greater id gives way. The arbiter never does.
        origin, arbiter = hop.origin.cluster, state.books.arbiter
        rival = state.errands(MERGE) and origin > state.cluster and origin != arbiter
        stays = home or rival or state.cluster == arbiter
        return not (stays or state.joiners() or any(state.promised(JOIN)))
    if not over.accepts(dice, state.size, state.params.max_size):
        return False
    if hop.purpose == JOIN:
        return len(state.waiting) < capacity(state)
    return home or len(state.free()) > (state.size + 1) // 2


def _find_nothing(state: State, hop: Hop, effects: Effects) -> None:
    if hop.origin.cluster == state.cluster:
        _give_up(state, hop.walk)
    else:
        effects.returns.append(Return(hop.trail, Offer(hop.walk, None)))


def _promise(state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
    promise = Promise(dice.token(ID_SIZE), hop, state.height + 1)
    state.meet(hop.origin)
    if hop.purpose == MERGE:
        # The offer waits for the other promises to end. Walks start again if it is not taken.
        state.promises[promise.deal] = promise
        state.queued += [walk.errand for walk in state.walks.values()]
        state.walks.clear()
    elif hop.purpose == SWAP:
        offer(state, promise._replace(members=(dice.choice(state.free()),)), effects)
    else:
        offer(state, promise, effects)


def _make_way(state: State, effects: Effects) -> None:
    """Another cluster's members take this one over, and its own members join again."""
    state.cancel(lambda errand: errand.purpose == SWAP)
    for member in [member for member in state.free() if member not in effects.seated]:
        moves.unseat(state, member, effects)
        state.queued.append(Errand(JOIN, joiner=member.moved()))
        effects.departures.append((member.moved(), None))
    state.stirred, state.books.absorbing = True, False


def _fulfil(state: State, promise: Promise, notice: Notice, effects: Effects) -> None:
    origin, purpose = promise.hop.origin.cluster, promise.hop.purpose
    effects.parcels.append((origin, Settled(ACCEPT, promise.deal, promise.since, NO_ID)))
    if purpose == SWAP:
        _replace(state, promise.members[0], notice.members, effects)
        state.stirred |= notice.cascade
    elif purpose == JOIN:
        state.waiting += notice.members
    elif purpose == LINK:
        moves.add_link(state, Link(promise.deal, origin, notice.height), effects)
    else:
        # OVER's Remove: new links between random clusters make up for those that go.
        state.closed = True
        state.legatee = state.contacts[origin]
        state.bequeathed = tuple(heirloom.link.deal for heirloom in promise.heirlooms)
        state.links = {d: link for d, link in state.links.items() if d not in state.bequeathed}
        rules = state.params.overlay
        tiny = len(state.neighbors) < rules.floor  # It has looked for more clusters in vain.
        state.queued = [] if tiny else [Errand(WIRE)] * rules.links
        for link in state.links.values():
            moves.notify(state, FAREWELL, link, effects)
        effects.news.append(News(MERGED, other=origin))


def _replace(state: State, old: Member, given: tuple[Member, ...], effects: Effects) -> None:
    """If the old member was due for a swap, the new one is: it was not drawn by this cluster."""
    moves.unseat(state, old, effects)
    if not given:  # The origin had given this cluster up for a while.
        return
    new = given[0]
    moves.seat(state, new, effects)

    def inherit(errand: Errand) -> Errand:
        return errand._replace(subject=new.key) if errand.subject == old.key else errand

    state.queued = [inherit(errand) for errand in state.queued]
    state.walks = {id: w._replace(errand=inherit(w.errand)) for id, w in state.walks.items()}
