"""A block, applied: its items, then its coin if the state wants one, then the reckoning.

Consensus has checked that each item is genuine. Whether it still has an effect is decided here,
at its turn in the block, so an item that is logged twice or late changes nothing.
"""

from operator import countOf
from typing import NamedTuple

import over
from now.machine import deals, dormancy, moves, upkeep
from now.machine.batch import (
    FAILED,
    JOINED,
    LEFT,
    POSTED,
    REFUTED,
    ROLL_CALL,
    SEATED,
    SOUGHT,
    Announcement,
    Batch,
    Post,
    Submit,
)
from now.machine.duties import dispatch
from now.machine.records import (
    FAREWELL,
    JOIN,
    LINK,
    MAX_BANNED,
    NO_ID,
    Ack,
    Ban,
    BatchId,
    Confirm,
    Decision,
    Drop,
    Evict,
    Expire,
    Hop,
    Incarnation,
    Join,
    Leave,
    LinkWoken,
    Member,
    Offer,
    Refute,
    RollCall,
    RosterUpdate,
    Suspend,
    Upgrade,
    Wake,
    WalkRequest,
)
from now.machine.state import VERSION, Effects, State, roster_of
from now.runtime.roster import Certified, Handover
from now.runtime.wire import items
from transport.codec import unpack

# An epoch ends after this much even if nobody moves, so that its blocks can be dropped.
_EPOCH_BLOCKS = 256
_EPOCH_BYTES = 32 * 2**20


class Outcome(NamedTuple):
    batch: Batch | None
    successors: list[State] | None
    """None while the epoch goes on. This cluster's own state comes first."""


def applicable(state: State, item: object) -> bool:
    match item:
        case Submit(sender, incarnation, first):
            member = _holder(state, sender, incarnation)
            return member is not None and first == member.seq + 1
        case Hop():
            return len(state.arrivals) < deals.capacity(state) and not state.is_recent(item)
        case Offer(walk):
            return walk in state.walks
        case Decision():
            return deals.expects(state, item)
        case Ack():
            return item in deals.questions(state)
        case Expire(id):
            return id in state.walks or (FAREWELL, id) in state.outbox
        case Certified(cluster, epoch):
            return cluster in state.contacts and state.contacts[cluster].epoch == epoch
        case Join(key, _, attempt):
            room = len(state.requests(JOIN)) < deals.capacity(state)
            # Equal tickets would both keep their seats.
            twin = _is_joining(state, key, Incarnation(attempt, state.cluster, state.height + 1))
            shut = state.closed or state.closing or state.isolated or key in state.banned
            return room and not (twin or shut or state.is_recent(item))
        case Leave(key, incarnation):
            return _holder(state, key, incarnation) is not None and upkeep.may_shrink(state)
        case Drop(key, incarnation):
            seated = _holder(state, key, incarnation) is not None and upkeep.may_drop(state)
            return seated or _is_joining(state, key, incarnation)
        case Confirm(key, incarnation):
            return any(
                j.announced and (j.key, j.incarnation) == (key, incarnation) for j in state.waiting
            )
        case RollCall(number):
            return number == state.roll_calls
        case RosterUpdate():
            return dormancy.is_news(state, item)
        case Upgrade(version):
            return state.version < version == VERSION
        case Evict(_, epoch, key):
            member = state.members.get(key)
            return epoch == state.roster.epoch and member is not None and not state.frozen(member)
        case Refute(key, incarnation):
            held = _holder(state, key, incarnation) is not None or _is_joining(
                state, key, incarnation
            )
            return held and not state.is_recent(item)
        case Ban(key, cause):
            return key not in state.banned and countOf(state.banned.values(), cause) < MAX_BANNED
        case Suspend(cluster, wakes):
            awake = cluster in state.contacts and cluster not in state.dormant
            return awake and wakes == state.wakes
        case Wake(cluster, since):
            return state.dormant.get(cluster) == since
        case LinkWoken():
            short = len(state.neighbors) + len(state.requests(LINK)) < state.params.overlay.floor
            return short and not state.is_recent(item)
    return dispatch.applicable(state, item)


def apply(state: State, item: object, effects: Effects) -> None:
    """Apply an item that is `applicable`."""
    match item:
        case Submit():
            _submit(state, item, effects)
        case Hop():
            state.remember(item)
            state.arrivals.append(item)
        case Offer():
            deals.take(state, item, effects)
        case Decision():
            deals.heed(state, item, effects)
        case Ack():
            deals.settle(state, item, effects)
        case Expire(id) if id in state.walks:
            deals.retry(state, id)
        case Expire(id):
            del state.outbox[FAREWELL, id]
        case Certified():
            handover = unpack(Handover, item.handover)
            if handover.next_roster:
                state.meet(handover.next_roster)
            else:
                deals.forget(state, handover, effects)
        case Join(key, address, attempt, nonce, seq, last):
            state.remember(item)
            incarnation = Incarnation(attempt, state.cluster, state.height + 1)
            joiner = Member(key, address, incarnation, nonce, 0, seq, last)
            if not state.legacy:
                announced = BatchId(state.cluster, state.batches + 1) if state.links else None
                joiner = joiner._replace(announced=announced)
            state.queued.append(WalkRequest(JOIN, joiner=joiner))
            effects.announcements.append(Announcement(JOINED, key, incarnation))
        case Leave(key, incarnation):
            effects.announcements.append(Announcement(LEFT, key, incarnation))
            _remove(state, state.members[key], effects)
        case Evict(_, _, key):
            effects.announcements.append(Announcement(FAILED, key, state.members[key].incarnation))
            _remove(state, state.members[key], effects)
        case Drop():
            _drop(state, item, effects)
        case Confirm():
            _confirm(state, item)
        case RollCall():
            effects.roll_call = True
        case RosterUpdate():
            dormancy.meet(state, item)
        case Upgrade(version):
            state.version = version
            dispatch.upgrade(state)
        case Refute(key, incarnation):
            state.remember(item)
            effects.announcements.append(Announcement(REFUTED, key, incarnation))
        case Ban(key, cause, announce):
            state.banned[key] = cause
            if announce:
                effects.announcements.append(Announcement(cause, key))
        case Suspend(cluster):
            dormancy.suspend(state, cluster, effects)
        case Wake(cluster):
            dormancy.wake(state, cluster, effects)
        case LinkWoken():
            state.remember(item)
            moves.repair_links(state)
        case _:
            dispatch.apply(state, item, effects)


def follow_up(state: State, effects: Effects) -> None:
    upkeep.follow_up(state, effects)
    dispatch.follow_up(state, effects)


def wants_coin(state: State) -> bool:
    own = state.arrivals or upkeep.oversized(state) or deals.launchable(state)
    return bool(own) or dispatch.wants_coin(state)


def draw(state: State, coin: bytes, effects: Effects) -> None:
    if upkeep.oversized(state):
        upkeep.split(state, over.Dice(coin, "split"), effects)
    arrivals, state.arrivals = state.arrivals, []
    for number, hop in enumerate(arrivals):
        deals.arrive(state, hop, over.Dice(coin, "arrival", number), effects)
    upkeep.follow_up(state, effects)
    deals.launch(state, over.Dice(coin, "launch"), effects)
    dispatch.draw(state, coin, effects)


def finish(state: State, effects: Effects) -> Outcome:
    state.height += 1
    state.epoch_blocks += 1
    linked = {link.cluster for link in state.links.values()}
    needed = {*linked, *deals.questions(state).values()}
    state.contacts = {id: roster for id, roster in state.contacts.items() if id in needed}
    state.leaving = [cluster for cluster in state.leaving if cluster in linked]
    state.dormant = {id: since for id, since in state.dormant.items() if id in needed}
    state.exchanged = effects.exchanged
    if effects.roll_call and not state.legacy:
        _call_roll(state, effects)
    batch = None
    if effects.posts or effects.announcements:
        state.batches += 1
        parts = tuple(effects.after), tuple(effects.posts), tuple(effects.announcements)
        batch = Batch(state.cluster, state.batches, state.broadcasts, *parts)
    if not state.members or (state.closed and not _has_business(state)):
        return Outcome(batch, [])
    full = state.epoch_blocks >= _EPOCH_BLOCKS or state.epoch_bytes >= _EPOCH_BYTES
    if not effects.reseated and not full:
        return Outcome(batch, None)
    state.roster = roster_of(state.cluster, state.roster.epoch + 1, state.members)
    state.epoch_blocks = state.epoch_bytes = 0
    if sibling := effects.sibling:
        state.meet(sibling.roster)
        sibling.meet(state.roster)
        return Outcome(batch, [state, sibling])
    return Outcome(batch, [state])


def _has_business(state: State) -> bool:
    return bool(state.queued or state.deliverable or state.arrivals) or dispatch.has_business(state)


def _call_roll(state: State, effects: Effects) -> None:
    state.roll_calls += 1
    arbiter = state.books.arbiter
    down = arbiter if arbiter and arbiter in state.dormant else NO_ID
    effects.announcements.append(Announcement(ROLL_CALL, other=down))
    for transaction in (
        transaction for transaction, link in state.links.items() if link.cluster == down
    ):
        effects.announcements.append(
            Announcement(SOUGHT, items.encode(RosterUpdate(state.roster, transaction)), other=down)
        )
    for member in (*state.members.values(), *state.joiners()):
        effects.announcements.append(Announcement(SEATED, member.key, member.incarnation))


def _confirm(state: State, confirm: Confirm) -> None:
    for place, joiner in enumerate(state.waiting):
        if (joiner.key, joiner.incarnation) == (confirm.key, confirm.incarnation):
            state.waiting[place : place + 1] = [joiner._replace(announced=None)] * confirm.heard
            return


def _holder(state: State, key: bytes, incarnation: Incarnation) -> Member | None:
    member = state.members.get(key)
    return (
        member
        if member and member.incarnation == incarnation and not state.frozen(member)
        else None
    )


def _is_joining(state: State, key: bytes, incarnation: Incarnation) -> bool:
    return any(
        joiner.key == key and joiner.incarnation == incarnation for joiner in state.joiners()
    )


def _submit(state: State, submit: Submit, effects: Effects) -> None:
    member = state.members[submit.sender]
    if member.last and member.last.origin != state.cluster:
        effects.after.append(member.last)
    batch_id = BatchId(state.cluster, state.batches + 1)
    state.members[member.key] = member._replace(seq=submit.last, last=batch_id)
    state.broadcasts += submit.last - submit.first + 1
    effects.posts.append(Post(member.key, submit.first, submit.body))
    if not state.legacy:
        effects.announcements.append(
            Announcement(POSTED, member.key, member.incarnation, member.nonce)
        )


def _remove(state: State, member: Member, effects: Effects) -> None:
    moves.unseat(state, member, effects)
    effects.removed.append(member)
    state.unshuffled += 1
    state.cascading = state.params.cascade


def _drop(state: State, drop: Drop, effects: Effects) -> None:
    def superseded(member: Member | None) -> bool:
        return member is not None and (member.key, member.incarnation) == drop

    if _holder(state, *drop):
        _remove(state, state.members[drop.key], effects)
    state.waiting = [joiner for joiner in state.waiting if not superseded(joiner)]
    state.cancel(lambda request: superseded(request.joiner))
