"""randCl (Algorithm 8, and section 3.1): choose a cluster at random, in proportion to its size.

A continuous-time random walk (CTRW, Algorithm 3) ends at a uniformly random cluster. That cluster
accepts it with probability `size / max_size`, or else sends it on for another *leg*. So every seat
in the network is equally likely.

    origin            `request_walk` queues it, and `start` gives it a seed from the next coin
    on the way        `forward` works out each hop from that seed, with no block
    where time ends   `accepts_by_size` is the bias. It draws from the seed too, so needs no block
    where it stays    `arrive` draws a fresh coin, which picks the members that are swapped

What the walk is for is an `Operation`. Join and exchange are `biased`, and so use randCl. Link,
Remove and merge are not, and so use the plain CTRW. NOW-Sample has walks of its own with the same
bias, in `now.apps.sample.walks`.

Departures from the paper:
- The paper calls randNum at each hop. Here one coin seeds the whole walk, since a block for each
  hop is too slow. The clusters on the way can see where it will end, but not which members the
  coin there will pick.
- Algorithm 8 has no bias, and the text of section 3.1 has. This follows the text.
- A walk can be lost. Its origin then expires it, and starts another.
"""

from collections import Counter
from collections.abc import Callable
from typing import ClassVar, TypeVar

import over
from now.machine.effects import Effects
from now.machine.records import Hop, Offer, Purpose, Return, Walk, WalkRequest
from now.machine.routes import Routes
from now.machine.state import State
from now.runtime.wire import ID_SIZE, digest

MAX_LEGS = 24

_Operation = TypeVar("_Operation", bound=type["Operation"])


class Operation:
    """What a walk is for: which clusters will do, and what happens at the one that is chosen."""

    biased: ClassVar[bool]
    """True for randCl, and False for the plain CTRW."""
    answered: ClassVar[bool] = True
    """Whether the origin waits to hear where the walk has ended."""
    waits_for_links: ClassVar[bool] = True
    """A cluster that is still short of links is a poor start for a walk that must mix."""
    gathered: ClassVar[bool] = False
    """Whether answers wait a moment for each other, so that they share a block and an epoch."""
    at_once: ClassVar[int | None] = None
    """How many of one cluster's walks may be under way. The next starts when one has ended."""

    def may_start(self, state: State, request: WalkRequest) -> bool:
        return True

    def max_legs(self, state: State) -> int:
        """After so many refusals the walk returns with nothing."""
        return MAX_LEGS

    def is_futile(self, state: State, hop: Hop) -> bool:
        """Whether this cluster refuses the walk in any case, and so needs no block for that."""
        return False

    def on_arrival(self, state: State, hop: Hop) -> None:
        """A leg has ended here, whether or not this cluster is going to accept the walk."""

    def accepts(self, state: State, hop: Hop) -> bool:
        return True

    def on_chosen(self, state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
        """The walk has chosen this cluster."""
        raise NotImplementedError

    def on_lost(self, state: State, request: WalkRequest) -> None:
        """At the origin: the walk has expired, or its end cannot be reached."""
        request_walk(state, request._replace(failures=request.failures + 1))

    def on_refused(self, state: State, request: WalkRequest) -> None:
        """At the origin: every leg of the walk was refused."""
        self.on_lost(state, request)


OPERATIONS: dict[Purpose, Operation] = {}


def operation(purpose: Purpose) -> Callable[[_Operation], _Operation]:
    """A class decorator that makes an `Operation` the one for walks of this purpose."""

    def register(kind: _Operation) -> _Operation:
        OPERATIONS[purpose] = kind()
        return kind

    return register


# At the origin.


def request_walk(state: State, request: WalkRequest) -> None:
    """Ask for a random cluster. The request's `Operation` goes on once the walk has chosen one."""
    state.queued.append(request)


def startable(state: State) -> list[WalkRequest]:
    if not state.queued or state.merging_away or (state.isolated and not state.closed):
        return []
    linking, found = state.linking, []
    under_way = Counter(walk.request.purpose for walk in state.walks.values())
    for request in state.queued:
        operation = OPERATIONS[request.purpose]
        window = None if state.legacy else operation.at_once
        paced = window is not None and under_way[request.purpose] >= window
        if paced or (linking and operation.waits_for_links):
            continue
        if operation.may_start(state, request):
            under_way[request.purpose] += 1
            found.append(request)
    return found


def start(state: State, dice: over.Dice, effects: Effects) -> None:
    """Start the queued walks, each with its own seed from this block's coin."""
    since, time = state.height + 1, state.params.overlay.walk_time
    for request in startable(state):
        state.queued.remove(request)
        walk = Walk(dice.token(ID_SIZE), request, since)
        if OPERATIONS[request.purpose].answered:
            state.walks[walk.id] = walk
        hop = Hop(
            walk=walk.id,
            purpose=request.purpose,
            origin=state.roster,
            since=since,
            leg=0,
            seed=dice.token(16),
            hops=0,
            time_left=time,
            trail=(),
            group_size=len(request.group),
            known=(),
        )
        effects.hops.append(hop)


# At each cluster on the way.


def forward(state: State, routes: Routes, hop: Hop) -> tuple[bytes | None, Hop]:
    """The neighbour that the walk goes to next, and the hop to tell it. Nothing is changed.

    With None, the walk's time has run out here, and the hop is an item for this cluster's log,
    unless it has a `refusal`.
    """
    here = state.cluster
    trail = routes.shorten(hop.trail, here)
    while not (move := routes.move_ahead(here, hop.known, hop.seed, hop.hops, hop.time_left)):
        if not (_is_futile(state, hop) and _has_legs_left(state, hop)):
            return None, hop._replace(trail=trail)
        # That needs no block, and a closed cluster may be gone before it could make one.
        hop = _next_leg(state, hop, digest(hop.seed)[:16])
    return move.target, hop._replace(
        hops=move.hops,
        time_left=move.time_left,
        trail=(*trail, here),
        known=routes.added_to(hop.known, here),
    )


def refusal(state: State, hop: Hop) -> Return | None:
    """For a walk that `forward` has ended here: its empty answer, if that needs no block."""
    answered = OPERATIONS[hop.purpose].answered and hop.origin.cluster != state.cluster
    return Return(hop.trail, Offer(hop.walk, None)) if answered and _is_futile(state, hop) else None


# Where a leg ends.


def may_log_arrival(state: State, hop: Hop) -> bool:
    return len(state.arrivals) < state.capacity and not state.is_recent(hop)


def log_arrival(state: State, hop: Hop, effects: Effects) -> None:
    """The arrival is fixed before anyone can know the coin that picks the members."""
    state.remember(hop)
    state.arrivals.append(hop)


def arrive(state: State, hop: Hop, dice: over.Dice, effects: Effects) -> None:
    """Accept the walk, or send it on for another leg."""
    operation, at_origin = OPERATIONS[hop.purpose], hop.origin.cluster == state.cluster
    if at_origin and operation.answered and hop.walk not in state.walks:
        return  # It has expired.
    operation.on_arrival(state, hop)
    by_coin = operation.biased and state.legacy  # Earlier rules drew the bias from this coin.
    if (
        _is_available(state, hop)
        and (not by_coin or accepts_by_size(state, state.size, dice))
        and operation.accepts(state, hop)
    ):
        operation.on_chosen(state, hop, dice, effects)
    elif _has_legs_left(state, hop):
        effects.hops.append(_next_leg(state, hop, dice.token(16)))
    elif operation.answered and at_origin:
        operation.on_refused(state, state.walks.pop(hop.walk).request)
    elif operation.answered:
        effects.returns.append(Return(hop.trail, Offer(hop.walk, None)))


def accepts_by_size(state: State, size: int, dice: over.Dice) -> bool:
    """The bias of randCl: true with the paper's probability `|C| / max |C|`."""
    return over.accepts(dice, size, state.params.max_size)


def _is_available(state: State, hop: Hop) -> bool:
    busy = state.merging_away or len(state.prepared) >= state.capacity
    return not (_is_futile(state, hop) or busy or hop.origin.cluster in state.dormant)


def _is_futile(state: State, hop: Hop) -> bool:
    """Whether this cluster refuses the walk, whatever a coin would say."""
    operation = OPERATIONS[hop.purpose]
    if state.closed or operation.is_futile(state, hop):
        return True
    biased = operation.biased and not state.legacy
    return biased and not accepts_by_size(state, state.size, over.Dice(hop.seed, "size"))


def _has_legs_left(state: State, hop: Hop) -> bool:
    return hop.leg + 1 < OPERATIONS[hop.purpose].max_legs(state)


def _next_leg(state: State, hop: Hop, seed: bytes) -> Hop:
    time = state.params.overlay.walk_time
    return hop._replace(leg=hop.leg + 1, seed=seed, hops=0, time_left=time)
