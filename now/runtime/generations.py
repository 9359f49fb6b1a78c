"""A table that forgets: what is old goes all at once, with no timer or sweep for each entry."""

from collections.abc import Hashable
from typing import Generic, TypeVar

_K = TypeVar("_K", bound=Hashable)
_V = TypeVar("_V")


class Generations(Generic[_K, _V]):
    """An entry lasts until the second `age` after it was last set."""

    __slots__ = ("old", "young")

    def __init__(self) -> None:
        self.young: dict[_K, _V] = {}
        self.old: dict[_K, _V] = {}

    def __contains__(self, key: _K) -> bool:
        return key in self.young or key in self.old

    def __setitem__(self, key: _K, value: _V) -> None:
        self.old.pop(key, None)
        self.young[key] = value

    def get(self, key: _K) -> _V | None:
        return self.young.get(key, self.old.get(key))

    def pop(self, key: _K) -> _V | None:
        return self.young.pop(key, self.old.pop(key, None))

    def age(self) -> None:
        self.young, self.old = {}, self.young
