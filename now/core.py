"""The whole protocol of one node, with no I/O.

A driver gives the core packets and calls, each with the time, and then calls `flush`. It must make
the output's writes durable before it sends the output's packets, and call `flush` again by the
output's deadline. `Node` drives it on asyncio, and the simulator in virtual time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Literal, NamedTuple

from now.apps.agree.proposals import MemberProposal
from now.apps.broadcast.anti_entropy import AntiEntropy, Compare
from now.apps.broadcast.fences import Fences
from now.apps.broadcast.gossip import Gossip, Want
from now.apps.broadcast.sender import Sender
from now.apps.direct.app import DirectMessage
from now.apps.registry import Apps
from now.cluster.roster_store import RosterStore
from now.machine.batch import (
    ANNOUNCED,
    FAILED,
    JOINED,
    LEFT,
    MAX_PAYLOAD,
    MAX_TOPIC,
    MERGED,
    SPLIT,
    Batch,
    Body,
)
from now.machine.records import MISBEHAVED, BatchId, Member
from now.machine.state import Effects, State
from now.membership.bootstrap import SeedRequest
from now.membership.founding import MAX_FOUNDERS
from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context, Fault, Packet, Verify, Write
from now.runtime.notes import Broadcasts, Event, EventKind, Missed, Note
from now.runtime.recovered import Path, Recovered
from now.runtime.roster import Roster
from now.runtime.settings import Params, Timing
from now.runtime.wire import messages
from transport.codec import Malformed, unpack
from transport.identity import Admission, Certificate, Identity, Revocation, verify

_EVENTS: dict[int, EventKind] = {
    JOINED: "joined",
    LEFT: "left",
    FAILED: "failed",
    SPLIT: "split",
    MERGED: "merged",
    MISBEHAVED: "misbehaved",
}

_PRIVILEGES = Want | Compare | DirectMessage | MemberProposal

Phase = Literal["joining", "member", "stalled", "left"]


@dataclass(frozen=True, slots=True)
class Status:
    """A node's own view of its place in the network."""

    id: str
    state: Phase
    address: str
    cluster: str | None
    """While the node is moving, the cluster that it comes from."""
    epoch: int
    members: tuple[str, ...]
    neighbors: tuple[str, ...]
    tolerates: int
    """How many faulty members this roster is safe with. It is 0 below four members."""
    waiting_for: str | None
    """What keeps the node from being a member, or its cluster from working."""
    busy: bool
    """Whether the node or its cluster has membership work under way."""
    decides_names: bool = True
    """False while calls for new names wait, as far as this node knows: the arbiter is down."""


class Output(NamedTuple):
    writes: list[Write]
    packets: list[Packet]
    notes: list[Note]
    faults: list[Fault]
    deadline: int | None
    """None once the node has left."""


class Core:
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
        self._notes: list[Note] = []
        self._sender = Sender(ctx, self.lifecycle, self._note)
        self._gossip = Gossip(ctx, self.roster_store, self.lifecycle, self._deliver, self._miss)
        self._anti_entropy = AntiEntropy(ctx, self.roster_store, self.lifecycle, self._gossip)
        self._fences = Fences(ctx)
        self.apps = Apps(ctx, self.lifecycle, self._note)
        self._place: tuple[Roster, list[bytes]] | None = None
        self._stored: Mapping[Path, bytes] = {}
        self._leaving = False
        self._departing = False
        self._left = False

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

    def resume(self, now: int, state: State) -> None:
        """Start in a cluster that has just been founded."""
        self._start(now, lambda: self.lifecycle.start_founded([state]))

    def receive(self, now: int, peer: bytes, packet: bytes) -> None:
        """Take a packet from an authenticated, admitted peer."""
        ctx = self._ctx
        ctx.now = now
        if self._left or peer == ctx.key:
            return
        try:
            received = messages.decode_bundle(packet)
        except Malformed as error:
            ctx.blame(peer, f"sent a malformed packet: {error}")
            return
        if self.is_banned(peer):
            # Until its rosters are replaced, they may need its word. It reads no more broadcasts.
            named = self.roster_store.names(peer)
            received = [
                message
                for message in received
                if isinstance(message, SeedRequest)
                or (named and not isinstance(message, _PRIVILEGES))
            ]
        for message in received:
            ctx.handle(peer, message)

    def broadcast(self, topic: str, payload: bytes) -> int:
        """Queue a broadcast. Returns the number of this call, which a `Sent` note answers."""
        if len(payload) > MAX_PAYLOAD:
            raise ValueError(f"a payload is at most {MAX_PAYLOAD} bytes, not {len(payload)}")
        if len(topic) > MAX_TOPIC:
            raise ValueError(f"a topic is at most {MAX_TOPIC} characters, not {len(topic)}")
        topic.encode()  # Raises for a lone surrogate, here and not when the run is packed.
        self._ctx.soon(self._pump)
        return self._sender.broadcast(topic, payload)

    def leave(self) -> None:
        """Give up the seat, once the queued broadcasts are committed."""
        self._leaving = True
        self._ctx.soon(self._pump)

    def revoke(self, revocation: Revocation) -> None:
        """Have the network bar a key. Raises `ValueError` unless the authority signed this."""
        self.lifecycle.bans.revoke(revocation)

    def is_banned(self, key: bytes) -> bool:
        """Whether this node knows that a cluster has barred the key."""
        return key in self.lifecycle.bans.banned

    def flush(self, now: int) -> Output:
        ctx = self._ctx
        ctx.now = now
        if self._left:
            return Output([], [], [], [], None)
        ctx.run_due()
        writes, notes, faults = ctx.writes, self._notes, ctx.faults
        ctx.writes, self._notes, ctx.faults = [], [], []
        deadline = None if self._left else ctx.deadline()
        return Output(writes, ctx.take_packets(), notes, faults, deadline)

    @property
    def state(self) -> Phase:
        lifecycle = self.lifecycle
        if self._left:
            return "left"
        if lifecycle.current and (
            not lifecycle.current.healthy or lifecycle.current.state.isolated
        ):
            return "stalled"
        ready = (
            self._gossip.delivery_log.started and lifecycle.seated and self.apps.sampler.labelled
        )
        return "member" if ready else "joining"

    @property
    def blocks(self) -> int:
        """How many blocks this node has applied since it started."""
        return self._ctx.blocks

    def status(self) -> Status:
        lifecycle, state = self.lifecycle, self.state
        roster, neighbors = self._place if self._place and state != "left" else (None, [])
        waiting_for = None
        if state == "left":
            waiting_for = lifecycle.banned
        elif state == "stalled" and lifecycle.current and lifecycle.current.healthy:
            waiting_for = "the rest of the network: none of its cluster's neighbours works"
        elif state == "stalled" and lifecycle.current:
            silent, size = len(lifecycle.current.detector.silent()), lifecycle.current.roster.size
            waiting_for = f"a quorum: {silent} of its cluster's {size} members are silent"
            if size - silent >= lifecycle.current.roster.quorum:
                waiting_for += ", and others do not vote"
        elif state == "joining" and lifecycle.current and self._gossip.delivery_log.started:
            waiting_for = "its cluster to record its tags"
        elif state == "joining":
            waiting_for = (
                "its first broadcast frontier" if lifecycle.current else lifecycle.waiting_for()
            )
        return Status(
            id=self._ctx.key.hex(),
            state=state,
            address=self._ctx.address,
            cluster=roster.cluster.hex() if roster else None,
            epoch=roster.epoch if roster else 0,
            members=tuple(key.hex() for key in roster.keys) if roster else (),
            neighbors=tuple(cluster.hex() for cluster in neighbors),
            tolerates=roster.f if roster else 0,
            waiting_for=waiting_for,
            busy=state != "left" and (state != "member" or self._leaving or lifecycle.busy),
            decides_names=state == "member" and lifecycle.decides_names,
        )

    # What follows makes the core the `Listener` of its tenancy.

    def on_batch(self, roster: Roster, batch: Batch) -> None:
        self._gossip.publish(roster, batch)

    def on_effects(self, roster: Roster, effects: Effects) -> None:
        if effects.coins or effects.walk or effects.found:
            replica = self.lifecycle.replicas.latest(roster.cluster)
            assert replica
            self.apps.sampler.on_effects(replica, effects)

    def on_cluster_message(self, replica: Replica | None, message: object) -> None:
        self.apps.app_ctx.route(replica, message)

    def on_record(self, record: Member) -> None:
        self._sender.on_record(record)

    def on_seated(self, predecessor: Roster | None) -> None:
        self._anti_entropy.on_seated(predecessor)

    def on_change(self) -> None:
        if current := self.lifecycle.current:
            before = self._place[0].cluster if self._place else current.roster.cluster
            self._place = current.roster, current.relay.neighbors
            if before != current.roster.cluster:
                me = self._ctx.key.hex()
                self._note(Event("moved", current.roster.cluster.hex(), me, before.hex()))
        self._ctx.soon(self._pump)
        self._ctx.soon(self.apps.review)

    def is_behind(self, record: Member) -> bool:
        return record.seq < self._sender.committed

    def last_sent(self) -> tuple[int, BatchId | None]:
        return self._sender.last_seq, self._sender.last_batch

    def has_delivered(self, batch_id: BatchId) -> bool:
        return self._gossip.delivery_log.delivered(batch_id.origin) >= batch_id.number

    def clusters(self) -> int:
        return self._gossip.delivery_log.clusters()

    def _start(self, now: int, begin: Callable[[], None]) -> None:
        ctx, stored, self._stored = self._ctx, self._stored, {}
        ctx.now, ctx.recovered = now, Recovered(stored)
        ctx.after(1 + ctx.dice.below(ctx.timing.beat), self._beat)
        self.roster_store.resume()
        self._sender.resume()
        self._fences.resume()
        self.apps.direct.resume()
        self.lifecycle.resume()
        for batch in self._gossip.delivery_log.resume():
            for announcement in batch.announcements:
                self.lifecycle.on_announcement(batch.origin, announcement)
        begin()
        self._anti_entropy.resume()
        ctx.writes = [write for write in ctx.writes if stored.get(write.path, ...) != write.value]

    def _beat(self) -> None:
        self._ctx.after(self._ctx.timing.beat, self._beat)
        self._ctx.beat()
        self.lifecycle.beat()
        self._gossip.beat()
        self._anti_entropy.beat()
        self.apps.beat()
        self._pump()

    def _pump(self) -> None:
        # A sender delivers its own broadcasts, so it must know where its deliveries start.
        if self._gossip.delivery_log.started:
            self._sender.pump()
        flushed = self._sender.idle or self.lifecycle.joiner.active
        if ((self._leaving and flushed) or self.lifecycle.banned) and not self._departing:
            self._departing = True
            self.lifecycle.leave()
            self._watch_departure()

    def _watch_departure(self) -> None:
        self._left = self.lifecycle.gone
        if not self._left:
            self._ctx.after(self._ctx.timing.grace, self._watch_departure)

    def _note(self, note: Note) -> None:
        self._notes.append(note)

    def _miss(self, broadcasts: int) -> None:
        self._note(Missed(broadcasts))
        self.lifecycle.roll_calls.on_gap()

    def _deliver(self, batch: Batch) -> None:
        late = self._fences.late(batch)
        for post in batch.posts:
            if incarnation := late.get(post.sender):
                self._note(Missed(len(unpack(Body, post.body).messages)))
                self.lifecycle.admissions.hear(
                    post.sender, incarnation
                )  # So that the old seat goes.
                continue
            sender, seq = post.sender.hex(), post.first
            for topic, run in groupby(unpack(Body, post.body).messages, itemgetter(0)):
                payloads = tuple(map(itemgetter(1), run))
                self._note(Broadcasts(sender, topic, seq, payloads))
                seq += len(payloads)
        for announcement in batch.announcements:
            if announcement.kind == ANNOUNCED:
                self.apps.on_announcement(announcement.key)
            elif self.lifecycle.on_announcement(batch.origin, announcement) and (
                kind := _EVENTS.get(announcement.kind)
            ):
                node, other = (
                    (announcement.key.hex(), None)
                    if announcement.key
                    else (None, announcement.other.hex())
                )
                self._note(Event(kind, batch.origin.hex(), node, other))
