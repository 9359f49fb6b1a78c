"""NOW-Sample's blocks: walks start from one coin, and end by another.

The cluster where a walk's time runs out keeps it in proportion to its size, and picks a member. So
every seat is equally likely. No cluster remembers a walk: the node that asked makes up for losses.
"""

import over
from now.machine.duties.books import FINGERPRINT
from now.machine.duties.records import (
    MAX_TAG_BYTES,
    Pick,
    Requester,
    SampleRequest,
    SampleResult,
    SampleWalk,
    SetTags,
)
from now.machine.records import Tags
from now.machine.state import Effects, State
from now.runtime.wire import digest, items

Item = SampleRequest | SampleWalk | SetTags

_EACH_BLOCK = 256
_REMEMBERED = 4 * _EACH_BLOCK
_PICKS = 64  # In one parcel.


def applicable(state: State, item: Item) -> bool:
    books = state.books
    if isinstance(item, SetTags):
        member = state.members.get(item.key)
        if member is None or state.frozen(member) or size_of(item.tags) > MAX_TAG_BYTES:
            return False
        return (item.incarnation, item.revision) == (member.incarnation, member.revision + 1)
    if isinstance(item, SampleRequest) and item.key not in state.members:
        return False
    room = len(books.draws) + len(books.arrivals) < _EACH_BLOCK
    return room and _fingerprint(item) not in books.drawn


def apply(state: State, item: Item) -> None:
    books = state.books
    if isinstance(item, SetTags):
        member = state.members[item.key]
        state.members[item.key] = member._replace(revision=item.revision, tags=item.tags)
        return
    books.drawn[_fingerprint(item)] = None
    if len(books.drawn) > _REMEMBERED:
        del books.drawn[next(iter(books.drawn))]
    if isinstance(item, SampleRequest):
        books.draws.append(item)
    else:
        books.arrivals.append(item)


def wants_coin(state: State) -> bool:
    return bool(state.books.draws or state.books.arrivals)


def draw(state: State, coin: bytes, effects: Effects) -> None:
    books, dice = state.books, over.Dice(coin, "sample")
    for key, nonce, walkers in books.draws:
        effects.coins.append((key, nonce, over.Dice(coin, "random", key, nonce).token()))
        if member := state.members.get(key):
            _launch(
                state, Requester(key, member.address, nonce), [*range(walkers)], (), dice, effects
            )
    # Walks of one request that meet here go on together.
    parties: dict[Requester, tuple[tuple[bytes, ...], list[int]]] = {}
    for requester, _, arrived, trail in books.arrivals:
        parties.setdefault(requester, (trail, []))[1].extend(walker[0] for walker in arrived)
    for requester, (trail, numbers) in parties.items():
        _arrive(state, requester, numbers, trail, dice, effects)
    books.draws, books.arrivals = [], []


def size_of(tags: Tags) -> int:
    return sum(len(text.encode()) for pair in tags for text in pair)


def _arrive(
    state: State,
    requester: Requester,
    walkers: list[int],
    trail: tuple[bytes, ...],
    dice: over.Dice,
    effects: Effects,
) -> None:
    members, alone = [] if state.closed else list(state.members.values()), not state.neighbors
    picks, refused = [], []
    for walker in walkers:
        if members and (alone or over.accepts(dice, len(members), state.params.max_size)):
            member = dice.choice(members)
            picks.append(Pick(walker, member.key, member.address, member.tags))
        elif not alone:
            refused.append(walker)
    for start in range(0, len(picks), _PICKS):
        effects.found.append(SampleResult(requester, tuple(picks[start : start + _PICKS]), trail))
    _launch(state, requester, refused, trail, dice, effects)


def _launch(
    state: State,
    requester: Requester,
    walkers: list[int],
    trail: tuple[bytes, ...],
    dice: over.Dice,
    effects: Effects,
) -> None:
    if walkers and not state.neighbors:
        _arrive(state, requester, walkers, trail, dice, effects)
    elif walkers:
        time = state.params.overlay.walk_time
        fresh = tuple((walker, 0, time) for walker in walkers)
        effects.walk.append(SampleWalk(requester, dice.token(16), fresh, trail))


def _fingerprint(item: SampleRequest | SampleWalk) -> bytes:
    """Members may cut one trail in two ways, and so witness one arrival as two items."""
    same = item._replace(trail=()) if isinstance(item, SampleWalk) else item
    return digest(items.encode(same))[:FINGERPRINT]
