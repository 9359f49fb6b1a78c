"""The admissions that this node has heard of, by which each key keeps one seat.

Every admission is announced to the whole network, and a cluster seats a joiner only once it has
delivered that announcement. Members compare what they have heard with their cluster's records, and
witness the items of `now.machine.incarnations`. Announcements are kept long enough for a record
that was in transit to land and be checked. Roll calls make up for any that were missed.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from now.machine.incarnations import Drop, Refute
from now.machine.join import Confirm
from now.machine.records import BatchId, Incarnation
from now.machine.state import State
from now.membership.replica import Replica
from now.runtime.context import Context

_CAPACITY = 65_536
_LINGERS = 3


class _Heard(NamedTuple):
    greatest: Incarnation
    last: Incarnation
    at: int


class Admissions:
    """The incarnations of each key that have been announced lately."""

    def __init__(self, ctx: Context, has_delivered: Callable[[BatchId], bool]) -> None:
        self._ctx = ctx
        self._has_delivered = has_delivered
        self._heard: dict[bytes, _Heard] = {}  # The oldest comes first.
        self._awaited: dict[BatchId, int] = {}  # Announcements of waiting joiners, and since when.

    def attempt(self, key: bytes) -> int:
        """The greatest attempt of this key that has been announced lately."""
        return self._heard[key].greatest.attempt if key in self._heard else 0

    def hear(self, key: bytes, incarnation: Incarnation) -> None:
        known = self._heard.pop(key, None)
        greatest = max(known.greatest, incarnation) if known else incarnation
        self._heard[key] = _Heard(greatest, incarnation, self._ctx.now)
        self._sweep()

    def supersedes(self, key: bytes, incarnation: Incarnation) -> bool:
        """Whether a greater incarnation of this key has been announced."""
        return key in self._heard and self._heard[key].greatest > incarnation

    def audit(self, replica: Replica) -> None:
        """Witness what the announcements mean for the records in a replica."""
        state = replica.state
        # To drop members that have come back before those that have not could cost the quorum.
        recovering = state.is_arbiter and state.links and not replica.detector.steady
        replica.exchange_queue.confirm(self.confirmations(state))
        for item in self.objections(state):
            if not (recovering and isinstance(item, Drop) and item.key in state.members):
                replica.mempool.witness(item)

    def objections(self, state: State) -> list[Drop | Refute]:
        found: list[Drop | Refute] = []
        for member in (*state.members.values(), *state.joiners()):
            if (heard := self._heard.get(member.key)) is None:
                continue
            if heard.greatest > member.incarnation:
                found.append(Drop(member.key, member.incarnation))
            elif heard.last < member.incarnation:
                found.append(Refute(member.key, member.incarnation, heard.last))
        return found

    def confirmations(self, state: State) -> list[Confirm]:
        """A joiner whose announcement never comes is sent away, and asks again."""
        found, now, patience = [], self._ctx.now, self._ctx.timing.join
        for joiner in state.waiting:
            if joiner.announced is None or self.supersedes(joiner.key, joiner.incarnation):
                continue
            heard = self._has_delivered(joiner.announced)
            if heard or now - self._awaited.setdefault(joiner.announced, now) > patience:
                found.append(Confirm(joiner.key, joiner.incarnation, heard))
        return found

    def beat(self, states: Iterable[State]) -> None:
        awaited = {joiner.announced for state in states for joiner in state.waiting}
        self._awaited = {batch: since for batch, since in self._awaited.items() if batch in awaited}
        self._sweep()

    def _sweep(self) -> None:
        before = self._ctx.now - _LINGERS * self._ctx.timing.linger
        while self._heard:
            key, oldest = next(iter(self._heard.items()))
            if oldest.at >= before and len(self._heard) <= _CAPACITY:
                break
            del self._heard[key]
