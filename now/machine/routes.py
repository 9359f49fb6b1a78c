"""Where a hop goes next, in a way that one link more or less seldom changes.

Members learn of a new link at slightly different times. Were a hop an index into the list of
neighbours, nearly every hop that arrived meanwhile would go two ways, neither with a majority. So
each neighbour has a slot of its own in a table, and a step that draws an empty slot stays put.
Every link is still crossed at rate 1, so this is the same CTRW.
"""

from typing import NamedTuple

import over

_SLOTS = 24


class Move(NamedTuple):
    target: bytes
    hops: int
    time_left: int


class Routes:
    """A cluster's neighbours, each in its slot."""

    def __init__(self, neighbors: list[bytes]) -> None:
        self.neighbors = neighbors
        size = _SLOTS * -(-len(neighbors) // _SLOTS)
        self._slots: list[bytes | None] = [None] * size
        for cluster in neighbors:
            slot = int.from_bytes(cluster, "big") % size
            while self._slots[slot]:
                slot = (slot + 1) % size
            self._slots[slot] = cluster

    def move(self, seed: bytes, hops: int, time_left: int) -> Move | None:
        """None if the walk ends here."""
        while step := over.step(seed, hops, time_left, self._slots):
            target, time_left = step
            hops += 1
            if target:
                return Move(target, hops, time_left)
        return None

    def shorten(self, trail: tuple[bytes, ...], here: bytes) -> tuple[bytes, ...]:
        """Cut a trail at the first cluster that is one link from here."""
        for place, cluster in enumerate(trail):
            if cluster == here:
                return trail[:place]
            if cluster in self.neighbors:
                return trail[: place + 1]
        return trail
