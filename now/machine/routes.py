"""Where a hop goes next, in a way that one link more or less seldom changes.

Members learn of a new link at slightly different times. Were a hop an index into the list of
neighbours, nearly every hop that arrived meanwhile would go two ways, neither with a majority. So
the links race each other, as `over.race` explains.

In a small overlay a walk keeps coming back to the same clusters. So it carries the links of those
that it has visited, and whoever holds it works out their steps for them, as far as it can. It is
still the same walk with the same end, but it takes about one hop for each cluster, however long it
lasts. In a large overlay that saves nothing, and the walk soon drops the links.
"""

import itertools
from typing import NamedTuple

import over
from now.machine.records import MAX_KNOWN, KnownLinks

_MOVES_AHEAD = 256


class Move(NamedTuple):
    target: bytes
    hops: int
    time_left: int


class Routes:
    """A cluster's neighbours, as walks see them."""

    def __init__(self, neighbors: list[bytes]) -> None:
        self.neighbors = neighbors

    def move(self, seed: bytes, hops: int, time_left: int) -> Move | None:
        """None if the walk ends here."""
        step = over.race(seed, hops, time_left, self.neighbors)
        return Move(step[0], hops + 1, step[1]) if step else None

    def move_ahead(
        self, here: bytes, known: KnownLinks | None, seed: bytes, hops: int, time_left: int
    ) -> Move | None:
        """The last move to a neighbour that the known links settle. None if the walk ends here."""
        visited = {cluster: links for cluster, links in known or () if links}
        tables, at, last = {here: self}, here, None
        for count in itertools.count():
            if at not in tables:
                if at not in visited:
                    break
                tables[at] = Routes(_neighbors(known or (), visited[at]))
            if (last and count > _MOVES_AHEAD) or not (
                move := tables[at].move(seed, hops, time_left)
            ):
                break
            at, hops, time_left = move
            if at == here:
                last = None
            elif at in self.neighbors:
                last = move
        return last

    def added_to(self, known: KnownLinks | None, here: bytes) -> KnownLinks | None:
        """A walk's known links, with these. Those of an earlier visit stay, so that all agree."""
        if known is None or (links := dict(known)).get(here):
            return known
        links = dict.fromkeys((*links, here, *self.neighbors), 0) | links
        if len(links) > MAX_KNOWN:
            return None
        links[here] = sum(1 << place for place, id in enumerate(links) if id in self.neighbors)
        return tuple(links.items())

    def shorten(self, trail: tuple[bytes, ...], here: bytes) -> tuple[bytes, ...]:
        """Cut a trail at the first cluster that is one link from here."""
        for place, cluster in enumerate(trail):
            if cluster == here:
                return trail[:place]
            if cluster in self.neighbors:
                return trail[: place + 1]
        return trail


def _neighbors(known: KnownLinks, links: int) -> list[bytes]:
    return sorted(cluster for place, (cluster, _) in enumerate(known) if links >> place & 1)
