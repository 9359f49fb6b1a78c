"""The elementary changes to a cluster's seats, links and outbox."""

import over
from now.machine.records import (
    FAREWELL,
    LINK,
    UNLINK,
    Decision,
    Link,
    Member,
    OutboxEntry,
    WalkRequest,
)
from now.machine.state import Effects, State

# Blocks for which a cluster keeps its link to one that it split off, which may have no other yet.
_NURSING = 64


def seat(state: State, member: Member, effects: Effects) -> None:
    held = state.members.get(member.key)
    if held is None or held.rank < member.rank:
        state.members[member.key] = member
        effects.seated.append(member)
        effects.reseated = True


def unseat(state: State, member: Member, effects: Effects) -> None:
    if state.members.get(member.key) == member:
        del state.members[member.key]
        effects.reseated = True


def expel(state: State, member: Member, effects: Effects) -> None:
    """Take a seat away at once, whatever else waits for the next exchange."""
    if state.members.get(member.key) == member:
        unseat(state, member, effects)
        effects.removed.append(member)
        state.exchange_due = True


def post(state: State, entry: OutboxEntry, effects: Effects) -> None:
    state.outbox[entry.decision[:2]] = entry
    effects.messages.append((entry.target, entry.decision))


def notify(state: State, phase: int, link: Link, effects: Effects) -> None:
    neighbors = tuple(state.neighbors) if phase == FAREWELL else ()
    decision = Decision(phase, link.transaction, state.height + 1, neighbors=neighbors)
    post(state, OutboxEntry(link.cluster, link.since, decision), effects)


def add_link(state: State, new: Link, effects: Effects) -> None:
    state.links[new.transaction] = new
    shed_links(state, new.cluster, new.transaction, effects)


def shed_links(state: State, newest: bytes, seed: bytes, effects: Effects) -> None:
    """Come down to the cap."""
    keep = [newest] + [
        link.cluster
        for link in state.links.values()
        if link.transaction == link.cluster and state.height - link.since < _NURSING
    ]
    lasting = [cluster for cluster in state.neighbors if cluster not in state.leaving]
    dice = over.Dice(seed, "shed", state.cluster)
    surplus = over.surplus(state.params.overlay, lasting, keep, dice)
    for link in [link for link in state.links.values() if link.cluster in surplus]:
        del state.links[link.transaction]
        notify(state, UNLINK, link, effects)


def want_links(state: State, count: int) -> None:
    if not state.closed:
        state.queued += [WalkRequest(LINK)] * count


def repair_links(state: State) -> None:
    """Make up for lost links, down to the floor."""
    degree = sum(cluster not in state.leaving for cluster in state.neighbors)
    want_links(state, over.deficit(state.params.overlay, degree + len(state.requests(LINK))))
