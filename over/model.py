"""A model of OVER, with the whole graph in one process. It shows how the overlay evolves.

It makes the decisions that live clusters make, with the same functions. It leaves out delay and
concurrency: each operation, with the repairs it sets off, ends before the next one begins.

The paper's CTRW, Link, Add and Remove (Algorithms 3 to 6) are `ctrw`, `_add_edge`, `add` and
`remove`. The repairs, which keep degrees between the floor and the cap, are not in the paper.
"""

from bisect import insort
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Generic

from over.dice import Dice
from over.links import V, deficit, first_links, surplus
from over.rules import Rules
from over.walk import accepts, step


class Overlay(Generic[V]):
    """An overlay founded on `vertices`. The same seed and calls give the same graph.

    `walks` and `hops` count the work done so far. Naming a vertex that is not in the overlay
    raises `KeyError` and changes nothing.
    """

    def __init__(self, vertices: Iterable[V], rules: Rules | None = None, *, seed: bytes) -> None:
        self.rules = Rules() if rules is None else rules
        self.walks = 0
        self.hops = 0
        self._dice = Dice(seed, "overlay")
        founded = first_links(vertices, self.rules, self._dice)
        self._neighbors = {v: list(neighbors) for v, neighbors in founded.items()}
        self._lost_a_link: deque[V] = deque()

    def __len__(self) -> int:
        return len(self._neighbors)

    def __iter__(self) -> Iterator[V]:
        return iter(self._neighbors)

    def __contains__(self, vertex: object) -> bool:
        return vertex in self._neighbors

    def neighbors(self, vertex: V) -> tuple[V, ...]:
        """The vertices linked to `vertex`, sorted."""
        return tuple(self._neighbors[vertex])

    def ctrw(self, start: V) -> V:
        """CTRW (Algorithm 3). The end of a walk from `start`, close to uniformly distributed."""
        self._require(start)
        seed = self._dice.token()
        here, time_left = start, self.rules.walk_time
        for hop in count():
            move = step(seed, hop, time_left, self._neighbors[here])
            if move is None:
                break
            here, time_left = move
        self.walks += 1
        self.hops += hop
        return here

    def biased_ctrw(self, start: V, weight: Callable[[V], int], max_weight: int) -> V:
        """A vertex drawn in proportion to its `weight`, which runs from 1 to `max_weight`.

        This is the biased CTRW of the paper's Appendix A.
        """
        here = start
        while True:
            here = self.ctrw(here)
            if (size := weight(here)) < 1:
                raise ValueError(f"the weight of {here!r} must be at least 1, got {size}")
            if accepts(self._dice, size, max_weight):
                return here

    def link(self, vertex: V) -> V | None:
        """Link `vertex` to a random vertex and return that, or None if no walk found a new one.

        This is the paper's Link(v, CTRW(v)).
        """
        end = self._link(vertex)
        self._repair()
        return end

    def add(self, vertex: V, parent: V) -> None:
        """Add `vertex`, which has split from `parent`, with one link to it and the rest random.

        This is Add (Algorithm 5). There every link is random, and the walks start from `parent`.
        Here they start from `vertex`.
        """
        self._require(parent)
        if vertex in self:
            raise ValueError(f"{vertex!r} is already in the overlay")
        self._neighbors[vertex] = []
        self._add_edge(vertex, parent)
        for _ in range(self.rules.links - 1):
            self._link(vertex)
        self._repair()

    def remove(self, vertex: V) -> None:
        """Remove `vertex`, which first has random links made to replace its own.

        This is Remove (Algorithm 6). There both ends of a new link are found by walks from
        `vertex`. Here the second walk starts from the end of the first.

        Expansion survives only if the vertices removed are chosen at random.
        """
        self._require(vertex)
        for _ in range(self.rules.links):
            other = self._find(vertex, but=[vertex])
            if other is not None:
                self._link(other, leaving=vertex)
        self.crash(vertex)

    def crash(self, vertex: V) -> None:
        """Drop `vertex` without warning. Its neighbours make up their deficit."""
        for neighbor in self.neighbors(vertex):
            self._remove_edge(vertex, neighbor)
        del self._neighbors[vertex]
        self._repair()

    def _require(self, vertex: V) -> None:
        if vertex not in self:
            raise KeyError(vertex)

    def _find(self, start: V, but: list[V]) -> V | None:
        """Repeat CTRW, `rules.tries` times at most, until it ends outside `but`."""
        for _ in range(self.rules.tries):
            if (end := self.ctrw(start)) not in but:
                return end
        return None

    def _link(self, vertex: V, leaving: V | None = None) -> V | None:
        unfit = [vertex, *self._neighbors[vertex]]
        if leaving is not None:
            unfit.append(leaving)
        end = self._find(vertex, but=unfit)
        if end is not None:
            self._add_edge(vertex, end)
        return end

    def _add_edge(self, u: V, v: V) -> None:
        """Link (Algorithm 4). An end that is then over the cap sheds another link."""
        for here, new in (u, v), (v, u):
            insort(self._neighbors[here], new)
            for shed in surplus(self.rules, self._neighbors[here], [new], self._dice):
                self._remove_edge(here, shed)

    def _remove_edge(self, vertex: V, loser: V) -> None:
        self._neighbors[vertex].remove(loser)
        self._neighbors[loser].remove(vertex)
        self._lost_a_link.append(loser)

    def _repair(self) -> None:
        # One attempt for each loss, and no more: a small overlay may be unable to reach the floor.
        while self._lost_a_link:
            vertex = self._lost_a_link.popleft()
            if vertex in self:
                for _ in range(deficit(self.rules, len(self._neighbors[vertex]))):
                    self._link(vertex)
