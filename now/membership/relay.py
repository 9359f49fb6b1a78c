"""A member's part in its cluster's talk with other clusters.

Hops and offers pass through without a block: each is a pure function of what arrived and of the
links. A former member goes on passing them, so a walk survives a handover on its way.
"""

from typing import NamedTuple

from now.cluster.acceptance import Acceptance
from now.cluster.mempool import Pool
from now.cluster.roster_store import Directory
from now.machine import deals
from now.machine.records import (
    FAREWELL,
    JOIN,
    OFFER,
    SWAP,
    Bar,
    Bars,
    Expire,
    Hop,
    Mend,
    Notice,
    Offer,
    Pending,
    Referral,
    Return,
    Settled,
)
from now.machine.routes import Routes
from now.machine.state import Effects, State
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Id, digest, items, messages

_REFERRALS = 6
_BARS = 1024
_REASSURE_BEATS = 4


@messages.tag(33)
class Poll(NamedTuple):
    """Asks a member of `cluster` to say `question` to this member of `asker`, if it is true."""

    cluster: Id
    asker: Id
    question: Settled


class Courier:
    def __init__(
        self, ctx: Context, directory: Directory, acceptance: Acceptance, pool: Pool, state: State
    ) -> None:
        self.speaker = state.roster
        """The last roster of this cluster that has this node in it."""
        self.routes = Routes(state.neighbors)
        self._ctx = ctx
        self._directory = directory
        self._acceptance = acceptance
        self._pool = pool
        self._state = state
        self._beats = 0
        self._gathered: list[Offer | Settled] = []
        self._gathering = Timer()
        self._offers: dict[bytes, bytes] = {}
        self._first_seen: dict[object, int] = {}

    @property
    def neighbors(self) -> list[bytes]:
        """After the last complete block."""
        return self.routes.neighbors

    def on_parcel(self, parcel: object) -> None:
        """Act on what a majority of another cluster has said to this one."""
        if isinstance(parcel, Hop):
            self._pass_on(parcel)
        elif isinstance(parcel, Return):
            self._pass_back(parcel)
        elif isinstance(parcel, Settled) and parcel.phase != OFFER:
            self._gather(parcel)
        elif isinstance(parcel, Bars):
            lacking = [entry for entry in parcel.barred if entry[0] not in self._state.barred]
            for key, cause in lacking:
                self._pool.witness(Bar(key, cause, announce=False))
        elif isinstance(parcel, Notice | Settled | Mend):
            self._pool.witness(parcel)

    def on_poll(self, sender: bytes, poll: Poll) -> None:
        if deals.is_settled(self._state, poll.question):
            self._acceptance.answer(self.speaker, sender, poll.asker, poll.question)

    def tell_bars(self, peer: bytes, cluster: bytes) -> None:
        barred = sorted(self._state.barred.items()) if cluster in self.neighbors else []
        for start in range(0, len(barred), _BARS):
            bars = Bars(tuple(barred[start : start + _BARS]))
            self._acceptance.answer(self.speaker, peer, cluster, bars)

    def dispatch(self, effects: Effects) -> None:
        # A hop in flight may now go two ways, neither with a majority, and its walk expires.
        # Passing it on again would fork the walk, and forks multiply while links keep changing.
        if (neighbors := self._state.neighbors) != self.neighbors:
            self.routes = Routes(neighbors)
        for target, parcel in effects.parcels:
            self._say(target, parcel)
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
        if self._beats % _REASSURE_BEATS == 0 and not state.marooned:
            self._reassure()
        questions = deals.questions(state)
        seen = self._first_seen = {
            name: self._first_seen.get(name, now) for name in (*state.walks, *questions)
        }
        self._offers = {id: offer for id, offer in self._offers.items() if id in state.walks}
        for id, errand, _ in state.walks.values():
            # Or else a few faulty leaders in a row could sit out an offer that they dislike.
            answered = id in self._offers and self._pool.believes(self._offers[id])
            if now - seen[id] >= timing.walk << min(errand.failures, 2) and not answered:
                self._pool.witness(Expire(id))
        for question, cluster in questions.items():
            if now == seen[question] or cluster in state.dormant:
                continue
            if letter := state.outbox.get(question[:2]):
                self._say(cluster, letter.notice)
            if question.phase == FAREWELL and now - seen[question] >= timing.linger:
                self._pool.witness(Expire(question.deal))
            audience = self._directory.audience(cluster)[1]
            self._ctx.multicast(audience.items(), Poll(cluster, state.cluster, question))
            if roster := self._directory.latest(cluster):
                self._directory.ask(roster)

    def _reassure(self) -> None:
        """A node that gave up on a seat that is still coming would be dead on arrival."""
        state = self._state
        words: list[Pending | Referral] = [
            Pending(e.joiner) for e in state.errands(JOIN) if e.joiner
        ]
        words += [Referral(joiner, state.roster) for joiner in state.waiting]
        for letter in state.letters:
            if letter.target in state.contacts:
                words += [Referral(m, state.contacts[letter.target]) for m in letter.notice.members]
        for word in words:
            self._acceptance.tell(self.speaker, [word.member[:2]], word)

    def _say(self, target: bytes, parcel: object) -> None:
        self._acceptance.say(self.speaker, target, parcel)

    def _pass_on(self, hop: Hop) -> None:
        state = self._state
        trail = self.shorten(hop.trail)
        while not (move := self.routes.move(hop.seed, hop.hops, hop.time_left)):
            if not deals.is_futile(state, hop) or not deals.may_go_on(state, hop):
                self._pool.witness(hop._replace(trail=trail))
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
        if walk and walk.errand.purpose == SWAP and back.offer.roster:
            self._gather(back.offer)
        else:
            self._pool.witness(back.offer)

    def shorten(self, trail: tuple[bytes, ...]) -> tuple[bytes, ...]:
        """Cut a trail at the first cluster that is one link from here."""
        for place, cluster in enumerate(trail):
            if cluster == self._state.cluster:
                return trail[:place]
            if cluster in self.neighbors:
                return trail[: place + 1]
        return trail

    def _gather(self, item: Offer | Settled) -> None:
        """Hold an item for a moment, so that it shares a block, and a handover, with others."""
        self._gathered.append(item)
        if not self._gathering.pending:
            self._gathering = self._ctx.after(self._ctx.timing.gather, self._release)
        self._release_if_complete()

    def _release_if_complete(self) -> None:
        offered = {item.walk for item in self._gathered if isinstance(item, Offer)}
        walks = self._state.walks.values()
        if offered and all(walk.id in offered for walk in walks if walk.errand.purpose == SWAP):
            self._release()

    def _release(self) -> None:
        self._gathering.cancel()
        gathered, self._gathered = self._gathered, []
        for item in gathered:
            self._pool.witness(item)

    def _refer(self, speaker: Roster, referral: Referral, sent: int) -> None:
        """A few times over: that is cheaper than keeping track of who has heard."""
        self._acceptance.tell(speaker, [referral.member[:2]], referral)
        if sent + 1 < _REFERRALS:
            delay = self._ctx.timing.resend << sent
            self._ctx.after(delay, lambda: self._refer(speaker, referral, sent + 1))
