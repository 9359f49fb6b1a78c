"""A model of cluster composition: each cluster is a size and a number of faulty members.

It follows `now.machine` in a calm network: walks are biased by size, a cluster prepares swaps for
at most half of its members, and the swaps that are prepared together make one new roster in each
cluster that they touch. It leaves out messages, time and the overlay. Walks are exactly uniform,
and each operation ends before the next begins.

Every adversary chooses who leaves. Two have a power over walks as well, and get it for nothing:

    steer   keeps a share of the clusters too busy to swap, and picks the weakest anew for each
            exchange. So the members of a strong cluster land on another strong one.
    delay   lets walks expire, and keeps the best of several draws. It chooses with hindsight,
            whereas a real one must give up an offer before it sees the next.

All compiled code is in this file, because Numba's cache does not notice a change in another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from now.machine import exchange as protocol
from now.machine.rand_cl import MAX_LEGS
from now.runtime.settings import MAX_CLUSTER_SIZE

Counts = NDArray[np.int64]

SHUFFLES = ("none", "exchange", "cascade", "grouped", "grouped-cascade")
"""The second and third are the paper's exchange, without and with its cascade."""
_NONE, _EXCHANGE, _CASCADE, _GROUPED, _GROUPED_CASCADE = range(5)

ADVERSARIES = (
    *("weakest", "lucky", "evict", "shrink", "siege", "merge", "aim", "random"),
    *("steer", "delay", "siege-aim"),
)
_WEAKEST, _LUCKY, _EVICT, _SHRINK, _SIEGE, _MERGE, _AIM, _RANDOM = range(8)
_STEER, _DELAY, _SIEGE_AIM = range(8, 11)

MOVED = sum(protocol.groups(MAX_CLUSTER_SIZE)) / MAX_CLUSTER_SIZE
PARTNERS = protocol.PARTNERS

# A cluster's members in prepared swaps, the faulty among them, the faulty that it gets, and whether
# the adversary keeps it busy.
_OUT, _FAULTY_OUT, _FAULTY_IN, _BUSY = range(4)

_GREED = 0.4
"""To `delay`, a cluster is worth `exp(_GREED * (3 * faulty - size))`."""

_F = TypeVar("_F", bound=Callable[..., object])


def _compiled(function: _F) -> _F:
    try:
        return cast(_F, numba.njit(nogil=True, cache=True)(function))
    except RuntimeError:  # There is nowhere to write the cache.
        return cast(_F, numba.njit(nogil=True)(function))


class Clusters(NamedTuple):
    """The state of the model. The first `used[0]` places of each array are in use."""

    min_size: int
    max_size: int
    shuffle: int
    used: Counts
    size: Counts
    faulty: Counts
    seen: Counts
    """Every roster so far, counted by size and faulty members."""
    captures: Counts
    """Its one element counts the rosters so far that were a third faulty."""
    prepared: Counts
    """During an exchange, a row for each cluster, with the columns `_OUT` to `_BUSY`."""
    groups: Counts
    """For each size of cluster, the sizes of the groups in a grouped exchange."""
    draws: int
    """The adversary keeps the best of so many ends of each walk."""
    busy: float
    """The share of the other clusters that refuse an exchange's walks."""


def groups(size: int, moved: float, partners: int) -> list[int]:
    """A share of `size` members, rounded up, dealt into groups of near-equal size."""
    movers = math.ceil(round(size * moved, 6))
    return [len(range(group, movers, partners)) for group in range(partners)]


def arrange(
    sizes: Counts,
    faulty: Counts,
    min_size: int,
    max_size: int,
    shuffle: str,
    *,
    moved: float = MOVED,
    partners: int = PARTNERS,
    draws: int = 1,
    busy: float = 0.0,
) -> Clusters:
    room = (int(sizes.sum()) + max_size) // (min_size - 1) + 2
    seen = np.zeros((max_size + 2, max_size + 2), np.int64)
    np.add.at(seen, (sizes, faulty), 1)
    return Clusters(
        min_size,
        max_size,
        SHUFFLES.index(shuffle),
        used=np.array([len(sizes)], np.int64),
        size=np.pad(sizes, (0, room - len(sizes))),
        faulty=np.pad(faulty, (0, room - len(sizes))),
        seen=seen,
        captures=np.array([np.sum(3 * faulty >= sizes)], np.int64),
        prepared=np.zeros((room, 4), np.int64),
        groups=np.array([groups(size, moved, partners) for size in range(max_size + 2)], np.int64),
        draws=draws,
        busy=float(busy),
    )


@_compiled
def play(net: Clusters, rng: Generator, adversary: int, burst: int, rounds: int, stop: bool) -> int:
    """Make `rounds` rejoins, and return how many were made before a capture, if that is to `stop`.

    Up to `burst` nodes leave one cluster, and share its exchange, before they join again.
    """
    done = 0
    while done < rounds and not (stop and net.captures[0]):
        leavers = 0
        if adversary == _SIEGE_AIM:
            leavers = _aim_then_leave(net, rng, min(burst, rounds - done))
        if not leavers:
            cluster, faulty, most = choose(net, rng, adversary, burst)
            leavers = min(most, rounds - done)
            _leave(net, rng, cluster, faulty, leavers)
            aimed = _aim(net, rng, leavers) if adversary == _AIM and faulty else 0
            for _ in range(leavers - aimed):
                _join(net, rng, faulty)
        if not (stop and net.captures[0]):
            done += leavers
    return done


@_compiled
def choose(net: Clusters, rng: Generator, adversary: int, burst: int) -> tuple[int, bool, int]:
    """The adversary's move: a cluster, whether the leavers are faulty, and how many they are."""
    if adversary in (_STEER, _SIEGE_AIM, _DELAY):
        # Of the moves tried, these make the most of their powers.
        adversary = _MERGE if adversary == _DELAY else _SIEGE
    count = net.used[0]
    size, faulty = net.size[:count], net.faulty[:count]
    own = adversary in (_WEAKEST, _LUCKY, _AIM)
    strongest = 0 if adversary == _WEAKEST else int(np.argmin(size - 3 * faulty))
    # Leaves wait in a cluster that is under the minimum.
    reach = min(burst, size[strongest] - net.min_size + 1)
    if not own and adversary != _RANDOM and 0 < size[strongest] - 3 * faulty[strongest] <= reach:
        return strongest, False, size[strongest] - 3 * faulty[strongest]

    # Two of them want small clusters, and so avoid merges.
    floor = net.min_size if adversary in (_SHRINK, _SIEGE) else net.min_size - 1
    patient = adversary in (_LUCKY, _SIEGE, _AIM)
    best, best_score = -1, -np.inf
    for cluster in range(0 if adversary == _RANDOM else count):
        if (faulty[cluster] if own else size[cluster] - faulty[cluster]) == 0:
            continue
        score: float = -size[cluster]
        if adversary == _WEAKEST:
            score = -faulty[cluster] / size[cluster]
        elif adversary in (_LUCKY, _EVICT, _SIEGE, _AIM):
            score += 3 * faulty[cluster]
        if size[cluster] <= floor or (cluster == strongest and patient):
            score -= 4 * net.max_size  # Spared, unless there is no other.
        if score > best_score:
            best, best_score = cluster, score
    if best < 0:
        best = _walk(net, rng)
        return best, rng.random() * size[best] < faulty[best], 1
    stock = faulty[best] if own else size[best] - faulty[best]
    return best, own, max(1, min(burst, stock, size[best] - floor))


@_compiled
def exchange(net: Clusters, rng: Generator, origin: int) -> Counts:
    """Swap members of a cluster for random nodes, by the network's rule. Returns the partners."""
    if net.busy:
        _keep_busy(net, origin)
    if net.shuffle in (_GROUPED, _GROUPED_CASCADE):
        return _swap_groups(net, rng, origin)
    return _swap_each(net, rng, origin)


@_compiled
def _swap_each(net: Clusters, rng: Generator, origin: int) -> Counts:
    """The paper's rule: a walk for each member. One that ends at the origin moves nobody."""
    size, faulty, prepared = net.size, net.faulty, net.prepared
    count, max_size = net.used[0], net.max_size
    partners, found = np.empty(size[origin], np.int64), 0
    going_faulty, gained = faulty[origin], 0
    for going in range(size[origin], 0, -1):
        partner, given, taken, best, drawn = origin, 0, 0, -np.inf, 0
        while drawn < net.draws:
            # One number serves for the end of the walk and for whether the walk is kept there.
            point = rng.random() * count
            end = int(point)
            place = (point - end) * max_size
            if place >= size[end] or prepared[end, _BUSY]:
                continue
            free = size[end] - prepared[end, _OUT]
            if end != origin and free <= (size[end] + 1) // 2:
                continue
            if not drawn:
                given = int(rng.random() * going < going_faulty)
            drawn += 1
            # Now `place` is uniform below the size, and picks among the members that are free.
            offered = int(place * free < (faulty[end] - prepared[end, _FAULTY_OUT]) * size[end])
            gain = 0 if end == origin else offered - given
            worth = _worth(net, origin, gained, end, gain) if net.draws > 1 else 0.0
            if worth > best:
                partner, taken, best = end, offered, worth
        going_faulty -= given
        if partner != origin:
            partners[found] = partner
            found += prepared[partner, _OUT] == 0
            prepared[partner, _OUT] += 1
            prepared[partner, _FAULTY_OUT] += taken
            prepared[partner, _FAULTY_IN] += given
            gained += taken - given
    _commit(net, origin, partners[:found])
    return partners[:found]


@_compiled
def _swap_groups(net: Clusters, rng: Generator, origin: int) -> Counts:
    """The grouped rule: a walk for each group. What its partner cannot match walks again."""
    size, faulty, prepared = net.size, net.faulty, net.prepared
    partners, found = np.empty(size[origin], np.int64), 0
    going = net.groups[size[origin]].copy()
    going_faulty = np.empty_like(going)
    staying, staying_faulty = size[origin], faulty[origin]
    for group in range(len(going)):
        going_faulty[group] = _draw(rng, staying, staying_faulty, going[group])
        staying -= going[group]
        staying_faulty -= going_faulty[group]
    while staying < size[origin] and net.used[0] > 1:
        committed, gained = found, 0
        for group in range(len(going)):
            partner, swapped, given, taken, best = origin, 0, 0, 0, -np.inf
            for _ in range(net.draws if going[group] else 0):
                end = _find_partner(net, rng, origin)
                if end == origin:
                    continue
                out = prepared[end, _OUT]
                members = min(going[group], size[end] // 2 - out)
                free_faulty = faulty[end] - prepared[end, _FAULTY_OUT]
                offered = _draw(rng, size[end] - out, free_faulty, members)
                sent = _draw(rng, going[group], going_faulty[group], members)
                worth = _worth(net, origin, gained, end, offered - sent) if net.draws > 1 else 0.0
                if worth > best:
                    partner, swapped, given, taken, best = end, members, sent, offered, worth
            if swapped:
                partners[found] = partner
                found += prepared[partner, _OUT] == 0
                prepared[partner, _OUT] += swapped
                prepared[partner, _FAULTY_OUT] += taken
                prepared[partner, _FAULTY_IN] += given
                gained += taken - given
                going[group] -= swapped
                going_faulty[group] -= given
                staying += swapped
        _commit(net, origin, partners[committed:found])
    return partners[:found]


@_compiled
def _find_partner(net: Clusters, rng: Generator, origin: int) -> int:
    """Another cluster with members to spare, or the origin if the walk returns with nothing."""
    refusals = 0
    while refusals < MAX_LEGS:
        end = _walk(net, rng)
        if end != origin and not net.prepared[end, _BUSY]:
            if net.prepared[end, _OUT] < net.size[end] // 2:
                return end
            refusals += 1
    return origin


@_compiled
def _commit(net: Clusters, origin: int, partners: Counts) -> None:
    faulty, prepared = net.faulty, net.prepared
    for partner in partners:
        gain = prepared[partner, _FAULTY_IN] - prepared[partner, _FAULTY_OUT]
        faulty[partner] += gain
        faulty[origin] -= gain
        prepared[partner, _OUT] = 0
        prepared[partner, _FAULTY_OUT] = prepared[partner, _FAULTY_IN] = 0
        _count_roster(net, partner)
    if len(partners):
        _count_roster(net, origin)


@_compiled
def _keep_busy(net: Clusters, origin: int) -> None:
    """Mark the clusters that are furthest from capture. One partner always stays free."""
    size, faulty, count = net.size, net.faulty, net.used[0]
    left = min(int(net.busy * (count - 1)), count - 2)
    for cluster in range(count):
        net.prepared[cluster, _BUSY] = 0
    short = net.max_size + 1
    while left > 0:
        for cluster in range(count):
            if left and cluster != origin and size[cluster] - 3 * faulty[cluster] == short:
                net.prepared[cluster, _BUSY] = 1
                left -= 1
        short -= 1


@_compiled
def _worth(net: Clusters, origin: int, gained: int, partner: int, gain: int) -> float:
    """What `delay` gets if the origin, which has `gained` so far, takes `gain` more faulty."""
    ours = 3 * (net.faulty[origin] + gained) - net.size[origin]
    pending = net.prepared[partner, _FAULTY_IN] - net.prepared[partner, _FAULTY_OUT]
    theirs = 3 * (net.faulty[partner] + pending) - net.size[partner]
    # The cap is far past capture, and keeps large clusters from overflowing.
    before = math.exp(_GREED * min(ours, 99)) + math.exp(_GREED * min(theirs, 99))
    after = math.exp(_GREED * min(ours + 3 * gain, 99))
    return after + math.exp(_GREED * min(theirs - 3 * gain, 99)) - before


@_compiled
def _draw(rng: Generator, members: int, faulty: int, drawn: int) -> int:
    """The faulty among `drawn` of the `members`."""
    if drawn == members:
        return faulty
    found = 0
    for left in range(members, members - drawn, -1):
        found += rng.random() * left < faulty - found
    return found


@_compiled
def _count_roster(net: Clusters, cluster: int) -> None:
    size, faulty = net.size[cluster], net.faulty[cluster]
    net.seen[size, faulty] += 1
    net.captures[0] += 3 * faulty >= size


@_compiled
def _walk(net: Clusters, rng: Generator) -> int:
    while True:
        end = int(rng.random() * net.used[0])
        if rng.random() * net.max_size < net.size[end]:
            return end


@_compiled
def _join(net: Clusters, rng: Generator, faulty: bool) -> None:
    """With a choice, faulty joiners go where capture is nearest, and honest ones furthest."""
    cluster = _walk(net, rng)
    for _ in range(1, net.draws):
        other = _walk(net, rng)
        nearer = 3 * (net.faulty[other] - net.faulty[cluster]) > net.size[other] - net.size[cluster]
        if nearer == faulty:
            cluster = other
    _seat(net, rng, cluster, 1, faulty)


@_compiled
def _aim(net: Clusters, rng: Generator, joiners: int) -> int:
    """Seat as many faulty joiners in the strongest cluster as capture it, if these are enough."""
    short = net.size[: net.used[0]] - 3 * net.faulty[: net.used[0]]
    cluster = int(np.argmin(short))
    needed = int(short[cluster] + 1) // 2
    if not 0 < needed <= min(joiners, net.max_size + 1 - net.size[cluster]):
        return 0
    _seat(net, rng, cluster, needed, True)
    return needed


@_compiled
def _aim_then_leave(net: Clusters, rng: Generator, burst: int) -> int:
    """Aim with faulty nodes of other clusters, which only then give up their old seats."""
    size, faulty = net.size[: net.used[0]], net.faulty[: net.used[0]]
    elsewhere = faulty.sum() - faulty[np.argmin(size - 3 * faulty)]
    aimed = _aim(net, rng, min(burst, elsewhere))
    for _ in range(aimed):
        cluster, own, leavers = choose(net, rng, _plain(_WEAKEST), _plain(1))
        _leave(net, rng, cluster, own, leavers)
    return aimed


@_compiled
def _plain(number: int) -> int:
    """Numba compiles a function anew for each literal argument, unless it has passed here."""
    return number + 0


@_compiled
def _seat(net: Clusters, rng: Generator, cluster: int, joiners: int, faulty: bool) -> None:
    net.size[cluster] += joiners
    net.faulty[cluster] += joiners * faulty
    _count_roster(net, cluster)
    if net.size[cluster] > net.max_size:
        sibling = _split(net, rng, cluster)
        if net.shuffle != _NONE:
            exchange(net, rng, sibling)
    if net.shuffle != _NONE:
        exchange(net, rng, cluster)


@_compiled
def _split(net: Clusters, rng: Generator, cluster: int) -> int:
    sibling = int(net.used[0])
    net.used[0] += 1
    net.size[sibling] = net.faulty[sibling] = 0
    for _ in range(net.size[cluster] // 2):
        faulty = rng.random() * net.size[cluster] < net.faulty[cluster]
        net.size[cluster] -= 1
        net.faulty[cluster] -= faulty
        net.size[sibling] += 1
        net.faulty[sibling] += faulty
    _count_roster(net, cluster)
    _count_roster(net, sibling)
    return sibling


@_compiled
def _leave(net: Clusters, rng: Generator, cluster: int, faulty: bool, leavers: int) -> None:
    net.size[cluster] -= leavers
    net.faulty[cluster] -= leavers * faulty
    _count_roster(net, cluster)
    unseated = unseated_faulty = 0
    if net.size[cluster] < net.min_size and net.used[0] > 1:
        # A random cluster's members take this one over, which is to say that this one goes.
        unseated, unseated_faulty = net.size[cluster], net.faulty[cluster]
        net.used[0] -= 1
        last = net.used[0]
        net.size[cluster], net.faulty[cluster] = net.size[last], net.faulty[last]
        cluster = int(rng.random() * last)
        _count_roster(net, cluster)
    if net.shuffle != _NONE:
        partners = exchange(net, rng, cluster)
        if net.shuffle in (_CASCADE, _GROUPED_CASCADE):
            for partner in partners:
                exchange(net, rng, partner)
    for left in range(unseated, 0, -1):
        joiner = rng.random() * left < unseated_faulty
        unseated_faulty -= joiner
        _join(net, rng, joiner)
