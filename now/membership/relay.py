"""A member's part in sending its cluster's messages, and in passing on those of other clusters.

Hops and offers pass through without a block: each is a pure function of what arrived and of the
links. A former member goes on passing them, so a walk survives a handover on its way.
"""

from dataclasses import dataclass
from typing import NamedTuple

from now.cluster.mempool import Mempool
from now.cluster.roster_store import RosterStore
from now.cluster.sending import ClusterSender
from now.machine import rand_cl, transition, two_phase
from now.machine.bans import Ban, BanList
from now.machine.dormancy import LinkWoken
from now.machine.effects import Effects
from now.machine.records import Ack, Decision, Hop, Offer, Phase, Referral, Return, Walk
from now.machine.routes import Routes
from now.machine.state import State
from now.machine.two_phase import Expire
from now.membership.walk_ages import WalkTimer
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Id, messages

_REFERRALS = 6
_BANS = 1024
_REFERRAL_BEATS = 4
_WALK_ANSWERS = 24  # A walk, and the blocks at its end, take about as long as so many answers.
_POLL_ANSWERS = 8  # A message each way, and a block or two at the other end.
_GATHER_ANSWERS = 4
_BACKOFFS = 2


@messages.tag(33)
class Poll(NamedTuple):
    """Asks a member of `cluster` to send `ack` to this member of `requester`, if it is true."""

    cluster: Id
    requester: Id
    ack: Ack


@dataclass(slots=True)
class _Wait:
    """For an ack."""

    since: int
    polled_at: int
    polls: int = 0


class Relay:
    """Sends what a block has to say, forwards walks, and repeats what is not acknowledged."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        sender: ClusterSender,
        mempool: Mempool,
        state: State,
    ) -> None:
        self.speaker = state.roster
        """The last roster of this cluster that has this node in it."""
        self.routes = Routes(state.neighbors)
        self.walk_timer = WalkTimer(ctx, roster_store, state.roster, state.walks)
        self._ctx = ctx
        self._roster_store = roster_store
        self._sender = sender
        self._mempool = mempool
        self._state = state
        self._beats = 0
        self._gathered: list[Offer | Ack] = []
        self._gathering = Timer()
        self._waits: dict[Ack, _Wait] = {}

    @property
    def neighbors(self) -> list[bytes]:
        """The neighbours after the last complete block."""
        return self.routes.neighbors

    def on_cluster_message(self, message: object) -> None:
        """Act on what a majority of another cluster has said to this one."""
        if isinstance(message, Hop):
            self._pass_on(message)
        elif isinstance(message, Return):
            self._pass_back(message)
        elif isinstance(message, Ack) and message.phase != Phase.OFFER:
            self._gather(message)
        elif isinstance(message, BanList):
            for key, cause in message.banned:
                if key not in self._state.banned:
                    self._mempool.witness(Ban(key, cause, announce=False))
        elif isinstance(message, Decision | Ack | LinkWoken):
            self._mempool.witness(message)

    def on_poll(self, sender: bytes, poll: Poll) -> None:
        if transition.may_ack(self._state, poll.ack):
            self._sender.answer(self.speaker, sender, poll.requester, poll.ack)

    def tell_bans(self, peer: bytes, cluster: bytes) -> None:
        banned = sorted(self._state.banned.items()) if cluster in self.neighbors else []
        for start in range(0, len(banned), _BANS):
            bans = BanList(tuple(banned[start : start + _BANS]))
            self._sender.answer(self.speaker, peer, cluster, bans)

    def dispatch(self, effects: Effects) -> None:
        """Send what a block has given rise to."""
        # A hop in flight may now go two ways, neither with a majority, and its walk expires.
        # Passing it on again would fork the walk, and forks multiply while links keep changing.
        if (neighbors := self._state.neighbors) != self.neighbors:
            self.routes = Routes(neighbors)
        self.walk_timer.update(self._state.walks)
        for target, message in effects.messages:
            self._say(target, message)
        for hop in effects.hops:
            self._pass_on(hop)
        for back in effects.returns:
            self._pass_back(back)
        for referral in effects.referrals:
            self._refer(self.speaker, referral, 0)
        self._release_if_complete()

    def beat(self, *, working: bool) -> None:
        """Expire walks that are overdue, and repeat decisions that are not acknowledged."""
        state, now = self._state, self._ctx.now
        if self._beats % _REFERRAL_BEATS == 0 and working:  # From the first: a seat may be brief.
            self._repeat_referrals()
        self._beats += 1
        awaited = two_phase.awaited_acks(state)
        waits = self._waits = {ack: self._waits.get(ack) or _Wait(now, now) for ack in awaited}
        for walk in state.walks.values():
            self._watch(walk)
        at_hand = self._at_hand()
        for ack, cluster in awaited.items():
            if cluster not in state.dormant and ack not in at_hand:
                self._poll(cluster, ack, waits[ack])

    def hand_over(self, next_roster: Roster) -> None:
        self.walk_timer.hand_over(self.speaker, next_roster, self._answered())

    def _answered(self) -> set[bytes]:
        """A walk with an offer never expires, or faulty proposers could sit out a bad draw."""
        return {item.walk for item in self._at_hand() if isinstance(item, Offer)}

    def _at_hand(self) -> list[object]:
        return [*self._mempool.open_items(), *self._gathered]

    def _watch(self, walk: Walk) -> None:
        limit = self._ctx.timing.walk << min(walk.request.failures, _BACKOFFS)
        overdue = self.walk_timer.age(walk.id) >= limit + _WALK_ANSWERS * self._ctx.slowest_answer
        if overdue and walk.id not in self._answered():
            self._mempool.witness(Expire(walk.id))

    def _poll(self, cluster: bytes, ack: Ack, wait: _Wait) -> None:
        ctx = self._ctx
        delay = ctx.patience(2 * ctx.timing.resend << min(wait.polls, 2), _POLL_ANSWERS)
        if ctx.now - wait.polled_at < delay:
            return
        wait.polled_at, wait.polls = ctx.now, wait.polls + 1
        if entry := self._state.outbox.get(ack.outbox_key):
            self._say(cluster, entry.decision)
        if ack.phase == Phase.FAREWELL and ctx.now - wait.since >= ctx.timing.linger:
            self._mempool.witness(Expire(ack.transaction))
        peers = self._roster_store.recent_members(cluster, ctx.timing.grace)
        ctx.multicast(peers.items(), Poll(cluster, self._state.cluster, ack))
        if roster := self._roster_store.latest(cluster):
            self._roster_store.ask(roster)

    def _repeat_referrals(self) -> None:
        """Tell nodes in transit where their seats are coming, so that they do not give up."""
        state = self._state
        referrals = [Referral(joiner, state.roster) for joiner in state.waiting]
        for entry in state.deliverable:
            if target := state.contacts.get(entry.target):
                referrals += [Referral(member, target) for member in entry.decision.members]
        for referral in referrals:
            self._sender.tell(self.speaker, [referral.member.peer], referral)

    def _say(self, target: bytes, message: object) -> None:
        self._sender.say(self.speaker, target, message)

    def _pass_on(self, hop: Hop) -> None:
        target, hop = rand_cl.forward(self._state, self.routes, hop)
        if target:
            self._say(target, hop)
        elif refusal := rand_cl.refusal(self._state, hop):
            self._pass_back(refusal)
        else:
            self._mempool.witness(hop)

    def _pass_back(self, back: Return) -> None:
        if trail := self.shorten(back.trail):
            self._say(trail[-1], Return(trail[:-1], back.offer))
            return
        walk = self._state.walks.get(back.offer.walk)
        if walk and _is_gathered(walk) and back.offer.roster:
            self._gather(back.offer)
        else:
            self._mempool.witness(back.offer)

    def shorten(self, trail: tuple[bytes, ...]) -> tuple[bytes, ...]:
        return self.routes.shorten(trail, self._state.cluster)

    def _gather(self, item: Offer | Ack) -> None:
        """Hold an item for a moment, so that it shares a block, and a handover, with others."""
        self._gathered.append(item)
        if not self._gathering.pending:
            delay = self._ctx.patience(self._ctx.timing.gather, _GATHER_ANSWERS)
            self._gathering = self._ctx.after(delay, self._release)
        self._release_if_complete()

    def _release_if_complete(self) -> None:
        """Offers wait only for each other. Acks wait for whatever else is sure to need a block."""
        state, gathered = self._state, self._gathered
        if not gathered:
            return
        if offered := {item.walk for item in gathered if isinstance(item, Offer)}:
            complete = all(
                walk.id in offered for walk in state.walks.values() if _is_gathered(walk)
            )
        else:
            complete = not state.walks and all(each.ack in gathered for each in state.deliverable)
        if complete:
            self._release()

    def _release(self) -> None:
        self._gathering.cancel()
        gathered, self._gathered = self._gathered, []
        for item in gathered:
            self._mempool.witness(item)

    def _refer(self, speaker: Roster, referral: Referral, sent: int) -> None:
        """Send a referral a few times, which is cheaper than keeping track of who has heard."""
        self._sender.tell(speaker, [referral.member.peer], referral)
        if sent + 1 < _REFERRALS:
            delay = self._ctx.patience(self._ctx.timing.resend << sent)
            self._ctx.after(delay, lambda: self._refer(speaker, referral, sent + 1))


def _is_gathered(walk: Walk) -> bool:
    return rand_cl.OPERATIONS[walk.request.purpose].gathered
