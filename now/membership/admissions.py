"""One seat per identity.

Every admission is announced to the whole network, and a cluster seats a joiner only once it has
delivered that announcement. A cluster that holds a lesser ticket of that identity drops it. One
that holds a greater ticket announces it again, for those who have forgotten it. Announcements are
kept long enough for a seat that was in transit to land and be checked. Roll calls make up for any
that were missed.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from now.machine.duties.records import Recount
from now.machine.records import BatchId, Confirm, Drop, Incarnation, Member, Refute
from now.machine.state import State
from now.runtime.context import Context

_CAPACITY = 65_536
_LINGERS = 3


class _Heard(NamedTuple):
    greatest: Incarnation
    last: Incarnation
    at: int


class Admissions:
    def __init__(self, ctx: Context, has_delivered: Callable[[BatchId], bool]) -> None:
        self._ctx = ctx
        self._has_delivered = has_delivered
        self._heard: dict[bytes, _Heard] = {}  # The oldest comes first.
        self._awaited: dict[BatchId, int] = {}  # Announcements of waiting joiners, and since when.

    def attempt(self, key: bytes) -> int:
        """The greatest attempt of this identity that has been announced lately."""
        return self._heard[key].greatest.attempt if key in self._heard else 0

    def hear(self, key: bytes, incarnation: Incarnation) -> None:
        known = self._heard.pop(key, None)
        greatest = max(known.greatest, incarnation) if known else incarnation
        self._heard[key] = _Heard(greatest, incarnation, self._ctx.now)
        self._sweep()

    def supersedes(self, member: Member) -> bool:
        return self._has_later(member.key, member.incarnation)

    def objections(self, state: State) -> list[Drop | Refute | Recount]:
        found: list[Drop | Refute | Recount] = [
            Recount(aggregation.stamp)
            for aggregation in state.books.aggregations.values()
            if any(self._has_later(*counted) for counted in aggregation.counted)
        ]
        for member in (*state.members.values(), *state.joiners()):
            greatest, last, _ = self._heard.get(
                member.key, (member.incarnation, member.incarnation, 0)
            )
            if greatest > member.incarnation:
                found.append(Drop(member.key, member.incarnation))
            elif last < member.incarnation:
                found.append(Refute(member.key, member.incarnation, last))
        return found

    def confirmations(self, state: State) -> list[Confirm]:
        """A joiner whose announcement never comes is sent away, and asks again."""
        found, now = [], self._ctx.now
        for joiner in state.waiting:
            if joiner.announced is None or self.supersedes(joiner):
                continue
            heard = self._has_delivered(joiner.announced)
            if (
                heard
                or now - self._awaited.setdefault(joiner.announced, now) > self._ctx.timing.join
            ):
                found.append(Confirm(joiner.key, joiner.incarnation, heard))
        return found

    def beat(self, states: Iterable[State]) -> None:
        awaited = {joiner.announced for state in states for joiner in state.waiting}
        self._awaited = {
            batch_id: since for batch_id, since in self._awaited.items() if batch_id in awaited
        }
        self._sweep()

    def _has_later(self, key: bytes, incarnation: Incarnation) -> bool:
        return key in self._heard and self._heard[key].greatest > incarnation

    def _sweep(self) -> None:
        before = self._ctx.now - _LINGERS * self._ctx.timing.linger
        while self._heard:
            key, (_, _, at) = next(iter(self._heard.items()))
            if at >= before and len(self._heard) <= _CAPACITY:
                break
            del self._heard[key]
