"""A model of cluster composition: each cluster is a size and a number of faulty members.

It follows `now.machine` in a calm network: walks are biased by size, one that ends at its origin
moves nobody, a cluster prepares swaps for at most half of its members, and an exchange makes one
new roster in each cluster that it touches. It leaves out messages, time and the overlay. Walks are
exactly uniform, and each operation ends before the next begins.

All compiled code is in this file, because Numba's cache does not notice a change in another.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Counts = NDArray[np.int64]

SHUFFLES = ("none", "exchange", "cascade")
_NONE, _EXCHANGE, _CASCADE = range(3)

ADVERSARIES = ("weakest", "lucky", "evict", "shrink", "siege", "merge", "aim", "random")
_WEAKEST, _LUCKY, _EVICT, _SHRINK, _SIEGE, _MERGE, _AIM, _RANDOM = range(8)

# A cluster's members in prepared swaps, the faulty among them, and the faulty that it gets.
_OUT, _FAULTY_OUT, _FAULTY_IN = range(3)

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
    """During an exchange, a row for each cluster, with the columns `_OUT` to `_FAULTY_IN`."""


def arrange(sizes: Counts, faulty: Counts, min_size: int, max_size: int, shuffle: str) -> Clusters:
    room = int(sizes.sum()) // (min_size - 1) + 2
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
        prepared=np.zeros((room, 3), np.int64),
    )


@_compiled
def play(net: Clusters, rng: Generator, adversary: int, burst: int, rounds: int, stop: bool) -> int:
    """Make `rounds` rejoins, and return how many were made before a capture, if that is to `stop`.

    Up to `burst` nodes leave one cluster, and share its exchange, before they join again.
    """
    done = 0
    while done < rounds and not (stop and net.captures[0]):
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
    """Swap every member of a cluster for a random node. Returns the partners."""
    size, faulty, prepared = net.size, net.faulty, net.prepared
    count, max_size = net.used[0], net.max_size
    partners, found = np.empty(size[origin], np.int64), 0
    going, going_faulty = size[origin], faulty[origin]
    while going:
        # One number serves for the end of the walk and for whether the walk is kept there.
        point = rng.random() * count
        end = int(point)
        place = (point - end) * max_size
        if place >= size[end]:
            continue
        free = size[end] - prepared[end, _OUT]
        if end != origin and free <= (size[end] + 1) // 2:
            continue
        given = rng.random() * going < going_faulty
        going -= 1
        going_faulty -= given
        if end == origin:
            continue
        # Now `place` is uniform below the size, and picks among the members that are free.
        taken = place * free < (faulty[end] - prepared[end, _FAULTY_OUT]) * size[end]
        partners[found] = end
        found += prepared[end, _OUT] == 0
        prepared[end, _OUT] += 1
        prepared[end, _FAULTY_OUT] += taken
        prepared[end, _FAULTY_IN] += given
    for partner in partners[:found]:
        gain = prepared[partner, _FAULTY_IN] - prepared[partner, _FAULTY_OUT]
        faulty[partner] += gain
        faulty[origin] -= gain
        prepared[partner, _OUT] = 0
        prepared[partner, _FAULTY_OUT] = prepared[partner, _FAULTY_IN] = 0
        _count_roster(net, partner)
    if found:
        _count_roster(net, origin)
    return partners[:found]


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
    _seat(net, rng, _walk(net, rng), 1, faulty)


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
        if net.shuffle == _CASCADE:
            for partner in partners:
                exchange(net, rng, partner)
    for left in range(unseated, 0, -1):
        joiner = rng.random() * left < unseated_faulty
        unseated_faulty -= joiner
        _join(net, rng, joiner)
