"""Going on without a cluster that does not answer.

Nobody can tell a dead cluster from one behind a partition. So its links are not cut but *dormant*:
walks avoid them, new links take their place, and they wake if it works again. They are what joins
the two sides of a partition when it heals.
"""

from now.machine import moves
from now.machine.batch import REFUTED, Announcement
from now.machine.records import (
    LINK,
    MAX_ATTEMPT,
    MERGE,
    Incarnation,
    InheritedLink,
    LinkWoken,
    Member,
    RosterUpdate,
)
from now.machine.state import Effects, State

_KEPT = 32


def suspend(state: State, cluster: bytes, effects: Effects) -> None:
    state.wide |= len(state.neighbors) >= state.params.overlay.links
    linked = cluster in state.neighbors
    state.dormant[cluster] = state.height + 1
    _abandon_promises(state, cluster, effects)
    for name, entry in state.outbox.items():
        if entry.target == cluster:  # Those whom it was to seat will have joined elsewhere.
            state.outbox[name] = entry._replace(decision=entry.decision._replace(members=()))
    unshuffled: set[bytes | None] = {entry.target for entry in state.outbox.values()}
    if not state.legacy:
        unshuffled.add(state.books.arbiter)  # Nothing can take its place.
    effects.roll_call |= cluster == state.books.arbiter
    for old in [each for each in state.dormant if each not in unshuffled][:-_KEPT]:
        del state.dormant[old]
        state.links = {
            transaction: link for transaction, link in state.links.items() if link.cluster != old
        }
        state.prepared = {d: p for d, p in state.prepared.items() if p.hop.origin.cluster != old}
    if linked:
        moves.repair_links(state)


def wake(state: State, cluster: bytes, effects: Effects) -> None:
    state.exchange_due |= not state.neighbors  # Whoever joined meanwhile was seated with no walk.
    del state.dormant[cluster]
    state.wakes += 1
    effects.roll_call = True  # Each side may have admitted keys that sit on the other.
    moves.shed_links(state, cluster, state.wakes.to_bytes(8, "big"), effects)
    if cluster in state.neighbors:
        moves.repair_links(state)
        effects.messages += [
            (each, LinkWoken(state.cluster, state.wakes)) for each in state.neighbors
        ]


def inherited_links(state: State) -> tuple[InheritedLink, ...]:
    links = [link for link in state.links.values() if link.cluster in state.dormant]
    if len(links) > _KEPT and not state.legacy:
        links.sort(key=lambda link: link.cluster == state.books.arbiter)
    return tuple(InheritedLink(link, state.contacts[link.cluster]) for link in links[-_KEPT:])


def inherit(state: State, inherited: InheritedLink) -> None:
    """Take over one end of a link. It wakes once the other end knows of the change too."""
    link, roster = inherited
    if link.cluster != state.cluster:
        if link.cluster not in state.contacts:
            state.dormant[link.cluster] = state.height + 1
        state.links[link.transaction] = link
        state.meet(roster)


def is_news(state: State, meet: RosterUpdate) -> bool:
    roster, link = meet.roster, state.links.get(meet.transaction)
    if link and link.cluster != roster.cluster:
        return link.cluster in state.dormant
    known = state.contacts.get(roster.cluster)
    return known is not None and known.epoch < roster.epoch


def meet(state: State, meet: RosterUpdate) -> None:
    if link := state.links.get(meet.transaction):
        inherit(state, InheritedLink(link._replace(cluster=meet.roster.cluster), meet.roster))
    else:
        state.meet(meet.roster)


def _abandon_promises(state: State, origin: bytes, effects: Effects) -> None:
    """The origin may have seated a promised member, whose ticket therefore cannot stay here."""
    for transaction, hop, _, members, _ in list(state.prepared.values()):
        if hop.origin.cluster != origin or hop.purpose == LINK:  # A link costs nothing to keep.
            continue
        del state.prepared[transaction]
        for member in members:
            if hop.purpose == MERGE and not state.neighbors:  # They have nowhere else to join.
                _readmit(state, member, effects)
            else:
                moves.expel(state, member, effects)


def _readmit(state: State, member: Member, effects: Effects) -> None:
    incarnation = Incarnation(
        min(member.incarnation.attempt + 1, MAX_ATTEMPT), state.cluster, state.height + 1
    )
    if incarnation <= member.incarnation and not state.legacy:  # It has used up its attempts.
        moves.expel(state, member, effects)
        return
    moves.seat(state, member._replace(incarnation=incarnation), effects)
    effects.announcements.append(Announcement(REFUTED, member.key, incarnation))
