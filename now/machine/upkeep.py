"""What a cluster does of its own accord: seat joiners, exchange, split, and look for a merge."""

import over
from now.machine import deals, dormancy, moves
from now.machine.batch import FAILED, SPLIT, Announcement
from now.machine.records import JOIN, MERGE, SWAP, Link, WalkRequest
from now.machine.state import Effects, State
from now.runtime.wire import ID_SIZE


def sharing(state: State) -> int:
    """The most joins and leaves that share one exchange."""
    return state.params.cluster_size // 4


def backlog(state: State) -> int:
    """Joins and leaves whose exchange has not ended."""
    return state.unshuffled + state.shuffling


def may_shrink(state: State) -> bool:
    """Whether a member may leave now. Evicting a member, or dropping its twin, does not ask."""
    return not state.neighbors or (
        backlog(state) < sharing(state) and state.size >= state.params.min_size
    )


def may_drop(state: State) -> bool:
    """Whether a member may lose its seat for having a later one.

    After an outage, all of the arbiter's members may have. Enough of them stay for the merge by
    which another cluster's members take over the arbiter, and with it the names.
    """
    needed = state.is_arbiter and bool(state.links) and len(state.members) < state.params.min_size
    return state.legacy or not needed


def wants_block(state: State) -> bool:
    """The block that ends an exchange leaves the next to seat joiners and begin another."""
    return state.exchanged and bool(state.waiting or state.unshuffled or state.exchange_due)


def oversized(state: State) -> bool:
    return len(state.members) > state.params.max_size and not (
        state.closed or state.closing or state.isolated
    )


def follow_up(state: State, effects: Effects) -> None:
    if state.closed:
        return
    if state.banned:
        _turn_out_banned(state, effects)
    if state.isolated:
        return
    if closing := state.closing:
        if state.open_prepared == [closing] and not closing.members:
            members, inherited_links = (
                tuple(state.members.values()),
                dormancy.inherited_links(state),
            )
            deals.offer(
                state, closing._replace(members=members, inherited_links=inherited_links), effects
            )
        return
    alone = not state.neighbors
    state.books.absorbing &= len(state.neighbors) == 1
    if alone:
        _end_walks_here(state, effects)
    if state.shuffling and not any(swap.subject in state.members for swap in state.requests(SWAP)):
        state.shuffling, effects.exchanged = 0, True
    # Those who wait to leave get the room first, in the next block.
    if not (effects.exchanged or effects.exchanging):
        _seat_joiners(state, effects)
    if not alone:
        _seek_merge(state)
        _begin_exchange(state, effects)
    else:  # There is nobody to exchange with, unless this cluster is about to split.
        state.unshuffled, state.exchange_due, state.cascading = 0, oversized(state), False


def split(state: State, dice: over.Dice, effects: Effects) -> None:
    """Move a random half to a new cluster. Promised members stay, with the promises."""
    leavers = dice.shuffled(state.free())[: len(state.members) // 2]
    sibling = State.new(state.params, dice.token(ID_SIZE), state.roster.epoch + 1, leavers)
    sibling.height = state.height + 1
    for member in leavers:
        moves.unseat(state, member, effects)
    unswapped = any(request.subject in sibling.members for request in state.requests(SWAP))
    sibling.unshuffled = backlog(state) if unswapped else state.unshuffled
    sibling.exchange_due, sibling.cascading = state.exchange_due or unswapped, state.cascading
    sibling.version = state.version
    sibling.banned, sibling.books = dict(state.banned), state.books.offspring()
    sibling.wide = state.wide = state.wide or len(state.neighbors) >= state.params.overlay.links
    # OVER's Add.
    moves.add_link(state, Link(sibling.cluster, sibling.cluster, sibling.height), effects)
    sibling.links[sibling.cluster] = Link(sibling.cluster, state.cluster, sibling.height)
    moves.want_links(sibling, state.params.overlay.links - 1)
    follow_up(sibling, Effects())
    effects.sibling = sibling
    effects.announcements.append(Announcement(SPLIT, other=sibling.cluster))


def _seat_joiners(state: State, effects: Effects) -> None:
    books, alone = state.books, not state.neighbors
    for joiner in [joiner for joiner in state.waiting if not joiner.announced]:
        if state.size > state.params.max_size or not (alone or backlog(state) < sharing(state)):
            return
        state.waiting.remove(joiner)
        if books.clock and not joiner.moves:
            # A census that has begun may have counted this node under an earlier ticket.
            joiner = joiner._replace(counted=(books.clock,))
            if not state.legacy:
                joiner = joiner._replace(counted=books.begun, clock=books.clock)
        moves.seat(state, joiner, effects)
        state.unshuffled += 1


def _turn_out_banned(state: State, effects: Effects) -> None:
    for member in [member for member in state.free() if member.key in state.banned]:
        effects.announcements.append(Announcement(FAILED, member.key, member.incarnation))
        moves.expel(state, member, effects)
    state.waiting = [joiner for joiner in state.waiting if joiner.key not in state.banned]
    state.cancel(lambda request: request.joiner is not None and request.joiner.key in state.banned)


def _end_walks_here(state: State, effects: Effects) -> None:
    for request in state.requests(JOIN):
        if request.joiner:
            deals.keep_joiner(state, request.joiner, effects)
    state.cancel(lambda _: True)


def _seek_merge(state: State) -> None:
    coming = len(state.waiting) + len(list(state.prepared_for(JOIN)))
    if state.size + coming >= state.params.min_size and not state.books.absorbing:
        state.cancel(lambda request: request.purpose == MERGE)
        return
    # Those whom the last merge unseated may yet come back and fill this cluster.
    rejoining = any(request.joiner and request.joiner.moves for request in state.requests(JOIN))
    if not rejoining and not state.requests(MERGE):
        state.queued.append(WalkRequest(MERGE))


def _begin_exchange(state: State, effects: Effects) -> None:
    state.cancel(lambda request: request.purpose == SWAP and request.subject not in state.members)
    # A split or merge that is due comes first, and is followed by the exchange.
    resizing = oversized(state) or (state.requests(MERGE) and not state.waiting)
    if (state.unshuffled or state.exchange_due) and not (
        resizing or effects.exchanged or state.requests(SWAP)
    ):
        state.queued += [WalkRequest(SWAP, key, cascade=state.cascading) for key in state.members]
        effects.exchanging = True
        state.shuffling = 0 if state.legacy else state.unshuffled
        state.unshuffled, state.exchange_due, state.cascading = 0, False, False
