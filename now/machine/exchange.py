"""exchange (Algorithm 9): swap each member of a cluster for a random node of the network.

This is the shuffle that keeps faulty nodes from gathering in one cluster. For each member `x`,
randCl chooses a cluster, that cluster's coin chooses one of its members `y`, and the two change
places.

Departures from the paper:
- Up to a quarter of `cluster_size` joins and leaves share one exchange, since an exchange is nearly
  all of their cost. Further ones wait until it has ended, except evictions, bans, and the seats
  of keys that have been admitted again.
- A split or merge that is due comes first.
- Each swap is a transaction of its own. Neighbours learn of the new members from the certificate
  that ends the epoch.
- A cluster has at most half of its members on offer at once, and refuses further swaps.
"""

import over
from now.machine.effects import Effects
from now.machine.rand_cl import operation, request_walk
from now.machine.records import Decision, Hop, Member, Offer, Prepared, Purpose, WalkRequest
from now.machine.seats import seat, unseat
from now.machine.state import State
from now.machine.two_phase import Transaction, offer
from now.runtime.roster import Roster


def exchange(state: State, effects: Effects) -> None:
    """Begin an exchange, if one is due and none is under way."""
    if not state.neighbors:  # There is nobody to exchange with, unless this cluster is to split.
        state.unshuffled, state.exchange_due, state.cascading = 0, state.oversized, False
        return
    state.cancel(
        lambda each: each.purpose == Purpose.EXCHANGE and each.subject not in state.members
    )
    resizing = state.oversized or (state.requests(Purpose.MERGE) and not state.waiting)
    blocked = resizing or effects.exchange_ended or state.requests(Purpose.EXCHANGE)
    if (state.unshuffled or state.exchange_due) and not blocked:
        for key in state.members:
            request_walk(state, WalkRequest(Purpose.EXCHANGE, key, cascade=state.cascading))
        effects.exchange_began = True
        state.shuffling = 0 if state.legacy else state.unshuffled
        state.unshuffled, state.exchange_due, state.cascading = 0, False, False


@operation(Purpose.EXCHANGE)
class Swap(Transaction):
    """One member `x` of the origin, for one member `y` of the cluster that randCl has chosen."""

    biased = True
    gathered = True

    def may_start(self, state: State, request: WalkRequest) -> bool:
        return state.free_member(request.subject) is not None

    def accepts(self, state: State, hop: Hop) -> bool:
        return hop.origin.cluster == state.cluster or len(state.free()) > (state.size + 1) // 2

    def prepare(self, state: State, prepared: Prepared, dice: over.Dice, effects: Effects) -> None:
        """The participant draws `y`."""
        offer(state, prepared._replace(members=(dice.choice(state.free()),)), effects)

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...] | None:
        """The origin gives up `x`, and seats `y`."""
        x = state.free_member(request.subject)
        if x is None or x in effects.seated:
            return None
        unseat(state, x, effects)
        effects.departures.append((x.moved(), partner))
        return (x.moved(),)

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        """The participant gives up `y`, and seats `x`."""
        for y in prepared.members:
            unseat(state, y, effects)
        # There is no `x` if the origin had taken this cluster for dormant meanwhile.
        for y, x in zip(prepared.members, decision.members, strict=False):
            seat(state, x, effects)
            _pass_swap_on(state, y, x)
        state.exchange_due |= decision.cascade


def end_if_done(state: State, effects: Effects) -> None:
    if not state.shuffling:
        return
    if not any(swap.subject in state.members for swap in state.requests(Purpose.EXCHANGE)):
        state.shuffling, effects.exchange_ended = 0, True


def backlog(state: State) -> int:
    """Joins and leaves whose exchange has not ended."""
    return state.unshuffled + state.shuffling


def max_backlog(state: State) -> int:
    """The most joins and leaves that share one exchange."""
    return state.params.cluster_size // 4


def has_room(state: State) -> bool:
    """Whether another join or leave may take effect now."""
    return not state.neighbors or backlog(state) < max_backlog(state)


def wants_block(state: State) -> bool:
    """After an exchange has ended, the work that waited for it needs another block."""
    return state.exchange_ended and bool(state.waiting or state.unshuffled or state.exchange_due)


def _pass_swap_on(state: State, old: Member, new: Member) -> None:
    """The incoming member takes over any pending swap of the outgoing one."""

    def passed_on(request: WalkRequest) -> WalkRequest:
        return request._replace(subject=new.key) if request.subject == old.key else request

    state.queued = [passed_on(request) for request in state.queued]
    state.walks = {id: w._replace(request=passed_on(w.request)) for id, w in state.walks.items()}
