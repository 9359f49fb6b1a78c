"""A cluster's replicated state, its snapshot, and what one block asks the members to do."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from now.machine.batch import ANNOUNCED, Announcement, Post
from now.machine.duties.books import Books, SavedBooks
from now.machine.duties.records import Aggregation, SampleResult, SampleWalk
from now.machine.records import (
    ACCEPT,
    JOIN,
    MERGE,
    SWAP,
    BatchId,
    Hop,
    Link,
    Member,
    OutboxEntry,
    Prepared,
    Referral,
    Return,
    Walk,
    WalkRequest,
)
from now.runtime.roster import Handover, Roster, Successor
from now.runtime.settings import Params
from now.runtime.wire import digest, items
from transport.codec import pack, unpack

VERSION = 4
"""Of the snapshot, and of the rules by which blocks are applied."""
LEGACY_VERSION = 3
_RECENT = 256


class _Snapshot(NamedTuple):
    version: int
    params: Params
    cluster: bytes
    epoch: int
    height: int
    members: tuple[Member, ...]
    links: tuple[Link, ...]
    leaving: tuple[bytes, ...]
    contacts: tuple[Roster, ...]
    queued: tuple[WalkRequest, ...]
    walks: tuple[Walk, ...]
    arrivals: tuple[Hop, ...]
    prepared: tuple[Prepared, ...]
    outbox: tuple[OutboxEntry, ...]
    waiting: tuple[Member, ...]
    recent: tuple[bytes, ...]
    unshuffled: int
    exchange_due: bool
    cascading: bool
    closed: bool
    batches: int
    broadcasts: int
    banned: tuple[tuple[bytes, int], ...]
    dormant: tuple[tuple[bytes, int], ...]
    wakes: int
    wide: bool
    merged_into: Roster | None = None
    passed_links: tuple[bytes, ...] = ()
    books: SavedBooks = SavedBooks()
    shuffling: int = 0
    exchanged: bool = False
    roll_calls: int = 0


@dataclass(slots=True)
class State:
    """Every collection keeps its order through a snapshot, so replicas iterate alike."""

    params: Params
    roster: Roster
    """Of this epoch. `members` runs ahead of it while a block is applied."""
    members: dict[bytes, Member]
    height: int = 0
    """Of the last complete block. Heights run on across epochs."""
    links: dict[bytes, Link] = field(default_factory=dict)
    """By deal. Two clusters that link to each other at once have two."""
    leaving: list[bytes] = field(default_factory=list)
    """Neighbours that have said farewell."""
    contacts: dict[bytes, Roster] = field(default_factory=dict)
    """The rosters of neighbours and of partners in deals, from which a new member starts."""
    queued: list[WalkRequest] = field(default_factory=list)
    walks: dict[bytes, Walk] = field(default_factory=dict)
    arrivals: list[Hop] = field(default_factory=list)
    """Walks that have ended here, and wait for a coin."""
    prepared: dict[bytes, Prepared] = field(default_factory=dict)
    outbox: dict[tuple[int, bytes], OutboxEntry] = field(default_factory=dict)
    waiting: list[Member] = field(default_factory=list)
    """Joiners that are to be seated here."""
    recent: dict[bytes, None] = field(default_factory=dict)
    """Items that would take effect again if they were logged twice."""
    unshuffled: int = 0
    """Joins and leaves since the last exchange began."""
    exchange_due: bool = False
    """An exchange is due for another reason."""
    cascading: bool = False
    closed: bool = False
    """The members have moved to another cluster, and only wind this one up."""
    batches: int = 0
    broadcasts: int = 0
    banned: dict[bytes, int] = field(default_factory=dict)
    """Keys that may have no seat, each with the cause."""
    dormant: dict[bytes, int] = field(default_factory=dict)
    """Contacts that do not answer, each with the height from which it has counted as such."""
    wakes: int = 0
    wide: bool = False
    """There are probably clusters that are no neighbours of this one."""
    merged_into: Roster | None = None
    passed_links: tuple[bytes, ...] = ()
    """The dormant links that this closed cluster has left to the `merged_into`, by their deals."""
    books: Books = field(default_factory=Books)
    shuffling: int = 0
    """Joins and leaves that the exchange under way is for."""
    exchanged: bool = False
    """The last block ended such an exchange."""
    roll_calls: int = 0
    version: int = VERSION
    epoch_blocks: int = 0
    epoch_bytes: int = 0

    @classmethod
    def new(cls, params: Params, cluster: bytes, epoch: int, members: Iterable[Member]) -> Self:
        seated = {member.key: member for member in members}
        return cls(params, roster_of(cluster, epoch, seated), seated)

    @property
    def cluster(self) -> bytes:
        return self.roster.cluster

    @property
    def legacy(self) -> bool:
        """Stored blocks must replay as they were first applied, so the old rules hold until an
        `Upgrade` is logged. Members propose nothing else meanwhile.
        """
        return self.version < VERSION

    @property
    def is_arbiter(self) -> bool:
        return self.books.arbiter == self.cluster

    @property
    def neighbors(self) -> list[bytes]:
        """Without the dormant ones."""
        return sorted({link.cluster for link in self.links.values()}.difference(self.dormant))

    @property
    def isolated(self) -> bool:
        """Cut off from clusters that may be going on. To go on too would make a second network."""
        return self.wide and bool(self.dormant) and not self.neighbors

    @property
    def deliverable(self) -> list[OutboxEntry]:
        """Those of the outbox that can be delivered."""
        return [entry for entry in self.outbox.values() if entry.target not in self.dormant]

    @property
    def open_prepared(self) -> list[Prepared]:
        """Those that can be settled."""
        return [p for p in self.prepared.values() if p.hop.origin.cluster not in self.dormant]

    @property
    def size(self) -> int:
        """Counts a promised member that has come back before its replacement has arrived."""
        return len(self.members) + sum(
            self.members.get(prepared.members[0].key) != prepared.members[0]
            for prepared in self.prepared_for(SWAP)
        )

    @property
    def closing(self) -> Prepared | None:
        """The promise to give all members to a cluster that is too small."""
        return next(self.prepared_for(MERGE), None)

    def prepared_for(self, purpose: int) -> Iterator[Prepared]:
        return (prepared for prepared in self.prepared.values() if prepared.hop.purpose == purpose)

    def frozen(self, member: Member) -> bool:
        """Whether a copy of this record is on offer elsewhere, so that it must not change here."""
        return self.closed or any(member in prepared.members for prepared in self.prepared.values())

    def free(self) -> list[Member]:
        return [member for member in self.members.values() if not self.frozen(member)]

    def requests(self, purpose: int) -> list[WalkRequest]:
        out = [walk.request for walk in self.walks.values()]
        return [request for request in (*self.queued, *out) if request.purpose == purpose]

    def cancel(self, unwanted: Callable[[WalkRequest], bool]) -> None:
        self.queued = [request for request in self.queued if not unwanted(request)]
        self.walks = {id: walk for id, walk in self.walks.items() if not unwanted(walk.request)}

    def joiners(self) -> list[Member]:
        return [*self.waiting, *(e.joiner for e in self.requests(JOIN) if e.joiner)]

    def meet(self, roster: Roster) -> None:
        known = self.contacts.get(roster.cluster)
        if known is None or known.epoch < roster.epoch:
            self.contacts[roster.cluster] = roster

    def ending(self, successors: tuple[Successor, ...]) -> Handover:
        """Of the epoch before, if there are successors: `roster` has then moved on."""
        if successors:
            return Handover(self.cluster, self.roster.epoch - 1, successors)
        taken = tuple(transaction for phase, transaction in self.outbox if phase == ACCEPT)
        return Handover(
            self.roster.cluster, self.roster.epoch, (), taken, self.merged_into, self.passed_links
        )

    def is_recent(self, item: object) -> bool:
        return _name(item) in self.recent

    def remember(self, item: object) -> None:
        self.recent[_name(item)] = None
        if len(self.recent) > _RECENT:
            del self.recent[next(iter(self.recent))]

    def snapshot(self) -> bytes:
        """The state at the start of an epoch."""
        return _pack(
            _Snapshot(
                self.version,
                self.params,
                self.cluster,
                self.roster.epoch,
                self.height,
                tuple(self.members.values()),
                tuple(self.links.values()),
                tuple(self.leaving),
                tuple(self.contacts.values()),
                tuple(self.queued),
                tuple(self.walks.values()),
                tuple(self.arrivals),
                tuple(self.prepared.values()),
                tuple(self.outbox.values()),
                tuple(self.waiting),
                tuple(self.recent),
                self.unshuffled,
                self.exchange_due,
                self.cascading,
                self.closed,
                self.batches,
                self.broadcasts,
                tuple(self.banned.items()),
                tuple(self.dormant.items()),
                self.wakes,
                self.wide,
                self.merged_into,
                self.passed_links,
                self.books.saved(),
                self.shuffling,
                self.exchanged,
                self.roll_calls,
            )
        )

    @classmethod
    def restore(cls, snapshot: bytes) -> Self:
        saved = unpack(_Snapshot, snapshot)
        members = {member.key: member for member in saved.members}
        return cls(
            saved.params,
            roster_of(saved.cluster, saved.epoch, members),
            members,
            saved.height,
            {link.transaction: link for link in saved.links},
            list(saved.leaving),
            {roster.cluster: roster for roster in saved.contacts},
            list(saved.queued),
            {walk.id: walk for walk in saved.walks},
            list(saved.arrivals),
            {prepared.transaction: prepared for prepared in saved.prepared},
            {entry.decision[:2]: entry for entry in saved.outbox},
            list(saved.waiting),
            dict.fromkeys(saved.recent),
            saved.unshuffled,
            saved.exchange_due,
            saved.cascading,
            saved.closed,
            saved.batches,
            saved.broadcasts,
            dict(saved.banned),
            dict(saved.dormant),
            saved.wakes,
            saved.wide,
            saved.merged_into,
            saved.passed_links,
            Books.restore(saved.books),
            saved.shuffling,
            saved.exchanged,
            saved.roll_calls,
            max(saved.version, LEGACY_VERSION),
        )


@dataclass(slots=True)
class Effects:
    """What a block gives rise to besides the new state."""

    messages: list[tuple[bytes, object]] = field(default_factory=list)
    """Each with the cluster that is to hear it."""
    hops: list[Hop] = field(default_factory=list)
    returns: list[Return] = field(default_factory=list)
    referrals: list[Referral] = field(default_factory=list)
    departures: list[tuple[Member, Roster | None]] = field(default_factory=list)
    """A record as it is to be, and the cluster that is to seat it. A referral follows for None."""
    released: list[Member] = field(default_factory=list)
    """Promised members that stay after all."""
    removed: list[Member] = field(default_factory=list)
    posts: list[Post] = field(default_factory=list)
    after: list[BatchId] = field(default_factory=list)
    announcements: list[Announcement] = field(default_factory=list)
    seated: list[Member] = field(default_factory=list)
    """These may not move on in the same block: only a certificate can tell them where they are."""
    reseated: bool = False
    exchanging: bool = False
    exchanged: bool = False
    roll_call: bool = False
    sibling: State | None = None
    walk: list[SampleWalk] = field(default_factory=list)
    found: list[SampleResult] = field(default_factory=list)
    coins: list[tuple[bytes, bytes, bytes]] = field(default_factory=list)
    """Each with the key and the nonce of the member that asked."""

    def announce(self, item: object) -> None:
        """Tell every node of the network."""
        self.announcements.append(Announcement(ANNOUNCED, items.encode(item)))


def roster_of(cluster: bytes, epoch: int, members: dict[bytes, Member]) -> Roster:
    keys = tuple(sorted(members))
    return Roster(cluster, epoch, keys, tuple(members[key].address for key in keys))


def _pack(snapshot: _Snapshot) -> bytes:
    """Blocks stored under an earlier version must replay to the bytes that were certified then."""
    if snapshot.version == VERSION:
        return pack(snapshot)
    version = 3 if snapshot.books._replace(begun=()) != SavedBooks() else 2
    return pack(_as_of(version, snapshot._replace(version=version)))


# How many fields each record had in versions 2 and 3.
_FIELDS: dict[type, dict[int, int]] = {
    _Snapshot: {2: 28, 3: 29},
    Member: {2: 7, 3: 10},
    SavedBooks: {3: 12},
    Aggregation: {3: 11},
}


def _as_of(version: int, value: object) -> object:
    if not isinstance(value, tuple):
        return value
    if isinstance(value, Member) and any(value[7:]):  # Version 2 was written with those fields too.
        return tuple(value[: _FIELDS[Member][3]])
    fields = _FIELDS.get(type(value), {}).get(version)
    return tuple(_as_of(version, each) for each in value[:fields])


def _name(item: object) -> bytes:
    return digest(items.encode(item))[:12]
