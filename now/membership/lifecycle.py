"""A node's lifecycle, from its start until it has left.

                 ┌──────────┐  left out, or late   ┌─────────┐
    STARTING ──▶ │ FOUNDING │ ───────────────────▶ │ JOINING │ ◀── STARTING
                 └────┬─────┘                      └────┬────┘
                      └──────────────┐  ┌───────────────┘
                                     ▼  ▼
    ┌────────┐  swapped or merged ┌────────┐  evicted, or its cluster  ┌───────────┐
    │ MOVING │ ◀───────────────── │ SEATED │ ───────── is stuck ─────▶ │ REJOINING │
    │        │ ───── seated ────▶ │        │ ◀──────── seated ──────── │           │
    └───┬────┘                    └────────┘                           └───────────┘
        └────────────────────── the seat never comes ────────────────────────▲

    any stage ── `leave`, or a ban ──▶ LEAVING ── handed over ──▶ LEFT

Before LEAVING, the stage follows from what the node has stored, so a restart goes from STARTING
straight to the stage that it was in. A node whose first seat is already unusable goes straight to
REJOINING. A split, or a change of other members, needs no MOVING.
"""

from enum import Enum, auto
from functools import partial

from now.cluster.acceptance import Acceptance
from now.cluster.attestation import Attestations
from now.cluster.log import Log
from now.cluster.roster_store import RosterStore
from now.cluster.sending import NODE, Accepted, ClusterSender
from now.machine.batch import Announcement, AnnouncementKind
from now.machine.clusterization import clusterize
from now.machine.effects import Effects
from now.machine.join import Join
from now.machine.leave import Leave
from now.machine.records import FOUNDING_INCARNATION, NO_ID, BanCause, Incarnation, Member, Referral
from now.machine.state import State
from now.machine.transition import Outcome
from now.membership.admission_limits import AdmissionLimits
from now.membership.admissions import Admissions
from now.membership.bans import Bans
from now.membership.bootstrap import Mode
from now.membership.discovery import Founder, Founders
from now.membership.founding import Founding, SoleFounding
from now.membership.hooks import Hooks, Listener
from now.membership.joiner import Joiner
from now.membership.replica import Replica, Services, send_request
from now.membership.replicas import Replicas
from now.membership.restart_check import RestartCheck
from now.membership.roll_calls import RollCalls
from now.membership.seed_server import SeedServer
from now.runtime.context import Context, Repeater, Timer
from now.runtime.roster import Roster
from now.runtime.settings import Params
from now.runtime.wire import items
from transport.codec import pack, unpack
from transport.identity import Certificate


class Stage(Enum):
    STARTING = auto()
    FOUNDING = auto()
    """It is agreeing on the first clusters with the other founders."""
    JOINING = auto()
    """It has never had a seat, and is asking for one."""
    SEATED = auto()
    MOVING = auto()
    """It has given up its seat in an exchange or a merge, and the next one is on its way."""
    REJOINING = auto()
    """It needs to be admitted again. If it still has a seat, it keeps that meanwhile."""
    LEAVING = auto()
    """It is giving up its seats, and then serves its successors for a moment."""
    LEFT = auto()


_ADMITTED = {Stage.SEATED, Stage.MOVING, Stage.REJOINING}
TRANSITIONS: dict[Stage, set[Stage]] = {
    Stage.STARTING: {Stage.FOUNDING, Stage.JOINING, *_ADMITTED, Stage.LEAVING},
    Stage.FOUNDING: {Stage.JOINING, Stage.SEATED, Stage.REJOINING, Stage.LEAVING},
    Stage.JOINING: {Stage.SEATED, Stage.REJOINING, Stage.LEAVING},
    **{stage: {*_ADMITTED, Stage.LEAVING} for stage in _ADMITTED},
    Stage.LEAVING: {Stage.LEFT},
    Stage.LEFT: set(),
}


class Lifecycle:
    """Keeps this node in exactly one working seat, and owns the parts of its membership.

    `_step` works out the stage, and does what that calls for. It runs after every block and every
    change in a search, and at each beat of an admitted node, since time alone can make it stuck.
    """

    def __init__(
        self, ctx: Context, roster_store: RosterStore, seeds: list[str], listener: Listener
    ) -> None:
        self.stage = Stage.STARTING
        self.record: Member | None = None
        """The latest of this node's records that it has found seated."""
        self.current: Replica | None = None
        """The replica whose state holds that record now."""
        self.reaches_arbiter = False
        self.hooks = Hooks()
        self._ctx = ctx
        self._roster_store = roster_store
        self._seeds = seeds
        self._listener = listener
        self.attestations = Attestations(ctx)
        self.acceptance = Acceptance(ctx, roster_store, self.attestations, self._on_cluster_message)
        self.sender = ClusterSender(ctx, roster_store, self.attestations)
        self.limits = AdmissionLimits(ctx, self._is_alone)
        self.hooks.beliefs[Join] = self.limits.on_belief
        self.replicas = Replicas(
            Services(
                ctx,
                roster_store,
                self.sender,
                self.limits,
                self.hooks,
                listener.has_delivered,
                lambda: self.restart_check.pending,
            ),
            self._on_block,
            self._mine,
        )
        self.restart_check: RestartCheck = RestartCheck(
            ctx, self.replicas, listener, self._is_doubted, lambda: self.joiner.supersede()
        )
        self.bans = Bans(ctx, roster_store, self.replicas)
        self.admissions = Admissions(ctx, listener.has_delivered)
        self.roll_calls = RollCalls(ctx, listener.clusters)
        announced = partial(self.admissions.attempt, ctx.key)
        self.joiner = Joiner(
            ctx,
            roster_store,
            self.replicas,
            seeds,
            announced,
            listener.last_sent,
            lambda: self.record,
            self._on_search,
        )
        self.sightings = self.joiner.bootstrap.sightings
        self._restarted = False
        self._started_at = 0
        self._founding: Founding | SoleFounding | None = None
        self._leave_resender = Repeater(ctx, self._ask_to_leave)
        self._leave_asked: Roster | None = None
        self._departure = Timer()
        SeedServer(
            ctx,
            roster_store,
            self.replicas,
            self.admissions,
            self.bans,
            lambda: self.current,
            lambda: self.record is not None,
        )
        ctx.on(Founders, self._on_founders)

    # Starting and leaving.

    def resume(self) -> None:
        """Take up what was stored. `join`, `found` or `start_founded` follows."""
        self._restarted, self._started_at = self.joiner.resume(), self._ctx.now
        if self._restarted:
            self.restart_check.start(self.nonce)
        self.roll_calls.start()
        self.replicas.resume()
        if data := self._ctx.recovered.value("record"):
            self.record = unpack(Member, data)
            self._listener.on_record(self.record)
            self.sightings.see(self.record.address)

    def join(self) -> None:
        """With no seat, `_seek_seat` starts `Bootstrap`, and `Joiner` asks the cluster found."""
        self._review()

    def found(self, params: Params, certificate: Certificate | None) -> None:
        ctx = self._ctx
        if self._restarted and not ctx.recovered.peek("founder"):
            self.join()  # The founding is long over.
            return
        bootstrap = self.joiner.bootstrap
        if certificate and certificate.founders > 1:
            me = Founder(certificate, ctx.address, self.nonce, params)
            self._founding = Founding(
                ctx, self.replicas, me, self._seeds, bootstrap.unheard, self.start_founded
            )
        else:
            alone = Member(ctx.key, ctx.address, FOUNDING_INCARNATION, self.nonce)
            found = partial(self.start_founded, clusterize(params, [alone], ctx.dice.token()))
            if not bootstrap.has_seeds:
                ctx.persist(("founder",), None)
                found()
                return
            self._founding = SoleFounding(ctx, found)
        if self.record or self.joiner.searching or self._founding.finished_at is not None:
            self._review()
        else:
            self._enter(Stage.FOUNDING)
            bootstrap.on_members = self._on_seed_answer
            bootstrap.start(Mode.FOUNDER)

    def start_founded(self, first: list[State]) -> None:
        """Take this node's seat in a newly founded network, or join it if it was left out."""
        for state in first:
            if self._mine(state.members.get(self._ctx.key)):
                self.replicas.take(state, state.snapshot())
                self._listener.on_seated(None)
                self._review()
                return
        for state in first[:1]:
            self._roster_store.trust(state.roster)
        self.joiner.bootstrap.start(Mode.RETURNING)
        self._enter(self._next_stage())

    def give_up(self, replica: Replica) -> None:
        """Stop serving a cluster that the authority has replaced."""
        self.replicas.give_up(replica)
        self._ctx.persist(replica.roster.epoch_id, None)  # Or a restart would take it up again.
        self._review()

    def leave(self) -> None:
        """Give up every seat. Calling this again changes nothing."""
        if self._departure.pending or self.stage is Stage.LEFT:
            return
        self._enter(Stage.LEAVING)
        if self._founding:
            self._founding.stop()
        self.joiner.bootstrap.stop()
        self._review()
        self._await_handover()

    # Where the node stands.

    @property
    def nonce(self) -> bytes:
        return self.joiner.nonce

    @property
    def leaving(self) -> bool:
        return self.stage in (Stage.LEAVING, Stage.LEFT)

    @property
    def is_member(self) -> bool:
        """Whether the node has a seat, is moving to the next, or has had one and is leaving."""
        return self.record is not None and (bool(self.current) or self.leaving or self._moving)

    @property
    def superseded(self) -> bool:
        """Whether the node's record is out of date, so that it must sign nothing under it.

        Either the node has asked to be admitted again, or an old `Join` of its own was logged twice
        and has left a record whose broadcast counter is behind.
        """
        record = self.record
        return record is not None and (
            self.joiner.attempt > record.incarnation.attempt or self._listener.is_behind(record)
        )

    @property
    def busy(self) -> bool:
        """Whether the node or its cluster has membership work under way."""
        others = (replica for replica in self.replicas.live if replica is not self.current)
        if self.current is None or not all(map(self._is_kept, others)) or self.joiner.searching:
            return True
        return self.current.state.busy

    @property
    def banned(self) -> str | None:
        """Why this node may have no seat, if it knows that."""
        match self.bans.banned.get(self._ctx.key):
            case BanCause.MISBEHAVED:
                return "it has signed two conflicting statements, and is banned for good"
            case BanCause.REVOKED:
                return "its certificate has been revoked"
        return "it is banned: revoked, or caught lying" if self.joiner.bootstrap.refused else None

    @property
    def confirmed(self) -> bool:
        """Whether a quorum of its roster has answered the node, if it has restarted."""
        return not (self.current.log.held if self.current else self.restart_check.pending)

    def waiting_for(self) -> str:
        if self._founding and self._founding.finished_at is None:
            return self._founding.waiting_for()
        return self.joiner.waiting_for()

    # What drives it.

    def beat(self) -> None:
        self.attestations.beat()
        self.acceptance.beat()
        self.sender.beat()
        self.replicas.beat()
        self.restart_check.beat()
        self.limits.beat()
        self.admissions.beat(replica.state for replica in self.replicas.live)
        for replica in self.replicas.live:
            self.roll_calls.audit(replica)
        self.bans.beat()
        self._audit()
        self._sweep_roster_store()
        self._give_up_stuck_replicas()
        self._follow_offers()
        if self.record and not self.leaving:
            self._step()
        self._forget_founding()

    def on_announcement(self, origin: bytes, announcement: Announcement) -> bool:
        """Take an announcement that has been delivered. False means that it repeats another."""
        kind, key, incarnation = announcement.kind, announcement.key, announcement.incarnation
        self.roll_calls.on_announcement(origin, announcement)
        match kind:
            case AnnouncementKind.MISBEHAVED | AnnouncementKind.REVOKED:
                return self.bans.hear(key, BanCause(kind))
            case AnnouncementKind.ROSTER_UPDATE:
                if replica := self.replicas.latest(announcement.other):
                    replica.on_roster_update(items.decode(key))
            case AnnouncementKind.JOINED if incarnation:
                self.limits.on_admission(key, incarnation.attempt)
                self._hear(key, incarnation)
                if key == self._ctx.key and announcement.profile:
                    self.sightings.see(announcement.profile.address)
            case AnnouncementKind.REFUTED if incarnation:
                self._hear(key, incarnation)
            case AnnouncementKind.SEATED if incarnation and self._concerns(key):
                self._hear(key, incarnation)
        return True

    def on_network_seen(self) -> None:
        """A packet has come from a node that has had a seat. For a sole founder, one is enough."""
        if isinstance(self._founding, SoleFounding) and self._founding.finished_at is None:
            self._on_seed_answer(1)

    def _on_seed_answer(self, members: int) -> None:
        if self._founding and self._founding.is_too_late(members):
            self._founding.stop()
            self.joiner.bootstrap.start(Mode.NEWCOMER)
            self._review()

    def _on_block(self, roster: Roster, effects: Effects, outcome: Outcome) -> None:
        for member in filter(self._mine, effects.released):
            self.joiner.release(member)
        for member in filter(self._mine, effects.removed):
            self.joiner.on_removed(member)
            self._listener.on_record(member)
        for member, destination in effects.departures:
            if self._mine(member):
                self._listener.on_record(member)
                if destination:
                    self.joiner.follow(member, destination)
                else:
                    self.joiner.await_referral(member, roster.cluster)
        for state in outcome.successors or ():  # The replica may have retired with this block.
            self.bans.banned |= state.banned
        if effects.roll_call:
            self.roll_calls.on_call(roster.cluster)
        if outcome.batch:
            self._listener.on_batch(roster, outcome.batch)
        for output in effects.outputs:
            replica = self.replicas.latest(roster.cluster)
            assert replica
            self.hooks.outputs[type(output)](replica, output)
        self._review()

    def _on_search(self, predecessor: Roster | None) -> None:
        if predecessor:
            self._listener.on_seated(predecessor)
        self._review()

    def _on_cluster_message(self, accepted: Accepted) -> None:
        if accepted.target != NODE:
            self.replicas.on_cluster_message(accepted)
            return
        message = items.decode(accepted.data)
        if isinstance(message, Referral) and self._mine(message.member):
            self.joiner.follow(message.member, message.roster)
        elif handler := self.hooks.node_messages.get(type(message)):
            handler(message)

    def _on_founders(self, sender: bytes, message: Founders) -> None:
        if isinstance(self._founding, Founding):
            self._founding.discovery.on_founders(sender, message)

    # The state machine.

    def _review(self) -> None:
        """A replica or a search has changed."""
        self._find_current()
        self.restart_check.review()
        self._follow_offers()
        if self.current and self._founding:
            self._founding.stop()
        self._audit()
        self.bans.audit()
        if self.banned and not self.leaving:
            self._enter(Stage.LEAVING)
        self._step()
        self._listener.on_change()

    def _step(self) -> None:
        self._enter(self._next_stage())
        match self.stage:
            case Stage.SEATED:
                self._hold_seat()
            case Stage.FOUNDING | Stage.JOINING | Stage.MOVING | Stage.REJOINING:
                self._seek_seat()
            case Stage.LEAVING | Stage.LEFT:
                self._give_up_seat()

    def _next_stage(self) -> Stage:
        if self.leaving:
            return self.stage
        if self.record is None:
            founding = self._founding and self._founding.finished_at is None
            return Stage.FOUNDING if founding else Stage.JOINING
        if self.current is None:
            return Stage.MOVING if self._moving else Stage.REJOINING
        unusable = self.superseded or self.current.stuck or self.record.address != self._ctx.address
        return Stage.REJOINING if unusable else Stage.SEATED

    def _enter(self, stage: Stage) -> None:
        if stage is not self.stage and stage not in TRANSITIONS[self.stage]:
            raise AssertionError(f"a node cannot go from {self.stage.name} to {stage.name}")
        self.stage = stage

    def _hold_seat(self) -> None:
        current, joiner = self.current, self.joiner
        assert current
        if not (current.monitor.left_behind or self._is_doubted(current.log)):
            joiner.bootstrap.stop()
        elif not joiner.searching:
            joiner.bootstrap.start(Mode.LEFT_BEHIND)
        arbiter = current.state.arbiter
        joiner.drop_stale_leads(arbiter, self.roll_calls.heard_at(arbiter or NO_ID))

    def _seek_seat(self) -> None:
        """Look for a cluster to ask, unless a search that will do is under way."""
        joiner = self.joiner
        if (
            not joiner.searching
            or joiner.bootstrap.seeds_only  # Now any cluster that works will do.
            or (self.current and self.current.stuck and not joiner.asking)
        ):
            joiner.bootstrap.start(Mode.RETURNING if self.record else Mode.NEWCOMER)

    def _give_up_seat(self) -> None:
        if self.banned:  # Its cluster expels it.
            self.joiner.bootstrap.stop()
        elif self.current and self.current.roster is not self._leave_asked:
            self._ask_to_leave(self._leave_asked)

    def _ask_to_leave(self, asked: Roster | None = None) -> None:
        """Those who have stayed on from the roster that was `asked` have the request."""
        if self.current and self.record and not self.banned:
            roster = self._leave_asked = self.current.roster
            peers = roster.newcomers(asked) if asked and asked.cluster == roster.cluster else None
            send_request(self._ctx, roster, Leave(self.record.key, self.record.incarnation), peers)
            self._leave_resender.start()
        else:
            self._leave_resender.stop()

    def _await_handover(self) -> None:
        """The node has left once it has served its successors for long enough."""
        ctx = self._ctx
        needed = self.joiner.searching or self._listener.is_needed()
        at = None if needed else self.replicas.handed_over_at()
        if at is not None and ctx.now >= at + ctx.timing.farewell:
            self._enter(Stage.LEFT)
        else:
            self._departure = ctx.after(ctx.timing.grace, self._await_handover)

    # Replicas and records.

    @property
    def _moving(self) -> bool:
        return self.joiner.searching and not (self.superseded or self.joiner.bootstrap.active)

    def _is_alone(self) -> bool:
        state = self.current.state if self.current else None
        return state is not None and not (state.links or state.has_non_neighbors)

    def _is_doubted(self, log: Log) -> bool:
        """A node that restarts as the only member is its own quorum, so it asks its seeds."""
        ctx, bootstrap = self._ctx, self.joiner.bootstrap
        if not (log.held and log.roster.size == 1 and bootstrap.has_seeds):
            return False
        waiting = self._is_alone() and ctx.now - self._started_at < ctx.timing.suspect
        return waiting or bootstrap.overtaken_at is not None

    def _mine(self, member: Member | None) -> bool:
        """A record of this key is not this node's if another copy of the node has asked for it."""
        return member is not None and member.key == self._ctx.key and member.nonce == self.nonce

    def _find_current(self) -> None:
        self.current = None
        for replica in self.replicas.live:
            if (member := replica.member) is None:
                continue
            self.joiner.reached(member)
            if self.record is None or member.rank >= self.record.rank:
                if member != self.record:
                    self._ctx.persist(("record",), pack(member))
                self.record, self.current = member, replica
                self._listener.on_record(member)

    def _follow_offers(self) -> None:
        """A member on offer may be seated at the origin before its own cluster hears of it."""
        for replica in self.replicas.live:
            for prepared in replica.state.prepared.values():
                if replica.member and replica.member in prepared.members and not replica.stuck:
                    self.joiner.follow(replica.member.moved(), prepared.hop.origin)

    def _give_up_stuck_replicas(self) -> None:
        if self.leaving or (self.current and self.current.working):
            for replica in list(self.replicas.live):
                spare = replica is not self.current or self.banned or self.replicas.is_past(replica)
                if spare and replica.stuck and not self._is_kept(replica):
                    self.replicas.give_up(replica)

    def _is_kept(self, replica: Replica) -> bool:
        """Whether this is a replica of the arbiter that the node keeps until that works again."""
        return replica.stuck and self.replicas.is_needed(replica) and not self.leaving

    def _concerns(self, key: bytes) -> bool:
        """Of a roll call, a node keeps only what concerns its own cluster."""
        states = (replica.state for replica in self.replicas.live)
        return any(key in s.members or key in (j.key for j in s.joiners()) for s in states)

    def _hear(self, key: bytes, incarnation: Incarnation) -> None:
        self.admissions.hear(key, incarnation)
        self._ctx.soon(self._audit)

    def _audit(self) -> None:
        """Check each replica against the announcements that this node has heard."""
        if self.current:
            self.reaches_arbiter = self.roll_calls.reaches_arbiter(self.current)
        for replica in self.replicas.live:
            for audit in self.hooks.audits:
                audit(replica)
            self.admissions.audit(replica)

    def _sweep_roster_store(self) -> None:
        needed: dict[bytes, int] = {}
        for roster in self.joiner.needed() + self.replicas.needed():
            needed[roster.cluster] = min(roster.epoch, needed.get(roster.cluster, roster.epoch))
        # To a node without a working seat, the clusters that it has known are the way back.
        lost = self.record is not None and not (self.current and self.current.healthy)
        self._roster_store.sweep(needed, keep_clusters=lost)

    def _forget_founding(self) -> None:
        ctx, finished_at = self._ctx, self._founding.finished_at if self._founding else None
        if finished_at is not None and ctx.now - finished_at > ctx.timing.linger:
            self._founding = self.replicas.founding = None
            ctx.persist((NO_ID, 0), None)
            ctx.persist(("founder",), None)
