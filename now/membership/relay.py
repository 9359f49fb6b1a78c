"""A member's part in its cluster's talk with other clusters.

Hops and offers pass through without a block: each is a pure function of what arrived and of the
links. A former member goes on passing them, so a walk survives a handover on its way.
"""

from typing import NamedTuple

from now.cluster.acceptance import Acceptance
from now.cluster.mempool import Mempool
from now.cluster.roster_store import RosterStore
from now.machine import deals
from now.machine.records import (
    FAREWELL,
    JOIN,
    OFFER,
    SWAP,
    Ack,
    Ban,
    BanList,
    Decision,
    Expire,
    Hop,
    LinkWoken,
    Offer,
    Pending,
    Referral,
    Return,
)
from now.machine.routes import Routes
from now.machine.state import Effects, State
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Id, digest, items, messages

_REFERRALS = 6
_BANS = 1024
_REASSURE_BEATS = 4


@messages.tag(33)
class Poll(NamedTuple):
    """Asks a member of `cluster` to say `question` to this member of `requester`, if it is true."""

    cluster: Id
    requester: Id
    question: Ack


class Relay:
    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        acceptance: Acceptance,
        mempool: Mempool,
        state: State,
    ) -> None:
        self.speaker = state.roster
        """The last roster of this cluster that has this node in it."""
        self.routes = Routes(state.neighbors)
        self._ctx = ctx
        self._roster_store = roster_store
        self._acceptance = acceptance
        self._mempool = mempool
        self._state = state
        self._beats = 0
        self._gathered: list[Offer | Ack] = []
        self._gathering = Timer()
        self._offers: dict[bytes, bytes] = {}
        self._first_seen: dict[object, int] = {}

    @property
    def neighbors(self) -> list[bytes]:
        """After the last complete block."""
        return self.routes.neighbors

    def on_cluster_message(self, message: object) -> None:
        """Act on what a majority of another cluster has said to this one."""
        if isinstance(message, Hop):
            self._pass_on(message)
        elif isinstance(message, Return):
            self._pass_back(message)
        elif isinstance(message, Ack) and message.phase != OFFER:
            self._gather(message)
        elif isinstance(message, BanList):
            lacking = [entry for entry in message.banned if entry[0] not in self._state.banned]
            for key, cause in lacking:
                self._mempool.witness(Ban(key, cause, announce=False))
        elif isinstance(message, Decision | Ack | LinkWoken):
            self._mempool.witness(message)

    def on_poll(self, sender: bytes, poll: Poll) -> None:
        if deals.is_settled(self._state, poll.question):
            self._acceptance.answer(self.speaker, sender, poll.requester, poll.question)

    def tell_bans(self, peer: bytes, cluster: bytes) -> None:
        banned = sorted(self._state.banned.items()) if cluster in self.neighbors else []
        for start in range(0, len(banned), _BANS):
            bans = BanList(tuple(banned[start : start + _BANS]))
            self._acceptance.answer(self.speaker, peer, cluster, bans)

    def dispatch(self, effects: Effects) -> None:
        # A hop in flight may now go two ways, neither with a majority, and its walk expires.
        # Passing it on again would fork the walk, and forks multiply while links keep changing.
        if (neighbors := self._state.neighbors) != self.neighbors:
            self.routes = Routes(neighbors)
        for target, message in effects.messages:
            self._say(target, message)
        for hop in effects.hops:
            self._pass_on(hop)
        for back in effects.returns:
            self._pass_back(back)
        for referral in effects.referrals:
            self._refer(self.speaker, referral, 0)
        self._release_if_complete()

    def beat(self) -> None:
        """Chase whatever has been waiting for too long."""
        state, now, timing = self._state, self._ctx.now, self._ctx.timing
        self._beats += 1
        if self._beats % _REASSURE_BEATS == 0 and not state.isolated:
            self._reassure()
        questions = deals.questions(state)
        seen = self._first_seen = {
            name: self._first_seen.get(name, now) for name in (*state.walks, *questions)
        }
        self._offers = {id: offer for id, offer in self._offers.items() if id in state.walks}
        for id, request, _ in state.walks.values():
            # Or else a few faulty leaders in a row could sit out an offer that they dislike.
            answered = id in self._offers and self._mempool.believes(self._offers[id])
            if now - seen[id] >= timing.walk << min(request.failures, 2) and not answered:
                self._mempool.witness(Expire(id))
        for question, cluster in questions.items():
            if now == seen[question] or cluster in state.dormant:
                continue
            if entry := state.outbox.get(question[:2]):
                self._say(cluster, entry.decision)
            if question.phase == FAREWELL and now - seen[question] >= timing.linger:
                self._mempool.witness(Expire(question.transaction))
            audience = self._roster_store.audience(cluster)[1]
            self._ctx.multicast(audience.items(), Poll(cluster, state.cluster, question))
            if roster := self._roster_store.latest(cluster):
                self._roster_store.ask(roster)

    def _reassure(self) -> None:
        """A node that gave up on a seat that is still coming would be dead on arrival."""
        state = self._state
        words: list[Pending | Referral] = [
            Pending(e.joiner) for e in state.requests(JOIN) if e.joiner
        ]
        words += [Referral(joiner, state.roster) for joiner in state.waiting]
        for entry in state.deliverable:
            if entry.target in state.contacts:
                words += [Referral(m, state.contacts[entry.target]) for m in entry.decision.members]
        for word in words:
            self._acceptance.tell(self.speaker, [word.member[:2]], word)

    def _say(self, target: bytes, message: object) -> None:
        self._acceptance.say(self.speaker, target, message)

    def _pass_on(self, hop: Hop) -> None:
        state = self._state
        trail = self.shorten(hop.trail)
        while not (move := self.routes.move(hop.seed, hop.hops, hop.time_left)):
            if not deals.is_futile(state, hop) or not deals.may_go_on(state, hop):
                self._mempool.witness(hop._replace(trail=trail))
                return
            # That needs no block, and a closed cluster may be gone before it could make one.
            hop = deals.go_on(state, hop, digest(hop.seed)[:16])
        self._say(move.target, Hop(*hop[:6], move.hops, move.time_left, (*trail, state.cluster)))

    def _pass_back(self, back: Return) -> None:
        if trail := self.shorten(back.trail):
            self._say(trail[-1], Return(trail[:-1], back.offer))
            return
        walk = self._state.walks.get(back.offer.walk)
        if walk:
            self._offers[walk.id] = items.encode(back.offer)
        if walk and walk.request.purpose == SWAP and back.offer.roster:
            self._gather(back.offer)
        else:
            self._mempool.witness(back.offer)

    def shorten(self, trail: tuple[bytes, ...]) -> tuple[bytes, ...]:
        """Cut a trail at the first cluster that is one link from here."""
        for place, cluster in enumerate(trail):
            if cluster == self._state.cluster:
                return trail[:place]
            if cluster in self.neighbors:
                return trail[: place + 1]
        return trail

    def _gather(self, item: Offer | Ack) -> None:
        """Hold an item for a moment, so that it shares a block, and a handover, with others."""
        self._gathered.append(item)
        if not self._gathering.pending:
            self._gathering = self._ctx.after(self._ctx.timing.gather, self._release)
        self._release_if_complete()

    def _release_if_complete(self) -> None:
        offered = {item.walk for item in self._gathered if isinstance(item, Offer)}
        walks = self._state.walks.values()
        if offered and all(walk.id in offered for walk in walks if walk.request.purpose == SWAP):
            self._release()

    def _release(self) -> None:
        self._gathering.cancel()
        gathered, self._gathered = self._gathered, []
        for item in gathered:
            self._mempool.witness(item)

    def _refer(self, speaker: Roster, referral: Referral, sent: int) -> None:
        """A few times over: that is cheaper than keeping track of who has heard."""
        self._acceptance.tell(speaker, [referral.member[:2]], referral)
        if sent + 1 < _REFERRALS:
            delay = self._ctx.timing.resend << sent
            self._ctx.after(delay, lambda: self._refer(speaker, referral, sent + 1))
