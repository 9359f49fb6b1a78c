"""Anti-entropy: nodes compare how far they have delivered.

That finds the batches whose pushes were lost, tells a joiner where its deliveries start, and shows
the `pacer` who lags.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.broadcast.delivery_log import Position
from now.apps.broadcast.pacer import Pacer
from now.apps.broadcast.repair import Hint, Repair
from now.apps.context import AppContext
from now.runtime.context import Repeater
from now.runtime.generations import Generations
from now.runtime.roster import Roster
from now.runtime.wire import Digest, messages

_ANSWER_BEATS = 5
_PEERS = 3  # In a beat.
_SAMPLE_BYTES = 2 * 2**20  # After so many, a neighbour is asked without waiting for the beat.


@messages.tag(64)
class Compare(NamedTuple):
    """Asks for the peer's frontier, unless that has this digest."""

    summary: Digest


@messages.tag(65)
class Frontier(NamedTuple):
    """How far a node has delivered the batches of each origin."""

    positions: Annotated[tuple[Position, ...], Field(max_length=65_536)]


class AntiEntropy:
    """Each beat, compares this node's frontier with those of the nodes that it pings or probes."""

    def __init__(self, node: AppContext, repair: Repair, on_release: Callable[[], None]) -> None:
        ctx = self._ctx = node.ctx
        self._node = node
        self._roster_store = node.roster_store
        self._repair = repair
        self._delivery_log = repair.delivery_log
        self.pacer = Pacer(ctx, self._ask, on_release)
        self._asked: Generations[bytes, Roster] = Generations()
        self._beats = 0
        self._sampled_at = 0  # In bytes delivered.
        self._moved = False
        self._sources: list[Roster] = []  # Those whom a joiner asks for its first frontier.
        self._answers: dict[bytes, Frontier] = {}
        self._resender = Repeater(ctx, self._ask_sources)
        ctx.on(Compare, self._on_compare)
        ctx.on(Frontier, self._on_frontier)

    def resume(self) -> None:
        if not self._delivery_log.started and (current := self._node.current):
            self.on_seated(current.roster)

    def on_seated(self, predecessor: Roster | None) -> None:
        if self._delivery_log.started:
            self._moved = True  # Batches may have been pushed to others meanwhile.
            self._ctx.soon(self._compare)
        elif predecessor is None:
            self._delivery_log.start([])
        else:
            self._sources = [*self._sources[-3:], predecessor]
            self._ask_sources()

    def on_delivery(self) -> None:
        if self._delivery_log.delivered_bytes - self._sampled_at >= _SAMPLE_BYTES:
            self._sampled_at = self._delivery_log.delivered_bytes
            self._ctx.soon(self._compare)

    def beat(self) -> None:
        """Runs after membership's beat, so that each request shares a packet."""
        self._beats += 1
        if self._beats % _ANSWER_BEATS == 0:
            self._asked.age()
        self.pacer.beat()
        if not self._delivery_log.started:
            return
        if (current := self._node.current) is None:
            self._compare()  # Nothing is pushed to it, and a seat can take long.
            return
        # A dormant neighbour may have news before its link wakes.
        others = self._rosters([*current.relay.neighbors, *current.state.dormant])
        rosters, ctx = [current.roster, *others], self._ctx
        for key in ctx.dice.shuffled(ctx.recipients)[:_PEERS]:
            if roster := next((roster for roster in rosters if key in roster.keys), None):
                self._ask(roster, [key], self._delivery_log.summary())

    def _rosters(self, clusters: Iterable[bytes]) -> list[Roster]:
        return [*filter(None, map(self._roster_store.latest, clusters))]

    def _compare(self) -> None:
        """With a neighbour's member if there is one: a cluster never lacks its own batches."""
        store, dice = self._roster_store, self._ctx.dice
        if current := self._node.current:
            rosters = self._rosters(current.relay.neighbors) or [current.roster]
        else:
            rosters = self._rosters(each for each in store.clusters() if not store.dissolved(each))
        if rosters:
            roster = dice.choice(rosters)
            self._ask(roster, [dice.choice(roster.keys)], self._delivery_log.summary())

    def _ask(self, roster: Roster, keys: list[bytes], summary: bytes = b"") -> None:
        for key in keys:
            self._asked[key] = roster
        self._ctx.multicast((peer for peer in roster.peers() if peer[0] in keys), Compare(summary))

    def _ask_sources(self) -> None:
        if self._resender.runs and (current := self._node.current):
            self._sources = [*self._sources[-3:], current.roster]
        peers = {key: address for roster in self._sources for key, address in roster.peers()}
        self._ctx.multicast(
            [(key, address) for key, address in peers.items() if key not in self._answers],
            Compare(b""),
        )
        self._resender.start()

    def _on_compare(self, sender: bytes, compare: Compare) -> None:
        if self._delivery_log.started and compare.summary != self._delivery_log.summary():
            self._ctx.reply(sender, Frontier(self._delivery_log.frontier()))

    def _on_frontier(self, sender: bytes, frontier: Frontier) -> None:
        if roster := self._asked.pop(sender):
            at_once, self._moved = self._moved, False
            for position in filter(self._delivery_log.lacks, frontier.positions):
                self._repair.fetch(position.batch_id, Hint(roster, sender), at_once=at_once)
            self.pacer.report(roster, sender, lags=self._delivery_log.lags(frontier.positions))
        for roster in self._sources:
            if sender in roster.keys:
                self._answers[sender] = frontier
                answers = [self._answers[key] for key in roster.keys if key in self._answers]
                if len(answers) > 2 * roster.f:
                    self._sources, self._answers = [], {}
                    self._resender.stop()
                    self._delivery_log.start(_middle(answers, roster.f))
                    self._compare()
                    return


def _middle(answers: list[Frontier], f: int) -> list[Position]:
    """For each origin the `f + 1`-th furthest position, which lies between two honest ones."""
    claims: dict[bytes, list[Position]] = {}
    for answer in answers:
        for origin, position in {p.origin: p for p in answer.positions}.items():
            claims.setdefault(origin, []).append(position)
    return [
        Position(
            origin,
            sorted(position.number for position in claimed)[-f - 1],
            sorted(position.total for position in claimed)[-f - 1],
            sum(position.final for position in claimed) > f,
        )
        for origin, claimed in claims.items()
        if len(claimed) > f
    ]
