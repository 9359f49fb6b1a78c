"""The protocol between a node and its applications: what an `App` is, and what it may do."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar, cast

from pydantic import Field

from now.cluster.roster_store import RosterStore
from now.machine.app_state import AppState
from now.machine.batch import Announcement, AnnouncementKind
from now.machine.records import NO_ID, BatchId, Incarnation, Member, Tags
from now.machine.state import State
from now.membership.events import events_of
from now.membership.hooks import SignedItems
from now.membership.lifecycle import Lifecycle
from now.membership.replica import OwnItem, Replica, send_request
from now.runtime.context import Context
from now.runtime.notes import Answer, Note
from now.runtime.wire import Id, items, messages

_T = TypeVar("_T")
_App = TypeVar("_App", bound="App")
_Own = TypeVar("_Own", bound=OwnItem)

ALLOWANCE = 256
"""What one member may ask of another in a beat. A request costs 1, and its work may cost more."""


class App:
    """An application's part at one node. Override what is needed.

    The constructor subscribes to what the application wants to hear, with the `on_...` methods of
    `AppContext` and with `Context.on`. A method that a user calls takes a number from
    `AppContext.call`, returns it, and later gives the result to `AppContext.answer`.
    """

    replicated: ClassVar[type[AppState]] = AppState
    """What each cluster replicates for it."""
    members_only: ClassVar[tuple[type, ...]] = ()
    """The messages that it does not take from a banned key."""

    def __init__(self, node: "AppContext") -> None:
        self._node = node
        self._ctx = node.ctx

    def resume(self) -> None:
        """Take up what was stored before a restart, from `Context.recovered`."""

    def beat(self) -> None:
        """Called once in each `Timing.beat`: repeat what may have been lost, and forget the old."""

    def review(self) -> None:
        """Called after a block has been applied, or the node has changed its seat."""

    def waiting_for(self) -> str | None:
        """What must still happen before a seated node counts as a member."""
        return None

    def is_needed(self) -> bool:
        """Whether a node that is leaving must stay, to hand something on."""
        return False

    def on_announcement(self, batch: BatchId, announcement: Announcement) -> None:
        """Called for each that is delivered, and at a start for those that are still retained."""

    def on_gap(self) -> None:
        """Some announcements will never be delivered here."""


@messages.tag(70)
class AppRequest(NamedTuple):
    """A member's own item, for its cluster's log."""

    cluster: Id
    item: Annotated[bytes, Field(max_length=2048)]
    proof: Annotated[bytes, Field(max_length=8192)] = b""


class AppContext:
    """All that applications see of their node: its seat, its users' calls, and ways to speak."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        lifecycle: Lifecycle,
        note: Callable[[Note], None],
    ) -> None:
        self.ctx = ctx
        self.roster_store = roster_store
        self.attestations = lifecycle.attestations
        self.note = note
        """Tells the program that embeds the node something that no call has asked for."""
        self.open: set[int] = set()
        """The calls that still want an answer. Any other is dropped when it is next seen."""
        self.apps: dict[type[App], App] = {}
        self.delivered: Callable[[bytes], int | None] = lambda _: None
        """The last batch of an origin that has been delivered. None before deliveries start."""
        self.replacement: bytes | None = None
        """The arbiter by the latest recovery that the node knows of, if there has been one."""
        self.replaced: tuple[bytes, ...] = ()
        """The arbiters before that, which are known to be gone."""
        self.may_arbitrate = True
        """False after a restart, until the node knows that there has been no other recovery."""
        self._arbiter: bytes | None = None
        self._lifecycle = lifecycle
        self._hooks = lifecycle.hooks
        self._calls = 0
        self._spent: Counter[bytes] = Counter()
        self._requests: dict[type, Callable[[Replica, Any, bytes], None]] = {}
        self._published: dict[type, Callable[[Any], None]] = {}
        self._arbiter_only: set[type] = set()
        ctx.on(AppRequest, self._on_request)

    def app(self, kind: type[_App]) -> _App:
        """An application that comes earlier in the registry, to build on."""
        return cast(_App, self.apps[kind])

    # Users' calls.

    def call(self) -> int:
        self._calls += 1
        self.open.add(self._calls)
        return self._calls

    def answer(self, call: int, result: object) -> None:
        """An `Error` as the result is raised to the caller."""
        if call in self.open:
            self.open.remove(call)
            self.note(Answer(call, result))

    # Where the node sits.

    @property
    def current(self) -> Replica | None:
        """The replica of the node's own cluster. There may be none while it moves."""
        return self._lifecycle.current

    @property
    def record(self) -> Member | None:
        return self._lifecycle.record

    @property
    def nonce(self) -> bytes:
        """Names the node's stored state."""
        return self._lifecycle.nonce

    @property
    def tags(self) -> Tags:
        """Those that the node's record is to have. A request to join carries them."""
        return self._lifecycle.joiner.tags

    @tags.setter
    def tags(self, tags: Tags) -> None:
        self._lifecycle.joiner.tags = tags

    @property
    def superseded(self) -> bool:
        """Whether the node is about to replace that record by a new incarnation."""
        return self._lifecycle.superseded

    @property
    def replicas(self) -> list[Replica]:
        """Those in which the node votes. At rest that is `current` alone."""
        return self._lifecycle.replicas.live

    def replica(self, cluster: bytes) -> Replica | None:
        """The replica of a cluster that the node is in, or has lately left."""
        return self._lifecycle.replicas.latest(cluster)

    def shared_replica(self, cluster: bytes, peer: bytes) -> Replica | None:
        """The same, if the peer is a member too."""
        replica = self.replica(cluster)
        return replica if replica and peer in replica.roster.keys else None

    def neighbors(self, cluster: bytes) -> list[bytes]:
        replica = self.replica(cluster)
        return replica.relay.neighbors if replica else []

    def has_later(self, key: bytes, incarnation: Incarnation) -> bool:
        """Whether the node has heard that this key has been admitted again."""
        return self._lifecycle.admissions.supersedes(key, incarnation)

    def is_banned(self, key: bytes) -> bool:
        return key in self._lifecycle.bans.banned

    @property
    def attempt(self) -> int:
        """That of the last incarnation that the node has asked for."""
        return self._lifecycle.joiner.attempt

    def give_up(self, replica: Replica) -> None:
        self._lifecycle.give_up(replica)

    def take_seat(self, state: State) -> None:
        """In a cluster that has just been founded."""
        self._lifecycle.start_founded([state])

    # The arbiter.

    @property
    def arbiter(self) -> bytes | None:
        """None before the first seat, and in a network that was founded without one."""
        if current := self.current:
            self._arbiter = current.state.acting_arbiter
        return self.replacement or self._arbiter

    @property
    def arbiter_replica(self) -> Replica | None:
        """This node's, if it votes there. In an outage that need not be `current`."""
        replica = self.replica(self.arbiter or NO_ID)
        live = replica and replica.retired_at is None
        return (
            replica if replica and live and replica.state.acting_arbiter == self.arbiter else None
        )

    @property
    def reaches_arbiter(self) -> bool:
        return self._lifecycle.reaches_arbiter

    def resume_arbitration(self) -> None:
        self.may_arbitrate = True
        for app in self.apps.values():
            self.ctx.soon(app.review)
        if replica := self.arbiter_replica:
            replica.poke()

    # Speaking.

    def request(self, item: OwnItem, proof: bytes = b"") -> None:
        """Ask the node's cluster to log an item. Repeat this until the state shows it."""
        if current := self.current:
            request = AppRequest(current.roster.cluster, items.encode(item), proof)
            self.ctx.multicast(current.roster.peers(), request)

    def request_signed(
        self, item: object, peers: Iterable[tuple[bytes, str]] | None = None
    ) -> None:
        """The same for an item that the node has signed. It may go to just some members."""
        if current := self.current:
            send_request(self.ctx, current.roster, item, peers)

    def say(
        self, replica: Replica, target: bytes, message: object, *, direct: bool = False
    ) -> None:
        """Send to another cluster, which believes it if most members of this one do too.

        If its members are then to `tell` a node, ask for `direct`, which needs no collector.
        """
        self._lifecycle.sender.say(replica.relay.speaker, target, message, direct=direct)

    def tell(self, replica: Replica, peers: Iterable[tuple[bytes, str]], message: object) -> None:
        """The same for a message to single nodes."""
        self._lifecycle.sender.tell(replica.relay.speaker, peers, message)

    def charge(self, member: bytes, cost: int) -> bool:
        """Whether a member may cause this much work. Each has its own `ALLOWANCE`."""
        self._spent[member] += cost
        return self._spent[member] <= ALLOWANCE

    # Listening.

    def on_request(self, kind: type[_Own], handler: Callable[[Replica, _Own, bytes], None]) -> None:
        """For a member's `request`, with its proof. `Replica.grant` sends it on to a block."""
        self._requests[kind] = handler

    def on_signed(self, kind: type, queue: Callable[[Replica], SignedItems]) -> None:
        """For a member's `request_signed`. Each replica makes a queue of its own."""
        self._hooks.signed_items[kind] = queue

    def on_belief(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """For an item that the mempool has come to believe, before any block has it."""
        self._hooks.beliefs[kind] = handler

    def on_output(self, kind: type[_T], handler: Callable[[Replica, _T], None]) -> None:
        """For what the replicated state has put in `Effects.outputs`."""
        self._hooks.outputs[kind] = handler

    def on_published(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """For what any cluster has told the whole network with `Effects.publish`."""
        self._published[kind] = handler

    def on_decided(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """The same for what the arbiter has. One that has been replaced is not listened to."""
        self._published[kind] = handler
        self._arbiter_only.add(kind)

    def on_cluster_message(self, kind: type[_T], handler: Callable[[Replica, _T], None]) -> None:
        """For what a cluster has said to one in which this node has, or has just had, a seat."""
        self._hooks.cluster_messages[kind] = handler

    def on_node_message(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """For what a cluster has told this node."""
        self._hooks.node_messages[kind] = handler

    def on_audit(self, handler: Callable[[Replica], None]) -> None:
        """For each replica, whenever `has_later` may have changed for its members."""
        self._hooks.audits.append(handler)

    # For broadcast alone, which carries the announcements of membership and of the applications.

    def deliver(self, batch: BatchId, announcement: Announcement) -> None:
        if announcement.kind == AnnouncementKind.APP:
            item = items.decode(announcement.key)
            fenced = type(item) in self._arbiter_only and self.replacement not in (
                None,
                batch.origin,
            )
            if (handler := self._published.get(type(item))) and not fenced:
                handler(item)
        elif self.recall(batch, announcement):
            for event in events_of(batch.origin, announcement):
                self.note(event)

    def recall(self, batch: BatchId, announcement: Announcement) -> bool:
        """Take an announcement in, with no word to the user. False means that it is a repeat."""
        is_news = self._lifecycle.on_announcement(batch.origin, announcement)
        for app in self.apps.values():
            app.on_announcement(batch, announcement)
        return is_news

    def report_gap(self) -> None:
        """Some announcements will never be delivered here."""
        self._lifecycle.roll_calls.on_gap()
        for app in self.apps.values():
            app.on_gap()

    def report_incarnation(self, key: bytes, incarnation: Incarnation) -> None:
        """This incarnation has posted, so any lesser one is to lose its seat."""
        self._lifecycle.admissions.hear(key, incarnation)

    def beat(self) -> None:
        self._spent.clear()

    def _on_request(self, sender: bytes, request: AppRequest) -> None:
        replica = self.shared_replica(request.cluster, sender)
        if replica and self.charge(sender, 1):
            item: Any = items.decode(request.item)
            handler = self._requests.get(type(item))
            if handler and item.key == sender:
                handler(replica, item, request.proof)
            else:
                self.ctx.blame(sender, "made a request that is not its own")
