"""Anti-entropy: nodes compare how far they have delivered.

That finds the batches whose hints were lost, and tells a joiner where its deliveries start.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.broadcast.delivery_log import Position
from now.apps.broadcast.gossip import Gossip, Hint
from now.apps.context import AppContext
from now.runtime.context import Repeater
from now.runtime.roster import Roster
from now.runtime.wire import Digest, messages


@messages.tag(64)
class Compare(NamedTuple):
    """Asks for the peer's frontier, unless that has this digest."""

    summary: Digest


@messages.tag(65)
class Frontier(NamedTuple):
    """How far a node has delivered the batches of each origin."""

    positions: Annotated[tuple[Position, ...], Field(max_length=65_536)]


class AntiEntropy:
    """Each beat, compares this node's frontier with that of one random member of a near cluster."""

    def __init__(self, node: AppContext, gossip: Gossip) -> None:
        ctx = self._ctx = node.ctx
        self._node = node
        self._roster_store = node.roster_store
        self._gossip = gossip
        self._delivery_log = gossip.delivery_log
        self._asked: dict[bytes, Roster] = {}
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
            self._ctx.soon(self._compare)  # Hints went to other nodes while this one moved.
        elif predecessor is None:
            self._delivery_log.start([])
        else:
            self._sources = [*self._sources[-3:], predecessor]
            self._ask_sources()

    def beat(self) -> None:
        if self._delivery_log.started:
            self._asked.clear()
            self._compare()

    def _compare(self) -> None:
        if current := self._node.current:
            cluster = self._ctx.dice.choice([current.state.cluster, *current.state.neighbors])
            roster = self._roster_store.latest(cluster) or current.roster
            key, address = roster.peer(self._ctx.dice.below(roster.size))
            self._asked[key] = roster
            self._ctx.send(key, address, Compare(self._delivery_log.summary()))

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
        if roster := self._asked.pop(sender, None):
            for position in filter(self._delivery_log.lacks, frontier.positions):
                self._gossip.fetch(position.batch_id, Hint(roster, sender))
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
