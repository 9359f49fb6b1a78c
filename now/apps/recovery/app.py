"""The node through which the authority recovers, and the members of the cluster that it names."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from now.apps.agree.app import AgreeApp
from now.apps.context import App, AppContext
from now.apps.members.app import MembersApp
from now.apps.reads.app import ReadsApp
from now.apps.recovery import state as recovering
from now.apps.recovery.fence import Fence, KnownRecovery
from now.apps.recovery.plan import Judge, Salvaged, choose, last_generation
from now.apps.recovery.rescue import Rescue
from now.apps.recovery.state import (
    MAX_GENERATION,
    MAX_REPLACED,
    MAX_SOURCES,
    PART_BYTES,
    NamesPart,
    Plan,
    Recoveries,
    Recovery,
    founding_of,
)
from now.apps.recovery.survey import AskSalvage, Findings, Surveys
from now.apps.store.app import StoreApp
from now.apps.store.head import Head
from now.errors import ConfigError, Error
from now.machine.effects import Effects
from now.machine.records import MAX_ATTEMPT, Incarnation
from now.machine.state import State
from now.runtime.roster import Roster
from now.runtime.wire import ID_SIZE, Id, digest, messages
from transport.codec import pack

_WORKS = "the arbiter works, as far as this node knows; force it to replace that"
_BACK = (
    "the arbiter is back, so the recovery has not taken effect; a faulty member could still set it"
    " off in a later outage, unless a forced one has come first"
)


@messages.tag(88)
class Recover(NamedTuple):
    """For the members of the cluster that a recovery names."""

    cluster: Id
    item: Recovery | NamesPart


class Options(NamedTuple):
    trusted: Collection[str] = ()
    """The ids of nodes whose word is enough, or how they start."""
    discard: bool = False
    """Go on without what too few nodes vouch for."""
    force: bool = False
    """Although the arbiter seems to work."""


class Planned(NamedTuple):
    plan: Plan
    report: Salvaged


class RecoveryApp(App):
    """`prepare` gives a plan, and `submit` takes it back with the authority's signature."""

    replicated = Recoveries
    members_only = (AskSalvage, KnownRecovery, Recover)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.fence = Fence(node, self._on_recovery)
        self._surveys = Surveys(node, lambda: self.fence.generation)
        self._rescue = Rescue(node)
        self._preparing: dict[int, Options] = {}
        self._plan: Plan | None = None
        self._parts: list[NamesPart] = []
        self._submitting = 0  # The last call.
        self._submitted: tuple[int, Recovery] | None = None
        self._ctx.on(Recover, self._on_recover)

    def resume(self) -> None:
        self.fence.resume()

    def prepare(self, options: Options) -> int:
        """Its result is `Planned`. Nothing changes yet."""
        if self._ctx.admission.authority is None:
            raise ConfigError("an open network has no authority, so it cannot be recovered")
        self._preparing[call := self._node.call()] = options
        if not self._surveys.under_way:
            self._surveys.start(self._on_findings)
        return call

    def submit(self, recovery: Recovery) -> int:
        if not self.fence.is_genuine(recovery):
            raise ConfigError("the recovery was not signed by this network's authority")
        if recovery.plan != self._plan:
            raise ConfigError("that is not the last plan that this node has made; make another")
        if self._submitting in self._node.open:
            raise Error("this node is submitting a recovery already; wait for that one")
        call = self._submitting = self._node.call()
        plan = recovery.plan
        self._rescue.start(plan.root, plan.sources, partial(self._on_rescued, call, recovery))
        return call

    def beat(self) -> None:
        self.fence.beat()
        self._surveys.beat()
        self._rescue.beat(needed=self._submitted is not None)
        self._push()

    def review(self) -> None:
        self.fence.review()
        replica, latest = self._node.arbiter_replica, self.fence.latest
        recovering = replica and latest and replica.state.app(Head).recovering
        keeper = self._node.app(StoreApp).keeper
        keeper.sources = list(latest.plan.sources) if latest and recovering else []

    @property
    def _arbiter_works(self) -> bool:
        current = self._node.current
        return current is not None and current.working and self._node.reaches_arbiter

    # Planning.

    def _on_findings(self, findings: Findings) -> None:
        calls, self._preparing = self._preparing, {}
        for call, options in calls.items():
            try:
                self._node.answer(call, self._make_plan(findings, options))
            except Error as error:
                self._node.answer(call, error)

    def _make_plan(self, findings: Findings, options: Options) -> Planned:
        ctx, node, current = self._ctx, self._node, self._node.current
        if current is None:
            raise Error("this node has no seat just now; try again, or through another node")
        if self._arbiter_works and not options.force:
            raise Error(_WORKS)
        working = sorted(key.hex()[:8] for key, each in findings.answers.items() if each.working)
        if not current.working and working and not options.force:
            raise Error(
                f"this node's cluster does not work, but that of {', '.join(working[:8])} does;"
                " recover through one of those, or force it to abandon all clusters"
            )
        judge = Judge(findings.rosters, [_only(findings.answers, each) for each in options.trusted])
        root, holders, names, report = choose(findings, judge, discard=options.discard)
        generation = max(self.fence.generation, last_generation(findings, judge)) + 1
        if generation > MAX_GENERATION:
            raise Error(f"a network can be recovered {MAX_GENERATION} times, and this one has been")
        roster, founded = current.roster, founding_of(self.fence.latest)
        if not current.working:
            roster = Roster(ctx.dice.token(ID_SIZE), 0, (ctx.key,), (ctx.address,))
            founded = generation, roster.cluster
        data = pack(names)
        parts = [data[at : at + PART_BYTES] for at in range(0, len(data), PART_BYTES)]
        self._parts = [NamesPart(generation, part) for part in parts]
        others = [(key, findings.asked[key]) for key in holders if key != ctx.key]
        sources = (*others[: MAX_SOURCES - 1], (ctx.key, ctx.address))
        replaced = (*node.replaced, *filter(None, [node.arbiter]))[-MAX_REPLACED:]
        digests = tuple(map(digest, parts))
        self._plan = Plan(
            generation,
            roster,
            founded,
            options.force,
            root,
            sources,
            digests,
            replaced,
            ctx.genesis,
        )
        return Planned(self._plan, report)

    # Submitting.

    def _on_rescued(self, call: int, recovery: Recovery, complete: bool) -> None:
        node, plan = self._node, recovery.plan
        if call not in node.open:
            return
        try:
            if self.fence.generation < plan.generation:
                if not complete or plan != self._plan:
                    raise Error("the copy of the store in that plan has gone; make another")
                if plan.founds:
                    self._found(recovery)
                elif self._arbiter_works and not plan.forced:
                    raise Error(_WORKS)
        except Error as error:
            node.answer(call, error)
        else:
            self._submitted = call, recovery
            self._push()

    def _found(self, recovery: Recovery) -> None:
        """No cluster works, so this node makes one of its own, and the survivors join that."""
        node, old, record = self._node, self._node.current, self._node.record
        if old is None or record is None:
            raise Error("this node has lost its seat since it made the plan; make another")
        if old.working and not recovery.plan.forced:
            raise Error("this node's cluster works again, so that plan is not needed; make another")
        cluster, attempt = recovery.plan.roster.cluster, min(node.attempt + 1, MAX_ATTEMPT)
        record = record._replace(incarnation=Incarnation(attempt, cluster, 0), moves=0, last=None)
        state = State.new(
            old.state.params, cluster, 0, [record._replace(address=self._ctx.address)]
        )
        state.banned = dict(old.state.banned)
        recovering.begin(state, recovery, Effects())
        for part in self._parts:
            recovering.add_part(state, part, Effects())
        node.take_seat(state)

    def _push(self) -> None:
        if self._submitted is None:
            return
        (call, recovery), node, latest = self._submitted, self._node, self.fence.latest
        cluster = recovery.plan.roster.cluster
        if latest == recovery:
            node.answer(call, None)
        elif latest and latest.plan.rank >= recovery.plan.rank:
            node.answer(call, Error("another recovery has come first; look at its result"))
        elif node.roster_store.dissolved(cluster):
            node.answer(call, Error("the cluster that was to be the arbiter has gone; try again"))
        elif self._arbiter_works and not (recovery.plan.forced or recovery.plan.founds):
            node.answer(call, Error(_BACK))
        if call not in node.open:
            self._submitted = None
        elif roster := node.app(ReadsApp).roster(cluster):
            node.roster_store.ask(roster)
            unlogged: list[Recovery | NamesPart] = [recovery, *self._parts]
            for item in unlogged:
                self._ctx.multicast(roster.peers(), Recover(cluster, item))

    def _on_recover(self, sender: bytes, message: Recover) -> None:
        replica, item = self._node.replica(message.cluster), message.item
        if replica is None or replica.retired_at is not None or not self._node.charge(sender, 4):
            return
        recovery = replica.state.app(Recoveries).pending if isinstance(item, NamesPart) else item
        if recovery is None or (self._arbiter_works and not recovery.plan.forced):
            return
        if isinstance(item, NamesPart):
            plan = recovery.plan
            if plan.generation == item.generation and digest(item.data) in plan.names:
                replica.mempool.witness(item)
        elif not self.fence.is_genuine(item):
            self._ctx.blame(sender, "sent a false recovery")
        elif item.plan.roster.cluster == message.cluster and replica.applicable(item):
            replica.mempool.witness(item)

    def _on_recovery(self, recovery: Recovery) -> None:
        self._node.app(AgreeApp).forget()
        self._node.app(MembersApp).on_gap()
        self._node.app(StoreApp).writer.forget_session()
        self._ctx.soon(self._push)


def _only(keys: Collection[bytes], prefix: str) -> bytes:
    if len(found := [key for key in keys if key.hex().startswith(prefix.lower())]) != 1:
        raise Error(f"{len(found)} of the nodes that have answered have an id like {prefix!r:.80}")
    return found[0]
