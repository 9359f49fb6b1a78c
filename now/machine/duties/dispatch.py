"""The applications' share of each step of a block."""

from now.machine.duties import arbiter, census, scouting
from now.machine.duties.records import Inquiry, Plea
from now.machine.state import Effects, State


def applicable(state: State, item: object) -> bool:
    if isinstance(item, scouting.Item):
        return scouting.applicable(state, item)
    if isinstance(item, census.Item):
        return census.applicable(state, item)
    return isinstance(item, Plea | Inquiry) and arbiter.applicable(state, item)


def apply(state: State, item: object, effects: Effects) -> None:
    if isinstance(item, scouting.Item):
        scouting.apply(state, item)
    elif isinstance(item, census.Item):
        census.apply(state, item, effects)
    elif isinstance(item, Plea | Inquiry):
        arbiter.apply(state, item, effects)


def tidy(state: State, effects: Effects) -> None:
    if state.books.censuses or state.books.queries:
        census.tidy(state, effects)


def upgrade(state: State) -> None:
    census.upgrade(state)


def has_business(state: State) -> bool:
    """Whether a closed cluster must wait before it dissolves."""
    return not state.legacy and census.is_root(state)


def wants_coin(state: State) -> bool:
    return scouting.wants_coin(state) or census.wants_coin(state)


def draw(state: State, coin: bytes, effects: Effects) -> None:
    scouting.draw(state, coin, effects)
    census.draw(state, coin)
    tidy(state, effects)
