"""Where an application plugs into the state machine: the part of it that each cluster replicates.

The machine knows no application. It runs the `AppState`s that `now.apps.registry` registers.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

from now.machine.records import Member

if TYPE_CHECKING:
    from now.machine.effects import Effects
    from now.machine.state import State

_Item = TypeVar("_Item")


class Rule(NamedTuple):
    """What one kind of item does to the state."""

    kind: type
    applicable: Callable[["State", Any], bool]
    """Whether the item would have an effect now. One logged twice or late must have none."""
    apply: Callable[["State", Any, "Effects"], None]


def rule(
    kind: type[_Item],
    applicable: Callable[["State", _Item], bool],
    apply: Callable[["State", _Item, "Effects"], None],
) -> Rule:
    """A `Rule` whose types are checked."""
    return Rule(kind, applicable, apply)


class Nothing(NamedTuple):
    pass


@dataclass(slots=True)
class AppState:
    """One application's state in one cluster. Override what is needed.

    Like the rest of `State`, it may depend on committed items and coins alone. If it has fields, it
    is a dataclass, and needs `saved_as`, `snapshot_fields`, `save` and `restore`.
    """

    saved_as: ClassVar[type[tuple[Any, ...]]] = Nothing
    """A `NamedTuple` of wire types, whose defaults are what a new cluster saves."""
    snapshot_fields: ClassVar[tuple[int, ...]] = ()
    """The number of each of those fields in a snapshot, for good. The error for a number that is
    taken names the next free one.
    """

    @classmethod
    def rules(cls) -> list[Rule]:
        return []

    def save(self, state: "State") -> tuple[Any, ...]:
        """A `saved_as`, for the snapshot from which new members start."""
        return ()

    @classmethod
    def restore(cls, saved: Any) -> Self:
        return cls()

    def follow_up(self, state: "State", effects: "Effects") -> None:
        """Called after the items of every block."""

    def wants_coin(self) -> bool:
        return False

    def draw(self, state: "State", coin: bytes, effects: "Effects") -> None:
        """Called with each coin that a block opens, whoever wanted it."""

    def split(self) -> Self:
        """What a cluster that splits off starts with."""
        return type(self)()

    def on_first_seat(self, state: "State", joiner: Member) -> Member:
        """The record with which a joiner becomes a member."""
        return joiner

    def keeps_open(self, state: "State") -> bool:
        """Whether a cluster that has been merged away must wait before it dissolves."""
        return False

    def upgrade(self, state: "State") -> None:
        """Called when a cluster goes over to the rules of this version."""


REGISTERED: list[type[AppState]] = []
"""Their hooks are called in this order."""
APP_RULES: dict[type, Rule] = {}

AppStates = Mapping[type[AppState], AppState]


def register(kind: type[AppState]) -> None:
    if fields(kind) and not kind.snapshot_fields:
        raise TypeError(f"{kind.__name__} has fields that no snapshot saves; give it `saved_as`")
    if kind not in REGISTERED:
        REGISTERED.append(kind)
        APP_RULES.update((each.kind, each) for each in kind.rules())


def new_app_states() -> AppStates:
    return {kind: kind() for kind in REGISTERED}
