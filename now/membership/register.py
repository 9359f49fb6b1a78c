"""One seat per identity.

Every admission is announced to the whole network. A cluster that holds a lesser ticket of that
identity drops it. One that holds a greater ticket announces it again, for those who have forgotten
it. Announcements are kept long enough for a seat that was in transit to land and be checked.
"""

from now.cluster.context import Context
from now.membership.records import Defend, Drop, Ticket
from now.membership.state import State

_CAPACITY = 65_536
_LINGERS = 3


class Register:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._heard: dict[bytes, tuple[Ticket, int]] = {}  # The oldest comes first.

    def attempt(self, key: bytes) -> int:
        """The greatest attempt of this identity that has been announced lately."""
        return self._heard[key][0].attempt if key in self._heard else 0

    def hear(self, key: bytes, ticket: Ticket) -> None:
        known, _ = self._heard.pop(key, (ticket, 0))
        self._heard[key] = max(known, ticket), self._ctx.now
        self.sweep()

    def objections(self, state: State) -> list[Drop | Defend]:
        found: list[Drop | Defend] = []
        for member in (*state.members.values(), *state.joiners()):
            heard, _ = self._heard.get(member.key, (member.ticket, 0))
            if heard > member.ticket:
                found.append(Drop(member.key, member.ticket))
            elif heard < member.ticket:
                found.append(Defend(member.key, member.ticket, heard))
        return found

    def sweep(self) -> None:
        before = self._ctx.now - _LINGERS * self._ctx.timing.linger
        while self._heard:
            key, (_, at) = next(iter(self._heard.items()))
            if at >= before and len(self._heard) <= _CAPACITY:
                break
            del self._heard[key]
