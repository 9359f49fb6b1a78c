"""Which recovery a node knows of, and keeping it from serving an arbiter that has been replaced.

A node that is in a working cluster hears of a recovery by broadcast. One that is stalled keeps
asking. A member of the arbiter that has restarted may have been replaced meanwhile, so it asks
first, and decides nothing until it has been answered.

A signature shows that the authority wanted a recovery, and not that it has taken effect. Nodes give
up what they hold when it has, so they wait for more than `f` of one roster to say so.

A recovery that founds a new cluster takes effect before anyone else sees it, and no broadcast leads
from there to the old clusters. So each node that leaves one keeps telling those whom it knew.
"""

from collections.abc import Callable
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.recovery.state import PURPOSE, Recoveries, Recovery, founding_of
from now.membership.replica import Replica
from now.runtime.roster import Roster
from now.runtime.wire import messages
from transport.codec import pack, unpack

_ALONE_BEATS = 2
_ASK_BEATS = 4
_TOLD_AT_ONCE = 8


@messages.tag(86)
class KnownRecovery(NamedTuple):
    """The latest that the sender knows to have taken effect."""

    recovery: Recovery | None
    answer: bool


class _Saved(NamedTuple):
    recovery: Recovery
    unaware: tuple[tuple[bytes, str], ...]


class Fence:
    def __init__(self, node: AppContext, on_recovery: Callable[[Recovery], None]) -> None:
        self.latest: Recovery | None = None
        self._node = node
        self._ctx = node.ctx
        self._on_recovery = on_recovery
        self._answered: set[bytes] = set()  # Since a restart, and with no later recovery.
        self._said: dict[bytes, Recovery] = {}  # Later ones, by who said so.
        self._unaware: dict[bytes, str] = {}
        self._beats = 0
        self._ctx.on(KnownRecovery, self._on_known)
        node.on_published(Recovery, self._adopt)

    @property
    def generation(self) -> int:
        return self.latest.plan.generation if self.latest else 0

    def is_genuine(self, recovery: Recovery) -> bool:
        ctx, authority = self._ctx, self._ctx.admission.authority
        if not (authority and recovery.plan.roster.well_formed):
            return False
        if ctx.genesis and recovery.plan.genesis not in (None, ctx.genesis):
            return False  # It is for another network of the same authority.
        return ctx.verify(authority, PURPOSE, recovery.signed, recovery.signature)

    def resume(self) -> None:
        recovered = self._ctx.recovered
        if data := recovered.value("recovery"):
            saved = unpack(_Saved, data)
            self._set(saved.recovery)
            self._unaware = dict(saved.unaware)
        if recovered.peek("record") and self._ctx.admission.authority:
            self._node.may_arbitrate = False
            self._ctx.soon(self._ask)

    def beat(self) -> None:
        self._beats += 1
        ctx, current, store = self._ctx, self._node.current, self._node.roster_store
        self._said = {key: said for key, said in self._said.items() if store.names(key)}
        if not self._node.may_arbitrate:
            self._ask()
        if self._beats % _ASK_BEATS == 0 and ctx.admission.authority:
            asked = ctx.dice.shuffled(self._unaware.items())[:_TOLD_AT_ONCE]
            if current and not current.working:
                roster = store.latest(ctx.dice.choice(store.clusters()))
                asked += roster.peers() if roster else ()
            ctx.multicast(asked, KnownRecovery(self.latest, answer=True))
        self.review()

    def review(self) -> None:
        for replica in list(self._node.replicas):
            if logged := replica.state.app(Recoveries).latest:
                self._adopt(logged)
            if self.latest and self.latest != logged and replica.retired_at is None:
                self._bring_up_to_date(replica, self.latest)

    def _is_later(self, recovery: Recovery) -> bool:
        return self.latest is None or self.latest.plan.rank < recovery.plan.rank

    def _set(self, recovery: Recovery) -> None:
        self.latest, self._said = recovery, {}
        self._node.replacement = recovery.plan.roster.cluster
        self._node.replaced = recovery.plan.replaced

    def _save(self) -> None:
        if self.latest:
            self._ctx.persist(("recovery",), pack(_Saved(self.latest, (*self._unaware.items(),))))

    def _adopt(self, recovery: Recovery) -> None:
        if self._is_later(recovery):
            self._set(recovery)
            self._save()
            self._on_recovery(recovery)
            self._ctx.soon(self.review)

    def _bring_up_to_date(self, replica: Replica, recovery: Recovery) -> None:
        node, plan = self._node, recovery.plan
        abandoned = founding_of(replica.state.app(Recoveries).latest) != plan.founded
        if abandoned:
            known = filter(None, map(node.roster_store.latest, replica.state.contacts))
            for roster in (replica.roster, *known):
                self._unaware.update(roster.peers())
            self._save()
            self._ctx.multicast(self._unaware.items(), KnownRecovery(recovery, answer=True))
        if abandoned or (replica.state.is_arbiter and not replica.healthy):
            node.roster_store.trust(plan.roster)
            node.give_up(replica)
        elif plan.roster.cluster != replica.roster.cluster and replica.applicable(recovery):
            replica.mempool.witness(recovery)

    def _ask(self) -> None:
        if replica := self._node.arbiter_replica:
            rosters = (replica.roster, *self._neighbors(replica))
            peers = {key: address for roster in rosters for key, address in roster.peers()}
            unheard = [peer for peer in peers.items() if peer[0] not in self._answered]
            self._ctx.multicast(unheard, KnownRecovery(self.latest, answer=True))
        self._lift()

    def _neighbors(self, replica: Replica) -> list[Roster]:
        return [*filter(None, map(self._node.roster_store.latest, replica.relay.neighbors))]

    def _lift(self) -> None:
        """Once an honest member of a neighbour has answered. A lone cluster can only ask itself."""
        node, answered = self._node, self._answered
        if replica := node.arbiter_replica:
            neighbors = self._neighbors(replica)
            everyone = replica.roster.among(answered) == replica.roster.size
            alone = not neighbors and (everyone or self._beats > _ALONE_BEATS)
            if not (alone or any(roster.among(answered) > roster.f for roster in neighbors)):
                return
        node.resume_arbitration()
        answered.clear()

    def _on_known(self, sender: bytes, message: KnownRecovery) -> None:
        node, recovery = self._node, message.recovery
        if not node.charge(sender, 4):
            return
        if recovery and self._is_later(recovery):
            self._hear(sender, recovery)
        elif not node.may_arbitrate and node.roster_store.names(sender):
            self._answered.add(sender)
            self._lift()
        if recovery == self.latest and sender in self._unaware:
            del self._unaware[sender]
            self._ctx.soon(self._save)
        if message.answer:
            self._ctx.reply(sender, KnownRecovery(self.latest, answer=False))

    def _hear(self, sender: bytes, recovery: Recovery) -> None:
        store = self._node.roster_store
        if not self.is_genuine(recovery):
            self._ctx.blame(sender, "sent a false recovery")
        elif recovery.plan.founded > founding_of(self.latest):
            self._adopt(recovery)
        elif store.names(sender):
            self._said[sender] = recovery
            sayers = {key for key, said in self._said.items() if said == recovery}
            rosters = filter(None, map(store.latest, store.clusters()))
            if any(roster.among(sayers) > roster.f for roster in rosters):
                self._adopt(recovery)
