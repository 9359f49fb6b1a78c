"""The clusters' part in NOW-Sample: walks start from one coin, and end by another."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

from pydantic import Field

import over
from now.apps.fingerprints import Fingerprints, fingerprint, split_fingerprints
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.rand_cl import accepts_by_size
from now.machine.records import Tags
from now.machine.routes import Routes
from now.machine.state import State
from now.runtime.wire import Address, Count, Id, Key, items

MAX_WALKERS = 512

_EACH_BLOCK = 256
_REMEMBERED = 4 * _EACH_BLOCK
_PICKS = 64  # In one cluster message.

Trail = tuple[Id, ...]


@items.tag(52)
class SampleRequest(NamedTuple):
    """Asks for a coin, and for `walkers` samples."""

    key: Key
    nonce: Id
    walkers: Annotated[int, Field(ge=0, le=MAX_WALKERS)]


class Requester(NamedTuple):
    key: Key
    address: Address
    nonce: Id


@items.tag(53)
class SampleWalk(NamedTuple):
    """Independent walks that have so far gone the same way. In a block, they have arrived."""

    requester: Requester
    seed: bytes
    walkers: tuple[tuple[Count, Count, Count], ...]
    """Each has its number, the steps that it has made, and its time left."""
    trail: Trail


class Pick(NamedTuple):
    walker: Count
    key: Key
    address: Address
    tags: Tags


@items.tag(54)
class SampleResult(NamedTuple):
    requester: Requester
    picks: tuple[Pick, ...]
    trail: Trail


@dataclass(slots=True)
class Drawn:
    """What one block's coin has given, for each member to send on."""

    coins: list[tuple[SampleRequest, bytes]] = field(default_factory=list)
    walks: list[SampleWalk] = field(default_factory=list)
    results: list[SampleResult] = field(default_factory=list)


class SavedSamples(NamedTuple):
    requests: tuple[SampleRequest, ...] = ()
    arrivals: tuple[SampleWalk, ...] = ()
    logged: bytes = b""


@dataclass(slots=True)
class Samples(AppState):
    """The requests and the arrivals that wait for this cluster's next coin."""

    saved_as = SavedSamples
    snapshot_fields = (9, 10, 11)

    requests: list[SampleRequest] = field(default_factory=list)
    arrivals: list[SampleWalk] = field(default_factory=list)
    logged: Fingerprints = field(default_factory=dict)
    """The latest of both. A proposer that logged one again would get a second try."""

    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(SampleRequest, may_log, log), rule(SampleWalk, may_log, log)]

    def save(self, state: State) -> SavedSamples:
        return SavedSamples(tuple(self.requests), tuple(self.arrivals), b"".join(self.logged))

    @classmethod
    def restore(cls, saved: SavedSamples) -> Self:
        return cls(list(saved.requests), list(saved.arrivals), split_fingerprints(saved.logged))

    def wants_coin(self) -> bool:
        return bool(self.requests or self.arrivals)

    def draw(self, state: State, coin: bytes, effects: Effects) -> None:
        if not self.wants_coin():
            return
        dice, drawn = over.Dice(coin, "sample"), Drawn()
        for request in self.requests:
            own = over.Dice(coin, "random", request.key, request.nonce).token()
            drawn.coins.append((request, own))
            if member := state.members.get(request.key):
                requester = Requester(member.key, member.address, request.nonce)
                start(state, requester, [*range(request.walkers)], (), dice, drawn)
        # Walks of one request that meet here go on together.
        trails: dict[Requester, Trail] = {}
        walkers: dict[Requester, list[int]] = {}
        for walk in self.arrivals:
            trails.setdefault(walk.requester, walk.trail)
            walkers.setdefault(walk.requester, []).extend(number for number, _, _ in walk.walkers)
        for requester, trail in trails.items():
            arrive(state, requester, walkers[requester], trail, dice, drawn)
        self.requests, self.arrivals = [], []
        effects.outputs.append(drawn)


def may_log(state: State, item: SampleRequest | SampleWalk) -> bool:
    if isinstance(item, SampleRequest) and item.key not in state.members:
        return False
    samples = state.app(Samples)
    room = len(samples.requests) + len(samples.arrivals) < _EACH_BLOCK
    return room and _fingerprint(item) not in samples.logged


def log(state: State, item: SampleRequest | SampleWalk, effects: Effects) -> None:
    samples = state.app(Samples)
    samples.logged[_fingerprint(item)] = None
    if len(samples.logged) > _REMEMBERED:
        del samples.logged[next(iter(samples.logged))]
    if isinstance(item, SampleRequest):
        samples.requests.append(item)
    else:
        samples.arrivals.append(item)


def start(
    state: State,
    requester: Requester,
    walkers: list[int],
    trail: Trail,
    dice: over.Dice,
    drawn: Drawn,
) -> None:
    """Start a leg of each of these walks."""
    if walkers and not state.neighbors:
        arrive(state, requester, walkers, trail, dice, drawn)
    elif walkers:
        time = state.params.overlay.walk_time
        fresh = tuple((walker, 0, time) for walker in walkers)
        drawn.walks.append(SampleWalk(requester, dice.token(16), fresh, trail))


def forward(here: bytes, routes: Routes, walk: SampleWalk) -> dict[bytes | None, SampleWalk]:
    """The walks by the neighbour that they go to next. Those under None have run out of time."""
    trail = routes.shorten(walk.trail, here)
    ways: dict[bytes | None, list[tuple[int, int, int]]] = {}
    for number, hops, time_left in walk.walkers:
        move = routes.move(walk.seed + b"%d" % number, hops, time_left)
        target, hops, time_left = move or (None, hops, time_left)
        ways.setdefault(target, []).append((number, hops, time_left))
    return {
        target: walk._replace(walkers=tuple(walkers), trail=(*trail, here) if target else trail)
        for target, walkers in ways.items()
    }


def arrive(
    state: State,
    requester: Requester,
    walkers: list[int],
    trail: Trail,
    dice: over.Dice,
    drawn: Drawn,
) -> None:
    """Accept each walk in proportion to this cluster's size, and pick a member for it."""
    members, alone = [] if state.closed else list(state.members.values()), not state.neighbors
    picks, refused = [], []
    for walker in walkers:
        if members and (alone or accepts_by_size(state, len(members), dice)):
            member = dice.choice(members)
            picks.append(Pick(walker, member.key, member.address, member.tags))
        elif not alone:
            refused.append(walker)
    for at in range(0, len(picks), _PICKS):
        drawn.results.append(SampleResult(requester, tuple(picks[at : at + _PICKS]), trail))
    start(state, requester, refused, trail, dice, drawn)


def _fingerprint(item: SampleRequest | SampleWalk) -> bytes:
    """Members may cut one trail in two ways, and so witness one arrival as two items."""
    same = item._replace(trail=()) if isinstance(item, SampleWalk) else item
    return fingerprint(items.encode(same))
