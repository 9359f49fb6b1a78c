"""One node's membership from start to leave: which record is its own, and what to do next."""

from functools import partial
from typing import Protocol

from now.cluster.acceptance import NODE, Acceptance
from now.cluster.roster_store import RosterStore
from now.machine.batch import JOINED, REFUTED, SEATED, SOUGHT, Announcement, Batch
from now.machine.records import (
    FOUNDING_INCARNATION,
    MISBEHAVED,
    NO_ID,
    REVOKED,
    BatchId,
    Drop,
    Leave,
    Member,
    Pending,
    Referral,
)
from now.machine.state import Effects, State
from now.machine.transition import Outcome
from now.membership.admissions import Admissions
from now.membership.bans import Bans
from now.membership.bootstrap import MAX_NEIGHBORS, SeedRefusal, SeedReply, SeedRequest
from now.membership.founding import Founder, Founders, Founding, first_clusters
from now.membership.joiner import Joiner
from now.membership.replica import Replica, Request
from now.membership.replicas import Replicas
from now.membership.roll_calls import RollCalls
from now.membership.shares import Shares
from now.runtime.context import Context, Repeater
from now.runtime.roster import Roster
from now.runtime.settings import Params
from now.runtime.wire import items
from transport.codec import pack, unpack
from transport.identity import Certificate


class Listener(Protocol):
    def on_batch(self, roster: Roster, batch: Batch) -> None:
        """A roster that this node is in has committed a batch."""

    def on_effects(self, roster: Roster, effects: Effects) -> None:
        """A roster that this node is in has completed a block."""

    def on_cluster_message(self, replica: Replica | None, message: object) -> None:
        """A cluster has said this to the cluster of `replica`, or else to this node."""

    def on_record(self, record: Member) -> None:
        """This node's record, as a cluster has committed it. It may be an old one."""

    def on_seated(self, predecessor: Roster | None) -> None:
        """This node has a new seat, from the roster given or from the founding."""

    def on_change(self) -> None:
        """The node's home may have changed."""

    def last_sent(self) -> tuple[int, BatchId | None]:
        """The number of this node's last broadcast, and the last batch known to hold one."""

    def is_behind(self, record: Member) -> bool:
        """Whether this node has had broadcasts committed that the record does not count."""

    def has_delivered(self, batch_id: BatchId) -> bool: ...

    def clusters(self) -> int:
        """About how many the network has."""


class Lifecycle:
    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        seeds: list[str],
        listener: Listener,
    ) -> None:
        self.record: Member | None = None
        """The latest of this node's records that it has found seated."""
        self.current: Replica | None = None
        """The seat that holds that record now."""
        self.leaving = False
        self.decides_names = False
        self._ctx = ctx
        self._roster_store = roster_store
        self._seeds = seeds
        self._listener = listener
        self.acceptance = Acceptance(ctx, roster_store, self._on_cluster_message)
        self.shares = Shares(ctx)
        self.replicas = Replicas(
            ctx,
            roster_store,
            self.acceptance,
            self.shares,
            self._on_block,
            listener.on_cluster_message,
            listener.has_delivered,
            self._mine,
        )
        self.bans = Bans(ctx, roster_store, self.replicas)
        self.admissions = Admissions(ctx, listener.has_delivered)
        self.roll_calls = RollCalls(ctx, listener.clusters)
        announced = partial(self.admissions.attempt, ctx.key)
        self.joiner = Joiner(
            ctx, roster_store, self.replicas, seeds, announced, listener.last_sent, self._on_search
        )
        self._restarted = False
        self._founding: Founding | None = None
        self._leave_resender = Repeater(ctx, self._ask_to_leave)
        self._leave_asked: Roster | None = None
        ctx.on(SeedRequest, self._on_knock)
        ctx.on(Founders, self._on_founders)

    @property
    def nonce(self) -> bytes:
        return self.joiner.nonce

    def resume(self) -> None:
        """Take up what was stored. `join`, `found` or `start_founded` follows."""
        self._restarted = self.joiner.resume()
        self.roll_calls.start()
        self.replicas.resume()
        if data := self._ctx.recovered.value("record"):
            self.record = unpack(Member, data)
            self._listener.on_record(self.record)

    def join(self) -> None:
        self._review()

    def found(self, params: Params, certificate: Certificate | None) -> None:
        ctx = self._ctx
        if self._restarted and not ctx.recovered.peek("founder"):
            self.join()  # The founding is long over.
        elif certificate is None or certificate.founders == 1:
            alone = Member(ctx.key, ctx.address, FOUNDING_INCARNATION, self.nonce)
            self.start_founded(first_clusters(params, [alone], ctx.dice.token()))
        else:
            me = Founder(certificate, ctx.address, self.nonce, params)
            self._founding = Founding(ctx, self.replicas, me, self._seeds, self.start_founded)
            if self.record or self.joiner.searching or self._founding.finished_at is not None:
                self._review()
            else:
                self.joiner.bootstrap.knock(founder=True)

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
        self.joiner.bootstrap.knock(returning=True)

    def leave(self) -> None:
        self.leaving = True
        if self._founding:
            self._founding.stop()
        self.joiner.bootstrap.stop()
        self._review()

    @property
    def seated(self) -> bool:
        """Whether the node has a seat, or is moving from one to the next."""
        if self.record is None:
            return False
        moving = self.joiner.searching and not (self.superseded or self.joiner.active)
        return bool(self.current) or self.leaving or moving

    @property
    def superseded(self) -> bool:
        """Whether the node has asked for a new ticket, which ends the one that it holds, or must.

        It must if an old request of its own was logged again: that seat would repeat its numbers.
        """
        record = self.record
        return record is not None and (
            self.joiner.attempt > record.incarnation.attempt or self._listener.is_behind(record)
        )

    @property
    def busy(self) -> bool:
        others = (replica for replica in self.replicas.live if replica is not self.current)
        if self.current is None or not all(map(self._is_kept, others)) or self.joiner.searching:
            return True
        state = self.current.state
        work = (
            state.queued
            or state.walks
            or state.arrivals
            or state.open_prepared
            or state.deliverable
        )
        return bool(
            work
            or state.waiting
            or state.unshuffled
            or state.legacy
            or set(state.leaving).difference(state.dormant)
            or state.closing
            or state.isolated
            or state.closed
            or len(state.members) > state.params.max_size
        )

    @property
    def banned(self) -> str | None:
        """Why this node may have no seat, if it knows that."""
        cause = self.bans.banned.get(self._ctx.key)
        if cause == MISBEHAVED:
            return "it has signed two conflicting statements, and is barred for good"
        if cause == REVOKED:
            return "its certificate has been revoked"
        return "it is barred: revoked, or caught lying" if self.joiner.bootstrap.refused else None

    @property
    def gone(self) -> bool:
        """Whether the node has left, and has served its successors for long enough."""
        if not self.leaving or self.joiner.searching:
            return False
        at = self.replicas.handed_over_at()
        return at is not None and self._ctx.now >= at + self._ctx.timing.farewell

    def waiting_for(self) -> str:
        if self._founding and self._founding.finished_at is None:
            return self._founding.waiting_for()
        return self.joiner.waiting_for()

    def request(self, item: object) -> None:
        if self.current:
            roster = self.current.roster
            self._ctx.multicast(
                roster.peers(), Request(roster.cluster, roster.epoch, items.encode(item))
            )

    def on_announcement(self, origin: bytes, announcement: Announcement) -> bool:
        """False if it only repeats earlier news."""
        self.roll_calls.on_announcement(origin, announcement)
        if announcement.kind in (MISBEHAVED, REVOKED):
            return self.bans.hear(announcement.key, announcement.kind)
        if announcement.kind == JOINED and announcement.incarnation:
            self.shares.on_admission(announcement.key, announcement.incarnation.attempt)
        if announcement.kind == SOUGHT and (replica := self.replicas.latest(announcement.other)):
            replica.meet(items.decode(announcement.key))
        relevant = announcement.kind in (JOINED, REFUTED) or (
            announcement.kind == SEATED and self._holds(announcement.key)
        )
        if relevant and announcement.incarnation:
            self.admissions.hear(announcement.key, announcement.incarnation)
            self._ctx.soon(self._audit)
        return True

    def beat(self) -> None:
        ctx = self._ctx
        self.acceptance.beat()
        self.replicas.beat()
        self.shares.beat()
        self.admissions.beat(replica.state for replica in self.replicas.live)
        for replica in self.replicas.live:
            self.roll_calls.audit(replica)
        self.bans.beat()
        self._audit()
        self._sweep_roster_store()
        self._escape_stall()
        finished_at = self._founding.finished_at if self._founding else None
        if finished_at is not None and ctx.now - finished_at > ctx.timing.linger:
            self._founding = self.replicas.founding = None
            ctx.persist((NO_ID, 0), None)
            ctx.persist(("founder",), None)

    def _mine(self, member: Member | None) -> bool:
        return member is not None and member.key == self._ctx.key and member.nonce == self.nonce

    def _holds(self, key: bytes) -> bool:
        """Of a roll call, a node keeps only what concerns its own cluster."""
        states = (replica.state for replica in self.replicas.live)
        return any(key in s.members or key in (j.key for j in s.joiners()) for s in states)

    def _is_kept(self, replica: Replica) -> bool:
        """Whether this is a replica of the arbiter that the node keeps until that works again."""
        return self._hopeless(replica) and self.replicas.is_needed(replica) and not self.leaving

    def _on_cluster_message(self, target: bytes, message: bytes) -> None:
        if target != NODE:
            self.replicas.on_cluster_message(target, message)
            return
        word = items.decode(message)
        if isinstance(word, Referral) and self._mine(word.member):
            self.joiner.follow(*word)
        elif isinstance(word, Pending) and self._mine(word.member):
            self.joiner.keep_waiting(word.member)
        else:
            self._listener.on_cluster_message(None, word)

    def _on_block(self, roster: Roster, effects: Effects, outcome: Outcome) -> None:
        for member in filter(self._mine, effects.released):
            self.joiner.release(member)
        for member in filter(self._mine, effects.removed):
            self.joiner.doubt(member)
            self._listener.on_record(member)
        for member, destination in effects.departures:
            if self._mine(member):
                self._listener.on_record(member)
                if destination:
                    self.joiner.follow(member, destination)
                else:
                    self.joiner.await_referral(member, roster.cluster)
        for state in outcome.successors or ():  # The seat may have gone with this block.
            self.bans.banned |= state.banned
        if effects.roll_call:
            self.roll_calls.on_call(roster.cluster)
        if outcome.batch:
            self._listener.on_batch(roster, outcome.batch)
        self._listener.on_effects(roster, effects)
        self._review()

    def _on_search(self, predecessor: Roster | None) -> None:
        if predecessor:
            self._listener.on_seated(predecessor)
        self._review()

    def _review(self) -> None:
        """Find the home seat, and if there is none and none is coming, join again."""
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
        self._follow_promises()
        if self.current and self._founding:
            self._founding.stop()
        self._audit()
        self.bans.audit()
        if self.banned:
            self.leaving = True
            self.joiner.bootstrap.stop()
        elif self.leaving:
            if self.current and self.current.roster is not self._leave_asked:
                self._ask_to_leave()
        else:
            self._seek()
        self._listener.on_change()

    def _follow_promises(self) -> None:
        for replica in self.replicas.live:
            for prepared in replica.state.prepared.values():
                if (
                    replica.member
                    and replica.member in prepared.members
                    and not self._hopeless(replica)
                ):
                    self.joiner.follow(replica.member.moved(), prepared.hop.origin)

    def _seek(self) -> None:
        """A seat that will not do is kept until this node has been admitted elsewhere."""
        current, joiner = self.current, self.joiner
        readdressed = self.record is not None and self.record.address != self._ctx.address
        if current and not (self.superseded or readdressed or self._hopeless(current)):
            if not current.monitor.left_behind:
                joiner.bootstrap.stop()
            elif not joiner.searching:
                joiner.bootstrap.knock(returning=True, seeds_only=True)
            arbiter = current.state.books.arbiter
            joiner.drop_stale_leads(arbiter, self.roll_calls.heard_at(arbiter or NO_ID))
        elif (
            not joiner.searching
            or joiner.bootstrap.seeds_only  # Now any cluster that works will do.
            or (current and self._hopeless(current) and not joiner.asking)
        ):
            joiner.bootstrap.knock(returning=self.record is not None)

    def _hopeless(self, replica: Replica) -> bool:
        since = replica.detector.stalled_since
        stalled = since is not None and self._ctx.now - since >= self._ctx.timing.join
        return stalled or replica.state.isolated

    def _ask_to_leave(self) -> None:
        if self.current and self.record and not self.banned:
            self._leave_asked = self.current.roster
            self.request(Leave(self.record.key, self.record.incarnation))
            self._leave_resender.start()
        else:
            self._leave_resender.stop()

    def _audit(self) -> None:
        if self.current:
            self.decides_names = self.roll_calls.decides_names(self.current)
        for replica in self.replicas.live:
            state = replica.state
            # To drop members that have come back before those that have not could cost the quorum.
            recovering = state.is_arbiter and state.links and not replica.detector.steady
            for item in (*self.admissions.objections(state), *self.admissions.confirmations(state)):
                if not (recovering and isinstance(item, Drop) and item.key in state.members):
                    replica.mempool.witness(item)

    def _escape_stall(self) -> None:
        current = self.current
        if self.leaving or (current and current.healthy and not current.state.isolated):
            for replica in list(self.replicas.live):
                if (
                    (replica is not current or self.banned)
                    and self._hopeless(replica)
                    and not self._is_kept(replica)
                ):
                    self.replicas.give_up(replica)
        self._follow_promises()
        if self.record and not self.leaving:
            self._seek()

    def _sweep_roster_store(self) -> None:
        rosters = self.joiner.needed() + self.replicas.needed()
        needed: dict[bytes, int] = {}
        for cluster, epoch, _, _ in rosters:
            needed[cluster] = min(epoch, needed.get(cluster, epoch))
        # To a node without a working seat, the clusters that it has known are the way back.
        lost = self.record is not None and not (self.current and self.current.healthy)
        self._roster_store.sweep(needed, keep_clusters=lost)

    def _on_knock(self, sender: bytes, knock: SeedRequest) -> None:
        # While the founders' log is kept, a founder that it names can learn its seat from it.
        current, log = self.current, self.replicas.founding
        founding = knock.founder and log is not None and sender in log.roster.keys
        if sender in self.bans.banned:
            self._ctx.reply(sender, SeedRefusal(knock.challenge))
        elif current and current.healthy and not (current.state.isolated or founding):
            attempt = self.admissions.attempt(sender)
            known = map(self._roster_store.latest, current.relay.neighbors[:MAX_NEIGHBORS])
            neighbors = tuple(roster for roster in known if roster)
            self._ctx.reply(sender, SeedReply(knock.challenge, current.roster, attempt, neighbors))

    def _on_founders(self, sender: bytes, message: Founders) -> None:
        if self._founding:
            self._founding.on_founders(sender, message)
