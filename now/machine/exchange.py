"""exchange (Algorithm 9): swap members of a cluster for random nodes of the network.

This is the shuffle that keeps faulty nodes from gathering in one cluster. For each *group* of
members `x`, randCl chooses a cluster, that cluster's coin chooses as many of its members `y`, and
they change places. The setting `exchange` says what the groups are:

    paper     each member is a group of its own, as in Algorithm 9: `m` walks and `m` partners
    grouped   a coin draws half of the members, and deals them into `PARTNERS` groups

A cluster that randCl chooses is itself a random sample of the network, so a few partners mix about
as well as `m`. `now model attack` compares the two. A group's walk never ends at its origin, so
half of the members really move. Like any node, one may then be drawn for the rest of the exchange.

Further departures from the paper:
- Up to a quarter of `cluster_size` joins and leaves share one exchange, since an exchange is most
  of their cost. Further ones wait until it has ended, except evictions, bans, and the seats
  of keys that have been admitted again.
- A split or merge that is due comes first.
- Each swap is a transaction of its own. Neighbours learn of the new members from the certificate
  that ends the epoch.
- A cluster has at most half of its members on offer at once. What is left of a group walks again.
"""

from itertools import islice

import over
from now.machine.effects import Effects
from now.machine.rand_cl import operation, request_walk, startable
from now.machine.records import Decision, Hop, Member, Offer, Prepared, Purpose, WalkRequest
from now.machine.seats import seat, unseat
from now.machine.state import State
from now.machine.two_phase import Transaction, offer
from now.runtime.roster import Roster

PARTNERS = 2


def exchange(state: State, effects: Effects) -> None:
    """Begin an exchange, if one is due and none is under way."""
    if not state.neighbors:  # There is nobody to exchange with, unless this cluster is to split.
        state.unshuffled, state.exchange_due, state.cascading = 0, state.oversized, False
        return
    state.cancel(lambda each: each.purpose == Purpose.EXCHANGE and not concerns(each, state))
    resizing = state.oversized or (state.requests(Purpose.MERGE) and not state.waiting)
    blocked = resizing or effects.exchange_ended or state.requests(Purpose.EXCHANGE)
    if (state.unshuffled or state.exchange_due) and not blocked:
        request = WalkRequest(Purpose.EXCHANGE, cascade=state.cascading)
        if _is_grouped(state):
            request_walk(state, request)  # `draw_groups` goes on, with the next coin.
        else:
            for key in state.members:
                request_walk(state, request.for_group([key]))
        effects.exchange_began = True
        state.shuffling = 0 if state.legacy else state.unshuffled
        state.unshuffled, state.exchange_due, state.cascading = 0, False, False


def groups(size: int) -> list[int]:
    """The sizes of the groups that a cluster of this size moves in a grouped exchange."""
    moving = (size + 1) // 2
    return [len(range(first, moving, PARTNERS)) for first in range(min(moving, PARTNERS))]


def draw_groups(state: State, dice: over.Dice) -> None:
    """Choose who moves. No lost or refused walk changes that, so nobody can have it drawn again."""
    for request in startable(state):
        if request.purpose == Purpose.EXCHANGE and not request.group:
            state.queued.remove(request)
            keys = (member.key for member in dice.shuffled(state.free()))
            for size in groups(state.size):
                request_walk(state, request.for_group(islice(keys, size)))


@operation(Purpose.EXCHANGE)
class Swap(Transaction):
    """A group `x` of the origin, for as many members `y` of the cluster that randCl has chosen."""

    biased = True
    gathered = True
    one_for_one = True

    def may_start(self, state: State, request: WalkRequest) -> bool:
        if not request.group:
            return len(state.free()) >= sum(groups(state.size))
        return any(map(state.free_member, request.group))

    def is_futile(self, state: State, hop: Hop) -> bool:
        return _is_grouped(state) and hop.origin.cluster == state.cluster

    def accepts(self, state: State, hop: Hop) -> bool:
        return hop.origin.cluster == state.cluster or _spare(state) > 0

    def prepare(self, state: State, prepared: Prepared, dice: over.Dice, effects: Effects) -> None:
        """The participant draws `y`."""
        candidates, count = _candidates(state), min(prepared.hop.group_size, _spare(state))
        drawn = [candidates.pop(dice.below(len(candidates))) for _ in range(count)]
        offer(state, prepared._replace(members=tuple(drawn)), effects)

    def commit(
        self, state: State, request: WalkRequest, offer: Offer, partner: Roster, effects: Effects
    ) -> tuple[Member, ...] | None:
        """The origin gives up `x`, and seats `y`."""
        free = filter(None, map(state.free_member, request.group))
        given = [x for x in free if x not in effects.seated][: len(offer.members)]
        if not given:
            return None
        for x in given:
            unseat(state, x, effects)
            effects.departures.append((x.moved(), partner))
        if rest := [key for key in request.group if key in state.members]:
            request_walk(state, request.for_group(rest))
        return tuple(x.moved() for x in given)

    def complete(
        self, state: State, prepared: Prepared, decision: Decision, effects: Effects
    ) -> None:
        """The participant gives up `y`, and seats `x`."""
        taken = len(prepared.members) - decision.declined
        effects.released += prepared.members[taken:]
        for y in prepared.members[:taken]:
            unseat(state, y, effects)
        # There is no `x` if the origin had taken this cluster for dormant meanwhile.
        for y, x in zip(prepared.members, decision.members, strict=False):
            seat(state, x, effects)
            _pass_swap_on(state, y, x)
        state.exchange_due |= decision.cascade


def concerns(request: WalkRequest, state: State) -> bool:
    """Whether a swap is for any of these members, or may be once its group is drawn."""
    return not request.group or any(key in state.members for key in request.group)


def end_if_done(state: State, effects: Effects) -> None:
    if not state.shuffling:
        return
    if not any(concerns(swap, state) for swap in state.requests(Purpose.EXCHANGE)):
        state.shuffling, effects.exchange_ended = 0, True


def backlog(state: State) -> int:
    """Joins and leaves whose exchange has not ended."""
    return state.unshuffled + state.shuffling


def max_backlog(state: State) -> int:
    """The most joins and leaves that share one exchange."""
    return state.params.cluster_size // 4


def has_room(state: State, reserved: int = 0) -> bool:
    """Whether another join or leave may take effect now, and leave room for so many more."""
    return not state.neighbors or backlog(state) + reserved < max_backlog(state)


def wants_block(state: State) -> bool:
    """After an exchange has ended, the work that waited for it needs another block."""
    return state.exchange_ended and bool(state.waiting or state.unshuffled or state.exchange_due)


def _is_grouped(state: State) -> bool:
    return state.params.exchange == "grouped"


def _candidates(state: State) -> list[Member]:
    """Those who may be offered. A coin has drawn this cluster's own groups, and so the rest too."""
    swaps = state.requests(Purpose.EXCHANGE) if _is_grouped(state) else []
    moving = {key for swap in swaps for key in swap.group}
    return [member for member in state.free() if member.key not in moving]


def _spare(state: State) -> int:
    """How many more may be offered."""
    return min(len(_candidates(state)), len(state.free()) - (state.size + 1) // 2)


def _pass_swap_on(state: State, old: Member, new: Member) -> None:
    """The incoming member takes over any pending swap of the outgoing one."""

    def passed_on(request: WalkRequest) -> WalkRequest:
        return request.for_group(new.key if key == old.key else key for key in request.group)

    state.queued = [passed_on(request) for request in state.queued]
    state.walks = {id: w._replace(request=passed_on(w.request)) for id, w in state.walks.items()}
