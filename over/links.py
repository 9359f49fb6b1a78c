"""The floor and the cap on a vertex's degree, and the overlay that founders start from.

The paper bounds degrees only with high probability, and needs dozens of links to do so. The
floor and the cap keep a handful of links enough. Each vertex enforces both on its own.
"""

from collections import deque
from collections.abc import Collection, Hashable, Iterable
from itertools import combinations
from typing import Any, Protocol, TypeVar

from over.dice import Dice
from over.rules import Rules


class Vertex(Hashable, Protocol):
    """Any hashable value with a total order."""

    def __lt__(self, other: Any, /) -> bool: ...


V = TypeVar("V", bound=Vertex)


def deficit(rules: Rules, degree: int) -> int:
    """How many links a vertex is short of the floor."""
    return max(0, rules.floor - degree)


def surplus(rules: Rules, neighbors: Collection[V], keep: Collection[V], dice: Dice) -> list[V]:
    """The neighbours that a vertex over the cap sheds: random ones, and none of `keep`.

    If `keep` protects more links than the cap allows, the vertex stays over the cap.
    """
    excess = len(neighbors) - rules.cap
    if rules.cap == 0 or excess <= 0:
        return []
    return dice.shuffled(sorted(v for v in neighbors if v not in keep))[:excess]


def first_links(vertices: Iterable[V], rules: Rules, dice: Dice) -> dict[V, tuple[V, ...]]:
    """The founding overlay, as each vertex's sorted neighbours.

    It is an Erdős-Rényi graph of mean degree `2 * rules.links`, the density that Add
    (Algorithm 5) keeps up, brought within the cap and the floor. A random ring, which is never
    shed, makes it connected. The order of `vertices` does not matter.
    """
    rules.check()
    order = sorted(set(vertices))
    ring = _ring(dice.shuffled(order))
    graph = {v: set(ring[v]) for v in order}

    def join(u: V, v: V) -> None:
        graph[u].add(v)
        graph[v].add(u)

    def trim(v: V, keep: set[V]) -> list[V]:
        shed = surplus(rules, graph[v], keep, dice)
        for u in shed:
            graph[u].remove(v)
            graph[v].remove(u)
        return shed

    for u, v in combinations(order, 2):
        if dice.below(len(order) - 1) < 2 * rules.links:
            join(u, v)
    for v in dice.shuffled(order):
        trim(v, ring[v])

    unchecked = deque(order)
    while unchecked:
        v = unchecked.popleft()
        while len(graph[v]) < min(rules.floor, len(order) - 1):
            u = dice.choice([u for u in order if u != v and u not in graph[v]])
            join(u, v)
            unchecked.extend(trim(u, ring[u] | {v}))

    return {v: tuple(sorted(graph[v])) for v in order}


def _ring(order: list[V]) -> dict[V, set[V]]:
    return {v: {order[i - 1], order[(i + 1) % len(order)]} - {v} for i, v in enumerate(order)}
