"""OVER's Link, Add and Remove (Algorithms 4, 5 and 6), with clusters as the vertices.

All three use the plain CTRW, so every cluster is equally likely. The `over` package has the rules
on degree, and a model that runs the same three on a whole graph.

Departures from the paper:
- A vertex makes `links` links, and not `2 log^(1+a) N`. So few are enough because each vertex keeps
  its degree between a floor (`repair_links`) and a cap (`shed_links`).
- In Add, the new vertex starts with one link to its parent, and makes the other walks itself.
- For each new link in Remove, the paper joins the ends of two walks from the vertex that goes. Here
  that vertex makes one walk, and the cluster at its end makes the other. A vertex that is under the
  floor makes none.
"""

import over
from now.machine.effects import Effects
from now.machine.rand_cl import Operation, operation, request_walk
from now.machine.records import (
    Ack,
    Decision,
    Hop,
    Link,
    Member,
    Offer,
    OutboxEntry,
    Phase,
    Prepared,
    Purpose,
    WalkRequest,
)
from now.machine.state import State
from now.machine.two_phase import Transaction, send_decision
from now.runtime.roster import Roster

# Blocks for which a cluster keeps its link to one that it split off, which may have no other yet.
_PARENT_LINK_BLOCKS = 64


# Link (Algorithm 4).


def link(state: State, count: int = 1) -> None:
    """Link(u, CTRW(u)), `count` times."""
    for _ in range(0 if state.closed else count):
        request_walk(state, WalkRequest(Purpose.LINK))


@operation(Purpose.LINK)
class Linking(Transaction):
    """Each of the two clusters adds the other to its neighbours.

    In a small overlay there may be no cluster left to find, so this gives up after `tries`.
    """

    biased = False
    waits_for_links = False

    def max_legs(self, state: State) -> int:
        return state.params.overlay.tries

    def is_futile(self, state: State, hop: Hop) -> bool:
        origin = hop.origin.cluster
        # An older transaction may be for a walk that has expired, and that this one replaces.
        prepared = any(
            each.hop.origin.cluster == origin and each.hop.since >= hop.since
            for each in state.prepared_for(Purpose.LINK)
        )
        known = origin in state.neighbors or origin in state.dormant
        return origin == state.cluster or known or prepared

    def accepts(self, state: State, hop: Hop) -> bool:
        return len(state.requests(Purpose.LINK)) < state.capacity

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...]:
        _add_link(state, Link(offer.transaction, partner.cluster, offer.since), effects)
        return ()

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        origin = prepared.hop.origin.cluster
        _add_link(state, Link(prepared.transaction, origin, decision.height), effects)

    def on_lost(self, state: State, request: WalkRequest) -> None:
        if request.failures + 1 < state.params.overlay.tries:
            super().on_lost(state, request)

    def on_refused(self, state: State, request: WalkRequest) -> None:
        state.has_non_neighbors &= len(state.neighbors) >= state.params.overlay.links

    def abandon(self, state: State, prepared: Prepared, effects: Effects) -> None:
        """A prepared link freezes nothing, so it waits for the origin to wake."""


# Add (Algorithm 5).


def add(new: State, parent: State, effects: Effects) -> None:
    """Link a cluster that has split off to its parent, and to random clusters."""
    rules = parent.params.overlay
    new.has_non_neighbors = parent.has_non_neighbors = (
        parent.has_non_neighbors or len(parent.neighbors) >= rules.links
    )
    # No transaction makes this link, so the new cluster's id names it.
    _add_link(parent, Link(new.cluster, new.cluster, new.height), effects)
    new.links[new.cluster] = Link(new.cluster, parent.cluster, new.height)
    link(new, rules.links - 1)


# Remove (Algorithm 6).


def remove(state: State, effects: Effects) -> None:
    """Have random clusters make new links for those that go, and say farewell to the neighbours."""
    rules = state.params.overlay
    state.queued.clear()
    # A cluster under the floor has already searched for more neighbours, and found none.
    if len(state.neighbors) >= rules.floor:
        for _ in range(rules.links):
            request_walk(state, WalkRequest(Purpose.REMOVE))
    for each in state.links.values():
        _notify(state, Phase.FAREWELL, each, effects)


@operation(Purpose.REMOVE)
class Relinking(Operation):
    """Link(CTRW(v), CTRW(v)): the cluster that this walk chooses makes a link of its own."""

    biased = False
    answered = False

    def accepts(self, state: State, hop: Hop) -> bool:
        return len(state.requests(Purpose.LINK)) < state.capacity

    def on_chosen(self, state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
        link(state)


def is_new_farewell(state: State, decision: Decision) -> bool:
    known = state.links.get(decision.transaction)
    return known is not None and known.cluster not in state.departing


def on_farewell(state: State, decision: Decision, effects: Effects) -> None:
    """A neighbour is being removed. Its link stays until it has dissolved."""
    state.departing.append(state.links[decision.transaction].cluster)
    # If all its neighbours are ours, all clusters are likely linked: there is none to find.
    if set(decision.neighbors) <= {state.cluster, *state.neighbors}.difference(state.departing):
        state.has_non_neighbors &= len(state.neighbors) > state.params.overlay.links
    else:
        repair_links(state)


# The floor and the cap.


def repair_links(state: State) -> None:
    """Make up for lost links, up to the floor."""
    degree = sum(cluster not in state.departing for cluster in state.neighbors)
    link(state, over.deficit(state.params.overlay, degree + len(state.requests(Purpose.LINK))))


def shed_links(state: State, newest: bytes, seed: bytes, effects: Effects) -> None:
    """Cut random links, down to the cap."""
    keep = [newest] + [
        each.cluster
        for each in state.links.values()
        if each.transaction == each.cluster and state.height - each.since < _PARENT_LINK_BLOCKS
    ]
    lasting = [cluster for cluster in state.neighbors if cluster not in state.departing]
    dice = over.Dice(seed, "shed", state.cluster)
    surplus = over.surplus(state.params.overlay, lasting, keep, dice)
    for cut in [each for each in state.links.values() if each.cluster in surplus]:
        del state.links[cut.transaction]
        _notify(state, Phase.UNLINK, cut, effects)


def is_linked(state: State, decision: Decision) -> bool:
    return decision.transaction in state.links


def on_unlink(state: State, decision: Decision, effects: Effects) -> None:
    """The other end has shed this link."""
    del state.links[decision.transaction]
    repair_links(state)


def may_ack(state: State, ack: Ack) -> bool:
    """False while this cluster has yet to act on an unlink or a farewell."""
    known = state.links.get(ack.transaction)
    if known is None or ack.phase in (Phase.OFFER, Phase.COMMIT):
        return True
    # The cluster that is leaving may be the only way out of this one, so it stays until then.
    repaired = known.cluster in state.departing and not state.requests(Purpose.LINK)
    return ack.phase == Phase.FAREWELL and repaired


def _add_link(state: State, new: Link, effects: Effects) -> None:
    state.links[new.transaction] = new
    shed_links(state, new.cluster, new.transaction, effects)


def _notify(state: State, phase: Phase, link: Link, effects: Effects) -> None:
    neighbors = tuple(state.neighbors) if phase == Phase.FAREWELL else ()
    decision = Decision(phase, link.transaction, state.height + 1, neighbors=neighbors)
    send_decision(state, OutboxEntry(link.cluster, link.since, decision), effects)
