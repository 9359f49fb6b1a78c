"""Following a cluster's contacts, which are its neighbours and its partners in transactions.

In the paper a cluster tells its neighbours of each change of members. Here the roster that ends
signs a handover certificate, and each contact logs that. So a new member finds in its snapshot a
recent roster of every cluster that it has to believe.
"""

from typing import NamedTuple

from now.machine import dormancy, overlay, two_phase
from now.machine.effects import Effects
from now.machine.records import NO_ID, InheritedLink
from now.machine.state import State
from now.runtime.roster import Certified, Handover, Roster
from now.runtime.wire import Id, items
from transport.codec import unpack


@items.tag(33)
class RosterUpdate(NamedTuple):
    """A contact's roster, to which no certificates lead any longer."""

    roster: Roster
    transaction: Id = NO_ID
    """A dormant link that this cluster now holds, whichever had it before."""


def is_next_handover(state: State, item: Certified) -> bool:
    return item.cluster in state.contacts and state.contacts[item.cluster].epoch == item.epoch


def on_handover(state: State, item: Certified, effects: Effects) -> None:
    handover = unpack(Handover, item.handover)
    if handover.next_roster:
        state.add_contact(handover.next_roster)
    else:
        _on_dissolved(state, handover, effects)


def is_newer(state: State, item: RosterUpdate) -> bool:
    roster, link = item.roster, state.links.get(item.transaction)
    if link and link.cluster != roster.cluster:
        return link.cluster in state.dormant
    known = state.contacts.get(roster.cluster)
    return known is not None and known.epoch < roster.epoch


def on_roster_update(state: State, item: RosterUpdate, effects: Effects) -> None:
    if link := state.links.get(item.transaction):
        moved = link._replace(cluster=item.roster.cluster)
        dormancy.inherit(state, InheritedLink(moved, item.roster))
    else:
        state.add_contact(item.roster)


def prune(state: State) -> None:
    """Forget the clusters that no link and no transaction needs. Nobody keeps a global view."""
    linked = {link.cluster for link in state.links.values()}
    needed = {*linked, *two_phase.awaited_acks(state).values()}
    state.contacts = {id: roster for id, roster in state.contacts.items() if id in needed}
    state.departing = [cluster for cluster in state.departing if cluster in linked]
    state.dormant = {id: since for id, since in state.dormant.items() if id in needed}


def _on_dissolved(state: State, end: Handover, effects: Effects) -> None:
    dissolved = end.cluster
    two_phase.on_dissolved(state, end, effects)
    for id in end.passed_links:
        if id in state.links and state.links[id].cluster == dissolved and end.merged_into:
            moved = state.links.pop(id)._replace(cluster=end.merged_into.cluster, since=0)
            dormancy.inherit(state, InheritedLink(moved, end.merged_into))
    without_farewell = dissolved in state.neighbors and dissolved not in state.departing
    state.links = {id: link for id, link in state.links.items() if link.cluster != dissolved}
    del state.contacts[dissolved]
    state.dormant.pop(dissolved, None)
    if without_farewell:
        overlay.repair_links(state)
