"""NOW-Sample and `random`, as the node that asks sees them, and as those on a walk's way do.

Calls that wait together share one draw. Each sample has its place in the result before its walk
starts, so an answer gains nothing by coming early.
"""

from collections import deque
from dataclasses import dataclass, field

from now.apps.context import AppContext
from now.machine.duties.records import MAX_WALKERS, SampleRequest, SampleResult, SampleWalk, SetTags
from now.machine.records import Tags
from now.machine.state import Effects
from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.allowance import WALKERS
from now.runtime.context import Context, Repeater, Timer
from now.runtime.notes import Peer
from now.runtime.roster import Roster
from now.runtime.wire import ID_SIZE
from over import Dice

MAX_SAMPLES = 65_536

_WALKERS_A_DRAW = WALKERS.burst // 2
# A node leaves this much of its allowance, which the others may reckon a little lower. Nor does it
# ask for less at a time, since walks that start together share their messages.
_MARGIN = WALKERS.refill // 4
_WALKERS_OUT = 2 * MAX_WALKERS


@dataclass(slots=True)
class _Call:
    number: int
    count: int
    unsent: deque[int]
    peers: dict[int, Peer] = field(default_factory=dict)
    losses: int = 0


@dataclass(slots=True)
class _Party:
    """The calls that share one draw."""

    places: dict[int, tuple[_Call, int]]
    """By walker."""
    coins: list[int]
    timer: Timer = field(default_factory=Timer)


class Sampler:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, app_ctx: AppContext) -> None:
        self.tags: Tags = ()
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._app_ctx = app_ctx
        self._calls: deque[_Call] = deque()
        self._coins: list[int] = []
        self._parties: dict[bytes, _Party] = {}
        self._asking: tuple[SampleRequest, Roster] | None = None
        self._resender = Repeater(ctx, self._ask)
        self._labelled_in: Roster | None = None
        app_ctx.on_request(SampleRequest, self._on_draw)
        app_ctx.on_request(SetTags, lambda replica, label, _: replica.grant(label))
        app_ctx.on_cluster_message(SampleWalk, self._pass_on)
        app_ctx.on_cluster_message(SampleResult, self._pass_back)
        app_ctx.on_word(SampleResult, self._on_found)

    @property
    def labelled(self) -> bool:
        """Whether this node's record has its tags."""
        return self._lifecycle.record is not None and self._lifecycle.record.tags == self.tags

    def sample(self, count: int) -> int:
        call = _Call(self._app_ctx.call(), count, deque(range(count)))
        self._calls.append(call)
        self._finish(call)
        self._ctx.soon(self.review)
        return call.number

    def random(self) -> int:
        self._coins.append(self._app_ctx.call())
        self._ctx.soon(self.review)
        return self._coins[-1]

    def beat(self) -> None:
        self._labelled_in = None
        self.review()

    def review(self) -> None:
        current, record = self._lifecycle.current, self._lifecycle.record
        if current is None or record is None:
            return
        if not self.labelled and self._labelled_in is not current.roster:
            self._labelled_in = current.roster
            self._app_ctx.request(
                SetTags(record.key, record.incarnation, record.revision + 1, self.tags)
            )
        if self._asking and self._asking[1].cluster != current.roster.cluster:
            # Under the same nonce, two clusters' answers would race.
            self._recall(self._asking[0].nonce)
            self._asking = None
        if self._asking is None and (self._calls or self._coins):
            self._form_party(current.roster)

    def on_effects(self, replica: Replica, effects: Effects) -> None:
        for key, nonce, coin in effects.coins:
            if key == self._ctx.key and self._asking and nonce == self._asking[0].nonce:
                self._on_coin(nonce, coin)
        for walk in effects.walk:
            self._pass_on(replica, walk)
        for found in effects.found:
            self._pass_back(replica, found)

    def _form_party(self, roster: Roster) -> None:
        """Calls take turns, a sample each, so a small one never waits for a large one."""
        out = sum(len(party.places) for party in self._parties.values())
        left = self._lifecycle.shares.walkers.left(self._ctx.key) - _MARGIN
        room = min(left, _WALKERS_A_DRAW, _WALKERS_OUT - out) if left >= _MARGIN else 0
        party, self._coins = _Party({}, [c for c in self._coins if c in self._app_ctx.open]), []
        while self._calls and len(party.places) < room:
            call = self._calls.popleft()
            if call.unsent and call.number in self._app_ctx.open:
                party.places[len(party.places)] = call, call.unsent.popleft()
                self._calls.extend([call] * bool(call.unsent))
        if party.places or party.coins:
            draw = SampleRequest(self._ctx.key, self._ctx.dice.token(ID_SIZE), len(party.places))
            self._parties[draw.nonce], self._asking = party, (draw, roster)
            self._resender.stop()
            self._ask()

    def _ask(self) -> None:
        current = self._lifecycle.current
        if self._asking is None:
            self._resender.stop()
            return
        if current and current.roster.cluster == self._asking[1].cluster:
            self._app_ctx.request(self._asking[0])
        self._resender.start()

    def _on_coin(self, nonce: bytes, coin: bytes) -> None:
        party, dice, self._asking = self._parties[nonce], Dice(coin), None
        for call in party.coins:
            self._app_ctx.answer(call, dice.token())
        party.coins = []
        losses = max((call.losses for call, _ in party.places.values()), default=0)
        patience = self._ctx.timing.walk << min(losses, 3) if party.places else 0
        party.timer = self._ctx.after(patience, lambda: self._give_up(nonce))

    def _give_up(self, nonce: bytes) -> None:
        for call in {
            call.number: call for call, _ in self._parties[nonce].places.values()
        }.values():
            call.losses += 1
        self._recall(nonce)
        self.review()

    def _recall(self, nonce: bytes) -> None:
        party = self._parties.pop(nonce)
        party.timer.cancel()
        self._coins += party.coins
        for call, place in party.places.values():
            self._calls.extend([call] * (not call.unsent))
            call.unsent.append(place)

    def _on_found(self, found: SampleResult) -> None:
        party = self._parties.get(found.requester.nonce)
        if party is None or found.requester.key != self._ctx.key:
            return
        for walker, key, address, tags in found.picks:
            if walker in party.places:
                call, place = party.places.pop(walker)
                call.peers[place] = Peer(key.hex(), address, dict(tags))
                self._finish(call)
        if not party.places and party.timer.pending:
            self._recall(found.requester.nonce)
        self._ctx.soon(self.review)

    def _finish(self, call: _Call) -> None:
        if len(call.peers) == call.count:
            self._app_ctx.answer(call.number, [call.peers[place] for place in range(call.count)])

    def _on_draw(self, replica: Replica, draw: SampleRequest, _: bytes) -> None:
        if draw.walkers <= min(self._lifecycle.shares.walkers.left(draw.key), _WALKERS_A_DRAW):
            replica.grant(draw)

    def _pass_on(self, replica: Replica, walk: SampleWalk) -> None:
        trail = replica.relay.shorten(walk.trail)
        ways: dict[bytes | None, list[tuple[int, int, int]]] = {}
        for number, hops, time_left in walk.walkers:
            move = replica.relay.routes.move(walk.seed + b"%d" % number, hops, time_left)
            target, hops, time_left = move or (None, hops, time_left)
            ways.setdefault(target, []).append((number, hops, time_left))
        for target, walkers in ways.items():
            if target:
                onward = SampleWalk(*walk[:2], tuple(walkers), (*trail, replica.roster.cluster))
                self._app_ctx.say(replica, target, onward)
            else:
                replica.mempool.witness(SampleWalk(*walk[:2], tuple(walkers), trail))

    def _pass_back(self, replica: Replica, found: SampleResult) -> None:
        if trail := replica.relay.shorten(found.trail):
            self._app_ctx.say(replica, trail[-1], found._replace(trail=trail[:-1]))
        else:
            answer = found._replace(trail=())
            self._lifecycle.acceptance.tell(replica.relay.speaker, [found.requester[:2]], answer)
