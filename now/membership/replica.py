"""A node's replica of one cluster: the state, the log that drives it, and what to propose."""

from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from now.cluster.log import Log
from now.cluster.mempool import Mempool
from now.cluster.roster_store import MAX_EPOCHS, RosterStore
from now.cluster.sending import ClusterSender
from now.machine import exchange, transition
from now.machine.batch import MAX_POST_BYTES
from now.machine.contacts import RosterUpdate
from now.machine.effects import Effects
from now.machine.join import Join
from now.machine.leave import Evict, Leave
from now.machine.records import MAX_TAG_BYTES, BatchId, tag_bytes
from now.machine.snapshot import VERSION
from now.machine.state import State
from now.machine.transition import Outcome, Upgrade
from now.membership.admission_limits import AdmissionLimits
from now.membership.cluster_monitor import ClusterMonitor
from now.membership.exchange_queue import ExchangeQueue
from now.membership.failure_detector import FailureDetector
from now.membership.hooks import Hooks
from now.membership.queues import JoinQueue
from now.membership.relay import Relay
from now.runtime.context import Context
from now.runtime.roster import Certified, Roster
from now.runtime.wire import Count, Id, items, messages

# A contact's certificates ride in blocks that are made anyway, until this many are waiting or
# one has waited for half of `linger`. The rosters that they end are held until then.
_UNLOGGED_HANDOVERS = 8
_OPEN_REQUESTS = 4
_MISSED_PINGS = 2  # After so many, a member loses its turns to propose.
_ASKERS = 1024  # Nodes whose requests are heard in one beat.
_UPGRADE = items.encode(Upgrade(VERSION))


@messages.tag(42)
class Request(NamedTuple):
    """A node's own `Join` or `Leave`, or an item that it has signed."""

    cluster: Id
    epoch: Count
    item: Annotated[bytes, Field(max_length=MAX_POST_BYTES + 512)]


def send_request(
    ctx: Context, roster: Roster, item: object, peers: Iterable[tuple[bytes, str]] | None = None
) -> None:
    """To the whole roster, unless `peers` are given."""
    request = Request(roster.cluster, roster.epoch, items.encode(item))
    ctx.multicast(roster.peers() if peers is None else peers, request)


class OwnItem(Protocol):
    """An item that only the member with this key may ask for."""

    @property
    def key(self) -> bytes: ...


class Services(NamedTuple):
    """The parts of a node that all its replicas share."""

    ctx: Context
    roster_store: RosterStore
    sender: ClusterSender
    limits: AdmissionLimits
    hooks: Hooks
    has_delivered: Callable[[BatchId], bool]
    holds_logs: Callable[[], bool]
    """See `now.membership.restart_check`."""


class Replica:
    """This node's part in one cluster, for as many epochs as it stays there.

    It is the `Machine` of each epoch's `Log`: it proposes items, judges the blocks that others
    propose, and hands the decided ones to `now.machine.transition`. An item is genuine if it
    carries its own proof (an eviction, a handover certificate, a member's signature), or if enough
    members have vouched for it. `now.cluster.mempool` explains *witness* and *believe*.

    Once the node has moved on, the replica is *retired*, and only passes messages on.
    """

    def __init__(
        self,
        services: Services,
        state: State,
        on_block: Callable[["Replica", Effects, Outcome], None],
    ) -> None:
        ctx, roster_store = services.ctx, services.roster_store
        self.state = state
        self.member = state.members.get(ctx.key)
        """This node's record after the last complete block. `state` may be halfway through one."""
        self.retired_at: int | None = None
        self.replaying = False
        """True while blocks are applied again after a restart."""
        self.mempool = Mempool(
            ctx,
            roster_store,
            state.roster,
            self.applicable,
            state.is_recent,
            services.hooks.on_belief,
            self.poke,
            lambda: self.log,
        )
        self.relay = Relay(ctx, roster_store, services.sender, self.mempool, state)
        self.detector = FailureDetector(ctx, state.roster, lambda: self.log.height)
        self.monitor = ClusterMonitor(ctx, roster_store, self.mempool, state)
        self.log = Log(ctx, state.roster, state.height + 1, self, held=services.holds_logs())
        self._ctx = ctx
        self._roster_store = roster_store
        self._services = services
        self._on_block = on_block
        self._effects = Effects()
        self.signed_items = {kind: make(self) for kind, make in services.hooks.signed_items.items()}
        self._joins = JoinQueue(ctx, services.limits, self.mempool, state, self.detector.pings)
        self.exchange_queue = ExchangeQueue(ctx, self.mempool, state)
        self._asked: set[bytes] = set()
        self._granted: dict[tuple[type, bytes], list[bytes]] = {}
        self._trust_contacts()
        self.poke()

    @property
    def roster(self) -> Roster:
        """The last roster of this cluster that has this node in it."""
        return self.log.roster

    @property
    def healthy(self) -> bool:
        """Whether this node is a member, and has a quorum."""
        return self.retired_at is None and self.detector.stalled_since is None

    @property
    def working(self) -> bool:
        """Whether it is healthy, and its cluster is not cut off from the others."""
        return self.healthy and not self.state.isolated

    @property
    def stuck(self) -> bool:
        """Whether the node should look for a seat elsewhere."""
        since = self.detector.stalled_since
        stalled = since is not None and self._ctx.now - since >= self._ctx.timing.join
        return stalled or self.state.isolated

    def poke(self) -> None:
        self.log.poke()

    def enter_next_epoch(self) -> None:
        """Go on into the epoch that the state has reached."""
        self.relay.hand_over(self.state.roster)
        self.detector.pings.hand_over(self.state.roster)
        roster = self.relay.speaker = self.state.roster
        self.log = Log(self._ctx, roster, self.state.height + 1, self, held=self.log.held)
        self.mempool.hand_over(roster)
        self.detector.enter(roster)
        for queue in self.signed_items.values():
            queue.enter(roster)
        self.poke()

    def retire(self, next_roster: Roster | None) -> None:
        self.retired_at = self._ctx.now
        self.log.stop()
        if next_roster:
            self.relay.hand_over(next_roster)
            self.detector.pings.hand_over(next_roster)
        self.detector.pings.stop()
        self.mempool.retire(next_roster)
        for queue in self.signed_items.values():
            queue.stop()

    def close(self) -> None:
        """Break the reference cycles of a retired replica whose logs are closed."""
        self.mempool.close()
        self.detector.pings.close()
        self.signed_items.clear()

    def beat(self) -> None:
        self._asked.clear()
        self.mempool.beat()
        is_open = self.mempool.is_open
        self._granted = {by: held for by, held in self._granted.items() if any(map(is_open, held))}
        if self.retired_at is None:
            self.detector.beat(self.log.height, busy=self.log.busy)
            if self.detector.wants_block or self._has_handovers():
                self.poke()
            self._update_contacts()
            self._joins.beat(working=self.working)
            self.exchange_queue.release()
            self.relay.beat(working=self.working)
            self.monitor.beat(healthy=self.healthy)

    # What nodes ask to have logged.

    def on_request(self, sender: bytes, request: Request) -> None:
        item = items.decode(request.item)
        queue = self.signed_items.get(type(item))
        if queue and queue.signer(item) == sender:
            queue.add(item, request.item)
        elif not isinstance(item, Join | Leave) or item.key != sender:
            self._ctx.blame(sender, "made a request that is not its own")
        elif isinstance(item, Join) and tag_bytes(item.tags) > MAX_TAG_BYTES:
            self._ctx.blame(sender, "asked to join with tags that are too large")
        elif isinstance(item, Join) and item.last and not self._services.has_delivered(item.last):
            # Its last broadcast must be delivered first, or later ones could wait for a batch that
            # does not exist. An honest node asks again.
            return
        elif sender not in self._asked and len(self._asked) < _ASKERS:
            self._asked.add(sender)
            if isinstance(item, Leave):
                self.exchange_queue.add(item)
            elif self.retired_at is None:  # Or else the joiner asks the next roster.
                self._joins.add(item, working=self.working)

    def grant(self, item: OwnItem, room: int = _OPEN_REQUESTS) -> None:
        """Witness a member's own item, unless `room` others of its kind still wait for a block.

        A retired replica sees no blocks, and so cannot keep count. The member asks its successors.
        """
        if self.retired_at is not None:
            return
        name, data = (type(item), item.key), items.encode(item)
        held = [each for each in self._granted.get(name, ()) if each != data]
        if len(held) >= room:
            held = list(filter(self.mempool.is_open, held))
        if len(held) < room:
            self._granted[name] = [*held, data]
            self.mempool.witness(item)

    def on_roster_update(self, item: object) -> None:
        """A cluster that has a dormant link to this one has announced its roster."""
        if isinstance(item, RosterUpdate) and self.retired_at is None and self.applicable(item):
            self.mempool.witness(item)

    # The log's `Machine`.

    def has_work(self) -> bool:
        own = self.state.legacy or exchange.wants_block(self.state) or self.detector.wants_block
        signed = (queue.has_work() for queue in self.signed_items.values())
        return own or any(signed) or bool(self._unsigned()) or self._has_handovers()

    def propose(self) -> list[bytes]:
        if self.state.legacy:
            return [_UPGRADE]
        handovers = [items.encode(each) for chain in self._unlogged_handovers() for each in chain]
        signed = [data for queue in self.signed_items.values() for data in queue.ready()]
        # A member's item goes before the swap that would move the member, unless it crowds it out.
        small = sum(map(len, signed)) <= MAX_POST_BYTES
        return handovers + (signed + self._unsigned() if small else self._unsigned() + signed)

    def validate(self, block: tuple[bytes, ...]) -> bool | None:
        """Whether every item is genuine, applies as the block begins, and is no repeat.

        Returns None if this node cannot tell yet.
        """
        if self.state.legacy:
            return block == (_UPGRADE,)
        contacts, signers = dict(self.state.contacts), set[tuple[type, bytes]]()
        verdict: bool | None = True
        for data in block:
            item = items.decode(data)
            if queue := self.signed_items.get(type(item)):
                signer = type(item), queue.signer(item)
                proved = signer not in signers and queue.is_genuine(item, data)
                genuine, verdict = proved is not False, verdict and proved
                signers.add(signer)
            elif isinstance(item, Evict):
                genuine = self.detector.proves(item)
                if not self.detector.is_current(item):
                    verdict = None
            elif isinstance(item, Certified):
                genuine = self._follow(contacts, item)
            else:
                genuine = True
                # The state may not remember an item that was logged, and would apply it again.
                if not self.mempool.believes(data) or self.mempool.has_logged(data):
                    verdict = None
            if not genuine or not (isinstance(item, Certified) or self.applicable(item)):
                return False
        return verdict

    def is_silent(self, key: bytes) -> bool:
        return self.detector.pings.missed().get(key, 0) >= _MISSED_PINGS

    def payload(self, data: bytes) -> bytes:
        item = items.decode(data)
        queue = self.signed_items.get(type(item))
        return queue.payload(item) if queue else b""

    def apply(self, block: tuple[bytes, ...]) -> None:
        self.state.epoch_bytes += sum(map(len, block))
        for data in block:
            item = items.decode(data)
            if not self.applicable(item):
                continue
            if queue := self.signed_items.get(type(item)):
                queue.on_commit(item)
            elif isinstance(item, Certified):
                self._roster_store.verify(self.state.contacts[item.cluster], item)
            elif not isinstance(item, Evict):
                self.mempool.logged(data)
            transition.apply(self.state, item, self._effects)
        transition.follow_up(self.state, self._effects)

    def wants_coin(self) -> bool:
        return transition.wants_coin(self.state)

    def draw(self, coin: bytes) -> None:
        transition.draw(self.state, coin, self._effects)

    def finish(self) -> None:
        effects, self._effects = self._effects, Effects()
        self._trust_contacts()  # Before `finish` prunes any that this block still speaks to.
        outcome = transition.finish(self.state, effects)
        self.member = self.state.members.get(self._ctx.key)
        for member in effects.seated:
            if not member.moves:
                self.detector.pings.pardon(member.key)
        for successor in outcome.successors or ():
            self._roster_store.trust(successor.roster)
        # A replay sends only the referrals: nothing else tells a joiner where it has been seated.
        self.relay.dispatch(Effects(referrals=effects.referrals) if self.replaying else effects)
        if outcome.successors is not None:
            self.log.stop()
        self._on_block(self, effects, outcome)
        if self.retired_at is None:
            self._joins.release()
            self._ctx.soon(self.mempool.send_echoes)

    def applicable(self, item: object) -> bool:
        return transition.applicable(self.state, item)

    def _unsigned(self) -> list[bytes]:
        evictions = [items.encode(e) for e in self.detector.evictions() if self.applicable(e)]
        # The block after an exchange gives away the room, so it takes each leave that is ready.
        return evictions + self.mempool.ready(gather=not exchange.wants_block(self.state))

    # The rosters of contacts.

    def _has_handovers(self) -> bool:
        before = self._ctx.now - self._ctx.timing.linger // 2
        for chain in self._unlogged_handovers():
            first = self._roster_store.ending(chain[0].cluster, chain[0].epoch)
            overdue = len(chain) >= _UNLOGGED_HANDOVERS or (first and first.at < before)
            if overdue or self._roster_store.dissolved(chain[0].cluster):
                return True
        return False

    def _unlogged_handovers(self) -> list[list[Certified]]:
        contacts = self.state.contacts.values()
        chains = (self._roster_store.chain(each.cluster, each.epoch) for each in contacts)
        return [chain for chain in chains if chain]

    def _update_contacts(self) -> None:
        """After a long outage, this node may have followed a contact further than it can prove."""
        for known in self.state.contacts.values():
            latest = self._roster_store.latest(known.cluster)
            if latest is None or self._roster_store.reach(known) >= latest.epoch:
                continue
            if known.cluster in self.state.dormant or latest.epoch - known.epoch > MAX_EPOCHS:
                self.mempool.witness(RosterUpdate(latest))

    def _follow(self, contacts: dict[bytes, Roster], certified: Certified) -> bool:
        """Whether a certificate is the next of its cluster. If so, move `contacts` past it."""
        roster = contacts.pop(certified.cluster, None)
        handover = self._roster_store.verify(roster, certified) if roster else None
        if handover and handover.next_roster:
            contacts[certified.cluster] = handover.next_roster
        return handover is not None

    def _trust_contacts(self) -> None:
        for roster in (self.state.roster, *self.state.contacts.values()):
            self._roster_store.trust(roster)
