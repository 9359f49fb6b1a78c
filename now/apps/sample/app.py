"""NOW-Sample and `random` at one node: as the node that asks, and as a member on a walk's way.

Calls that wait together share one request. Each sample has its place in the result before its walk
starts, so an answer gains nothing by coming early.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from now.apps.context import App, AppContext
from now.apps.sample import walks
from now.apps.sample.walks import (
    MAX_WALKERS,
    Drawn,
    SampleRequest,
    SampleResult,
    Samples,
    SampleWalk,
)
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate
from now.runtime.context import Repeater, Timer
from now.runtime.notes import Peer
from now.runtime.wire import ID_SIZE
from over import Dice

MAX_SAMPLES = 65_536
WALKERS = Rate(256, 64)
"""Walks for one member's samples, by the beat."""

_WALKERS_A_REQUEST = WALKERS.burst // 2
# A node leaves this much of its allowance, which the others may count a little lower. Nor does it
# ask for less at a time, since walks that start together share their messages.
_MARGIN = WALKERS.refill // 4
_WALKERS_OUT = 2 * MAX_WALKERS


@dataclass(slots=True)
class _Call:
    number: int
    count: int
    unsent: deque[int]
    """The places in the result that have no walk under way."""
    peers: dict[int, Peer] = field(default_factory=dict)
    losses: int = 0


@dataclass(slots=True)
class _Group:
    """The calls that share one request."""

    places: dict[int, tuple[_Call, int]]
    """For each walker, a call and a place in its result."""
    coins: list[int]
    """Calls of `random`."""
    timer: Timer = field(default_factory=Timer)


class _Asking(NamedTuple):
    request: SampleRequest
    cluster: bytes


class SampleApp(App):
    """Has one request at a time wait for its cluster's coin, and many walks under way."""

    replicated = Samples

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self._allowance = Allowance(self._ctx, WALKERS, self._ctx.timing.beat)
        self._calls: deque[_Call] = deque()
        self._coins: list[int] = []
        self._groups: dict[bytes, _Group] = {}  # By nonce.
        self._asking: _Asking | None = None
        self._resender = Repeater(self._ctx, self._ask)
        node.on_request(SampleRequest, self._on_request)
        node.on_belief(SampleRequest, self._charge)
        node.on_output(Drawn, self._on_drawn)
        node.on_cluster_message(SampleWalk, self._pass_on)
        node.on_cluster_message(SampleResult, self._pass_back)
        node.on_node_message(SampleResult, self._on_result)

    # The node that asks.

    def sample(self, count: int) -> int:
        call = _Call(self._node.call(), count, deque(range(count)))
        self._calls.append(call)
        self._finish(call)
        self._ctx.soon(self.review)
        return call.number

    def random(self) -> int:
        self._coins.append(self._node.call())
        self._ctx.soon(self.review)
        return self._coins[-1]

    def beat(self) -> None:
        self._allowance.sweep()
        self.review()

    def review(self) -> None:
        if (current := self._node.current) is None:
            return
        if self._asking and self._asking.cluster != current.roster.cluster:
            # Under the same nonce, two clusters' answers would race.
            self._requeue(self._asking.request.nonce)
            self._asking = None
        if self._asking is None and (self._calls or self._coins):
            self._form_group(current.roster.cluster)

    def _form_group(self, cluster: bytes) -> None:
        """Calls take turns, a sample each, so a small one never waits for a large one."""
        out, open = sum(len(group.places) for group in self._groups.values()), self._node.open
        left = self._allowance.left(self._ctx.key) - _MARGIN
        room = min(left, _WALKERS_A_REQUEST, _WALKERS_OUT - out) if left >= _MARGIN else 0
        group, self._coins = _Group({}, [call for call in self._coins if call in open]), []
        while self._calls and len(group.places) < room:
            call = self._calls.popleft()
            if call.unsent and call.number in open:
                group.places[len(group.places)] = call, call.unsent.popleft()
                if call.unsent:
                    self._calls.append(call)
        if group.places or group.coins:
            request = SampleRequest(self._ctx.key, self._ctx.dice.token(ID_SIZE), len(group.places))
            self._groups[request.nonce], self._asking = group, _Asking(request, cluster)
            self._resender.stop()
            self._ask()

    def _ask(self) -> None:
        current = self._node.current
        if self._asking is None:
            self._resender.stop()
            return
        if current and current.roster.cluster == self._asking.cluster:
            self._node.request(self._asking.request)
        self._resender.start()

    def _on_coin(self, nonce: bytes, coin: bytes) -> None:
        group, dice, self._asking = self._groups[nonce], Dice(coin), None
        for call in group.coins:
            self._node.answer(call, dice.token())
        group.coins = []
        losses = max((call.losses for call, _ in group.places.values()), default=0)
        patience = self._ctx.timing.walk << min(losses, 3) if group.places else 0
        group.timer = self._ctx.after(patience, lambda: self._give_up(nonce))

    def _on_result(self, result: SampleResult) -> None:
        group = self._groups.get(result.requester.nonce)
        if group is None or result.requester.key != self._ctx.key:
            return
        for pick in result.picks:
            if pick.walker in group.places:
                call, place = group.places.pop(pick.walker)
                call.peers[place] = Peer(pick.key.hex(), pick.address, dict(pick.tags))
                self._finish(call)
        if not group.places and group.timer.pending:
            self._requeue(result.requester.nonce)
        self._ctx.soon(self.review)

    def _finish(self, call: _Call) -> None:
        if len(call.peers) == call.count:
            self._node.answer(call.number, [call.peers[place] for place in range(call.count)])

    def _give_up(self, nonce: bytes) -> None:
        calls = {call.number: call for call, _ in self._groups[nonce].places.values()}
        for call in calls.values():
            call.losses += 1
        self._requeue(nonce)
        self.review()

    def _requeue(self, nonce: bytes) -> None:
        """End a group. What it still lacks goes into a later one."""
        group = self._groups.pop(nonce)
        group.timer.cancel()
        self._coins += group.coins
        for call, place in group.places.values():
            if not call.unsent:
                self._calls.append(call)
            call.unsent.append(place)

    # Every member.

    def _on_request(self, replica: Replica, request: SampleRequest, _: bytes) -> None:
        if request.walkers <= min(self._allowance.left(request.key), _WALKERS_A_REQUEST):
            replica.grant(request)

    def _charge(self, request: SampleRequest) -> None:
        """Charged here, a request counts whichever members were asked, however late its block."""
        self._allowance.charge(request.key, request.walkers)

    def _on_drawn(self, replica: Replica, drawn: Drawn) -> None:
        for request, coin in drawn.coins:
            if self._asking and request == self._asking.request:
                self._on_coin(request.nonce, coin)
        for walk in drawn.walks:
            self._pass_on(replica, walk)
        for result in drawn.results:
            self._pass_back(replica, result)

    def _pass_on(self, replica: Replica, walk: SampleWalk) -> None:
        for target, part in walks.forward(
            replica.state.cluster, replica.relay.routes, walk
        ).items():
            if target:
                self._node.say(replica, target, part)
            else:
                replica.mempool.witness(part)

    def _pass_back(self, replica: Replica, result: SampleResult) -> None:
        if trail := replica.relay.shorten(result.trail):
            self._node.say(
                replica, trail[-1], result._replace(trail=trail[:-1]), direct=len(trail) == 1
            )
        else:
            peer = result.requester.key, result.requester.address
            self._node.tell(replica, [peer], result._replace(trail=()))
