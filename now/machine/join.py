"""Join (Algorithm 1): a node asks any cluster, and is seated in one that randCl chooses.

    contact cluster   `join` admits the node, announces it, and starts the walk
    both              `Placement` hands its record to the chosen cluster, and refers it there
    chosen cluster    `confirm`, once the announcement has arrived; then `seat_joiners`

If the cluster is now too large, `transition.draw` splits it. Then `transition.maintain` begins an
exchange. What the joining node does itself is in `now.membership.joiner`.

Departures from the paper:
- Algorithm 1 has no exchange, and the text of section 3.3 has. This follows the text.
- Every join is announced to the whole network before it takes effect, so that one key cannot take
  seats in many clusters (see `incarnations`).
"""

from typing import Annotated, ClassVar, NamedTuple

from pydantic import Field

from now.machine import exchange
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.rand_cl import operation, request_walk
from now.machine.records import (
    Attempt,
    BatchId,
    Decision,
    Hop,
    Incarnation,
    Member,
    Offer,
    Prepared,
    Purpose,
    Referral,
    Tags,
    WalkRequest,
)
from now.machine.seats import seat
from now.machine.snapshot import LEGACY_FIELDS
from now.machine.state import State
from now.machine.two_phase import Transaction
from now.runtime.roster import Roster
from now.runtime.wire import Address, Id, Key, items


@items.tag(20)
class Join(NamedTuple):
    key: Key
    address: Annotated[Address, Field(min_length=1)]
    attempt: Attempt
    nonce: Id
    seq: Annotated[int, Field(ge=0, lt=2**60)]
    last: BatchId | None = None
    """For a node that joins again, its last post's batch. Its witnesses have delivered it."""
    tags: Tags = ()
    changed: bool = False
    """It has had a seat under another address, or with other tags."""


LEGACY_FIELDS[Join] = 6


@items.tag(31)
class Confirm(NamedTuple):
    """Lets a waiting joiner have its seat, or sends it away."""

    key: Key
    incarnation: Incarnation
    heard: bool
    """Its witnesses have delivered the announcement of this incarnation, and of no greater one."""


def may_join(state: State, item: Join) -> bool:
    room = len(state.requests(Purpose.JOIN)) < state.capacity
    # Equal incarnations would both keep their seats.
    twin = state.is_joining(item.key, _incarnation(state, item))
    shut = state.closed or state.merging_away or state.isolated or item.key in state.banned
    return room and not (twin or shut or state.is_recent(item))


def join(state: State, item: Join, effects: Effects) -> None:
    state.remember(item)
    joiner = Member(
        key=item.key,
        address=item.address,
        incarnation=_incarnation(state, item),
        nonce=item.nonce,
        seq=item.seq,
        last=item.last,
        tags=item.tags,
        announced=state.next_batch if state.links and not state.legacy else None,
    )
    effects.announce_member(AnnouncementKind.JOINED, joiner, changed=item.changed)
    place(state, joiner)


def place(state: State, joiner: Member) -> None:
    """Find a cluster for a node that has no seat."""
    request_walk(state, WalkRequest(Purpose.JOIN, joiner=joiner))


@operation(Purpose.JOIN)
class Placement(Transaction):
    """Hands a joiner's record to the cluster that randCl has chosen."""

    biased = True
    at_once: ClassVar[int] = 2

    def accepts(self, state: State, hop: Hop) -> bool:
        return len(state.waiting) < state.capacity

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...]:
        given = (request.joiner,) if request.joiner else ()
        effects.referrals += [Referral(joiner, partner) for joiner in given]
        return given

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        state.waiting += decision.members

    def on_origin_chosen(self, state: State, request: WalkRequest, effects: Effects) -> None:
        if request.joiner:
            state.waiting.append(request.joiner)
            effects.referrals.append(Referral(request.joiner, state.roster))


def may_confirm(state: State, item: Confirm) -> bool:
    return any(each.announced and each.is_of(item.key, item.incarnation) for each in state.waiting)


def confirm(state: State, item: Confirm, effects: Effects) -> None:
    joiner = next(each for each in state.waiting if each.is_of(item.key, item.incarnation))
    if item.heard:
        state.waiting[state.waiting.index(joiner)] = joiner._replace(announced=None)
    else:
        state.waiting.remove(joiner)
        effects.dismiss([joiner])


def seat_joiners(state: State, effects: Effects) -> None:
    """Seat the confirmed joiners for whom there is room, in the roster and in the next exchange."""
    if effects.exchange_ended or effects.exchange_began:
        return  # Those who wait to leave get the room first, in the next block.
    for joiner in [joiner for joiner in state.waiting if not joiner.announced]:
        if state.size > state.params.max_size or not exchange.has_room(state):
            return
        state.waiting.remove(joiner)
        if not joiner.moves:  # One that a merge has moved is not new to the applications.
            for app in state.apps.values():
                joiner = app.on_first_seat(state, joiner)
        seat(state, joiner, effects)
        state.unshuffled += 1


def keep_joiners(state: State, effects: Effects) -> None:
    """A cluster with no neighbours is the only one that randCl could choose."""
    for request in state.requests(Purpose.JOIN):
        Placement().on_origin_chosen(state, request, effects)


def _incarnation(state: State, item: Join) -> Incarnation:
    return Incarnation(item.attempt, state.cluster, state.height + 1)
