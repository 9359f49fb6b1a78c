"""A cluster's replicated state."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self, TypeVar, cast

from now.machine.app_state import AppState, AppStates, new_app_states
from now.machine.records import (
    BanCause,
    BatchId,
    Hop,
    Incarnation,
    Link,
    Member,
    OutboxEntry,
    Phase,
    Prepared,
    Purpose,
    Walk,
    WalkRequest,
)
from now.machine.snapshot import (
    LEGACY_FIELDS,
    LEGACY_VERSION,
    VERSION,
    SavedArbiter,
    SavedState,
    encode,
    restore_apps,
    save_apps,
)
from now.runtime.roster import Handover, Roster, Successor
from now.runtime.settings import Params
from now.runtime.wire import digest, items
from transport.codec import pack, unpack

_RECENT = 256

_App = TypeVar("_App", bound=AppState)


@dataclass(slots=True)
class State:
    """All that the members of one cluster agree on: its seats, its links, and its work under way.

    Every collection keeps its order through a snapshot, so replicas iterate alike.
    """

    params: Params
    roster: Roster
    """The roster of this epoch. `members` runs ahead of it while a block is applied."""
    members: dict[bytes, Member]
    height: int = 0
    """The height of the last complete block. Heights run on across epochs."""
    version: int = VERSION
    epoch_blocks: int = 0
    epoch_bytes: int = 0
    recent: dict[bytes, None] = field(default_factory=dict)
    """Items that would take effect again if they were logged twice."""
    batches: int = 0
    broadcasts: int = 0

    # The overlay.
    links: dict[bytes, Link] = field(default_factory=dict)
    """By transaction. Two clusters that link to each other at once have two."""
    departing: list[bytes] = field(default_factory=list)
    """Neighbours that are being removed from the overlay, and have said farewell."""
    contacts: dict[bytes, Roster] = field(default_factory=dict)
    """The rosters of neighbours and of partners in transactions, from which a new member starts."""
    dormant: dict[bytes, int] = field(default_factory=dict)
    """Contacts that do not answer, each with the height from which it has counted as such."""
    wakes: int = 0
    """How often a dormant contact has woken."""
    has_non_neighbors: bool = False
    """There are probably clusters that are no neighbours of this one."""

    # Walks and transactions.
    queued: list[WalkRequest] = field(default_factory=list)
    """Walks that wait for a coin to start."""
    walks: dict[bytes, Walk] = field(default_factory=dict)
    arrivals: list[Hop] = field(default_factory=list)
    """Walks that have run out of time here, and wait for a coin."""
    prepared: dict[bytes, Prepared] = field(default_factory=dict)
    outbox: dict[tuple[Phase, bytes], OutboxEntry] = field(default_factory=dict)

    # Joins, leaves and exchanges.
    waiting: list[Member] = field(default_factory=list)
    """Joiners that are to be seated here."""
    unshuffled: int = 0
    """Joins and leaves since the last exchange began."""
    shuffling: int = 0
    """Joins and leaves that the exchange under way is for."""
    exchange_ended: bool = False
    """The last block ended such an exchange."""
    exchange_due: bool = False
    """An exchange is due for another reason."""
    cascading: bool = False
    """The partners of the next exchange are to exchange their members too."""
    banned: dict[bytes, BanCause] = field(default_factory=dict)
    roll_calls: int = 0

    # Merges.
    arbiter: bytes | None = None
    """The one cluster that is never merged away, and so can hold state for the whole network.

    It is None in a network that was founded without one.
    """
    absorbing: bool = False
    """This is the arbiter, and merges on behalf of its only neighbour, which is too small."""
    closed: bool = False
    """The members have moved to another cluster, and only wind this one up."""
    merged_into: Roster | None = None
    passed_links: tuple[bytes, ...] = ()
    """The dormant links that this closed cluster has left to that one, by their transactions."""

    apps: AppStates = field(default_factory=new_app_states)

    @classmethod
    def new(cls, params: Params, cluster: bytes, epoch: int, members: Iterable[Member]) -> Self:
        seated = {member.key: member for member in members}
        return cls(params, roster_of(cluster, epoch, seated), seated)

    @property
    def cluster(self) -> bytes:
        return self.roster.cluster

    @property
    def legacy(self) -> bool:
        """Whether the rules of an earlier version hold, as they do until an `Upgrade` is logged.

        Stored blocks must replay as they were first applied. Nothing else is proposed meanwhile.
        """
        return self.version < VERSION

    @property
    def is_arbiter(self) -> bool:
        return self.arbiter == self.cluster

    @property
    def acting_arbiter(self) -> bytes | None:
        """A network that was founded without an arbiter gets one if it is ever a single cluster."""
        return self.arbiter or (None if self.links else self.cluster)

    @property
    def neighbors(self) -> list[bytes]:
        """The linked clusters that are not dormant, sorted."""
        return sorted({link.cluster for link in self.links.values()}.difference(self.dormant))

    @property
    def isolated(self) -> bool:
        """Cut off from clusters that may be going on. To go on too would make a second network."""
        return self.has_non_neighbors and bool(self.dormant) and not self.neighbors

    @property
    def linking(self) -> bool:
        """Whether this cluster is short of links, and is looking for more."""
        return bool(self.requests(Purpose.LINK)) and len(self.neighbors) < self.params.overlay.floor

    @property
    def deliverable(self) -> list[OutboxEntry]:
        return [entry for entry in self.outbox.values() if entry.target not in self.dormant]

    @property
    def open_prepared(self) -> list[Prepared]:
        """The prepared transactions whose origins can be reached."""
        return [p for p in self.prepared.values() if p.hop.origin.cluster not in self.dormant]

    @property
    def size(self) -> int:
        """The number of seats. A member on offer may come back before its replacement arrives.

        It then has a new record, and its old seat counts too.
        """
        offered = (
            member for swap in self.prepared_for(Purpose.EXCHANGE) for member in swap.members
        )
        return len(self.members) + sum(self.members.get(each.key) != each for each in offered)

    @property
    def oversized(self) -> bool:
        """Whether this cluster is too large, and is free to split."""
        too_large = len(self.members) > self.params.max_size
        return too_large and not (self.closed or self.merging_away or self.isolated)

    @property
    def merging_away(self) -> Prepared | None:
        """The merge in which this cluster has agreed to give all its members to a small one."""
        return next(self.prepared_for(Purpose.MERGE), None)

    @property
    def busy(self) -> bool:
        """Whether an operation is under way, or is due."""
        walks = self.queued or self.walks or self.arrivals
        transactions = self.open_prepared or self.deliverable or self.merging_away
        members = self.waiting or self.unshuffled or len(self.members) > self.params.max_size
        links = self.isolated or set(self.departing).difference(self.dormant)
        return bool(walks or transactions or members or links or self.closed or self.legacy)

    @property
    def capacity(self) -> int:
        """The bound on each kind of unfinished work."""
        return 4 * self.params.max_size

    @property
    def next_batch(self) -> BatchId:
        """The batch that will hold what the block being applied announces."""
        return BatchId(self.cluster, self.batches + 1)

    def app(self, kind: type[_App]) -> _App:
        return cast(_App, self.apps[kind])

    def prepared_for(self, purpose: Purpose) -> Iterator[Prepared]:
        return (each for each in self.prepared.values() if each.hop.purpose == purpose)

    def frozen(self, member: Member) -> bool:
        """Whether a copy of this record is on offer elsewhere, so that it must not change here."""
        return self.closed or any(member in each.members for each in self.prepared.values())

    def free(self) -> list[Member]:
        return [member for member in self.members.values() if not self.frozen(member)]

    def free_member(self, key: bytes) -> Member | None:
        member = self.members.get(key)
        return None if member is None or self.frozen(member) else member

    def holds(self, key: bytes, incarnation: Incarnation) -> bool:
        """Whether this incarnation is seated here, and is not frozen."""
        member = self.free_member(key)
        return member is not None and member.incarnation == incarnation

    def requests(self, purpose: Purpose) -> list[WalkRequest]:
        """Those that are queued, and those whose walks are under way."""
        started = [walk.request for walk in self.walks.values()]
        return [request for request in (*self.queued, *started) if request.purpose == purpose]

    def cancel(self, unwanted: Callable[[WalkRequest], bool]) -> None:
        self.queued = [request for request in self.queued if not unwanted(request)]
        self.walks = {id: walk for id, walk in self.walks.items() if not unwanted(walk.request)}

    def joiners(self) -> list[Member]:
        """Those that wait for a seat here, and those for whom this cluster is looking for one."""
        return [*self.waiting, *(r.joiner for r in self.requests(Purpose.JOIN) if r.joiner)]

    def is_joining(self, key: bytes, incarnation: Incarnation) -> bool:
        return any(joiner.is_of(key, incarnation) for joiner in self.joiners())

    def drop_joiners(self, unwanted: Callable[[Member], bool]) -> list[Member]:
        dropped = list(filter(unwanted, self.joiners()))
        self.waiting = [joiner for joiner in self.waiting if not unwanted(joiner)]
        self.cancel(lambda request: request.joiner is not None and unwanted(request.joiner))
        return dropped

    def add_contact(self, roster: Roster) -> None:
        known = self.contacts.get(roster.cluster)
        if known is None or known.epoch < roster.epoch:
            self.contacts[roster.cluster] = roster

    def handover(self, successors: tuple[Successor, ...]) -> Handover:
        """What ends the epoch. If there are successors, `roster` has already moved on."""
        if successors:
            return Handover(self.cluster, self.roster.epoch - 1, successors)
        committed = tuple(
            transaction for phase, transaction in self.outbox if phase == Phase.COMMIT
        )
        return Handover(
            self.cluster, self.roster.epoch, (), committed, self.merged_into, self.passed_links
        )

    def is_recent(self, item: object) -> bool:
        return _name(item) in self.recent

    def remember(self, item: object) -> None:
        self.recent[_name(item)] = None
        if len(self.recent) > _RECENT:
            del self.recent[next(iter(self.recent))]

    def snapshot(self) -> bytes:
        """The state at the start of an epoch."""
        apps = {kind: app.save(self) for kind, app in self.apps.items()}
        saved = SavedState(
            version=self.version,
            params=self.params,
            cluster=self.cluster,
            epoch=self.roster.epoch,
            height=self.height,
            members=tuple(self.members.values()),
            links=tuple(self.links.values()),
            departing=tuple(self.departing),
            contacts=tuple(self.contacts.values()),
            queued=tuple(self.queued),
            walks=tuple(self.walks.values()),
            arrivals=tuple(self.arrivals),
            prepared=tuple(self.prepared.values()),
            outbox=tuple(self.outbox.values()),
            waiting=tuple(self.waiting),
            recent=tuple(self.recent),
            unshuffled=self.unshuffled,
            exchange_due=self.exchange_due,
            cascading=self.cascading,
            closed=self.closed,
            batches=self.batches,
            broadcasts=self.broadcasts,
            banned=tuple(self.banned.items()),
            dormant=tuple(self.dormant.items()),
            wakes=self.wakes,
            has_non_neighbors=self.has_non_neighbors,
            merged_into=self.merged_into,
            passed_links=self.passed_links,
            apps=save_apps(SavedArbiter(self.arbiter, self.absorbing), apps),
            shuffling=self.shuffling,
            exchange_ended=self.exchange_ended,
            roll_calls=self.roll_calls,
        )
        return encode(saved)

    @classmethod
    def restore(cls, snapshot: bytes) -> Self:
        """Raises `ValueError` unless these bytes are a snapshot."""
        saved = unpack(SavedState, snapshot)
        members = {member.key: member for member in saved.members}
        role, apps = restore_apps(saved.apps)
        return cls(
            version=max(saved.version, LEGACY_VERSION),
            params=saved.params,
            roster=roster_of(saved.cluster, saved.epoch, members),
            height=saved.height,
            members=members,
            links={link.transaction: link for link in saved.links},
            departing=list(saved.departing),
            contacts={roster.cluster: roster for roster in saved.contacts},
            queued=list(saved.queued),
            walks={walk.id: walk for walk in saved.walks},
            arrivals=list(saved.arrivals),
            prepared={each.transaction: each for each in saved.prepared},
            outbox={entry.decision.outbox_key: entry for entry in saved.outbox},
            waiting=list(saved.waiting),
            recent=dict.fromkeys(saved.recent),
            unshuffled=saved.unshuffled,
            exchange_due=saved.exchange_due,
            cascading=saved.cascading,
            closed=saved.closed,
            batches=saved.batches,
            broadcasts=saved.broadcasts,
            banned=dict(saved.banned),
            dormant=dict(saved.dormant),
            wakes=saved.wakes,
            has_non_neighbors=saved.has_non_neighbors,
            merged_into=saved.merged_into,
            passed_links=saved.passed_links,
            arbiter=role.arbiter,
            absorbing=role.absorbing,
            apps=apps,
            shuffling=saved.shuffling,
            exchange_ended=saved.exchange_ended,
            roll_calls=saved.roll_calls,
        )


def roster_of(cluster: bytes, epoch: int, members: dict[bytes, Member]) -> Roster:
    keys = tuple(sorted(members))
    return Roster(cluster, epoch, keys, tuple(members[key].address for key in keys))


def _name(item: object) -> bytes:
    if isinstance(item, tuple) and (fields := LEGACY_FIELDS.get(type(item))):
        # Its later fields do not tell such items apart, and must not rename a stored one.
        return digest(pack((items.tag_of(type(item)), item[:fields])))[:12]
    return digest(items.encode(item))[:12]
