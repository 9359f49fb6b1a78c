"""One node's membership from start to leave: which record is its own, and what to do next."""

from functools import partial
from typing import Protocol

from now.cluster.acceptance import NODE, Acceptance
from now.cluster.roster_store import Directory
from now.machine.batch import DEFENDED, JOINED, SEATED, SOUGHT, Batch, News
from now.machine.records import (
    FOUNDING_TICKET,
    MISBEHAVED,
    NO_ID,
    REVOKED,
    Drop,
    Leave,
    Mark,
    Member,
    Pending,
    Referral,
)
from now.machine.state import Effects, State
from now.machine.transition import Outcome
from now.membership.admissions import Register
from now.membership.bans import Bans
from now.membership.bootstrap import MAX_NEIGHBORS, Contact, Knock, Refusal
from now.membership.founding import Founder, Founders, Founding, first_clusters
from now.membership.joiner import Seeker
from now.membership.replica import Request, Seat
from now.membership.replicas import Seats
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

    def on_parcel(self, seat: Seat | None, parcel: object) -> None:
        """A cluster has said this to the cluster of `seat`, or else to this node."""

    def on_record(self, record: Member) -> None:
        """This node's record, as a cluster has committed it. It may be an old one."""

    def on_seated(self, predecessor: Roster | None) -> None:
        """This node has a new seat, from the roster given or from the founding."""

    def on_change(self) -> None:
        """The node's home may have changed."""

    def last_sent(self) -> tuple[int, Mark | None]:
        """The number of this node's last broadcast, and the last batch known to hold one."""

    def is_behind(self, record: Member) -> bool:
        """Whether this node has had broadcasts committed that the record does not count."""

    def has_delivered(self, mark: Mark) -> bool: ...

    def clusters(self) -> int:
        """About how many the network has."""


class Tenancy:
    def __init__(
        self,
        ctx: Context,
        directory: Directory,
        seeds: list[str],
        listener: Listener,
    ) -> None:
        self.record: Member | None = None
        """The latest of this node's records that it has found seated."""
        self.home: Seat | None = None
        """The seat that holds that record now."""
        self.leaving = False
        self.decides_names = False
        self._ctx = ctx
        self._directory = directory
        self._seeds = seeds
        self._listener = listener
        self.acceptance = Acceptance(ctx, directory, self._on_parcel)
        self.shares = Shares(ctx)
        self.seats = Seats(
            ctx,
            directory,
            self.acceptance,
            self.shares,
            self._on_block,
            listener.on_parcel,
            listener.has_delivered,
            self._mine,
        )
        self.bans = Bans(ctx, directory, self.seats)
        self.register = Register(ctx, listener.has_delivered)
        self.roll_calls = RollCalls(ctx, listener.clusters)
        announced = partial(self.register.attempt, ctx.key)
        self.seeker = Seeker(
            ctx, directory, self.seats, seeds, announced, listener.last_sent, self._on_search
        )
        self._restarted = False
        self._founding: Founding | None = None
        self._leave_resender = Repeater(ctx, self._ask_to_leave)
        self._leave_asked: Roster | None = None
        ctx.on(Knock, self._on_knock)
        ctx.on(Founders, self._on_founders)

    @property
    def nonce(self) -> bytes:
        return self.seeker.nonce

    def resume(self) -> None:
        """Take up what was stored. `join`, `found` or `settle_in` follows."""
        self._restarted = self.seeker.resume()
        self.roll_calls.start()
        self.seats.resume()
        if data := self._ctx.memory.value("record"):
            self.record = unpack(Member, data)
            self._listener.on_record(self.record)

    def join(self) -> None:
        self._review()

    def found(self, params: Params, certificate: Certificate | None) -> None:
        ctx = self._ctx
        if self._restarted and not ctx.memory.peek("founder"):
            self.join()  # The founding is long over.
        elif certificate is None or certificate.founders == 1:
            alone = Member(ctx.key, ctx.address, FOUNDING_TICKET, self.nonce)
            self.settle_in(first_clusters(params, [alone], ctx.dice.token()))
        else:
            me = Founder(certificate, ctx.address, self.nonce, params)
            self._founding = Founding(ctx, self.seats, me, self._seeds, self.settle_in)
            if self.record or self.seeker.searching or self._founding.finished_at is not None:
                self._review()
            else:
                self.seeker.door.knock(founder=True)

    def settle_in(self, first: list[State]) -> None:
        """Take this node's seat in a newly founded network, or join it if it was left out."""
        for state in first:
            if self._mine(state.members.get(self._ctx.key)):
                self.seats.take(state, state.snapshot())
                self._listener.on_seated(None)
                self._review()
                return
        for state in first[:1]:
            self._directory.trust(state.roster)
        self.seeker.door.knock(returning=True)

    def leave(self) -> None:
        self.leaving = True
        if self._founding:
            self._founding.stop()
        self.seeker.door.stop()
        self._review()

    @property
    def seated(self) -> bool:
        """Whether the node has a seat, or is moving from one to the next."""
        if self.record is None:
            return False
        moving = self.seeker.searching and not (self.superseded or self.seeker.knocking)
        return bool(self.home) or self.leaving or moving

    @property
    def superseded(self) -> bool:
        """Whether the node has asked for a new ticket, which ends the one that it holds, or must.

        It must if an old request of its own was logged again: that seat would repeat its numbers.
        """
        record = self.record
        return record is not None and (
            self.seeker.attempt > record.ticket.attempt or self._listener.is_behind(record)
        )

    @property
    def busy(self) -> bool:
        others = (seat for seat in self.seats.live if seat is not self.home)
        if self.home is None or not all(map(self._is_kept, others)) or self.seeker.searching:
            return True
        state = self.home.state
        work = state.queued or state.walks or state.arrivals or state.open_promises or state.letters
        return bool(
            work
            or state.waiting
            or state.owed
            or state.legacy
            or set(state.leaving).difference(state.dormant)
            or state.closing
            or state.marooned
            or state.closed
            or len(state.members) > state.params.max_size
        )

    @property
    def barred(self) -> str | None:
        """Why this node may have no seat, if it knows that."""
        cause = self.bans.barred.get(self._ctx.key)
        if cause == MISBEHAVED:
            return "it has signed two conflicting statements, and is barred for good"
        if cause == REVOKED:
            return "its certificate has been revoked"
        return "it is barred: revoked, or caught lying" if self.seeker.door.refused else None

    @property
    def gone(self) -> bool:
        """Whether the node has left, and has served its successors for long enough."""
        if not self.leaving or self.seeker.searching:
            return False
        at = self.seats.handed_over_at()
        return at is not None and self._ctx.now >= at + self._ctx.timing.farewell

    def waiting_for(self) -> str:
        if self._founding and self._founding.finished_at is None:
            return self._founding.waiting_for()
        return self.seeker.waiting_for()

    def request(self, item: object) -> None:
        if self.home:
            roster = self.home.roster
            self._ctx.multicast(roster.peers(), Request(*roster[:2], items.encode(item)))

    def on_news(self, origin: bytes, news: News) -> bool:
        """False if it only repeats earlier news."""
        self.roll_calls.on_news(origin, news)
        if news.kind in (MISBEHAVED, REVOKED):
            return self.bans.hear(news.key, news.kind)
        if news.kind == JOINED and news.ticket:
            self.shares.on_admission(news.key, news.ticket.attempt)
        if news.kind == SOUGHT and (seat := self.seats.latest(news.other)):
            seat.meet(items.decode(news.key))
        relevant = news.kind in (JOINED, DEFENDED) or (
            news.kind == SEATED and self._holds(news.key)
        )
        if relevant and news.ticket:
            self.register.hear(news.key, news.ticket)
            self._ctx.soon(self._audit)
        return True

    def beat(self) -> None:
        ctx = self._ctx
        self.acceptance.beat()
        self.seats.beat()
        self.shares.beat()
        self.register.beat(seat.state for seat in self.seats.live)
        for seat in self.seats.live:
            self.roll_calls.audit(seat)
        self.bans.beat()
        self._audit()
        self._sweep_directory()
        self._escape_stall()
        finished_at = self._founding.finished_at if self._founding else None
        if finished_at is not None and ctx.now - finished_at > ctx.timing.linger:
            self._founding = self.seats.founding = None
            ctx.persist((NO_ID, 0), None)
            ctx.persist(("founder",), None)

    def _mine(self, member: Member | None) -> bool:
        return member is not None and member.key == self._ctx.key and member.nonce == self.nonce

    def _holds(self, key: bytes) -> bool:
        """Of a roll call, a node keeps only what concerns its own cluster."""
        states = (seat.state for seat in self.seats.live)
        return any(key in s.members or key in (j.key for j in s.joiners()) for s in states)

    def _is_kept(self, seat: Seat) -> bool:
        """Whether this is a replica of the arbiter that the node keeps until that works again."""
        return self._hopeless(seat) and self.seats.is_needed(seat) and not self.leaving

    def _on_parcel(self, target: bytes, parcel: bytes) -> None:
        if target != NODE:
            self.seats.on_parcel(target, parcel)
            return
        word = items.decode(parcel)
        if isinstance(word, Referral) and self._mine(word.member):
            self.seeker.follow(*word)
        elif isinstance(word, Pending) and self._mine(word.member):
            self.seeker.keep_waiting(word.member)
        else:
            self._listener.on_parcel(None, word)

    def _on_block(self, roster: Roster, effects: Effects, outcome: Outcome) -> None:
        for member in filter(self._mine, effects.released):
            self.seeker.release(member)
        for member in filter(self._mine, effects.removed):
            self.seeker.doubt(member)
            self._listener.on_record(member)
        for member, destination in effects.departures:
            if self._mine(member):
                self._listener.on_record(member)
                if destination:
                    self.seeker.follow(member, destination)
                else:
                    self.seeker.await_referral(member, roster.cluster)
        for state in outcome.successors or ():  # The seat may have gone with this block.
            self.bans.barred |= state.barred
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
        self.home = None
        for seat in self.seats.live:
            if (member := seat.member) is None:
                continue
            self.seeker.reached(member)
            if self.record is None or member.rank >= self.record.rank:
                if member != self.record:
                    self._ctx.persist(("record",), pack(member))
                self.record, self.home = member, seat
                self._listener.on_record(member)
        self._follow_promises()
        if self.home and self._founding:
            self._founding.stop()
        self._audit()
        self.bans.audit()
        if self.barred:
            self.leaving = True
            self.seeker.door.stop()
        elif self.leaving:
            if self.home and self.home.roster is not self._leave_asked:
                self._ask_to_leave()
        else:
            self._seek()
        self._listener.on_change()

    def _follow_promises(self) -> None:
        for seat in self.seats.live:
            for promise in seat.state.promises.values():
                if seat.member and seat.member in promise.members and not self._hopeless(seat):
                    self.seeker.follow(seat.member.moved(), promise.hop.origin)

    def _seek(self) -> None:
        """A seat that will not do is kept until this node has been admitted elsewhere."""
        home, seeker = self.home, self.seeker
        readdressed = self.record is not None and self.record.address != self._ctx.address
        if home and not (self.superseded or readdressed or self._hopeless(home)):
            if not home.lookout.left_behind:
                seeker.door.stop()
            elif not seeker.searching:
                seeker.door.knock(returning=True, seeds_only=True)
            arbiter = home.state.books.arbiter
            seeker.drop_stale_leads(arbiter, self.roll_calls.heard_at(arbiter or NO_ID))
        elif (
            not seeker.searching
            or seeker.door.seeds_only  # Now any cluster that works will do.
            or (home and self._hopeless(home) and not seeker.asking)
        ):
            seeker.door.knock(returning=self.record is not None)

    def _hopeless(self, seat: Seat) -> bool:
        since = seat.detector.stalled_since
        stalled = since is not None and self._ctx.now - since >= self._ctx.timing.join
        return stalled or seat.state.marooned

    def _ask_to_leave(self) -> None:
        if self.home and self.record and not self.barred:
            self._leave_asked = self.home.roster
            self.request(Leave(self.record.key, self.record.ticket))
            self._leave_resender.start()
        else:
            self._leave_resender.stop()

    def _audit(self) -> None:
        if self.home:
            self.decides_names = self.roll_calls.decides_names(self.home)
        for seat in self.seats.live:
            state = seat.state
            # To drop members that have come back before those that have not could cost the quorum.
            recovering = state.is_arbiter and state.links and not seat.detector.steady
            for item in (*self.register.objections(state), *self.register.confirmations(state)):
                if not (recovering and isinstance(item, Drop) and item.key in state.members):
                    seat.pool.witness(item)

    def _escape_stall(self) -> None:
        home = self.home
        if self.leaving or (home and home.well and not home.state.marooned):
            for seat in list(self.seats.live):
                if (
                    (seat is not home or self.barred)
                    and self._hopeless(seat)
                    and not self._is_kept(seat)
                ):
                    self.seats.give_up(seat)
        self._follow_promises()
        if self.record and not self.leaving:
            self._seek()

    def _sweep_directory(self) -> None:
        rosters = self.seeker.needed() + self.seats.needed()
        needed: dict[bytes, int] = {}
        for cluster, epoch, _, _ in rosters:
            needed[cluster] = min(epoch, needed.get(cluster, epoch))
        # To a node without a working seat, the clusters that it has known are the way back.
        lost = self.record is not None and not (self.home and self.home.well)
        self._directory.sweep(needed, keep_clusters=lost)

    def _on_knock(self, sender: bytes, knock: Knock) -> None:
        # While the founders' log is kept, a founder that it names can learn its seat from it.
        home, log = self.home, self.seats.founding
        founding = knock.founder and log is not None and sender in log.roster.keys
        if sender in self.bans.barred:
            self._ctx.reply(sender, Refusal(knock.challenge))
        elif home and home.well and not (home.state.marooned or founding):
            attempt = self.register.attempt(sender)
            known = map(self._directory.latest, home.courier.neighbors[:MAX_NEIGHBORS])
            neighbors = tuple(roster for roster in known if roster)
            self._ctx.reply(sender, Contact(knock.challenge, home.roster, attempt, neighbors))

    def _on_founders(self, sender: bytes, message: Founders) -> None:
        if self._founding:
            self._founding.on_founders(sender, message)
