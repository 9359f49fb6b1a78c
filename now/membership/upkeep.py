"""What a cluster does of its own accord: seat joiners, exchange, split, and look for a merge."""

import over
from now.cluster.wire import ID_SIZE
from now.membership import deals, dormancy, moves
from now.membership.records import JOIN, MERGE, SWAP, Errand, Link
from now.membership.state import Effects, State
from now.membership.stream import FAILED, SPLIT, News


def sharing(state: State) -> int:
    """The most joins and leaves that share one exchange."""
    return state.params.cluster_size // 4


def may_shrink(state: State) -> bool:
    """Whether a member may leave now. Evicting a member, or dropping its twin, does not ask."""
    return not state.neighbors or (
        state.owed < sharing(state) and state.size >= state.params.min_size
    )


def oversized(state: State) -> bool:
    return len(state.members) > state.params.max_size and not (
        state.closed or state.closing or state.marooned
    )


def tidy(state: State, effects: Effects) -> None:
    if state.closed:
        return
    if state.barred:
        _turn_out_barred(state, effects)
    if state.marooned:
        return
    if closing := state.closing:
        if state.open_promises == [closing] and not closing.members:
            members, heirlooms = tuple(state.members.values()), dormancy.heirlooms(state)
            deals.offer(state, closing._replace(members=members, heirlooms=heirlooms), effects)
        return
    alone = not state.neighbors
    state.books.absorbing &= len(state.neighbors) == 1
    if alone:
        _end_walks_here(state, effects)
    while (
        state.waiting
        and not effects.exchanging  # Those who wait to leave get the next block's room first.
        and state.size <= state.params.max_size
        and (state.owed < sharing(state) or alone)
    ):
        joiner = state.waiting.pop(0)
        if state.books.clock and not joiner.moves:
            # A census that has begun may have counted this node under an earlier ticket.
            joiner = joiner._replace(counted=(state.books.clock,))
        moves.seat(state, joiner, effects)
        state.owed += 1
    if not alone:
        _seek_merge(state)
        _begin_exchange(state, effects)
    else:  # There is nobody to exchange with, unless this cluster is about to split.
        state.owed, state.stirred, state.cascading = 0, oversized(state), False


def split(state: State, dice: over.Dice, effects: Effects) -> None:
    """Move a random half to a new cluster. Promised members stay, with the promises."""
    leavers = dice.shuffled(state.free())[: len(state.members) // 2]
    sibling = State.new(state.params, dice.token(ID_SIZE), state.roster.epoch + 1, leavers)
    sibling.height = state.height + 1
    for member in leavers:
        moves.unseat(state, member, effects)
    sibling.owed, sibling.cascading = state.owed, state.cascading
    sibling.stirred = state.stirred or any(
        errand.subject in sibling.members for errand in state.errands(SWAP)
    )
    sibling.barred, sibling.books = dict(state.barred), state.books.offspring()
    sibling.wide = state.wide = state.wide or len(state.neighbors) >= state.params.overlay.links
    # OVER's Add.
    moves.add_link(state, Link(sibling.cluster, sibling.cluster, sibling.height), effects)
    sibling.links[sibling.cluster] = Link(sibling.cluster, state.cluster, sibling.height)
    moves.want_links(sibling, state.params.overlay.links - 1)
    tidy(sibling, Effects())
    effects.sibling = sibling
    effects.news.append(News(SPLIT, other=sibling.cluster))


def _turn_out_barred(state: State, effects: Effects) -> None:
    for member in [member for member in state.free() if member.key in state.barred]:
        effects.news.append(News(FAILED, member.key, member.ticket))
        moves.expel(state, member, effects)
    state.waiting = [joiner for joiner in state.waiting if joiner.key not in state.barred]
    state.cancel(lambda errand: errand.joiner is not None and errand.joiner.key in state.barred)


def _end_walks_here(state: State, effects: Effects) -> None:
    for errand in state.errands(JOIN):
        if errand.joiner:
            deals.keep_joiner(state, errand.joiner, effects)
    state.cancel(lambda _: True)


def _seek_merge(state: State) -> None:
    coming = len(state.waiting) + len(list(state.promised(JOIN)))
    if state.size + coming >= state.params.min_size and not state.books.absorbing:
        state.cancel(lambda errand: errand.purpose == MERGE)
        return
    # Those whom the last merge unseated may yet come back and fill this cluster.
    rejoining = any(errand.joiner and errand.joiner.moves for errand in state.errands(JOIN))
    if not rejoining and not state.errands(MERGE):
        state.queued.append(Errand(MERGE))


def _begin_exchange(state: State, effects: Effects) -> None:
    state.cancel(lambda errand: errand.purpose == SWAP and errand.subject not in state.members)
    # A split or merge that is due comes first, and is followed by the exchange.
    resizing = oversized(state) or (state.errands(MERGE) and not state.waiting)
    if (state.owed or state.stirred) and not resizing and not state.errands(SWAP):
        state.queued += [Errand(SWAP, key, cascade=state.cascading) for key in state.members]
        effects.exchanging = True
        state.owed, state.stirred, state.cascading = 0, False, False
