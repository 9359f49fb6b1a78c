"""Two-phase commit between the clusters at the two ends of a walk.

The paper changes both clusters in one synchronous step. Here each has its own log, so the walk's
origin coordinates a transaction, and the cluster that the walk has chosen is its participant.

    origin                              participant
    walk        ─────── hops ───────▶   prepare: freeze what it gives
    commit      ◀────── Offer ───────
                ────── Decision ────▶   complete
                ◀─────── Ack ────────

The origin's block decides. Before it, a lost message costs only another walk. After it, the
decision stays in the origin's outbox until it is acknowledged. To abort, the origin sends no
decision but an `Ack` of the offer, and the participant releases what it has frozen. If that is
lost, the participant asks for it (presumed abort).

Exchange, join, merge and Link are each a `Transaction`. This module does not branch on which. The
outbox also carries the unlinks and farewells of `overlay`.
"""

from typing import ClassVar, NamedTuple

import over
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.rand_cl import OPERATIONS, Operation, request_walk
from now.machine.records import (
    NO_ID,
    Ack,
    Decision,
    Hop,
    Member,
    Offer,
    OutboxEntry,
    Phase,
    Prepared,
    Purpose,
    Return,
    WalkRequest,
)
from now.machine.seats import expel, seat
from now.machine.state import State
from now.runtime.roster import Handover, Roster
from now.runtime.wire import ID_SIZE, Id, items


@items.tag(25)
class Expire(NamedTuple):
    """Gives up on a walk, or on the ack of a farewell."""

    id: Id


class Transaction(Operation):
    """An operation that changes both the origin and the cluster that its walk has chosen."""

    one_for_one: ClassVar[bool] = False
    """Whether the origin takes only as many of the members on offer as it gives."""

    def prepare(self, state: State, prepared: Prepared, dice: over.Dice, effects: Effects) -> None:
        """At the participant: choose what to give, and `offer` it."""
        offer(state, prepared, effects)

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...] | None:
        """At the origin: make its change, and return the members that it gives, or None to abort.

        The members in the offer are seated afterwards.
        """
        return ()

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        """At the participant: the origin has committed."""

    def on_origin_chosen(self, state: State, request: WalkRequest, effects: Effects) -> None:
        """The walk has chosen its own origin, so there is no transaction."""

    def abandon(self, state: State, prepared: Prepared, effects: Effects) -> None:
        """At the participant: the origin does not answer, and may have seated what was offered."""
        del state.prepared[prepared.transaction]
        for member in prepared.members:
            expel(state, member, effects)

    def on_chosen(self, state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
        if hop.origin.cluster == state.cluster:
            self.on_origin_chosen(state, state.walks.pop(hop.walk).request, effects)
        else:
            state.add_contact(hop.origin)
            self.prepare(state, Prepared(dice.token(ID_SIZE), hop, state.height + 1), dice, effects)


# Phase one, at the participant.


def offer(state: State, prepared: Prepared, effects: Effects) -> None:
    """The offer goes back along the trail: the origin cannot verify the participant's roster."""
    state.prepared[prepared.transaction] = prepared
    terms = Offer(
        walk=prepared.hop.walk,
        roster=state.roster,
        transaction=prepared.transaction,
        since=prepared.since,
        members=prepared.members,
        inherited_links=prepared.inherited_links,
    )
    effects.returns.append(Return(prepared.hop.trail, terms))


# The decision, at the origin.


def awaits_offer(state: State, offer: Offer) -> bool:
    return offer.walk in state.walks


def decide(state: State, offer: Offer, effects: Effects) -> None:
    walk, partner = state.walks.pop(offer.walk), offer.roster
    request = walk.request
    if partner is None:
        OPERATIONS[request.purpose].on_refused(state, request)
        return
    if partner.cluster in state.dormant:
        OPERATIONS[request.purpose].on_lost(state, request)
        return
    transaction = _transaction(request.purpose)
    given = transaction.commit(state, request, offer, partner, effects)
    state.add_contact(partner)
    if given is None:
        request_walk(state, request)
        abort = Ack(Phase.OFFER, offer.transaction, walk.since, walk.id)
        effects.messages.append((partner.cluster, abort))
        return
    taken = offer.members[: len(given)] if transaction.one_for_one else offer.members
    for member in taken:
        seat(state, member.moved(), effects)
    decision = Decision(
        phase=Phase.COMMIT,
        transaction=offer.transaction,
        height=state.height + 1,
        members=given,
        cascade=request.cascade,
        declined=len(offer.members) - len(taken),
    )
    send_decision(state, OutboxEntry(partner.cluster, offer.since, decision), effects)


def send_decision(state: State, entry: OutboxEntry, effects: Effects) -> None:
    """Send a decision, and keep it until it is acknowledged."""
    state.outbox[entry.decision.outbox_key] = entry
    effects.messages.append((entry.target, entry.decision))


# Phase two, at the participant.


def is_prepared(state: State, decision: Decision) -> bool:
    return decision.transaction in state.prepared


def complete(state: State, decision: Decision, effects: Effects) -> None:
    prepared = state.prepared.pop(decision.transaction)
    ack = Ack(Phase.COMMIT, prepared.transaction, prepared.since, NO_ID)
    effects.messages.append((prepared.hop.origin.cluster, ack))
    _transaction(prepared.hop.purpose).complete(state, prepared, decision, effects)


# Acks, at either end.


def awaited_acks(state: State) -> dict[Ack, bytes]:
    """What this cluster waits to hear, and from whom. Its members poll that cluster for it."""
    awaited = {entry.ack: entry.target for entry in state.outbox.values()}
    for prepared in state.prepared.values():
        hop = prepared.hop
        awaited[Ack(Phase.OFFER, prepared.transaction, hop.since, hop.walk)] = hop.origin.cluster
    return awaited


def may_ack(state: State, ack: Ack) -> bool:
    """Whether this cluster has finished with the offer, or with the transaction."""
    if state.height < ack.since:
        return False
    if ack.phase == Phase.OFFER:
        return ack.walk not in state.walks and (Phase.COMMIT, ack.transaction) not in state.outbox
    return ack.transaction not in state.prepared


def awaits_ack(state: State, ack: Ack) -> bool:
    return ack in awaited_acks(state)


def on_ack(state: State, ack: Ack, effects: Effects) -> None:
    if ack.phase == Phase.OFFER:  # The origin has aborted.
        effects.released += state.prepared.pop(ack.transaction).members
    else:
        del state.outbox[ack.outbox_key]


# When the other end does not answer.


def may_expire(state: State, item: Expire) -> bool:
    return item.id in state.walks or (Phase.FAREWELL, item.id) in state.outbox


def expire(state: State, item: Expire, effects: Effects) -> None:
    if walk := state.walks.pop(item.id, None):
        OPERATIONS[walk.request.purpose].on_lost(state, walk.request)
    else:
        del state.outbox[Phase.FAREWELL, item.id]


def on_dormant(state: State, cluster: bytes, effects: Effects) -> None:
    for prepared in list(state.prepared.values()):
        if prepared.hop.origin.cluster == cluster:
            _transaction(prepared.hop.purpose).abandon(state, prepared, effects)
    for key, entry in state.outbox.items():
        if entry.target == cluster:  # Those whom it was to seat will have joined elsewhere.
            state.outbox[key] = entry._replace(decision=entry.decision._replace(members=()))


def on_dissolved(state: State, end: Handover, effects: Effects) -> None:
    """Of the transactions prepared here, a dissolved cluster committed only those that it names."""
    for transaction in end.undelivered:
        if transaction in state.prepared:
            effects.announce(AnnouncementKind.OUTAGE, other=end.cluster)
            for member in state.prepared.pop(transaction).members:
                expel(state, member, effects)
    for ack, cluster in awaited_acks(state).items():
        if cluster == end.cluster:
            on_ack(state, ack, effects)


def _transaction(purpose: Purpose) -> Transaction:
    operation = OPERATIONS[purpose]
    # Only a snapshot that lying seeds have made up has a transaction for any other operation.
    return operation if isinstance(operation, Transaction) else Transaction()
