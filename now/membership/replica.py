"""A node's stay in one cluster: its replica of the state, and the items that it would log."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from now.cluster.acceptance import Acceptance
from now.cluster.evidence import Conflict
from now.cluster.log import Log
from now.cluster.mempool import Mempool
from now.cluster.roster_store import MAX_EPOCHS, RosterStore
from now.machine import deals, transition, upkeep
from now.machine.batch import MAX_POST_BYTES, Body, Submit
from now.machine.records import BatchId, Evict, Join, Leave, RosterUpdate, Upgrade
from now.machine.state import VERSION, Effects, State
from now.machine.transition import Outcome
from now.membership.cluster_monitor import ClusterMonitor
from now.membership.failure_detector import FailureDetector
from now.membership.relay import Relay
from now.membership.shares import Shares
from now.runtime.context import Context, Timer
from now.runtime.roster import Certified, Roster
from now.runtime.wire import Count, Id, items, messages
from transport.codec import unpack

# A contact's certificates ride in blocks that are made anyway, until this many are waiting or
# one has waited for half of `linger`. The rosters that they end are held until then.
_UNLOGGED_HANDOVERS = 8
_OPEN_REQUESTS = 4
_UPGRADE = items.encode(Upgrade(VERSION))


@messages.tag(42)
class Request(NamedTuple):
    """A node's own `Submit`, `Join` or `Leave`."""

    cluster: Id
    epoch: Count
    item: Annotated[bytes, Field(max_length=MAX_POST_BYTES + 512)]


class Replica:
    """The `Machine` of each of its epochs' logs. Once retired it only passes things on."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        acceptance: Acceptance,
        shares: Shares,
        state: State,
        on_block: Callable[["Replica", Effects, Outcome], None],
        has_delivered: Callable[[BatchId], bool],
    ) -> None:
        self.state = state
        self.member = state.members.get(ctx.key)
        """This node's record after the last complete block. `state` may be halfway through one."""
        self.retired_at: int | None = None
        self.replaying = False
        """While blocks are applied again after a restart."""
        self.mempool = Mempool(
            ctx,
            roster_store,
            state.roster,
            self.applicable,
            state.is_recent,
            shares.on_belief,
            self.poke,
        )
        self.relay = Relay(ctx, roster_store, acceptance, self.mempool, state)
        self.detector = FailureDetector(ctx, state.roster)
        self.monitor = ClusterMonitor(ctx, roster_store, self.mempool, state)
        self.log = Log(ctx, state.roster, state.height + 1, self)
        self._ctx = ctx
        self._roster_store = roster_store
        self._shares = shares
        self._on_block = on_block
        self._has_delivered = has_delivered
        self._effects = Effects()
        self._submits: dict[bytes, tuple[Submit, bytes]] = {}
        self._asked: set[bytes] = set()
        self._granted: dict[tuple[type, bytes], list[bytes]] = {}
        self._throttle = Timer()
        self._trust_contacts()
        self.poke()

    @property
    def roster(self) -> Roster:
        """The last that has this node in it."""
        return self.log.roster

    @property
    def healthy(self) -> bool:
        """Whether this node is a member, and has a quorum."""
        return self.retired_at is None and self.detector.stalled_since is None

    def poke(self) -> None:
        self.log.poke()

    def stay(self) -> None:
        """Go on into the epoch that the state has reached."""
        roster = self.relay.speaker = self.state.roster
        self.log = Log(self._ctx, roster, self.state.height + 1, self)
        self.mempool.hand_over(roster)
        self.detector.enter(roster)
        self._submits = {key: held for key, held in self._submits.items() if key in roster.keys}
        self.poke()

    def retire(self, next_roster: Roster | None) -> None:
        self.retired_at = self._ctx.now
        self.log.stop()
        self.mempool.retire(next_roster)
        self._submits.clear()
        self._throttle.cancel()

    def close(self) -> None:
        """Break the reference cycles of a retired seat whose logs are closed."""
        self.mempool.close()

    def beat(self) -> None:
        self._asked.clear()
        self.mempool.beat()
        self._granted = {
            name: held
            for name, held in self._granted.items()
            if any(map(self.mempool.is_open, held))
        }
        if self.retired_at is None:
            self.detector.beat(self.log.height, busy=self.log.busy)
            if self.detector.wants_block or self._has_handovers():
                self.poke()
            self._meet_contacts()
            self.relay.beat()
            self.monitor.beat(healthy=self.healthy)

    def on_request(self, sender: bytes, request: Request) -> None:
        item = items.decode(request.item)
        if not isinstance(item, Submit | Join | Leave) or item[0] != sender:
            self._ctx.blame(sender, "made a request that is not its own")
        elif isinstance(item, Submit):
            self._on_submit(item, request.item)
        elif isinstance(item, Join) and item.last and not self._has_delivered(item.last):
            return  # Batches would wait for one that may not exist. An honest node asks again.
        elif sender not in self._asked and len(self._asked) < 2 * deals.capacity(self.state):
            self._asked.add(sender)
            if isinstance(item, Leave) or self.state.is_recent(item) or self._shares.admits(item):
                self.mempool.witness(item)

    def grant(self, item: tuple[Any, ...], room: int = _OPEN_REQUESTS) -> None:
        """Witness a member's own item, unless `room` others of its kind still wait for a block.

        A retired seat sees no blocks, and so could not keep count. The member asks its successors.
        """
        if self.retired_at is not None:
            return
        name, data = (type(item), item[0]), items.encode(item)
        held = [each for each in self._granted.get(name, ()) if each != data]
        if len(held) >= room:
            held = list(filter(self.mempool.is_open, held))
        if len(held) < room:
            self._granted[name] = [*held, data]
            self.mempool.witness(item)

    def meet(self, word: object) -> None:
        """A cluster that has a dormant link to this one has told the whole network who it is."""
        if isinstance(word, RosterUpdate) and self.retired_at is None and self.applicable(word):
            self.mempool.witness(word)

    def has_work(self) -> bool:
        own = self.state.legacy or upkeep.wants_block(self.state) or self.detector.wants_block
        return own or bool(self._ready()) or self._has_handovers()

    def propose(self) -> list[bytes]:
        if self.state.legacy:
            return [_UPGRADE]
        handovers = [items.encode(each) for chain in self._unlogged_handovers() for each in chain]
        return handovers + self._ready()

    def validate(self, block: tuple[bytes, ...]) -> bool | None:
        """Each item must be genuine, and apply as the block begins. None may come twice."""
        if self.state.legacy:
            return block == (_UPGRADE,)
        contacts, senders = dict(self.state.contacts), set()
        verdict: bool | None = True
        for data in block:
            match item := items.decode(data):
                case Submit():
                    held = self._submits.get(item.sender)
                    genuine = (held is not None and held[1] == data) or self._genuine(item)
                    genuine &= item.sender not in senders
                    senders.add(item.sender)
                case Evict():
                    genuine = self.detector.proves(item)
                    if not self.detector.is_current(item):
                        verdict = None
                case Certified():
                    genuine = self._follow(contacts, item)
                case _:
                    genuine = True
                    # The state may not remember an item that was logged, and would apply it again.
                    if not self.mempool.believes(data) or self.mempool.has_logged(data):
                        verdict = None
            if not genuine or not (isinstance(item, Certified) or self.applicable(item)):
                return False
        return verdict

    def apply(self, block: tuple[bytes, ...]) -> None:
        self.state.epoch_bytes += sum(map(len, block))
        for data in block:
            item = items.decode(data)
            if transition.applicable(self.state, item):
                if isinstance(item, Certified):
                    self._roster_store.verify(self.state.contacts[item.cluster], item)
                elif isinstance(item, Submit):
                    if not self.replaying:
                        self._shares.on_commit(item)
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
        self._trust_contacts()  # Also those that this block is the last to speak to.
        outcome = transition.finish(self.state, effects)
        self.member = self.state.members.get(self._ctx.key)
        for successor in outcome.successors or ():
            self._roster_store.trust(successor.roster)
        # Nothing but these few repeats tells a joiner where it has been seated.
        self.relay.dispatch(Effects(referrals=effects.referrals) if self.replaying else effects)
        if outcome.successors is not None:
            self.log.stop()
        self._on_block(self, effects, outcome)

    def applicable(self, item: object) -> bool:
        return transition.applicable(self.state, item)

    def _ready(self) -> list[bytes]:
        evictions = [items.encode(e) for e in self.detector.evictions() if self.applicable(e)]
        submits = [data for submit, data in self._submits.values() if self._is_due(submit)]
        # A broadcast goes before the swap that would move its sender, unless it crowds it out.
        small = sum(map(len, submits)) <= MAX_POST_BYTES
        others = evictions + self.mempool.ready()
        return submits + others if small else others + submits

    def _is_due(self, submit: Submit) -> bool:
        if not self.applicable(submit):
            return False
        wait = self._shares.wait(submit)
        if wait and not self._throttle.pending:
            self._throttle = self._ctx.after(min(wait, self._ctx.timing.grace), self.poke)
        return not wait

    def _has_handovers(self) -> bool:
        before = self._ctx.now - self._ctx.timing.linger // 2
        for chain in self._unlogged_handovers():
            first = self._roster_store.ending(chain[0].cluster, chain[0].epoch)
            overdue = len(chain) >= _UNLOGGED_HANDOVERS or (first and first.at < before)
            if overdue or self._roster_store.dissolved(chain[0].cluster):
                return True
        return False

    def _meet_contacts(self) -> None:
        """After a long outage, this node may have followed a contact further than it can prove."""
        for known in self.state.contacts.values():
            latest = self._roster_store.latest(known.cluster)
            if latest is None or self._roster_store.reach(known) >= latest.epoch:
                continue
            if known.cluster in self.state.dormant or latest.epoch - known.epoch > MAX_EPOCHS:
                self.mempool.witness(RosterUpdate(latest))

    def _unlogged_handovers(self) -> list[list[Certified]]:
        chains = (
            self._roster_store.chain(roster.cluster, roster.epoch)
            for roster in self.state.contacts.values()
        )
        return [chain for chain in chains if chain]

    def _follow(self, contacts: dict[bytes, Roster], certified: Certified) -> bool:
        roster = contacts.pop(certified.cluster, None)
        handover = self._roster_store.verify(roster, certified) if roster else None
        if handover and handover.next_roster:
            contacts[certified.cluster] = handover.next_roster
        return handover is not None

    def _on_submit(self, submit: Submit, data: bytes) -> None:
        if self.retired_at is not None or submit.sender not in self.roster.keys:
            return
        held = self._submits.get(submit.sender)
        if held and held[0][:3] >= submit[:3] and not _rivals(held[0], submit):
            return
        if not self._genuine(submit):
            self._ctx.blame(submit.sender, "sent a false broadcast")
        elif not held or held[0][:3] < submit[:3]:
            self._submits.pop(submit.sender, None)  # The one that has waited longest goes first.
            self._submits[submit.sender] = submit, data
            self.poke()

    def _genuine(self, submit: Submit) -> bool:
        """One that conflicts with the one held here is genuine too, and gets its sender barred."""
        count = len(unpack(Body, submit.body).messages)
        if submit.last - submit.first + 1 != count or not self._ctx.verify(
            submit.sender, b"broadcast", submit.signed, submit.signature
        ):
            return False
        held = self._submits.get(submit.sender)
        if held and _rivals(held[0], submit):
            one, other = ((each.signed, each.signature) for each in (held[0], submit))
            self._ctx.reply(self._ctx.key, Conflict(submit.sender, "broadcast", one, other))
        return True

    def _trust_contacts(self) -> None:
        for roster in (self.state.roster, *self.state.contacts.values()):
            self._roster_store.trust(roster)


def _rivals(one: Submit, other: Submit) -> bool:
    return one[:3] == other[:3] and one[3:5] != other[3:5]
