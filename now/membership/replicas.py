"""The seats that a node holds or has lately held, and the routing of messages to them.

At rest there is one. A node that is moving may hold two, since a promised member serves until its
replacement is seated, or none.

The arbiter's state exists nowhere else, so a member that moves out of it keeps the next roster's
snapshot until a quorum of that roster has it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from now.cluster.acceptance import Acceptance
from now.cluster.handover import AskSnapshot, Endorse, Notary, Snapshot
from now.cluster.log import Log, LogMessage
from now.cluster.mempool import Echo, Relay
from now.cluster.roster_store import Directory, Handovers
from now.machine.records import Mark, Member
from now.machine.state import Effects, State
from now.machine.transition import Outcome
from now.membership.cluster_monitor import Pulse
from now.membership.failure_detector import Beat, Suspect
from now.membership.relay import Poll
from now.membership.replica import Request, Seat
from now.membership.shares import Shares
from now.runtime.backlog import Backlog
from now.runtime.context import Context
from now.runtime.roster import Certified, Handover, Roster, Successor
from now.runtime.wire import digest, items

_EARLY_BEATS = 10
_EARLY_PARCELS = 1024

_SeatMessage = Echo | Relay | Request | Suspect


@dataclass(slots=True)
class _Term:
    """One epoch of a seat."""

    seat: Seat
    log: Log
    notary: Notary | None = None
    ended_at: int = 0
    heir: Roster | None = None
    """The arbiter's next roster, while it may still need this node's snapshot."""
    holders: set[bytes] = field(default_factory=set)


class _Start(NamedTuple):
    """What a newcomer to an epoch needs."""

    roster: Roster
    snapshot: bytes
    contacts: list[Roster]
    source: tuple[bytes, int]
    """The epoch that has to be kept for this to be."""


class Seats:
    def __init__(
        self,
        ctx: Context,
        directory: Directory,
        acceptance: Acceptance,
        shares: Shares,
        on_block: Callable[[Roster, Effects, Outcome], None],
        on_parcel: Callable[[Seat, object], None],
        has_delivered: Callable[[Mark], bool],
        is_mine: Callable[[Member | None], bool],
    ) -> None:
        """A record of this key is not this node's if another copy of the node has asked for it."""
        self.live: list[Seat] = []
        self.founding: Log | None = None
        self._ctx = ctx
        self._directory = directory
        self._acceptance = acceptance
        self._shares = shares
        self._on_block = on_block
        self._on_parcel = on_parcel
        self._has_delivered = has_delivered
        self._is_mine = is_mine
        self._retired: list[Seat] = []
        self._latest: dict[bytes, Seat] = {}
        self._terms: dict[tuple[bytes, int], _Term] = {}
        self._starts: dict[tuple[bytes, int], _Start] = {}
        self._early: Backlog[tuple[bytes, int]] = Backlog(ctx.named)
        self._early_parcels: list[tuple[bytes, bytes, int]] = []
        self._stored: set[tuple[bytes, int]] | None = None
        for kind in get_args(LogMessage):
            ctx.on(kind, self._to_log)
        for kind in get_args(_SeatMessage):
            ctx.on(kind, self._to_seat)
        ctx.on(Endorse, self._on_endorse)
        ctx.on(AskSnapshot, self._on_ask_snapshot)
        ctx.on(Poll, self._on_poll)
        ctx.on(Beat, self._on_beat)
        ctx.on(Pulse, self._on_pulse)
        directory.watchers.append(self._on_news_of)

    def has_served(self, roster: Roster) -> bool:
        return roster[:2] in self._terms

    def resume(self) -> None:
        """Go through the stored epochs again, each from its snapshot."""
        starts = [(State.restore(data), data) for data in self._ctx.memory.snapshots()]
        self._stored = {state.roster[:2] for state, _ in starts}
        for state, snapshot in sorted(starts, key=lambda start: start[0].roster[1::-1]):
            self.take(state, snapshot)
            term = self._terms[state.roster[:2]]
            term.seat.replaying = True
            term.log.resume()
            term.seat.replaying = False
            term.seat.detector.disturb()
        self._stored = None

    def latest(self, cluster: bytes) -> Seat | None:
        """In a cluster that this node is in or has lately left."""
        return self._latest.get(cluster)

    def neighbors(self, cluster: bytes) -> list[bytes]:
        """Of a cluster that this node is in or has just left."""
        seat = self._latest.get(cluster)
        return seat.courier.neighbors if seat else []

    def take(self, state: State, snapshot: bytes) -> None:
        """Sit down in a cluster, at the start of an epoch."""
        if not self._may_serve(state.roster):
            return
        self._keep_start(state, snapshot, state.roster)
        seat = Seat(
            self._ctx,
            self._directory,
            self._acceptance,
            self._shares,
            state,
            self._after_block,
            self._has_delivered,
        )
        self.live.append(seat)
        known = self._latest.get(state.cluster)
        if known is None or known.roster.epoch < state.roster.epoch:
            self._latest[state.cluster] = seat
        self._open_term(seat, snapshot)
        self._ctx.soon(self._replay_parcels)

    def give_up(self, seat: Seat, heir: Roster | None = None) -> None:
        seat.retire(heir)
        self.live.remove(seat)
        self._retired.append(seat)
        self._terms[seat.roster[:2]].ended_at = self._ctx.now

    def is_needed(self, seat: Seat) -> bool:
        """Whether the arbiter counts on this seat, even if it has long had no quorum."""
        cluster = seat.roster.cluster
        latest = self._directory.latest(cluster) or seat.roster
        current = self.latest(cluster) is seat and self._ctx.key in latest.keys
        return current and seat.state.is_arbiter and bool(seat.state.links)

    def needed(self) -> list[Roster]:
        rosters = [term.heir for term in self._terms.values() if term.heir]
        for seat in self.live:
            rosters += (seat.roster, *seat.state.contacts.values())
        return rosters

    def on_snapshot(self, snapshot: Snapshot) -> Roster | None:
        """Skip blocks that nobody keeps any longer. Returns the roster whose seat is replaced."""
        seat = self._latest.get(snapshot.cluster)
        wanted = self._missed_start(seat) if seat and seat in self.live else None
        if not (seat and seat.member and wanted and digest(snapshot.state) == wanted.state):
            return None
        state = State.restore(snapshot.state)
        member = state.members.get(self._ctx.key)
        if member is None or (member.rank, member.nonce) != (seat.member.rank, seat.member.nonce):
            return None
        self.give_up(seat)
        self.take(state, snapshot.state)
        return seat.roster

    def replay(self, roster: Roster) -> None:
        """Hand on the messages that came before this roster's log was here."""

        def run() -> None:
            for sender, message in self._early.release(roster[:2]):
                self._ctx.handle(sender, message)

        self._ctx.soon(run)

    def on_parcel(self, target: bytes, parcel: bytes) -> None:
        if seat := self._latest.get(target):
            said = items.decode(parcel)
            seat.courier.on_parcel(said)
            self._on_parcel(seat, said)
        elif len(self._early_parcels) < _EARLY_PARCELS:
            self._early_parcels.append((target, parcel, self._ctx.now))

    def handed_over_at(self) -> int | None:
        """When the last of this node's epochs was certified, if it is in none any more."""
        times = [term.notary.certified_at for term in self._terms.values() if term.notary]
        return None if self.live or None in times else max(filter(None, times), default=0)

    def beat(self) -> None:
        for seat in (*self.live, *self._retired):
            seat.beat()
        for seat in self.live:
            self._catch_up(seat)
        for term in self._terms.values():
            self._watch_heir(term)
        early = self._ctx.now - _EARLY_BEATS * self._ctx.timing.beat
        self._early.expire(early)
        self._early_parcels = [held for held in self._early_parcels if held[2] >= early]
        self._sweep(self._ctx.now - self._ctx.timing.linger)

    def _catch_up(self, seat: Seat) -> None:
        if wanted := self._missed_start(seat):
            roster = wanted.roster
            peer = roster.peer(self._ctx.dice.below(roster.size))
            self._ctx.send(*peer, AskSnapshot(roster.cluster, roster.epoch))
        if not seat.well:
            self._directory.ask(self._directory.latest(seat.roster.cluster) or seat.roster)

    def _missed_start(self, seat: Seat) -> Successor | None:
        """Of the cluster's latest epoch, if this member has long failed to get there by blocks."""
        cluster, directory = seat.roster.cluster, self._directory
        latest = directory.latest(cluster)
        if not latest or latest.epoch <= seat.roster.epoch or self._ctx.key not in latest.keys:
            return None
        own, last = directory.ending(*seat.roster[:2]), directory.ending(cluster, latest.epoch - 1)
        recent = own and self._ctx.now - own.at < self._ctx.timing.suspect
        if last is None or recent or self.has_served(latest):
            return None
        return last.handover.successors[0]

    def _watch_heir(self, term: _Term) -> None:
        if (heir := term.heir) is None:
            return
        latest = self._directory.latest(heir.cluster) or heir
        if latest.epoch > heir.epoch or heir.among(term.holders) >= heir.quorum:
            term.heir = None
        else:
            pulse = Pulse(*term.log.roster[:2], *heir[:2], answer=True)
            self._ctx.multicast([p for p in heir.peers() if p[0] not in term.holders], pulse)

    def _may_serve(self, roster: Roster) -> bool:
        """A replayed handover may lead to an epoch whose votes have since been deleted."""
        return not self.has_served(roster) and (self._stored is None or roster[:2] in self._stored)

    def _sweep(self, before: int) -> None:
        for name, term in list(self._terms.items()):
            # Without its certificate nobody outside could ever verify the next roster.
            done_at = term.notary.certified_at if term.notary else term.ended_at
            if term.log.stopped and done_at is not None and done_at < before and not term.heir:
                del self._terms[name]
                term.log.close()
                self._ctx.persist(name, None)
        for seat in [seat for seat in self._retired if seat.roster[:2] not in self._terms]:
            self._retired.remove(seat)
            seat.close()
            if self._latest.get(seat.roster.cluster) is seat:
                del self._latest[seat.roster.cluster]
        self._starts = {
            name: start for name, start in self._starts.items() if start.source in self._terms
        }

    def _open_term(self, seat: Seat, snapshot: bytes) -> None:
        self._terms[seat.roster[:2]] = _Term(seat, seat.log)
        self._ctx.persist((*seat.roster[:2], "snapshot"), snapshot)
        self.replay(seat.roster)

    def _keep_start(self, state: State, snapshot: bytes, source: Roster) -> None:
        contacts = list(state.contacts.values())
        self._starts[state.roster[:2]] = _Start(state.roster, snapshot, contacts, source[:2])

    def _after_block(self, seat: Seat, effects: Effects, outcome: Outcome) -> None:
        roster = seat.roster
        if outcome.successors is not None:
            self._hand_over(seat, outcome.successors)
        if not seat.replaying:
            self._on_block(roster, effects, outcome)

    def _hand_over(self, seat: Seat, successors: list[State]) -> None:
        roster, key = seat.roster, self._ctx.key
        starts = [(state, state.snapshot()) for state in successors]
        heirs = tuple(Successor(state.roster, digest(snapshot)) for state, snapshot in starts)
        handover = seat.state.ending(heirs)
        contacts = list(seat.state.contacts)
        term = self._terms[roster[:2]]
        term.ended_at = self._ctx.now
        term.notary = Notary(
            self._ctx,
            self._directory,
            roster,
            handover,
            lambda certified: self._publish(roster, handover, certified, contacts),
        )
        self.replay(roster)
        for state, snapshot in starts:
            self._keep_start(state, snapshot, roster)
        heir = handover.heir
        if heir and self._is_mine(successors[0].members.get(key)) and self._may_serve(heir):
            seat.stay()
            self._keep_start(*starts[0], heir)
            self._open_term(seat, starts[0][1])
            return
        self.give_up(seat, heir)
        term.heir = heir if seat.state.is_arbiter else None
        for state, snapshot in starts[1:]:
            if self._is_mine(state.members.get(key)):
                self.take(state, snapshot)

    def _publish(
        self, roster: Roster, handover: Handover, certified: Certified, contacts: list[bytes]
    ) -> None:
        """A certificate proves itself, so each newcomer is sent two copies and each contact one."""
        index = roster.keys.index(self._ctx.key)
        peers = [
            peer
            for successor in handover.successors
            for place, peer in enumerate(successor.roster.peers())
            if peer[0] not in roster.keys and (place - index) % roster.size < 2
        ]
        for cluster in contacts:
            if contact := self._directory.latest(cluster):
                peers += list(contact.peers())[index :: roster.size]
        self._ctx.multicast(dict(peers).items(), Handovers((certified,)))

    def _replay_parcels(self) -> None:
        held, self._early_parcels = self._early_parcels, []
        for target, parcel, at in held:
            if target in self._latest:
                self.on_parcel(target, parcel)
            else:
                self._early_parcels.append((target, parcel, at))

    def _to_log(self, sender: bytes, message: LogMessage) -> None:
        name = message.cluster, message.epoch
        if term := self._terms.get(name):
            term.log.receive(sender, message)
        elif self.founding and name == self.founding.roster[:2]:
            self.founding.receive(sender, message)
        else:
            self._early.hold(name, sender, message, self._ctx.now)

    def _to_seat(self, sender: bytes, message: _SeatMessage) -> None:
        name = message.cluster, message.epoch
        term = self._terms.get(name)
        seat = term.seat if term else self._latest.get(message.cluster)
        if seat is None or seat.roster.epoch < message.epoch:
            self._early.hold(name, sender, message, self._ctx.now)
        elif isinstance(message, Echo):
            seat.pool.on_echo(sender, message)
        elif isinstance(message, Relay):
            seat.pool.on_relay(sender, message)
        elif isinstance(message, Request):
            seat.on_request(sender, message)
        else:
            seat.detector.on_suspect(sender, message)
            seat.poke()

    def _on_endorse(self, sender: bytes, endorse: Endorse) -> None:
        term = self._terms.get(endorse[:2])
        if term and term.notary:
            term.notary.on_endorse(sender, endorse)
        else:
            self._early.hold(endorse[:2], sender, endorse, self._ctx.now)

    def _on_ask_snapshot(self, sender: bytes, ask: AskSnapshot) -> None:
        start = self._starts.get(ask)
        if start and sender in start.roster.keys:
            self._ctx.reply(sender, Snapshot(*ask, start.snapshot))
            for contact in start.contacts:
                self._directory.serve(sender, *contact[:2])

    def _on_poll(self, sender: bytes, poll: Poll) -> None:
        if seat := self._latest.get(poll.cluster):
            seat.courier.on_poll(sender, poll)

    def _on_beat(self, sender: bytes, beat: Beat) -> None:
        term = self._terms.get(beat[:2])
        if term and sender in term.log.roster.keys:
            term.log.offer(sender, beat.height)
        for seat in self.live:
            # A member that is further behind than anyone remembers will never catch up.
            if seat.roster.cluster == beat.cluster and (
                beat.epoch >= seat.roster.epoch or self._directory.roster(*beat[:2])
            ):
                seat.detector.hear(sender)
                if beat.epoch > seat.roster.epoch:
                    self._directory.compare(sender, beat.cluster, beat.epoch)

    def _on_pulse(self, sender: bytes, pulse: Pulse) -> None:
        self._directory.compare(sender, pulse.cluster, pulse.epoch)
        self._directory.serve(sender, pulse.target, pulse.known)
        term = self._terms.get((pulse.target, pulse.known))
        heir = term.heir if term and pulse.cluster == pulse.target else None
        if term and heir and sender in heir.keys and pulse.epoch >= heir.epoch:
            term.holders.add(sender)
        if seat := self._latest.get(pulse.target):
            seat.lookout.on_pulse(sender, pulse)
            if pulse.answer:
                seat.lookout.answer(sender, pulse, well=seat.well)
                if seat.well and pulse.barred != seat.lookout.barred:
                    seat.courier.tell_bars(sender, pulse.cluster)

    def _on_news_of(self, cluster: bytes) -> None:
        for seat in self.live:
            if cluster in seat.state.contacts:
                seat.poke()
            if cluster in seat.state.dormant:  # It may be many epochs further still.
                seat.lookout.sample(cluster)
