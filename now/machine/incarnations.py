"""One seat for each key. The paper assumes it; here a key can ask many clusters to admit it.

Each admission is an `Incarnation`, and is announced to all. A cluster that hears of a greater one
than it holds drops its own. One that hears of a lesser refutes it by announcing its own again. A
roll call announces all of a cluster's incarnations, for those who have missed any.

`now.membership.admissions` is what each member has heard, and witnesses these items.
"""

from typing import NamedTuple

from now.machine.batch import AnnouncementKind
from now.machine.contacts import RosterUpdate
from now.machine.effects import Effects
from now.machine.leave import remove_member
from now.machine.records import NO_ID, Incarnation
from now.machine.state import State
from now.runtime.wire import Count, Key, items


@items.tag(23)
class Drop(NamedTuple):
    """A greater incarnation of this key has been announced."""

    key: Key
    incarnation: Incarnation


@items.tag(24)
class Refute(NamedTuple):
    """A lesser incarnation of this key has been announced, so this one is announced again."""

    key: Key
    incarnation: Incarnation
    against: Incarnation


@items.tag(32)
class RollCall(NamedTuple):
    """Has the cluster announce all its incarnations."""

    number: Count


def may_drop(state: State, item: Drop) -> bool:
    """After an outage, all of the arbiter's members may have later seats elsewhere.

    Enough of them stay for the merge by which another cluster's members take the arbiter over.
    """
    needed = state.is_arbiter and bool(state.links) and len(state.members) < state.params.min_size
    seated = state.holds(item.key, item.incarnation) and (state.legacy or not needed)
    return seated or state.is_joining(item.key, item.incarnation)


def drop(state: State, item: Drop, effects: Effects) -> None:
    if state.holds(item.key, item.incarnation):
        remove_member(state, state.members[item.key], effects)
    state.drop_joiners(lambda joiner: joiner.is_of(item.key, item.incarnation))
    effects.announce(AnnouncementKind.DISMISSED, item.key, item.incarnation)


def may_refute(state: State, item: Refute) -> bool:
    held = state.holds(item.key, item.incarnation) or state.is_joining(item.key, item.incarnation)
    return held and not state.is_recent(item)


def refute(state: State, item: Refute, effects: Effects) -> None:
    state.remember(item)
    effects.announce(AnnouncementKind.REFUTED, item.key, item.incarnation)


def is_next_roll_call(state: State, item: RollCall) -> bool:
    return item.number == state.roll_calls


def on_roll_call(state: State, item: RollCall, effects: Effects) -> None:
    effects.roll_call = True


def call_roll(state: State, effects: Effects) -> None:
    """At the end of a block. If the arbiter is dormant here, say so, and say who looks for it."""
    state.roll_calls += 1
    down = state.arbiter if state.arbiter and state.arbiter in state.dormant else NO_ID
    effects.announce(AnnouncementKind.ROLL_CALL, other=down)
    for link in state.links.values():
        if link.cluster == down:
            update = items.encode(RosterUpdate(state.roster, link.transaction))
            effects.announce(AnnouncementKind.ROSTER_UPDATE, update, other=down)
    for member in (*state.members.values(), *state.joiners()):
        effects.announce(AnnouncementKind.SEATED, member.key, member.incarnation)
