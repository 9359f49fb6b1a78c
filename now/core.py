"""The whole protocol of one node, with no I/O.

A driver gives the core packets and calls, each with the time, and then calls `flush`. It must make
the output's writes durable before it sends the output's packets, and call `flush` again by the
output's deadline. `Node` drives it on asyncio, and the simulator in virtual time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from now.apps.broadcast.app import BroadcastApp
from now.apps.context import AppContext
from now.apps.recovery.state import genesis_of
from now.apps.registry import Apps
from now.apps.streams.app import StreamsApp
from now.cluster.evidence import Statement
from now.cluster.roster_store import RosterStore
from now.machine.batch import (
    Batch,
)
from now.machine.records import BatchId, Member
from now.machine.state import State
from now.membership.bootstrap import SeedRequest
from now.membership.discovery import MAX_FOUNDERS
from now.membership.lifecycle import Lifecycle, Stage
from now.membership.obstacles import Obstacles
from now.runtime.context import Context, Fault, Packet, Verify
from now.runtime.notes import Event, Note, Peer
from now.runtime.recovered import Path, Recovered
from now.runtime.roster import Roster
from now.runtime.settings import Params, Timing
from now.runtime.wire import Genesis, messages
from now.runtime.writes import Write
from transport.codec import Malformed
from transport.identity import Admission, Certificate, Identity, Revocation, verify

_PHASES = 8  # The moments of a beat at which a node may have its own.

NodeState = Literal["joining", "member", "stalled", "left"]


@dataclass(frozen=True, slots=True)
class Status:
    """A node's own view of its place in the network."""

    id: str
    state: NodeState
    address: str
    cluster: str | None
    """While the node is moving, the cluster that it comes from."""
    epoch: int
    members: tuple[str, ...]
    neighbors: tuple[str, ...]
    tolerates: int
    """How many faulty members this roster is safe with. It is 0 below four members."""
    waiting_for: str | None
    """What keeps the node from being `ready`, and what to do about it."""
    busy: bool
    """Whether the node or its cluster has membership work under way."""
    decides_names: bool = True
    """False while calls for new names wait, as far as this node knows: the arbiter is down."""
    ready: bool = False
    """Whether it is a member, and a quorum of its cluster has answered it since any restart."""
    warnings: tuple[str, ...] = ()
    """What is amiss with its settings or surroundings, each with a remedy."""


class Output(NamedTuple):
    writes: list[Write]
    packets: list[Packet]
    notes: list[Note]
    faults: list[Fault]
    deadline: int | None
    """None once the node has left, or its state is `out_of_date`."""


class Core:
    """One node's membership and applications, on one `Context`.

    It is also the `Listener` of its lifecycle, and so connects membership to broadcast.
    """

    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        address: str,
        *,
        seeds: Sequence[str] = (),
        timing: Timing,
        entropy: bytes,
        verify: Verify = verify,
    ) -> None:
        """`entropy` must be secret, and fresh at each start."""
        ctx = self._ctx = Context(identity, admission, address, timing, entropy, verify)
        self.roster_store = RosterStore(ctx)
        self.lifecycle = Lifecycle(ctx, self.roster_store, list(seeds), self)
        self.apps = Apps(AppContext(ctx, self.roster_store, self.lifecycle, self._note))
        self._broadcast = self.apps[BroadcastApp]
        self._streams = self.apps[StreamsApp]
        self._notes: list[Note] = []
        self._roster: Roster | None = None  # The last that the node was seated in.
        self._neighbors: list[bytes] = []
        self._stored: Mapping[Path, bytes] = {}
        self._wants_to_leave = False
        self._beaten_at = 0
        self.obstacles = Obstacles(ctx, self.lifecycle)
        ctx.on(Genesis, lambda *_: None)  # It counts only at the head of a packet.

    def restore(self, stored: Mapping[Path, bytes]) -> None:
        """Have `found` or `join` go on from what this node's earlier writes have left."""
        self._stored = stored

    def found(self, now: int, params: Params, certificate: Certificate | None) -> None:
        """Start as a founder. Without a certificate, as the only one."""
        params.check()
        if certificate and not 1 <= certificate.founders <= MAX_FOUNDERS:
            raise ValueError(f"a network has 1 to {MAX_FOUNDERS} founders: {certificate.founders}")
        self._start(now, lambda: self.lifecycle.found(params, certificate))

    def join(self, now: int) -> None:
        """Start by joining through the seeds."""
        self._start(now, self.lifecycle.join)

    def start_founded(self, now: int, state: State) -> None:
        """Start in a cluster that has just been founded."""
        self._start(now, lambda: self.lifecycle.start_founded([state]))

    def receive(self, now: int, peer: bytes, packet: bytes) -> None:
        """Take a packet from an authenticated, admitted peer."""
        ctx = self._ctx
        ctx.advance(now)
        if self._left or peer == ctx.key:
            return
        try:
            received = messages.decode_bundle(packet)
        except Malformed as error:
            ctx.blame(peer, f"sent a malformed packet: {error}")
            return
        if received and type(head := received[0]) is Genesis:
            del received[0]
            if ctx.genesis not in (None, head.id):
                self.obstacles.on_foreign(peer)
                for message in received:
                    self.lifecycle.joiner.bootstrap.on_foreign(peer, message)
                return
            if not ctx.genesis:
                self.lifecycle.on_network_seen()
        if self.is_banned(peer):
            received = [message for message in received if self._takes_from_banned(peer, message)]
        for message in received:
            ctx.handle(peer, message)

    def broadcast(self, topic: str, payload: bytes) -> int:
        """Queue a broadcast. Returns the number of this call, which a `Sent` note answers."""
        call = self._broadcast.broadcast(topic, payload)
        self._ctx.soon(self._send_or_leave)
        return call

    def leave(self) -> None:
        """Give up the seat, once the queued broadcasts are committed."""
        self._wants_to_leave = True
        self._ctx.soon(self._send_or_leave)

    def revoke(self, revocation: Revocation) -> None:
        """Have the network ban a key. Raises `ValueError` unless the authority signed this."""
        self.lifecycle.bans.revoke(revocation)

    def is_banned(self, key: bytes) -> bool:
        """Whether this node knows that a cluster has banned the key."""
        return key in self.lifecycle.bans.banned

    def flush(self, now: int) -> Output:
        """End the turn: run what is due, and return all its effects."""
        ctx = self._ctx
        ctx.advance(now)
        if self._left:
            return Output([], [], [], [], None)
        ctx.run_due()
        if self.out_of_date:
            return Output([], [], [], [], None)
        notes, self._notes, faults, ctx.faults = self._notes, [], ctx.faults, []
        notes = self._streams.record(notes)
        ctx.must_sync |= bool(notes)  # What the user has been told is not told again.
        deadline = None if self._left else ctx.deadline()
        return Output(ctx.take_writes(), ctx.take_packets(), notes, faults, deadline)

    @property
    def state(self) -> NodeState:
        """The lifecycle's stage, as users see it."""
        lifecycle = self.lifecycle
        if self._left:
            return "left"
        if lifecycle.current and not lifecycle.current.working:
            return "stalled"
        return "member" if lifecycle.is_member and not self.apps.waiting_for() else "joining"

    @property
    def out_of_date(self) -> str | None:
        """Why the node knows that its key has gone further than the state that it started from.

        The core has then stopped. The driver sets that state aside, so that the next joins afresh.
        """
        return self.lifecycle.restart_check.out_of_date

    @property
    def ready(self) -> bool:
        return self.state == "member" and self.lifecycle.confirmed

    @property
    def blocks(self) -> int:
        """How many blocks this node has applied since it started."""
        return self._ctx.blocks

    def status(self) -> Status:
        lifecycle, state = self.lifecycle, self.state
        roster, neighbors = (None, []) if state == "left" else (self._roster, self._neighbors)
        return Status(
            id=self._ctx.key.hex(),
            state=state,
            address=self._ctx.address,
            cluster=roster.cluster.hex() if roster else None,
            epoch=roster.epoch if roster else 0,
            members=tuple(key.hex() for key in roster.keys) if roster else (),
            neighbors=tuple(cluster.hex() for cluster in neighbors),
            tolerates=roster.f if roster else 0,
            waiting_for=self._waiting_for(state),
            busy=state != "left" and (state != "member" or self._wants_to_leave or lifecycle.busy),
            decides_names=state == "member" and lifecycle.reaches_arbiter,
            ready=self.ready,
            warnings=tuple(self.obstacles.warnings()),
        )

    # The lifecycle's `Listener`.

    def on_batch(self, roster: Roster, batch: Batch) -> None:
        self._broadcast.pusher.publish(roster, batch)

    def on_record(self, record: Member) -> None:
        self._broadcast.sender.on_record(record)

    def on_seated(self, predecessor: Roster | None) -> None:
        self._broadcast.anti_entropy.on_seated(predecessor)

    def on_change(self) -> None:
        if current := self.lifecycle.current:
            if not self._ctx.genesis and (genesis := genesis_of(current.state)):
                self._ctx.genesis = genesis
                self._ctx.persist(("genesis",), genesis)
            before, cluster = self._roster, current.roster.cluster
            self._roster, self._neighbors = current.roster, current.relay.neighbors
            if before and before.cluster != cluster:
                me = Peer(self._ctx.key.hex(), self._ctx.address, dict(self.apps.context.tags))
                self._note(Event("moved", cluster.hex(), me.id, before.cluster.hex(), me))
        self._ctx.soon(self._send_or_leave)
        self._ctx.soon(self.apps.review)

    def is_behind(self, record: Member) -> bool:
        return record.seq < self._broadcast.sender.committed

    def has_forgotten_broadcasts(self) -> bool:
        return self._broadcast.sender.committed > self._broadcast.sender.last_seq

    def last_heard(self, key: bytes, nonce: bytes) -> tuple[Statement | None, int]:
        return self._broadcast.last_heard(key, nonce)

    def forgotten_in(self, run: Statement) -> int:
        return self._broadcast.sender.forgotten_in(run)

    def skip_broadcasts(self, seq: int) -> None:
        self._broadcast.sender.skip(seq)

    def last_sent(self) -> tuple[int, BatchId | None]:
        return self._broadcast.sender.last_seq, self._broadcast.sender.last_batch

    def is_needed(self) -> bool:
        return self.apps.is_needed()

    def has_delivered(self, batch_id: BatchId) -> bool:
        return self._broadcast.delivery_log.delivered(batch_id.origin) >= batch_id.number

    def clusters(self) -> int:
        return self._broadcast.delivery_log.clusters()

    # The rest is private.

    @property
    def _left(self) -> bool:
        return self.lifecycle.stage is Stage.LEFT

    def _start(self, now: int, begin: Callable[[], None]) -> None:
        ctx, stored, self._stored = self._ctx, self._stored, {}
        ctx.advance(now)
        ctx.recovered, self._beaten_at = Recovered(stored), now - ctx.timing.beat
        ctx.after(1 + ctx.dice.below(ctx.timing.beat), self._beat)
        ctx.genesis = ctx.recovered.value("genesis")
        self.roster_store.resume()
        self.apps.resume()
        self.lifecycle.resume()
        for batch in self._broadcast.delivery_log.resume():
            for announcement in batch.announcements:
                self.apps.context.recall(BatchId(batch.origin, batch.number), announcement)
        begin()
        self._broadcast.anti_entropy.resume()
        ctx.writes = [write for write in ctx.writes if stored.get(write.path, ...) != write.value]

    def _beat(self) -> None:
        """Heartbeats keep to the driver's time, since the others' clocks may not have slowed."""
        ctx = self._ctx
        if due := ctx.now - self._beaten_at >= ctx.timing.beat:
            on_time = self._beaten_at + ctx.timing.beat  # So that rounding does not add up.
            self._beaten_at = max(on_time, ctx.now - ctx.timing.beat // 2)
            ctx.beat()
        for replica in self.lifecycle.replicas.live:
            replica.detector.pings.send()
        ctx.set_pace()  # Only here, or it would stretch the wait for the next heartbeat.
        # Nodes that share a host then wake it together, which costs far less than one by one.
        past_phase = ctx.clock.real % max(1, ctx.timing.beat // _PHASES)
        ctx.after(ctx.unslowed(ctx.timing.beat - past_phase), self._beat)
        if due:
            self.lifecycle.beat()
            self.apps.beat()
            self._send_or_leave()

    def _send_or_leave(self) -> None:
        self._broadcast.send_queued()
        # A node that has lost its seat does not join again just to send what is queued.
        sent = self._broadcast.sender.idle or self.lifecycle.joiner.bootstrap.active
        if (self._wants_to_leave and sent) or self.lifecycle.banned:
            self.lifecycle.leave()

    def _takes_from_banned(self, peer: bytes, message: object) -> bool:
        """Until its rosters are replaced, they may need its word. Applications do not serve it."""
        if isinstance(message, SeedRequest):
            return True
        return self.roster_store.names(peer) and not isinstance(message, self.apps.members_only)

    def _waiting_for(self, state: NodeState) -> str | None:
        if state == "left":
            return self.lifecycle.banned
        if state == "joining" and self.lifecycle.current:
            return self.apps.waiting_for()
        return None if self.ready else self.obstacles.waiting_for()

    def _note(self, note: Note) -> None:
        self._notes.append(note)
