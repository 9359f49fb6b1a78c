"""The records of all members, merged from answers and announcements in any order."""

from collections import Counter
from typing import NamedTuple

from now.machine.batch import Announcement, AnnouncementKind
from now.machine.records import BatchId, Incarnation, Tags
from now.runtime.wire import Address, Count, Key

DEPARTURES = (AnnouncementKind.LEFT, AnnouncementKind.FAILED, AnnouncementKind.DISMISSED)

_GONE = 65_536


class Listing(NamedTuple):
    """The part of a record that a list needs."""

    key: Key
    incarnation: Incarnation
    revision: Count
    address: Address
    tags: Tags


class Table:
    """Clusters' announcements overtake each other, so a record that has gone is remembered."""

    def __init__(self) -> None:
        self._live: dict[bytes, dict[Incarnation, Listing]] = {}
        self._gone: dict[tuple[bytes, Incarnation], None] = {}  # The oldest comes first.
        self._gone_keys: Counter[bytes] = Counter()
        self._only_announced: dict[tuple[bytes, Incarnation], BatchId] = {}

    def listings(self) -> list[Listing]:
        """Of two records of one key, the greater keeps its seat."""
        return [records[max(records)] for _, records in sorted(self._live.items())]

    def has(self, key: bytes, incarnation: Incarnation) -> bool:
        return incarnation in self._live.get(key, ())

    def accounts_for(self, key: bytes, incarnation: Incarnation | None = None) -> bool:
        """Whether this record, or any of this key, is known to be either there or gone."""
        if incarnation is None:
            return key in self._live or key in self._gone_keys
        return self.has(key, incarnation) or (key, incarnation) in self._gone

    def add(self, listing: Listing) -> None:
        """Take a record that a cluster holds."""
        self._only_announced.pop(listing[:2], None)
        self._merge(listing)

    def hear(self, batch: BatchId, announcement: Announcement) -> None:
        kind, key, incarnation, _, profile = announcement
        if incarnation is None:
            return
        if kind in DEPARTURES:
            self._bury(key, incarnation)
        elif profile:
            if not self.accounts_for(key, incarnation):
                self._only_announced[key, incarnation] = batch
            self._merge(Listing(key, incarnation, profile.revision, profile.address, profile.tags))

    def drop_announced(self, through: dict[bytes, int]) -> None:
        """Forget the records that only these batches have named, and no cluster holds.

        Their departures were delivered before this table was made.
        """
        for record, batch in self._only_announced.items():
            if batch.number <= through.get(batch.origin, 0):
                self._remove(*record)
        self._only_announced.clear()

    def _merge(self, listing: Listing) -> None:
        if listing[:2] not in self._gone:
            records = self._live.setdefault(listing.key, {})
            known = records.get(listing.incarnation)
            if known is None or known.revision < listing.revision:
                records[listing.incarnation] = listing

    def _bury(self, key: bytes, incarnation: Incarnation) -> None:
        self._remove(key, incarnation)
        self._only_announced.pop((key, incarnation), None)
        if (key, incarnation) not in self._gone:
            self._gone[key, incarnation] = None
            self._gone_keys[key] += 1
        if len(self._gone) > _GONE:
            oldest = next(iter(self._gone))
            del self._gone[oldest]
            self._gone_keys[oldest[0]] -= 1
            if not self._gone_keys[oldest[0]]:
                del self._gone_keys[oldest[0]]

    def _remove(self, key: bytes, incarnation: Incarnation) -> None:
        if self._live.get(key, {}).pop(incarnation, None) and not self._live[key]:
            del self._live[key]
