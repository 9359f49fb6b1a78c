"""How a node finds its seat: its own half of Join (Algorithm 1), and of every move.

A joiner asks the cluster that `bootstrap` has found, and is referred to the one that randCl has
chosen. From there it does what a member that is being swapped does: it follows that cluster's
certificates until one names it, and fetches the snapshot that the certificate describes.

A member may know only the certificates of its own few epochs, and a busy cluster ends several a
second. So a cluster sends each certificate to the joiners that it has admitted, and a node that is
behind asks each further roster at once, or it would be evicted from a seat it had not heard of.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from now.cluster.handover import AskSnapshot, Snapshot
from now.cluster.roster_store import Ending, RosterStore
from now.machine.join import Join
from now.machine.records import MAX_ATTEMPT, NO_ID, BatchId, Incarnation, Member, Rank, Tags
from now.machine.state import State
from now.membership.bootstrap import Bootstrap
from now.membership.queues import Queued, Reports
from now.membership.replica import send_request
from now.membership.replicas import Replicas
from now.runtime.context import Context, Repeater, Timer
from now.runtime.roster import Roster, Successor
from now.runtime.wire import ID_SIZE, digest
from transport.codec import pack, unpack

# How much longer than for a referral a node waits for the seat itself, which may have a queue.
_LEAD_PATIENCE = 2
_RANKS_KEPT = 64


class _Saved(NamedTuple):
    leads: tuple[tuple[Rank, Roster], ...]
    reached: tuple[Rank, ...]
    referrer: bytes | None
    awaited: Rank | None
    request: Join | None


@dataclass(slots=True)
class _Lead:
    """A cluster that is expected to seat this node."""

    cursor: Roster
    """The first roster whose handover has not been looked at."""
    until: int
    """Then the node looks elsewhere too. It follows the lead until it has another seat."""
    wanted: Successor | None = None
    retry: Timer | None = None


class Joiner:
    """Asks for admission, follows leads, and opens a replica when one of them ends in a seat.

    A node may follow several leads at once, one for each rank of its record.
    """

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        replicas: Replicas,
        seeds: list[str],
        announced: Callable[[], int],
        last_sent: Callable[[], tuple[int, BatchId | None]],
        record: Callable[[], Member | None],
        on_change: Callable[[Roster | None], None],
    ) -> None:
        """`on_change` is told the roster that seated this node, or None if a search has ended.

        `announced` gives this key's greatest attempt that the network has lately heard of.
        """
        self.attempt = 0
        self.tags: Tags = ()
        """Those that this node wants its record to have."""
        self.nonce = ctx.dice.token(ID_SIZE)
        self.bootstrap = Bootstrap(ctx, roster_store, replicas, seeds, self._ask)
        self._ctx = ctx
        self._roster_store = roster_store
        self._replicas = replicas
        self._announced = announced
        self._last_sent = last_sent
        self._record = record
        self._on_change = on_change
        self._leads: dict[Rank, _Lead] = {}
        self._reached: deque[Rank] = deque(maxlen=_RANKS_KEPT)
        self._awaited: Rank | None = None
        self._failures = 0
        self._referrer: bytes | None = None
        self._request: Join | None = None
        self._asked: Roster | None = None
        self._since = 0
        self._ticker = Timer()
        self._resender = Repeater(ctx, self._resend)
        self._reports: dict[bytes, Reports] = {}  # By cluster.
        ctx.on(Queued, self._on_queued)
        ctx.on(Snapshot, self._on_snapshot)
        roster_store.watchers.append(self._on_rosters_of)

    @property
    def searching(self) -> bool:
        return self.bootstrap.active or self._referrer is not None or bool(self._fresh_leads())

    @property
    def asking(self) -> bool:
        """Whether the node is looking for a new incarnation, or has one and waits for its seat."""
        return self.bootstrap.active or (self._request is not None and self.searching)

    def resume(self) -> bool:
        """False if this is the node's first start."""
        recovered = self._ctx.recovered
        nonce = recovered.value("nonce")
        self.nonce = nonce or self.nonce
        self._ctx.persist(("nonce",), self.nonce)
        self.attempt = int.from_bytes(recovered.value("attempt") or b"", "big")
        if data := recovered.value("search"):
            saved = unpack(_Saved, data)
            self._referrer, self._awaited = saved.referrer, saved.awaited
            self._request = saved.request
            self._leads = {rank: _Lead(cursor, self._deadline()) for rank, cursor in saved.leads}
            self._reached.extend(saved.reached)
            self._since = self._ctx.now
            self._ctx.soon(self._advance)
            self._schedule()
        return nonce is not None

    def waiting_for(self) -> str:
        leads = self._fresh_leads()
        if (cluster := leads[0].cursor.cluster if leads else self._referrer) is None:
            return self.bootstrap.waiting_for()
        roster, reports = self._roster_store.latest(cluster), self._reports.get(cluster)
        reason = reports.reason(roster) if roster and reports else None
        return (
            f"cluster {cluster.hex()} {reason or ('to seat it' if leads else 'to find it a seat')}"
        )

    def needed(self) -> list[Roster]:
        referrer = self._roster_store.latest(self._referrer) if self._referrer else None
        return [lead.cursor for lead in self._leads.values()] + ([referrer] if referrer else [])

    def await_referral(self, member: Member, cluster: bytes) -> None:
        """A merge has unseated this node, and that cluster is finding it another seat."""
        expected = member.rank in self._reached or member.rank in self._leads
        if not expected and member.incarnation.attempt >= self.attempt:
            self._referrer, self._awaited, self._since = cluster, member.rank, self._ctx.now
            self._request = None
            self._changed()
            self._schedule()
            self._resend()

    def follow(self, member: Member, roster: Roster) -> None:
        """Look for a seat, even if a later one is known: its cluster counts on this node."""
        known = self._leads.get(member.rank)
        if known and known.cursor.cluster == roster.cluster:
            known.until = self._deadline()
        elif member.rank not in self._reached:
            self._stop_awaiting(member)
            self._roster_store.trust(roster)
            self._leads[member.rank] = _Lead(roster, self._deadline())
            self._changed()
            self._ctx.soon(self._advance)
            self._schedule()

    def supersede(self) -> None:
        """Have the node sign nothing more under its record, and ask for another."""
        if record := self._record():
            self.attempt = max(self.attempt, min(record.incarnation.attempt + 1, MAX_ATTEMPT))
            self._ctx.persist(("attempt",), self.attempt.to_bytes(8, "big"))

    def release(self, member: Member) -> None:
        """This record was on offer, and stays after all."""
        if self._leads.pop(member.moved().rank, None):
            self._changed()

    def on_removed(self, member: Member) -> None:
        """This record has lost its seat, and the one that was to follow may never come."""
        if lead := self._leads.get(member.moved().rank):
            lead.until = self._ctx.now

    def drop_stale_leads(self, arbiter: bytes | None, heard_at: int) -> None:
        """The arbiter may be waiting for this node, unless it was heard after the lead ran out."""
        for rank, lead in list(self._leads.items()):
            if lead.until <= (heard_at if lead.cursor.cluster == arbiter else self._ctx.now):
                del self._leads[rank]
                self._changed()

    def reached(self, member: Member) -> None:
        """This record is seated in a replica that the node holds."""
        if member.rank not in self._reached:
            self._reached.append(member.rank)
            self._leads.pop(member.rank, None)
            self._stop_awaiting(member)
            self._changed()
            if member.incarnation.attempt >= self.attempt:
                self.attempt, self._failures, self._request = member.incarnation.attempt, 0, None
                self.bootstrap.stop()

    def _fresh_leads(self) -> list[_Lead]:
        return [lead for lead in self._leads.values() if lead.until > self._ctx.now]

    def _on_queued(self, sender: bytes, report: Queued) -> None:
        roster = self._roster_store.latest(report.cluster)
        leads = [lead for lead in self._leads.values() if lead.cursor.cluster == report.cluster]
        if not (roster and sender in roster.keys and (leads or report.cluster == self._referrer)):
            return
        reports = self._reports.setdefault(report.cluster, Reports())
        if (round_trip := reports.hear(roster, sender, report)) is None:
            return
        self._ctx.note_round_trip(round_trip)
        if report.cluster == self._referrer:
            self._since = self._ctx.now
        for lead in leads:
            lead.until = self._deadline()

    def _deadline(self) -> int:
        return self._ctx.now + _LEAD_PATIENCE * self._ctx.timing.join

    def _changed(self) -> None:
        self._ctx.soon(self._save)

    def _save(self) -> None:
        leads = tuple((rank, lead.cursor) for rank, lead in self._leads.items())
        saved = _Saved(leads, tuple(self._reached), self._referrer, self._awaited, self._request)
        self._ctx.persist(("search",), pack(saved))

    def _stop_awaiting(self, member: Member) -> None:
        if self._awaited and member.rank >= self._awaited:
            self._referrer = self._awaited = None

    def _schedule(self) -> None:
        """A new search asks its referrer again soon, and then ever more seldom."""
        self._reports.clear()
        self._resender.stop()
        self._resender.start()
        if not self._ticker.pending:
            self._ticker = self._ctx.after(self._ctx.unslowed(self._ctx.timing.resend), self._tick)

    def _resend(self) -> None:
        if roster := self._roster_store.latest(self._referrer) if self._referrer else None:
            self._roster_store.ask(roster)
            self._send_request(roster)
        else:
            self._resender.stop()

    def _tick(self) -> None:
        """Leads are followed in the driver's time: whoever seats this node will soon miss it."""
        ctx = self._ctx
        if self._referrer:
            known = self._roster_store.latest(self._referrer)
            if not known or ctx.now - self._since >= self._patience(self._referrer):
                self._follow_missed_referral(self._referrer)
                self._referrer = None
                self._changed()
        for lead in self._leads.values():
            if lead.wanted is None:
                self._roster_store.ask(lead.cursor)
        if self._referrer or self._leads:
            self._ticker = ctx.after(ctx.unslowed(ctx.timing.resend), self._tick)
        if not self.searching:
            ctx.after(0, lambda: self._on_change(None))

    def _follow_missed_referral(self, cluster: bytes) -> None:
        """The cluster that was asked may have seated this node, and lack a quorum without it."""
        key, store = self._ctx.key, self._roster_store
        latest = store.latest(cluster)
        if self._awaited and latest and key in latest.keys:
            before = [roster for roster in store.rosters(cluster) if key not in roster.keys]
            if before:
                self._leads[self._awaited] = _Lead(max(before), self._deadline())
                self._ctx.soon(self._advance)

    def _patience(self, referrer: bytes) -> int:
        join = self._ctx.timing.join
        if self._roster_store.dissolved(referrer):
            return join // 4  # It may have sent the referral just before.
        # A merge has unseated a node that asked for nothing. Its seat is sure to come.
        return join if self._request else _LEAD_PATIENCE * join

    def _ask(self, cluster: bytes, heard: int) -> None:
        """Ask a cluster for admission, with an attempt greater than any that is known."""
        self.attempt = min(max(self.attempt, heard, self._announced()) + 1, MAX_ATTEMPT)
        self._ctx.persist(("attempt",), self.attempt.to_bytes(8, "big"))
        key, address = self._ctx.key, self._ctx.address
        seq, last = self._last_sent()
        # A batch that is stuck in a dead cluster must not keep its sender out for ever.
        last = last if self._failures < 2 else None
        self._failures += 1
        record = self._record()
        changed = record is not None and (record.address, record.tags) != (address, self.tags)
        self._request = Join(key, address, self.attempt, self.nonce, seq, last, self.tags, changed)
        self._awaited = Incarnation(self.attempt, NO_ID, 0), 0
        self._referrer, self._since = cluster, self._ctx.now
        self._ctx.soon(lambda: self._on_change(None))  # Bootstrap may have given up replicas.
        self._changed()
        self._schedule()
        self._resend()

    def _on_rosters_of(self, cluster: bytes) -> None:
        if any(lead.cursor.cluster == cluster for lead in self._leads.values()):
            self._advance()
        roster = self._roster_store.latest(cluster) if cluster == self._referrer else None
        if roster and roster is not self._asked:
            self._roster_store.ask_several(roster)
            self._send_request(roster)

    def _send_request(self, roster: Roster) -> None:
        self._asked = roster
        if self._request:
            send_request(self._ctx, roster, self._request)

    def _advance(self) -> None:
        for rank, lead in list(self._leads.items()):
            start = lead.cursor
            while lead.wanted is None and (ending := self._ending(lead)):
                for successor in ending.handover.successors:
                    served = any(map(self._replicas.has_served, (lead.cursor, successor.roster)))
                    if self._ctx.key in successor.roster.keys and not served:
                        lead.wanted = successor
                        self._fetch(lead)
                if lead.wanted is None and not self._pass(rank, lead):
                    break
            if lead.cursor is not start and lead.wanted is None and rank in self._leads:
                self._roster_store.ask_several(lead.cursor)

    def _ending(self, lead: _Lead) -> Ending | None:
        return self._roster_store.ending(lead.cursor.cluster, lead.cursor.epoch)

    def _pass(self, rank: Rank, lead: _Lead) -> bool:
        """Move a lead past a handover that does not give this node its seat."""
        ending = self._ending(lead)
        self._changed()
        if ending and ending.handover.next_roster:
            lead.cursor, lead.wanted = ending.handover.next_roster, None
            return True
        del self._leads[rank]
        self._ctx.after(0, lambda: self._on_change(None))
        return False

    def _fetch(self, lead: _Lead, tries: int = 0) -> None:
        ending = self._ending(lead)
        if ending is None or lead.wanted is None or lead not in self._leads.values():
            return
        # Those who signed have the snapshot. Should they all have gone, its new members do.
        peers = [lead.cursor.peer(index) for index, _ in ending.certified.signatures]
        if tries:
            peers += lead.wanted.roster.peers()
        # It asks ever more seldom, but as many more at once: it will soon be missed in its seat.
        backoff = min(tries // 2, 2)
        asked = self._ctx.dice.shuffled(dict(peers).items())[: 1 << backoff]
        self._ctx.multicast(asked, AskSnapshot(*lead.wanted.roster.epoch_id))
        if lead.retry:
            lead.retry.cancel()
        timing = self._ctx.timing
        delay = self._ctx.patience(2 * timing.grace << backoff)
        # A slow spell may have ended. After `suspect`, either it has not or haste comes too late.
        if (tries + 1) * timing.beat < timing.suspect:
            delay = self._ctx.unslowed(min(delay, timing.beat))
        lead.retry = self._ctx.after(delay, lambda: self._fetch(lead, tries + 1))

    def _on_snapshot(self, sender: bytes, snapshot: Snapshot) -> None:
        for rank, lead in self._leads.items():
            if lead.wanted and lead.wanted.roster.epoch_id == (snapshot.cluster, snapshot.epoch):
                if digest(snapshot.state) != lead.wanted.state:
                    self._ctx.blame(sender, "served a false snapshot")
                elif state := _opened(snapshot.state, lead.wanted.roster):
                    self._take_seat(rank, lead, state, snapshot.state)
                else:
                    self._ctx.blame(sender, "served a senseless snapshot")
                    lead.until = self._ctx.now
                return
        if replaced := self._replicas.on_snapshot(snapshot):
            self._on_change(replaced)

    def _take_seat(self, rank: Rank, lead: _Lead, state: State, snapshot: bytes) -> None:
        member = state.members[self._ctx.key]
        # The votes cast in a seat that this node has held before may have been deleted.
        forgotten = len(self._reached) == _RANKS_KEPT and member.rank < min(self._reached)
        new = member.rank not in self._reached and not forgotten
        if member.nonce == self.nonce and member.rank >= rank and new:
            del self._leads[rank]
            self._changed()
            self._replicas.take(state, snapshot)
            self._on_change(lead.cursor)
        elif self._pass(rank, lead):
            self._advance()


def _opened(snapshot: bytes, roster: Roster) -> State | None:
    """A certified snapshot can be senseless only if a seed has made up the whole cluster."""
    try:
        state = State.restore(snapshot)
        state.params.check()
    except ValueError:
        return None
    return state if state.roster == roster else None
