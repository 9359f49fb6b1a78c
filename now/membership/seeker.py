"""How a node finds its seat.

A joiner knocks at a seed, asks the seed's cluster for a seat, and is referred to the cluster that a
walk has found. From there it does what a member that is being moved does: it follows that cluster's
certificates until one names it, and fetches the snapshot that the certificate describes.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from now.cluster.context import Context, Timer
from now.cluster.directory import Directory
from now.cluster.handover import AskSnapshot, Snapshot
from now.cluster.roster import Roster, Successor
from now.cluster.wire import ID_SIZE, Id, digest, items, messages
from now.membership.records import NO_ID, Attempt, Join, Mark, Member, Rank, Ticket
from now.membership.seat import Request
from now.membership.seats import Seats
from now.membership.state import State

# How much longer than for a referral a node waits for the seat itself, which may have a queue.
_LEAD_PATIENCE = 3
_MAX_ATTEMPT = 2**40 - 1
_RANKS_KEPT = 64


@messages.tag(50)
class Knock(NamedTuple):
    challenge: Id
    founder: bool


@messages.tag(51)
class Contact(NamedTuple):
    challenge: Id
    roster: Roster
    attempt: Attempt
    """The greatest that the seed has lately heard of for the node that knocked."""


@dataclass(slots=True)
class _Lead:
    cursor: Roster
    """The first roster whose handover has not been looked at."""
    since: int
    wanted: Successor | None = None
    retry: Timer | None = None


class Seeker:
    def __init__(
        self,
        ctx: Context,
        directory: Directory,
        seats: Seats,
        seeds: list[str],
        nonce: bytes,
        last_sent: Callable[[], tuple[int, Mark | None]],
        on_change: Callable[[Roster | None], None],
    ) -> None:
        """`on_change` is told the roster that seated this node, or None if a search has failed."""
        self.attempt = 0
        self._ctx = ctx
        self._directory = directory
        self._seats = seats
        self._nonce = nonce
        self._last_sent = last_sent
        self._on_change = on_change
        self._seeds = {ctx.dice.token(ID_SIZE): seed for seed in seeds if seed != ctx.address}
        self._leads: dict[Rank, _Lead] = {}
        self._reached: deque[Rank] = deque(maxlen=_RANKS_KEPT)
        self._awaited: Rank | None = None
        self._failures = 0
        self._knocking = False
        self._founder = False
        self._contacts: dict[bytes, Contact] = {}
        self._referrer: bytes | None = None
        self._request: Join | None = None
        self._since = 0
        self._ticker = Timer()
        ctx.on(Contact, self._on_contact)
        ctx.on(Snapshot, self._on_snapshot)
        directory.watchers.append(self._on_news_of)

    @property
    def knocking(self) -> bool:
        return self._knocking

    @property
    def searching(self) -> bool:
        return self._knocking or self._referrer is not None or bool(self._leads)

    def waiting_for(self) -> str:
        if self._leads:
            return f"cluster {next(iter(self._leads.values())).cursor.cluster.hex()} to seat it"
        if self._referrer:
            return f"cluster {self._referrer.hex()} to find it a seat"
        if self._seeds:
            return f"a member to answer at {', '.join(self._seeds.values())}"
        return "nothing: it has no seeds, and is no founder"

    def needed(self) -> list[Roster]:
        referrer = self._directory.latest(self._referrer) if self._referrer else None
        return [lead.cursor for lead in self._leads.values()] + ([referrer] if referrer else [])

    def knock(self, *, founder: bool = False) -> None:
        """Join through the seeds. A founder stops founding only if most of them are members."""
        self._knocking, self._founder = True, founder
        self._contacts.clear()
        self._tick()

    def rejoin(self, avoid: list[bytes]) -> None:
        """Join through a cluster that this node has verified, or every other time by a seed."""
        known = [
            cluster
            for cluster in self._directory.clusters()
            if cluster not in avoid and not self._directory.dissolved(cluster)
        ]
        if known and (self._request is None or self.attempt % 2 or not self._seeds):
            self._ask(self._ctx.dice.choice(known))
        else:
            self.knock()

    def await_referral(self, member: Member, cluster: bytes) -> None:
        expected = member.rank in self._reached or member.rank in self._leads
        if not expected and member.ticket.attempt >= self.attempt:
            self._referrer, self._awaited, self._since = cluster, member.rank, self._ctx.now
            self._request = None
            self._tick()

    def follow(self, member: Member, roster: Roster) -> None:
        """Look for a seat, even if a later one is known: its cluster counts on this node."""
        known = self._leads.get(member.rank)
        if known and known.cursor.cluster == roster.cluster:
            known.since = self._ctx.now
        elif member.rank not in self._reached:
            self._stop_awaiting(member)
            self._directory.trust(roster)
            self._leads[member.rank] = _Lead(roster, self._ctx.now)
            self._ctx.soon(self._advance)
            self._schedule()

    def keep_waiting(self, member: Member) -> None:
        if self._awaited and member.rank >= self._awaited:
            self._since = self._ctx.now

    def release(self, member: Member) -> None:
        self._leads.pop(member.moved().rank, None)

    def reached(self, member: Member) -> None:
        if member.rank not in self._reached:
            self._reached.append(member.rank)
            self._leads.pop(member.rank, None)
            self._stop_awaiting(member)
            if member.ticket.attempt >= self.attempt:
                self.attempt, self._failures = member.ticket.attempt, 0
                self._knocking, self._request = False, None

    def stop(self) -> None:
        self._knocking, self._referrer = False, None
        self._leads.clear()

    def _stop_awaiting(self, member: Member) -> None:
        if self._awaited and member.rank >= self._awaited:
            self._referrer = self._awaited = None

    def _schedule(self) -> None:
        if not self._ticker.pending:
            self._ticker = self._ctx.after(self._ctx.timing.resend, self._tick)

    def _tick(self) -> None:
        ctx, searching = self._ctx, self.searching
        if self._knocking:
            for challenge, seed in self._seeds.items():
                ctx.send_to_seed(seed, Knock(challenge, self._founder))
        if self._referrer:
            roster = self._directory.latest(self._referrer)
            if roster and ctx.now - self._since < self._patience(self._referrer):
                self._directory.ask(roster)
                if self._request:
                    ctx.multicast(roster.peers(), Request(*roster[:2], items.encode(self._request)))
            else:
                self._referrer = None
        for rank, lead in list(self._leads.items()):
            if ctx.now - lead.since > _LEAD_PATIENCE * ctx.timing.join:
                del self._leads[rank]
            elif lead.wanted is None:
                self._directory.ask(lead.cursor)
        if self.searching:
            self._schedule()
        elif searching:
            ctx.after(0, lambda: self._on_change(None))

    def _patience(self, referrer: bytes) -> int:
        join = self._ctx.timing.join
        if self._directory.dissolved(referrer):
            return join // 4  # It may have sent the referral just before.
        # A merge has unseated a node that asked for nothing. Its seat is sure to come.
        return join if self._request else _LEAD_PATIENCE * join

    def _on_contact(self, sender: bytes, contact: Contact) -> None:
        roster = contact.roster
        if not self._knocking or contact.challenge not in self._seeds:
            return
        if not roster.well_formed or sender not in roster.keys:
            self._ctx.blame(sender, "named a roster that it is not in")
            return
        self._contacts[contact.challenge] = contact
        if not self._founder or 2 * len(self._contacts) > len(self._seeds):
            if not self._seats.live:
                self._directory.clear()  # Nothing that an earlier seed has made up may stay.
            self._directory.trust(roster)
            self.attempt = max(self.attempt, contact.attempt)
            self._ask(roster.cluster)

    def _ask(self, cluster: bytes) -> None:
        self.attempt = min(self.attempt + 1, _MAX_ATTEMPT)
        self._ctx.persist(("attempt",), self.attempt.to_bytes(8, "big"))
        key, address = self._ctx.key, self._ctx.address
        seq, last = self._last_sent()
        # A batch that is stuck in a dead cluster must not keep its sender out for ever.
        last = last if self._failures < 2 else None
        self._failures += 1
        self._request = Join(key, address, self.attempt, self._nonce, seq, last)
        self._awaited = Ticket(self.attempt, NO_ID, 0), 0
        self._knocking, self._referrer, self._since = False, cluster, self._ctx.now
        self._tick()

    def _on_news_of(self, cluster: bytes) -> None:
        if any(lead.cursor.cluster == cluster for lead in self._leads.values()):
            self._advance()

    def _advance(self) -> None:
        for rank, lead in list(self._leads.items()):
            while lead.wanted is None and (ending := self._directory.ending(*lead.cursor[:2])):
                for successor in ending.handover.successors:
                    served = any(map(self._seats.has_served, (lead.cursor, successor.roster)))
                    if self._ctx.key in successor.roster.keys and not served:
                        lead.wanted = successor
                        self._fetch(lead)
                if lead.wanted is None and not self._pass(rank, lead):
                    break

    def _pass(self, rank: Rank, lead: _Lead) -> bool:
        """Move a lead past a handover that does not give this node its seat."""
        ending = self._directory.ending(*lead.cursor[:2])
        if ending and ending.handover.heir:
            lead.cursor, lead.wanted = ending.handover.heir, None
            return True
        del self._leads[rank]
        self._ctx.after(0, lambda: self._on_change(None))
        return False

    def _fetch(self, lead: _Lead, again: bool = False) -> None:
        ending = self._directory.ending(*lead.cursor[:2])
        if ending is None or lead.wanted is None or lead not in self._leads.values():
            return
        # Those who signed have the snapshot. Should they all have gone, its new members do.
        peers = [lead.cursor.peer(index) for index, _ in ending.certified.signatures]
        if again:
            peers += lead.wanted.roster.peers()
        self._ctx.send(*self._ctx.dice.choice(peers), AskSnapshot(*lead.wanted.roster[:2]))
        if lead.retry:
            lead.retry.cancel()
        lead.retry = self._ctx.after(2 * self._ctx.timing.grace, lambda: self._fetch(lead, True))

    def _on_snapshot(self, sender: bytes, snapshot: Snapshot) -> None:
        for rank, lead in self._leads.items():
            if lead.wanted and lead.wanted.roster[:2] == snapshot[:2]:
                if digest(snapshot.state) == lead.wanted.state:
                    self._open(rank, lead, snapshot.state)
                else:
                    self._ctx.blame(sender, "served a false snapshot")
                return

    def _open(self, rank: Rank, lead: _Lead, snapshot: bytes) -> None:
        state = State.restore(snapshot)
        member = state.members[self._ctx.key]
        if member.nonce == self._nonce and member.rank >= rank:
            del self._leads[rank]
            self._seats.take(state, snapshot)
            self._on_change(lead.cursor)
        elif self._pass(rank, lead):
            self._advance()
