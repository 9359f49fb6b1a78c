"""The applications' share of each step of a block."""

from now.machine.duties import aggregation, arbiter, sampling
from now.machine.duties.records import ClusterProposal, NameLookup
from now.machine.state import Effects, State


def applicable(state: State, item: object) -> bool:
    if isinstance(item, sampling.Item):
        return sampling.applicable(state, item)
    if isinstance(item, aggregation.Item):
        return aggregation.applicable(state, item)
    return isinstance(item, ClusterProposal | NameLookup) and arbiter.applicable(state, item)


def apply(state: State, item: object, effects: Effects) -> None:
    if isinstance(item, sampling.Item):
        sampling.apply(state, item)
    elif isinstance(item, aggregation.Item):
        aggregation.apply(state, item, effects)
    elif isinstance(item, ClusterProposal | NameLookup):
        arbiter.apply(state, item, effects)


def follow_up(state: State, effects: Effects) -> None:
    if state.books.aggregations or state.books.queries:
        aggregation.follow_up(state, effects)


def upgrade(state: State) -> None:
    aggregation.upgrade(state)


def has_business(state: State) -> bool:
    """Whether a closed cluster must wait before it dissolves."""
    return not state.legacy and aggregation.is_root(state)


def wants_coin(state: State) -> bool:
    return sampling.wants_coin(state) or aggregation.wants_coin(state)


def draw(state: State, coin: bytes, effects: Effects) -> None:
    sampling.draw(state, coin, effects)
    aggregation.draw(state, coin)
    follow_up(state, effects)
