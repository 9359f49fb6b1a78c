"""A memory budget that all channels share.

A bound for each channel is not enough, since one party with many keys could open many.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

UNCOUNTED = 64 * 1024
"""A holder of up to this many bytes is not counted, so ordinary traffic pays nothing."""

_Holder = TypeVar("_Holder", bound=Hashable)


@dataclass(slots=True)
class Holding(Generic[_Holder]):
    holder: _Holder
    size: int
    since: float


class Budget(Generic[_Holder]):
    """Counts the bytes of each holder. It refuses nothing: the caller acts on `room`."""

    def __init__(self, limit: int) -> None:
        self.room = limit
        self._holdings: dict[_Holder, Holding[_Holder]] = {}  # oldest first

    def hold(self, holder: _Holder, size: int, now: float) -> None:
        """Note how much `holder` has now. It keeps its age until it is released."""
        if (holding := self._holdings.get(holder)) is None:
            holding = self._holdings[holder] = Holding(holder, 0, now)
        self.room -= size - holding.size
        holding.size = size

    def release(self, holder: _Holder) -> None:
        if holding := self._holdings.pop(holder, None):
            self.room += holding.size

    def held_by(self, holder: _Holder) -> int:
        holding = self._holdings.get(holder)
        return holding.size if holding else 0

    def oldest(self) -> Holding[_Holder]:
        return next(iter(self._holdings.values()))
