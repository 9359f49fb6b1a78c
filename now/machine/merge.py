"""Merge (section 3.3): a cluster C that is too small takes all the members of a random cluster C'.

C' is then removed from the overlay, and the old members of C join again as if they were new. It is
C' that goes, because OVER stays an expander only if the vertex removed is a random one.

    C    `merge` starts a walk, which chooses C'
    C'   `prepare`, then `offer_members` once its other transactions have ended
    C    `commit` unseats its own members, and starts a join for each;
         `two_phase.decide` then seats those of C'
    C'   `complete`: closes, and runs OVER's Remove. It dissolves once `may_dissolve`

C then exchanges its new members.

Departures from the paper:
- Algorithm 2 removes C itself. This follows the text.
- C' is chosen by the plain CTRW and not by randCl, so that it is a uniformly random vertex.
- The arbiter, the one cluster that holds state for the whole network, is never C'. If it is the
  only cluster that C could find, the two swap roles: the arbiter merges, and C is removed.
- A member of C stays if it is on offer in a swap, or was seated by the same block.
"""

import over
from now.machine import dormancy, join, overlay
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.rand_cl import operation, request_walk
from now.machine.records import (
    MAX_ATTEMPT,
    Decision,
    Hop,
    Incarnation,
    Member,
    Offer,
    Prepared,
    Purpose,
    WalkRequest,
)
from now.machine.seats import expel, seat, unseat
from now.machine.state import State
from now.machine.two_phase import Transaction, offer
from now.runtime.roster import Roster


def merge(state: State) -> None:
    """Look for a C' if this cluster is too small, and stop looking if it no longer is."""
    if len(state.neighbors) != 1:  # The small neighbour has gone, or has others to merge with.
        state.absorbing = False
    if not state.neighbors:
        return
    coming = len(state.waiting) + len(list(state.prepared_for(Purpose.JOIN)))
    if state.size + coming >= state.params.min_size and not state.absorbing:
        state.cancel(lambda request: request.purpose == Purpose.MERGE)
        return
    # Those whom the last merge unseated may yet come back and fill this cluster.
    rejoining = any(each.joiner and each.joiner.moves for each in state.requests(Purpose.JOIN))
    if not rejoining and not state.requests(Purpose.MERGE):
        request_walk(state, WalkRequest(Purpose.MERGE))


@operation(Purpose.MERGE)
class Merge(Transaction):
    """The origin is the small cluster C, and the participant is C'."""

    biased = False

    def is_futile(self, state: State, hop: Hop) -> bool:
        origin = hop.origin.cluster
        return origin == state.cluster or (state.is_arbiter and state.neighbors != [origin])

    def on_arrival(self, state: State, hop: Hop) -> None:
        """The arbiter cannot be C', so if C is its only neighbour it starts a merge of its own."""
        if state.is_arbiter and state.neighbors == [hop.origin.cluster]:
            state.absorbing = True

    def accepts(self, state: State, hop: Hop) -> bool:
        """Whether this cluster will be C'."""
        origin = hop.origin.cluster
        if state.is_arbiter:
            return False
        # Of two clusters that both seek a merge, the one with the greater id is removed.
        if state.requests(Purpose.MERGE) and origin > state.cluster and origin != state.arbiter:
            return False
        return not (state.joiners() or any(state.prepared_for(Purpose.JOIN)))

    def prepare(self, state: State, prepared: Prepared, dice: over.Dice, effects: Effects) -> None:
        """C' takes on no more work, and makes no offer yet. Its walks start again if C aborts."""
        state.prepared[prepared.transaction] = prepared
        state.queued += [walk.request for walk in state.walks.values()]
        state.walks.clear()

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...]:
        """The members of C give up their seats, and join again. C gives C' nobody in return."""
        state.cancel(lambda each: each.purpose == Purpose.EXCHANGE)
        for member in [member for member in state.free() if member not in effects.seated]:
            unseat(state, member, effects)
            join.place(state, member.moved())
            effects.departures.append((member.moved(), None))
        state.exchange_due, state.absorbing = True, False
        for inherited in offer.inherited_links:
            dormancy.inherit(state, inherited)
        return ()

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        """C' closes, and leaves the overlay. Its members serve it until it has dissolved."""
        origin = prepared.hop.origin.cluster
        state.closed, state.merged_into = True, state.contacts[origin]
        state.passed_links = tuple(each.link.transaction for each in prepared.inherited_links)
        state.links = {id: link for id, link in state.links.items() if id not in state.passed_links}
        overlay.remove(state, effects)
        effects.announce(AnnouncementKind.MERGED, other=origin)

    def abandon(self, state: State, prepared: Prepared, effects: Effects) -> None:
        """If C' is now alone, its members have nowhere else to join, and are admitted here anew."""
        if state.neighbors:
            super().abandon(state, prepared, effects)
            return
        del state.prepared[prepared.transaction]
        for member in prepared.members:
            _readmit(state, member, effects)


def offer_members(state: State, merging_away: Prepared, effects: Effects) -> None:
    """At C': offer all members and all dormant links, once no other transaction is open."""
    if state.open_prepared == [merging_away] and not merging_away.members:
        members, links = tuple(state.members.values()), dormancy.links_to_pass_on(state)
        offer(state, merging_away._replace(members=members, inherited_links=links), effects)


def may_dissolve(state: State) -> bool:
    """Whether a closed C' has nothing left to do."""
    if not state.closed or state.queued or state.deliverable or state.arrivals:
        return False
    return not any(app.keeps_open(state) for app in state.apps.values())


def _readmit(state: State, member: Member, effects: Effects) -> None:
    attempt = min(member.incarnation.attempt + 1, MAX_ATTEMPT)
    incarnation = Incarnation(attempt, state.cluster, state.height + 1)
    if incarnation <= member.incarnation and not state.legacy:  # It has used up its attempts.
        expel(state, member, effects)
        return
    seat(state, member._replace(incarnation=incarnation), effects)
    effects.announce(AnnouncementKind.REFUTED, member.key, incarnation)
    effects.announce(AnnouncementKind.OUTAGE)
