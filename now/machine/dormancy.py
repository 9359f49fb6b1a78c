"""Going on without a cluster that does not answer. The paper has no such case.

Nobody can tell a dead cluster from one behind a partition. So its links are not cut but *dormant*:
walks avoid them, new links take their place, and they wake if it works again. They are what joins
the two sides of a partition when it heals.
"""

from typing import NamedTuple

from now.machine import overlay, two_phase
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.records import InheritedLink, Purpose
from now.machine.state import State
from now.runtime.wire import Count, Id, items

_KEPT = 32


@items.tag(27)
class Suspend(NamedTuple):
    """A contact has long shown no sign of a quorum."""

    cluster: Id
    wakes: Count
    """This cluster's count, so that the item is good for nothing once that contact has woken."""


@items.tag(28)
class Wake(NamedTuple):
    """A majority of a dormant contact says that it works."""

    cluster: Id
    since: Count


@items.tag(17)
class LinkWoken(NamedTuple):
    """A neighbour has woken a link, so walks may now find clusters that they could not before."""

    cluster: Id
    wakes: Count


def may_suspend(state: State, item: Suspend) -> bool:
    awake = item.cluster in state.contacts and item.cluster not in state.dormant
    return awake and item.wakes == state.wakes


def suspend(state: State, item: Suspend, effects: Effects) -> None:
    state.has_non_neighbors |= len(state.neighbors) >= state.params.overlay.links
    linked = item.cluster in state.neighbors
    state.dormant[item.cluster] = state.height + 1
    effects.announce(AnnouncementKind.OUTAGE, other=item.cluster)
    two_phase.on_dormant(state, item.cluster, effects)
    effects.roll_call |= item.cluster == state.arbiter
    _forget_oldest(state)
    if linked:
        overlay.repair_links(state)


def may_wake(state: State, item: Wake) -> bool:
    return state.dormant.get(item.cluster) == item.since


def wake(state: State, item: Wake, effects: Effects) -> None:
    state.exchange_due |= not state.neighbors  # Whoever joined meanwhile was seated with no walk.
    del state.dormant[item.cluster]
    state.wakes += 1
    effects.announce(AnnouncementKind.OUTAGE, other=item.cluster)
    effects.roll_call = True  # Each side may have admitted keys that sit on the other.
    overlay.shed_links(state, item.cluster, state.wakes.to_bytes(8, "big"), effects)
    if item.cluster in state.neighbors:
        overlay.repair_links(state)
        woken = LinkWoken(state.cluster, state.wakes)
        effects.messages += [(neighbor, woken) for neighbor in state.neighbors]


def lacks_links(state: State, item: LinkWoken) -> bool:
    degree = len(state.neighbors) + len(state.requests(Purpose.LINK))
    return degree < state.params.overlay.floor and not state.is_recent(item)


def on_link_woken(state: State, item: LinkWoken, effects: Effects) -> None:
    state.remember(item)
    overlay.repair_links(state)


def links_to_pass_on(state: State) -> tuple[InheritedLink, ...]:
    """The dormant links of a cluster that is merged away. They may be all that leads elsewhere."""
    links = [link for link in state.links.values() if link.cluster in state.dormant]
    if len(links) > _KEPT and not state.legacy:
        links.sort(key=lambda link: link.cluster == state.arbiter)
    return tuple(InheritedLink(link, state.contacts[link.cluster]) for link in links[-_KEPT:])


def inherit(state: State, inherited: InheritedLink) -> None:
    """Take over one end of a link. It wakes once the other end knows of the change too."""
    link = inherited.link
    if link.cluster != state.cluster:
        if link.cluster not in state.contacts:
            state.dormant[link.cluster] = state.height + 1
        state.links[link.transaction] = link
        state.add_contact(inherited.roster)


def _forget_oldest(state: State) -> None:
    needed: set[bytes | None] = {entry.target for entry in state.outbox.values()}
    if not state.legacy:
        needed.add(state.arbiter)  # Nothing can take its place.
    for old in [each for each in state.dormant if each not in needed][:-_KEPT]:
        del state.dormant[old]
        state.links = {id: link for id, link in state.links.items() if link.cluster != old}
        state.prepared = {id: p for id, p in state.prepared.items() if p.hop.origin.cluster != old}
