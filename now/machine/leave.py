"""Leave (Algorithm 2): a member asks to go, or a quorum finds it silent, and it loses its seat.

`transition.maintain` goes on with a merge if the cluster is now too small, and then an exchange.

Departures from the paper:
- In the paper, each partner of that exchange then exchanges its own members. That is the setting
  `cascade`, which is off by default because it is one more exchange for each partner. The paper's
  proof assumes it.
- A member that asks to go waits for room in the next exchange, and for a merge that is due. An
  eviction does not wait.
"""

from typing import NamedTuple

from now.machine import exchange
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.records import Incarnation, Member
from now.machine.seats import unseat
from now.machine.state import State
from now.runtime.wire import Count, Id, Key, Signatures, items


@items.tag(21)
class Leave(NamedTuple):
    key: Key
    incarnation: Incarnation


@items.tag(22)
class Evict(NamedTuple):
    cluster: Id
    epoch: Count
    key: Key
    signatures: Signatures
    """A quorum's suspicion."""


def may_leave(state: State, item: Leave) -> bool:
    large_enough = not state.neighbors or state.size >= state.params.min_size
    # Items come before seatings in a block, so steady leaves would keep joiners out for ever.
    ready = 0 if state.legacy else sum(joiner.announced is None for joiner in state.waiting)
    room = exchange.has_room(state, reserved=min(ready, exchange.max_backlog(state) // 2))
    return state.holds(item.key, item.incarnation) and large_enough and room


def leave(state: State, item: Leave, effects: Effects) -> None:
    effects.announce_member(AnnouncementKind.LEFT, state.members[item.key])
    remove_member(state, state.members[item.key], effects)


def may_evict(state: State, item: Evict) -> bool:
    return item.epoch == state.roster.epoch and state.free_member(item.key) is not None


def evict(state: State, item: Evict, effects: Effects) -> None:
    member = state.members[item.key]
    effects.announce_member(AnnouncementKind.FAILED, member, banned=state.banned.get(item.key))
    remove_member(state, member, effects)


def remove_member(state: State, member: Member, effects: Effects) -> None:
    """Take the seat away, and make an exchange due."""
    unseat(state, member, effects)
    effects.removed.append(member)
    state.unshuffled += 1
    state.cascading = state.params.cascade
