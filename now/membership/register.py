"""One seat per identity.

Every admission is announced to the whole network. A cluster that holds a lesser ticket of that
identity drops it. One that holds a greater ticket announces it again, for those who have forgotten
it. Announcements are kept long enough for a seat that was in transit to land and be checked.
A cluster that has missed announcements makes its own again, so that their rivals are defended.
"""

from typing import NamedTuple

from now.cluster.context import Context
from now.membership.records import NO_ID, Defend, Drop, Member, Ticket
from now.membership.state import State

_CAPACITY = 65_536
_LINGERS = 3
_DOUBT_BEATS = 30


class _Heard(NamedTuple):
    greatest: Ticket
    last: Ticket
    at: int


class Register:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._heard: dict[bytes, _Heard] = {}  # The oldest comes first.
        self._gap_at: int | None = None

    def attempt(self, key: bytes) -> int:
        """The greatest attempt of this identity that has been announced lately."""
        return self._heard[key].greatest.attempt if key in self._heard else 0

    def hear(self, key: bytes, ticket: Ticket) -> None:
        known = self._heard.pop(key, None)
        greatest = max(known.greatest, ticket) if known else ticket
        self._heard[key] = _Heard(greatest, ticket, self._ctx.now)
        self.sweep()

    def supersedes(self, member: Member) -> bool:
        return member.key in self._heard and self._heard[member.key].greatest > member.ticket

    def on_gap(self) -> None:
        self._gap_at = self._ctx.now

    def objections(self, state: State) -> list[Drop | Defend]:
        found: list[Drop | Defend] = []
        for member in (*state.members.values(), *state.joiners()):
            greatest, last, at = self._heard.get(member.key, (member.ticket, member.ticket, 0))
            if greatest > member.ticket:
                found.append(Drop(member.key, member.ticket))
            elif last < member.ticket:
                found.append(Defend(member.key, member.ticket, last))
            elif self._gap_at is not None and at < self._gap_at:
                found.append(Defend(member.key, member.ticket, Ticket(0, NO_ID, state.height)))
        return found

    def sweep(self) -> None:
        if self._gap_at and self._ctx.now - self._gap_at > _DOUBT_BEATS * self._ctx.timing.beat:
            self._gap_at = None
        before = self._ctx.now - _LINGERS * self._ctx.timing.linger
        while self._heard:
            key, (_, _, at) = next(iter(self._heard.items()))
            if at >= before and len(self._heard) <= _CAPACITY:
                break
            del self._heard[key]
