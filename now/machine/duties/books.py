"""What a cluster keeps for the applications."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from now.machine.duties.records import (
    Aggregation,
    NameDecision,
    Query,
    SampleRequest,
    SampleWalk,
    Subject,
)

FINGERPRINT = 12

Stamps = tuple[int, ...]
"""A set of censuses in bounded room, sorted. It also holds every stamp below its first."""


def includes(stamps: Stamps, stamp: int) -> bool:
    return bool(stamps) and (stamp <= stamps[0] or stamp in stamps)


def including(stamps: Stamps, stamp: int, room: int) -> Stamps:
    return stamps if includes(stamps, stamp) else tuple(sorted((*(stamps or [0]), stamp)))[-room:]


class SavedBooks(NamedTuple):
    arbiter: bytes | None = None
    absorbing: bool = False
    decisions: tuple[NameDecision, ...] = ()
    forgotten: bytes = b""
    claims: tuple[tuple[bytes, int], ...] = ()
    clock: int = 0
    queries: tuple[Query, ...] = ()
    aggregations: tuple[Aggregation, ...] = ()
    finished: Stamps = ()
    draws: tuple[SampleRequest, ...] = ()
    arrivals: tuple[SampleWalk, ...] = ()
    drawn: bytes = b""
    begun: Stamps = ()


@dataclass(slots=True)
class Books:
    arbiter: bytes | None = None
    """The cluster that decides names. None in a network that was founded without one."""
    absorbing: bool = False
    """The arbiter's last neighbour is too small, and the arbiter cannot be merged away."""
    decisions: dict[Subject, NameDecision] = field(default_factory=dict)
    forgotten: dict[bytes, None] = field(default_factory=dict)
    """Fingerprints of names whose values are no longer kept."""
    claims: dict[bytes, int] = field(default_factory=dict)
    """How many names each node has won."""

    clock: int = 0
    """The greatest stamp seen."""
    queries: dict[bytes, Query] = field(default_factory=dict)
    """One for each member, in the order in which they will start."""
    aggregations: dict[int, Aggregation] = field(default_factory=dict)
    finished: Stamps = ()

    draws: list[SampleRequest] = field(default_factory=list)
    arrivals: list[SampleWalk] = field(default_factory=list)
    drawn: dict[bytes, None] = field(default_factory=dict)
    """Fingerprints of those two. A leader that logged one again would get a second try."""
    begun: Stamps = ()
    """The censuses that have reached this cluster. A joiner has no part in them."""

    def offspring(self) -> "Books":
        """For a cluster that splits off."""
        return Books(self.arbiter, clock=self.clock, finished=self.finished, begun=self.begun)

    def saved(self) -> SavedBooks:
        return SavedBooks(
            self.arbiter,
            self.absorbing,
            tuple(self.decisions.values()),
            b"".join(self.forgotten),
            tuple(self.claims.items()),
            self.clock,
            tuple(self.queries.values()),
            tuple(self.aggregations.values()),
            self.finished,
            tuple(self.draws),
            tuple(self.arrivals),
            b"".join(self.drawn),
            self.begun,
        )

    @classmethod
    def restore(cls, saved: SavedBooks) -> Self:
        return cls(
            saved.arbiter,
            saved.absorbing,
            {decision.subject: decision for decision in saved.decisions},
            _fingerprints(saved.forgotten),
            dict(saved.claims),
            saved.clock,
            {query.key: query for query in saved.queries},
            {aggregation.stamp: aggregation for aggregation in saved.aggregations},
            saved.finished,
            list(saved.draws),
            list(saved.arrivals),
            _fingerprints(saved.drawn),
            saved.begun,
        )


def _fingerprints(data: bytes) -> dict[bytes, None]:
    return {data[at : at + FINGERPRINT]: None for at in range(0, len(data), FINGERPRINT)}
