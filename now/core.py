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

from now.apps.agree.proposals import Wish
from now.apps.broadcast.anti_entropy import Compare, Frontiers
from now.apps.broadcast.fences import Fences
from now.apps.broadcast.gossip import Gossip, Want
from now.apps.broadcast.sender import Sender
from now.apps.direct.app import Whisper
from now.apps.registry import Suite
from now.cluster.roster_store import Directory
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
from now.machine.records import MISBEHAVED, Mark, Member
from now.machine.state import Effects, State
from now.membership.bootstrap import Knock
from now.membership.founding import MAX_FOUNDERS
from now.membership.lifecycle import Tenancy
from now.membership.replica import Seat
from now.runtime.context import Context, Fault, Packet, Verify, Write
from now.runtime.notes import Broadcasts, Event, EventKind, Missed, Note
from now.runtime.recovered import Memory, Path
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

_PRIVILEGES = Want | Compare | Whisper | Wish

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
        self.directory = Directory(ctx)
        self.tenancy = Tenancy(ctx, self.directory, list(seeds), self)
        self._notes: list[Note] = []
        self._sender = Sender(ctx, self.tenancy, self._note)
        self._gossip = Gossip(ctx, self.directory, self.tenancy, self._deliver, self._miss)
        self._frontiers = Frontiers(ctx, self.directory, self.tenancy, self._gossip)
        self._fences = Fences(ctx)
        self.apps = Suite(ctx, self.tenancy, self._note)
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
        self._start(now, lambda: self.tenancy.found(params, certificate))

    def join(self, now: int) -> None:
        """Start by joining through the seeds."""
        self._start(now, self.tenancy.join)

    def resume(self, now: int, state: State) -> None:
        """Start in a cluster that has just been founded."""
        self._start(now, lambda: self.tenancy.settle_in([state]))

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
        if self.is_barred(peer):
            # Until its rosters are replaced, they may need its word. It reads no more broadcasts.
            named = self.directory.names(peer)
            received = [
                message
                for message in received
                if isinstance(message, Knock) or (named and not isinstance(message, _PRIVILEGES))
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
        self.tenancy.bans.revoke(revocation)

    def is_barred(self, key: bytes) -> bool:
        """Whether this node knows that a cluster has barred the key."""
        return key in self.tenancy.bans.barred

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
        tenancy = self.tenancy
        if self._left:
            return "left"
        if tenancy.home and (not tenancy.home.well or tenancy.home.state.marooned):
            return "stalled"
        ready = self._gossip.ledger.started and tenancy.seated and self.apps.sampler.labelled
        return "member" if ready else "joining"

    @property
    def blocks(self) -> int:
        """How many blocks this node has applied since it started."""
        return self._ctx.blocks

    def status(self) -> Status:
        tenancy, state = self.tenancy, self.state
        roster, neighbors = self._place if self._place and state != "left" else (None, [])
        waiting_for = None
        if state == "left":
            waiting_for = tenancy.barred
        elif state == "stalled" and tenancy.home and tenancy.home.well:
            waiting_for = "the rest of the network: none of its cluster's neighbours works"
        elif state == "stalled" and tenancy.home:
            silent, size = len(tenancy.home.detector.silent()), tenancy.home.roster.size
            waiting_for = f"a quorum: {silent} of its cluster's {size} members are silent"
            if size - silent >= tenancy.home.roster.quorum:
                waiting_for += ", and others do not vote"
        elif state == "joining" and tenancy.home and self._gossip.ledger.started:
            waiting_for = "its cluster to record its tags"
        elif state == "joining":
            waiting_for = "its first broadcast frontier" if tenancy.home else tenancy.waiting_for()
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
            busy=state != "left" and (state != "member" or self._leaving or tenancy.busy),
            decides_names=state == "member" and tenancy.decides_names,
        )

    # What follows makes the core the `Listener` of its tenancy.

    def on_batch(self, roster: Roster, batch: Batch) -> None:
        self._gossip.publish(roster, batch)

    def on_effects(self, roster: Roster, effects: Effects) -> None:
        if effects.coins or effects.scouts or effects.found:
            seat = self.tenancy.seats.latest(roster.cluster)
            assert seat
            self.apps.sampler.on_effects(seat, effects)

    def on_parcel(self, seat: Seat | None, parcel: object) -> None:
        self.apps.desk.route(seat, parcel)

    def on_record(self, record: Member) -> None:
        self._sender.on_record(record)

    def on_seated(self, predecessor: Roster | None) -> None:
        self._frontiers.on_seated(predecessor)

    def on_change(self) -> None:
        if home := self.tenancy.home:
            before = self._place[0].cluster if self._place else home.roster.cluster
            self._place = home.roster, home.courier.neighbors
            if before != home.roster.cluster:
                me = self._ctx.key.hex()
                self._note(Event("moved", home.roster.cluster.hex(), me, before.hex()))
        self._ctx.soon(self._pump)
        self._ctx.soon(self.apps.review)

    def is_behind(self, record: Member) -> bool:
        return record.seq < self._sender.committed

    def last_sent(self) -> tuple[int, Mark | None]:
        return self._sender.last_seq, self._sender.last_mark

    def has_delivered(self, mark: Mark) -> bool:
        return self._gossip.ledger.delivered(mark.origin) >= mark.number

    def clusters(self) -> int:
        return self._gossip.ledger.clusters()

    def _start(self, now: int, begin: Callable[[], None]) -> None:
        ctx, stored, self._stored = self._ctx, self._stored, {}
        ctx.now, ctx.memory = now, Memory(stored)
        ctx.after(1 + ctx.dice.below(ctx.timing.beat), self._beat)
        self.directory.resume()
        self._sender.resume()
        self._fences.resume()
        self.apps.whispers.resume()
        self.tenancy.resume()
        for batch in self._gossip.ledger.resume():
            for news in batch.news:
                self.tenancy.on_news(batch.origin, news)
        begin()
        self._frontiers.resume()
        ctx.writes = [write for write in ctx.writes if stored.get(write.path, ...) != write.value]

    def _beat(self) -> None:
        self._ctx.after(self._ctx.timing.beat, self._beat)
        self._ctx.beat()
        self.tenancy.beat()
        self._gossip.beat()
        self._frontiers.beat()
        self.apps.beat()
        self._pump()

    def _pump(self) -> None:
        # A sender delivers its own broadcasts, so it must know where its deliveries start.
        if self._gossip.ledger.started:
            self._sender.pump()
        flushed = self._sender.idle or self.tenancy.seeker.knocking
        if ((self._leaving and flushed) or self.tenancy.barred) and not self._departing:
            self._departing = True
            self.tenancy.leave()
            self._watch_departure()

    def _watch_departure(self) -> None:
        self._left = self.tenancy.gone
        if not self._left:
            self._ctx.after(self._ctx.timing.grace, self._watch_departure)

    def _note(self, note: Note) -> None:
        self._notes.append(note)

    def _miss(self, broadcasts: int) -> None:
        self._note(Missed(broadcasts))
        self.tenancy.roll_calls.on_gap()

    def _deliver(self, batch: Batch) -> None:
        late = self._fences.late(batch)
        for post in batch.posts:
            if ticket := late.get(post.sender):
                self._note(Missed(len(unpack(Body, post.body).messages)))
                self.tenancy.register.hear(post.sender, ticket)  # So that the old seat goes.
                continue
            sender, seq = post.sender.hex(), post.first
            for topic, run in groupby(unpack(Body, post.body).messages, itemgetter(0)):
                payloads = tuple(map(itemgetter(1), run))
                self._note(Broadcasts(sender, topic, seq, payloads))
                seq += len(payloads)
        for news in batch.news:
            if news.kind == ANNOUNCED:
                self.apps.on_announcement(news.key)
            elif self.tenancy.on_news(batch.origin, news) and (kind := _EVENTS.get(news.kind)):
                node, other = (news.key.hex(), None) if news.key else (None, news.other.hex())
                self._note(Event(kind, batch.origin.hex(), node, other))
