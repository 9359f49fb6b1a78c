"""Rosters, and the handover certificates by which one names the next.

A cluster's members change, so every vote and cluster message is counted against one epoch's roster.
"""

from collections.abc import Container, Iterator
from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime import quorum
from now.runtime.wire import MAX_MEMBERS, Address, Count, Digest, Id, Key, Signatures, items

EpochId = tuple[bytes, int]
"""A cluster and one of its epochs."""


class Roster(NamedTuple):
    """A cluster's members in one epoch. A member's index is its place in `keys`."""

    cluster: Id
    epoch: Count
    keys: Annotated[tuple[Key, ...], Field(min_length=1, max_length=MAX_MEMBERS)]
    addresses: Annotated[tuple[Address, ...], Field(min_length=1, max_length=MAX_MEMBERS)]

    @property
    def epoch_id(self) -> EpochId:
        return self.cluster, self.epoch

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def f(self) -> int:
        return quorum.tolerated(len(self.keys))

    @property
    def quorum(self) -> int:
        return quorum.quorum(len(self.keys))

    @property
    def majority(self) -> int:
        return quorum.majority(len(self.keys))

    @property
    def well_formed(self) -> bool:
        """Whether the keys are distinct and each has an address, which a schema cannot check.

        It matters only for a roster that no quorum has signed.
        """
        return len(set(self.keys)) == len(self.keys) == len(self.addresses)

    def peers(self) -> Iterator[tuple[bytes, str]]:
        return zip(self.keys, self.addresses, strict=False)

    def peer(self, number: int) -> tuple[bytes, str]:
        """The key and address of a member, by its index modulo the roster's size."""
        index = number % len(self.keys)
        return self.keys[index], self.addresses[index]

    def newcomers(self, before: "Roster") -> list[tuple[bytes, str]]:
        return [(key, address) for key, address in self.peers() if key not in before.keys]

    def counterparts(self, key: bytes, other: "Roster") -> list[tuple[bytes, str]]:
        """The members of `other` whose places overlap this member's, with both laid on one line."""
        index = self.keys.index(key)
        first, end = index * other.size // self.size, -(-(index + 1) * other.size // self.size)
        return [other.peer(place) for place in range(first, end)]

    def among(self, voters: Container[bytes]) -> int:
        """How many members are among `voters`."""
        return sum(map(voters.__contains__, self.keys))


class Successor(NamedTuple):
    """A roster that a handover names."""

    roster: Roster
    state: Digest
    """The digest of the snapshot from which that roster starts."""


class Handover(NamedTuple):
    """The end of an epoch. A split has two successors, and a dissolved cluster has none."""

    cluster: Id
    epoch: Count
    successors: Annotated[tuple[Successor, ...], Field(max_length=2)]
    undelivered: tuple[Id, ...] = ()
    """Transactions that a dissolved cluster had committed, and that were never acknowledged."""
    merged_into: Roster | None = None
    passed_links: tuple[Id, ...] = ()
    """Links of a dissolved cluster that now end at `merged_into`, by their transactions."""

    @property
    def epoch_id(self) -> EpochId:
        return self.cluster, self.epoch

    @property
    def next_roster(self) -> Roster | None:
        """The next roster of the same cluster."""
        return self.successors[0].roster if self.successors else None


@items.tag(1)
class Certified(NamedTuple):
    """A packed `Handover`, signed by a quorum of the roster that it ends."""

    cluster: Id
    epoch: Count
    handover: Annotated[bytes, Field(max_length=2**18)]
    signatures: Signatures

    @property
    def epoch_id(self) -> EpochId:
        return self.cluster, self.epoch
