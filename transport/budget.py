"""A bound on what all channels hold together, which one party with many keys could multiply."""

from collections.abc import Hashable
from typing import Generic, TypeVar

UNCOUNTED = 64 * 1024
"""A holder of up to this many bytes is not counted, so ordinary traffic pays nothing."""

_Holder = TypeVar("_Holder", bound=Hashable)


class Budget(Generic[_Holder]):
    def __init__(self, limit: int) -> None:
        self.room = limit
        self._holders: dict[_Holder, tuple[int, float]] = {}  # bytes and since when, oldest first

    def hold(self, holder: _Holder, size: int, now: float) -> None:
        """Note how much `holder` has now. It keeps its age until it is released."""
        before, since = self._holders.get(holder, (0, now))
        self._holders[holder] = size, since
        self.room -= size - before

    def release(self, holder: _Holder) -> None:
        if held := self._holders.pop(holder, None):
            self.room += held[0]

    def held_by(self, holder: _Holder) -> int:
        return self._holders.get(holder, (0, 0.0))[0]

    def oldest(self) -> tuple[_Holder, float]:
        holder, (_, since) = next(iter(self._holders.items()))
        return holder, since
