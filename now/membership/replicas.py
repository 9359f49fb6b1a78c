"""The replicas that a node holds or has lately held, and the routing of messages to them.

At rest there is one. A node that is moving may hold none, or two, since a member on offer serves
until its replacement is seated.

The arbiter's state exists nowhere else, so a member that moves out of it keeps the next roster's
snapshot until a quorum of that roster has it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from now.cluster.handover import AskSnapshot, Endorse, HandoverSigner, Snapshot
from now.cluster.log import Log, LogMessage
from now.cluster.mempool import Echo, ItemEcho
from now.cluster.roster_store import Handovers
from now.cluster.sending import Accepted
from now.machine.effects import Effects
from now.machine.records import Member
from now.machine.state import State
from now.machine.transition import Outcome
from now.membership.cluster_monitor import Probe
from now.membership.failure_detector import Suspect
from now.membership.pings import Alarm, Heartbeat, Silences
from now.membership.relay import Poll
from now.membership.replica import Replica, Request, Services
from now.membership.walk_ages import WalkAges
from now.runtime.backlog import Backlog
from now.runtime.roster import Certified, EpochId, Handover, Roster, Successor
from now.runtime.wire import digest, items

_EARLY_BEATS = 10
_EARLY_MESSAGES = 1024

_ReplicaMessage = Echo | ItemEcho | Request | WalkAges | Suspect | Alarm | Silences


@dataclass(slots=True)
class _Term:
    """One epoch of a replica."""

    replica: Replica
    log: Log
    signer: HandoverSigner | None = None
    ended_at: int = 0
    next_roster: Roster | None = None
    """The arbiter's next roster, while it may still need this node's snapshot."""
    holders: set[bytes] = field(default_factory=set)


class _Start(NamedTuple):
    """What a newcomer to an epoch needs."""

    roster: Roster
    snapshot: bytes
    contacts: list[Roster]
    source: EpochId
    """The epoch that has to be kept for this to be."""


class _EarlyMessage(NamedTuple):
    """A cluster message for a cluster that this node may be about to enter."""

    accepted: Accepted
    at: int


class Replicas:
    """Opens a replica for each seat, takes it from epoch to epoch, and retires it.

    A past epoch is kept for `linger`, so that members that lag can still get its blocks, and
    newcomers their snapshot.
    """

    def __init__(
        self,
        services: Services,
        on_block: Callable[[Roster, Effects, Outcome], None],
        is_mine: Callable[[Member | None], bool],
    ) -> None:
        ctx, roster_store = services.ctx, services.roster_store
        self.live: list[Replica] = []
        self.founding: Log | None = None
        self._ctx = ctx
        self._roster_store = roster_store
        self._services = services
        self._on_block = on_block
        self._is_mine = is_mine
        self._retired: list[Replica] = []
        self._latest: dict[bytes, Replica] = {}
        self._terms: dict[EpochId, _Term] = {}
        self._starts: dict[EpochId, _Start] = {}
        self._early: Backlog[EpochId] = Backlog(ctx.named)
        self._early_messages: list[_EarlyMessage] = []
        self._stored: set[EpochId] | None = None
        for kind in get_args(LogMessage):
            ctx.on(kind, self._to_log)
        for kind in get_args(_ReplicaMessage):
            ctx.on(kind, self._to_replica)
        ctx.on(Endorse, self._on_endorse)
        ctx.on(AskSnapshot, self._on_ask_snapshot)
        ctx.on(Poll, self._on_poll)
        ctx.on(Heartbeat, self._on_heartbeat)
        ctx.on(Probe, self._on_probe)
        roster_store.watchers.append(self._on_rosters_of)

    def has_served(self, roster: Roster) -> bool:
        return roster.epoch_id in self._terms

    def resume(self) -> None:
        """Go through the stored epochs again, each from its snapshot."""
        snapshots = {data: State.restore(data) for data in self._ctx.recovered.snapshots()}
        starts = {state.roster.epoch_id: (state, data) for data, state in snapshots.items()}
        self._stored = set(starts)
        for epoch, cluster in sorted((epoch, cluster) for cluster, epoch in starts):
            self.take(*starts[cluster, epoch])
            term = self._terms[cluster, epoch]
            term.replica.replaying = True
            term.log.resume()
            term.replica.replaying = False
            term.replica.detector.disturb()
        self._stored = None
        for replica in self.live:  # It may have been evicted meanwhile.
            replica.detector.pings.ping_all()

    def latest(self, cluster: bytes) -> Replica | None:
        """The replica of a cluster that this node is in, or has lately left."""
        return self._latest.get(cluster)

    def log(self, name: EpochId) -> Log | None:
        """That of an epoch which this node serves, or has lately served."""
        term = self._terms.get(name)
        return term.log if term else None

    def defer(self, name: EpochId, sender: bytes, message: object) -> None:
        """Have a message handled again if this node soon enters that epoch."""
        self._early.hold(name, sender, message, self._ctx.now)

    def take(self, state: State, snapshot: bytes) -> None:
        """Take a seat in a cluster, at the start of an epoch."""
        if not self._may_serve(state.roster):
            return
        self._keep_start(state, snapshot, state.roster)
        replica = Replica(self._services, state, self._after_block)
        self.live.append(replica)
        known = self._latest.get(state.cluster)
        if known is None or known.roster.epoch < state.roster.epoch:
            self._latest[state.cluster] = replica
        self._open_term(replica, snapshot)
        self._ctx.soon(self._replay_messages)

    def give_up(self, replica: Replica, next_roster: Roster | None = None) -> None:
        replica.retire(next_roster)
        self.live.remove(replica)
        self._retired.append(replica)
        self._terms[replica.roster.epoch_id].ended_at = self._ctx.now

    def is_needed(self, replica: Replica) -> bool:
        """Whether the arbiter counts on this replica, even if it has long had no quorum."""
        cluster = replica.roster.cluster
        latest = self._roster_store.latest(cluster) or replica.roster
        current = self.latest(cluster) is replica and self._ctx.key in latest.keys
        return current and replica.state.is_arbiter and bool(replica.state.links)

    def is_past(self, replica: Replica) -> bool:
        """Whether certificates show that its cluster has gone on without this node, or ended."""
        cluster = replica.roster.cluster
        latest = self._roster_store.latest(cluster) or replica.roster
        return self._ctx.key not in latest.keys or self._roster_store.dissolved(cluster)

    def needed(self) -> list[Roster]:
        rosters = [term.next_roster for term in self._terms.values() if term.next_roster]
        for term in self._terms.values():  # Its certificate can be verified only with its roster.
            if term.signer and term.signer.certified_at is None:
                rosters.append(term.log.roster)
        for replica in self.live:
            rosters += (replica.roster, *replica.state.contacts.values())
        return rosters

    def on_snapshot(self, snapshot: Snapshot) -> Roster | None:
        """Skip blocks that nobody keeps any longer. Returns the roster that is left behind."""
        replica = self._latest.get(snapshot.cluster)
        wanted = self._missed_start(replica) if replica and replica in self.live else None
        if not (replica and replica.member and wanted and digest(snapshot.state) == wanted.state):
            return None
        state = State.restore(snapshot.state)
        member = state.members.get(self._ctx.key)
        if not member or member.rank != replica.member.rank or member.nonce != replica.member.nonce:
            return None
        self.give_up(replica)
        self.take(state, snapshot.state)
        return replica.roster

    def replay(self, roster: Roster) -> None:
        """Hand on the messages that came before this roster's log was here."""

        def run() -> None:
            for sender, message in self._early.release(roster.epoch_id):
                self._ctx.handle(sender, message)

        self._ctx.soon(run)

    def on_cluster_message(self, accepted: Accepted) -> None:
        if replica := self._latest.get(accepted.target):
            named = self._roster_store.roster(accepted.target, accepted.epoch or 0)
            if replica.retired_at is not None and named and named.epoch > replica.roster.epoch:
                return  # Its successors have it too.
            message = items.decode(accepted.data)
            with self._services.sender.because_of(accepted):
                replica.relay.on_cluster_message(message)
                if handler := self._services.hooks.cluster_messages.get(type(message)):
                    handler(replica, message)
        elif len(self._early_messages) < _EARLY_MESSAGES:
            self._early_messages.append(_EarlyMessage(accepted, self._ctx.now))

    def handed_over_at(self) -> int | None:
        """When the last of this node's epochs was certified, if it is in none any more."""
        times = [term.signer.certified_at for term in self._terms.values() if term.signer]
        return None if self.live or None in times else max(filter(None, times), default=0)

    def beat(self) -> None:
        for replica in (*self.live, *self._retired):
            replica.beat()
        for replica in self.live:
            self._catch_up(replica)
        for term in self._terms.values():
            self._watch_next_roster(term)
        early = self._ctx.now - _EARLY_BEATS * self._ctx.timing.beat
        self._early.expire(early)
        self._early_messages = [held for held in self._early_messages if held.at >= early]
        self._sweep(self._ctx.now - self._ctx.timing.linger)

    def _catch_up(self, replica: Replica) -> None:
        if wanted := self._missed_start(replica):
            roster = wanted.roster
            peer = roster.peer(self._ctx.dice.below(roster.size))
            self._ctx.send(*peer, AskSnapshot(roster.cluster, roster.epoch))
        if not replica.healthy:
            self._roster_store.ask(
                self._roster_store.latest(replica.roster.cluster) or replica.roster
            )

    def _missed_start(self, replica: Replica) -> Successor | None:
        """The cluster's latest epoch, if this member has long failed to get there by blocks."""
        cluster, roster_store = replica.roster.cluster, self._roster_store
        latest = roster_store.latest(cluster)
        if not latest or latest.epoch <= replica.roster.epoch or self._ctx.key not in latest.keys:
            return None
        own = roster_store.ending(cluster, replica.roster.epoch)
        last = roster_store.ending(cluster, latest.epoch - 1)
        recent = own and self._ctx.now - own.at < self._ctx.timing.suspect
        if last is None or recent or self.has_served(latest):
            return None
        return last.handover.successors[0]

    def _watch_next_roster(self, term: _Term) -> None:
        """Probe the arbiter's next roster until a quorum of it has its snapshot."""
        if (roster := term.next_roster) is None:
            return
        latest = self._roster_store.latest(roster.cluster) or roster
        if latest.epoch > roster.epoch or roster.among(term.holders) >= roster.quorum:
            term.next_roster = None
        elif self._ctx.now - term.ended_at >= self._ctx.timing.suspect:  # A busy one soon ends.
            lacking = [(key, address) for key, address in roster.peers() if key not in term.holders]
            probe = Probe(*term.log.roster.epoch_id, *roster.epoch_id, answer=True)
            self._ctx.multicast(lacking, probe)

    def _may_serve(self, roster: Roster) -> bool:
        """A replayed handover may lead to an epoch whose votes have since been deleted."""
        return not self.has_served(roster) and (
            self._stored is None or roster.epoch_id in self._stored
        )

    def _sweep(self, before: int) -> None:
        for name, term in list(self._terms.items()):
            # Without its certificate nobody outside could ever verify the next roster.
            done_at = term.signer.certified_at if term.signer else term.ended_at
            expired = done_at is not None and done_at < before
            if term.log.stopped and expired and not term.next_roster:
                del self._terms[name]
                term.log.close()
                self._ctx.persist_later(name, None)
        for replica in [each for each in self._retired if each.roster.epoch_id not in self._terms]:
            self._retired.remove(replica)
            replica.close()
            if self._latest.get(replica.roster.cluster) is replica:
                del self._latest[replica.roster.cluster]
        self._starts = {
            name: start for name, start in self._starts.items() if start.source in self._terms
        }

    def _open_term(self, replica: Replica, snapshot: bytes) -> None:
        self._terms[replica.roster.epoch_id] = _Term(replica, replica.log)
        self._ctx.persist((replica.roster.cluster, replica.roster.epoch, "snapshot"), snapshot)
        self.replay(replica.roster)
        latest = self._roster_store.latest(replica.roster.cluster)
        if latest and latest.epoch > replica.roster.epoch:  # Or it would gain one epoch a beat.
            replica.log.catch_up([])

    def _keep_start(self, state: State, snapshot: bytes, source: Roster) -> None:
        contacts = list(state.contacts.values())
        self._starts[state.roster.epoch_id] = _Start(
            state.roster, snapshot, contacts, source.epoch_id
        )

    def _after_block(self, replica: Replica, effects: Effects, outcome: Outcome) -> None:
        roster = replica.roster
        if outcome.successors is not None:
            self._hand_over(replica, outcome.successors)
        if not replica.replaying:
            self._on_block(roster, effects, outcome)

    def _hand_over(self, replica: Replica, successors: list[State]) -> None:
        roster, key = replica.roster, self._ctx.key
        starts = [(state, state.snapshot()) for state in successors]
        named = tuple(Successor(state.roster, digest(snapshot)) for state, snapshot in starts)
        handover = replica.state.handover(named)
        contacts, joiners = list(replica.state.contacts), replica.state.joiners()
        term = self._terms[roster.epoch_id]
        term.ended_at = self._ctx.now
        term.signer = HandoverSigner(
            self._ctx,
            self._roster_store,
            roster,
            handover,
            term.log.collector,
            lambda certified: self._publish(roster, handover, certified, contacts, joiners),
        )
        self.replay(roster)
        for state, snapshot in starts:
            self._keep_start(state, snapshot, roster)
        next_roster = handover.next_roster
        stays = self._is_mine(replica.state.members.get(key))
        if next_roster and stays and self._may_serve(next_roster):
            state, snapshot = starts[0]
            replica.enter_next_epoch()
            self._keep_start(state, snapshot, next_roster)
            self._open_term(replica, snapshot)
            return
        self.give_up(replica, next_roster)
        term.next_roster = next_roster if replica.state.is_arbiter else None
        for state, snapshot in starts[1:]:
            if self._is_mine(state.members.get(key)):
                self.take(state, snapshot)

    def _publish(
        self,
        roster: Roster,
        handover: Handover,
        certified: Certified,
        contacts: list[bytes],
        joiners: list[Member],
    ) -> None:
        """A certificate proves itself, so each newcomer is sent two copies and each contact one.

        Joiners are sent two as well. If they had to ask, a roster's members might all have left.
        """
        index = roster.keys.index(self._ctx.key)
        audiences = [list(successor.roster.peers()) for successor in handover.successors]
        peers = [
            (key, address)
            for audience in (*audiences, [joiner.peer for joiner in joiners])
            for place, (key, address) in enumerate(audience)
            if key not in roster.keys and (place - index) % roster.size < 2
        ]
        for cluster in contacts:
            if contact := self._roster_store.latest(cluster):
                peers += list(contact.peers())[index :: roster.size]
        self._ctx.multicast(dict(peers).items(), Handovers((certified,)))

    def _replay_messages(self) -> None:
        held, self._early_messages = self._early_messages, []
        for early in held:
            if early.accepted.target in self._latest:
                self.on_cluster_message(early.accepted)
            else:
                self._early_messages.append(early)

    def _to_log(self, sender: bytes, message: LogMessage) -> None:
        name = message.cluster, message.epoch
        if term := self._terms.get(name):
            term.log.receive(sender, message)
        elif self.founding and name == self.founding.roster.epoch_id:
            self.founding.receive(sender, message)
        else:
            self.defer(name, sender, message)

    def _to_replica(self, sender: bytes, message: _ReplicaMessage) -> None:
        name = message.cluster, message.epoch
        term = self._terms.get(name)
        replica = term.replica if term else self._latest.get(message.cluster)
        if replica is None or replica.roster.epoch < message.epoch:
            self.defer(name, sender, message)
        elif isinstance(message, Echo):
            replica.mempool.on_echo(sender, message)
            replica.exchange_queue.release()
        elif isinstance(message, ItemEcho):
            replica.mempool.on_item_echo(sender, message)
        elif isinstance(message, Request):
            replica.on_request(sender, message)
        elif isinstance(message, WalkAges):
            replica.relay.walk_timer.hear(sender, message)
        elif replica.retired_at is not None:
            return
        elif isinstance(message, Alarm):
            replica.detector.pings.on_alarm(sender, message)
        elif isinstance(message, Silences):
            if before := self._roster_store.roster(message.cluster, message.epoch - 1):
                replica.detector.pings.on_silences(sender, before, message)
        else:
            replica.detector.on_suspect(sender, message)
            replica.poke()

    def _on_endorse(self, sender: bytes, endorse: Endorse) -> None:
        name = endorse.cluster, endorse.epoch
        term = self._terms.get(name)
        if term and term.signer:
            term.signer.on_endorse(sender, endorse)
        else:
            self.defer(name, sender, endorse)

    def _on_ask_snapshot(self, sender: bytes, ask: AskSnapshot) -> None:
        start = self._starts.get((ask.cluster, ask.epoch))
        if start and sender in start.roster.keys:
            self._ctx.reply(sender, Snapshot(ask.cluster, ask.epoch, start.snapshot))
            for contact in start.contacts:
                self._roster_store.serve(sender, contact.cluster, contact.epoch)

    def _on_poll(self, sender: bytes, poll: Poll) -> None:
        if replica := self._latest.get(poll.cluster):
            replica.relay.on_poll(sender, poll)

    def _on_heartbeat(self, sender: bytes, heartbeat: Heartbeat) -> None:
        cluster, epoch = heartbeat.cluster, heartbeat.epoch
        term, roster = self._terms.get((cluster, epoch)), self._roster_store.roster(cluster, epoch)
        if term and sender in term.log.roster.keys:
            term.log.compare(sender, heartbeat.height)
        for replica in self.live:
            # A member that is further behind than anyone remembers will never catch up.
            if replica.roster.cluster == cluster and (epoch >= replica.roster.epoch or roster):
                replica.detector.pings.on_heartbeat(sender, heartbeat)
                if epoch > replica.roster.epoch:
                    self._roster_store.compare(sender, cluster, epoch)

    def _on_probe(self, sender: bytes, probe: Probe) -> None:
        self._roster_store.compare(sender, probe.cluster, probe.epoch)
        self._roster_store.serve(sender, probe.target, probe.known)
        term = self._terms.get((probe.target, probe.known))
        next_roster = term.next_roster if term and probe.cluster == probe.target else None
        if term and next_roster and sender in next_roster.keys and probe.epoch >= next_roster.epoch:
            term.holders.add(sender)
        if replica := self._latest.get(probe.target):
            replica.monitor.on_probe(sender, probe)
            if probe.answer:
                replica.monitor.answer(sender, probe, healthy=replica.healthy)
                if replica.healthy and probe.banned != replica.monitor.banned:
                    replica.relay.tell_bans(sender, probe.cluster)

    def _on_rosters_of(self, cluster: bytes) -> None:
        for term in self._terms.values():
            if term.signer and term.signer.certified_at is None:
                term.signer.check()
        for replica in self.live:
            if cluster in replica.state.contacts:
                replica.poke()
            if cluster in replica.state.dormant:  # It may be many epochs further still.
                replica.monitor.sample(cluster)
