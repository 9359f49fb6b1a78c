"""Applies a committed block: its items, then follow-up work, then its coin if one is needed.

    for each item    `applicable`, then `apply`
    `follow_up`      what the items have made due: seat joiners, merge, exchange
    `draw`           if `wants_coin`: split, judge the walks that have arrived, start new ones
    `finish`         make the batch, and end the epoch if the members have changed

Consensus has checked that each item is genuine. Whether it still has an effect is decided here, at
its turn in the block, so an item that is logged twice or late changes nothing.
"""

from typing import NamedTuple

import over
from now.machine import (
    bans,
    contacts,
    dormancy,
    exchange,
    incarnations,
    join,
    leave,
    merge,
    overlay,
    rand_cl,
    split,
    two_phase,
)
from now.machine.app_state import APP_RULES, Rule, rule
from now.machine.batch import AnnouncementKind, Batch
from now.machine.effects import Effects
from now.machine.records import Ack, Decision, Hop, Offer, Phase
from now.machine.snapshot import VERSION
from now.machine.state import State, roster_of
from now.runtime.roster import Certified
from now.runtime.wire import Count, items

# An epoch ends after this much even if nobody moves, so that its blocks can be dropped.
_EPOCH_BLOCKS = 256
_EPOCH_BYTES = 32 * 2**20


@items.tag(34)
class Upgrade(NamedTuple):
    """From here on, the cluster applies its blocks by the rules of this version."""

    version: Count


class Outcome(NamedTuple):
    batch: Batch | None
    successors: list[State] | None
    """None while the epoch goes on. This cluster's own state comes first."""


def applicable(state: State, item: object) -> bool:
    found = _rule_for(item)
    return found is not None and found.applicable(state, item)


def apply(state: State, item: object, effects: Effects) -> None:
    """Apply an item that is `applicable`."""
    found = _rule_for(item)
    assert found
    found.apply(state, item, effects)


def follow_up(state: State, effects: Effects) -> None:
    maintain(state, effects)
    for app in state.apps.values():
        app.follow_up(state, effects)


def maintain(state: State, effects: Effects) -> None:
    """The paper's maintenance phase (section 3.3): what a cluster does after a join or a leave."""
    if state.closed:
        return
    bans.expel_banned(state, effects)
    if state.isolated:
        return
    if merging_away := state.merging_away:
        merge.offer_members(state, merging_away, effects)
        return
    if not state.neighbors:
        join.keep_joiners(state, effects)
        state.cancel(lambda _: True)
    exchange.end_if_done(state, effects)
    join.seat_joiners(state, effects)
    merge.merge(state)
    exchange.exchange(state, effects)


def wants_coin(state: State) -> bool:
    own = state.arrivals or state.oversized or rand_cl.startable(state)
    return bool(own) or any(app.wants_coin() for app in state.apps.values())


def draw(state: State, coin: bytes, effects: Effects) -> None:
    """Use the block's coin, which is the paper's randNum."""
    if state.oversized:
        sibling = split.split(state, over.Dice(coin, "split"), effects)
        maintain(sibling, Effects())
    arrivals, state.arrivals = state.arrivals, []
    for number, hop in enumerate(arrivals):
        rand_cl.arrive(state, hop, over.Dice(coin, "arrival", number), effects)
    maintain(state, effects)
    exchange.draw_groups(state, over.Dice(coin, "groups"))
    rand_cl.start(state, over.Dice(coin, "launch"), effects)
    for app in state.apps.values():
        app.draw(state, coin, effects)


def finish(state: State, effects: Effects) -> Outcome:
    state.height += 1
    state.epoch_blocks += 1
    contacts.prune(state)
    state.exchange_ended = effects.exchange_ended
    if effects.roll_call and not state.legacy:
        incarnations.call_roll(state, effects)
    return Outcome(_make_batch(state, effects), _end_epoch(state, effects))


def may_ack(state: State, ack: Ack) -> bool:
    """Whether this cluster can give an ack that another has polled it for."""
    return two_phase.may_ack(state, ack) and overlay.may_ack(state, ack)


def _make_batch(state: State, effects: Effects) -> Batch | None:
    if state.legacy:
        known = (each for each in effects.announcements if each.kind < AnnouncementKind.UPDATED)
        effects.announcements = [each._replace(profile=None) for each in known]
    if not (effects.posts or effects.announcements):
        return None
    state.batches += 1
    return Batch(
        origin=state.cluster,
        number=state.batches,
        total=state.broadcasts,
        after=tuple(effects.after),
        posts=tuple(effects.posts),
        announcements=tuple(effects.announcements),
    )


def _end_epoch(state: State, effects: Effects) -> list[State] | None:
    if not state.members or merge.may_dissolve(state):
        return []
    full = state.epoch_blocks >= _EPOCH_BLOCKS or state.epoch_bytes >= _EPOCH_BYTES
    if not effects.roster_changed and not full:
        return None
    state.roster = roster_of(state.cluster, state.roster.epoch + 1, state.members)
    state.epoch_blocks = state.epoch_bytes = 0
    if sibling := effects.sibling:
        state.add_contact(sibling.roster)
        sibling.add_contact(state.roster)
        return [state, sibling]
    return [state]


def _may_upgrade(state: State, item: Upgrade) -> bool:
    return state.version < item.version == VERSION


def _upgrade(state: State, item: Upgrade, effects: Effects) -> None:
    state.version = item.version
    for app in state.apps.values():
        app.upgrade(state)


def _rule_for(item: object) -> Rule | None:
    if isinstance(item, Decision):
        return _DECISIONS[item.phase]
    return _RULES.get(type(item)) or APP_RULES.get(type(item))


# Every item of membership, with when it applies and what it does.
_RULES = {
    each.kind: each
    for each in (
        rule(join.Join, join.may_join, join.join),
        rule(join.Confirm, join.may_confirm, join.confirm),
        rule(leave.Leave, leave.may_leave, leave.leave),
        rule(leave.Evict, leave.may_evict, leave.evict),
        rule(Hop, rand_cl.may_log_arrival, rand_cl.log_arrival),
        rule(Offer, two_phase.awaits_offer, two_phase.decide),
        rule(Ack, two_phase.awaits_ack, two_phase.on_ack),
        rule(two_phase.Expire, two_phase.may_expire, two_phase.expire),
        rule(Certified, contacts.is_next_handover, contacts.on_handover),
        rule(contacts.RosterUpdate, contacts.is_newer, contacts.on_roster_update),
        rule(dormancy.Suspend, dormancy.may_suspend, dormancy.suspend),
        rule(dormancy.Wake, dormancy.may_wake, dormancy.wake),
        rule(dormancy.LinkWoken, dormancy.lacks_links, dormancy.on_link_woken),
        rule(incarnations.Drop, incarnations.may_drop, incarnations.drop),
        rule(incarnations.Refute, incarnations.may_refute, incarnations.refute),
        rule(incarnations.RollCall, incarnations.is_next_roll_call, incarnations.on_roll_call),
        rule(bans.Ban, bans.may_ban, bans.ban),
        rule(Upgrade, _may_upgrade, _upgrade),
    )
}
_DECISIONS = {
    Phase.COMMIT: rule(Decision, two_phase.is_prepared, two_phase.complete),
    Phase.UNLINK: rule(Decision, overlay.is_linked, overlay.on_unlink),
    Phase.FAREWELL: rule(Decision, overlay.is_new_farewell, overlay.on_farewell),
}
# No honest cluster sends this one, but a stored block that holds it must replay as it was applied.
_DECISIONS[Phase.OFFER] = _DECISIONS[Phase.FAREWELL]
