"""Sharing exchanges on a slow network.

An exchange is most of the cost of a join or a leave, and several may share one. But one that comes
alone gets an exchange of its own, so steady churn takes all the time there is before any is shared.
So a slow node holds back the items that make an exchange due, until there are enough of them.
"""

from now.cluster.mempool import Mempool
from now.machine import exchange
from now.machine.join import Confirm
from now.machine.leave import Leave
from now.machine.state import State
from now.runtime.context import Context
from now.runtime.wire import items

_ANSWERS = 16  # The longest wait, as so many answers in a row.


class ExchangeQueue:
    """The leaves and seatings that one member has yet to witness. It decides only when it does."""

    def __init__(self, ctx: Context, mempool: Mempool, state: State) -> None:
        self._ctx = ctx
        self._mempool = mempool
        self._state = state
        self._held: dict[Leave | Confirm, int] = {}  # With the time of each. The oldest is first.

    def add(self, item: Leave | Confirm) -> None:
        if self._mempool.believes(items.encode(item)) or not self._concerns(item):
            self._mempool.witness(item, renewed=True)
        else:
            self._held.setdefault(item, self._ctx.now)
            self.release()

    def confirm(self, confirms: list[Confirm]) -> None:
        """These are all that the node can witness now. It may have heard more since the last."""
        held = self._held.items()
        self._held = {item: at for item, at in held if isinstance(item, Leave) or item in confirms}
        for item in confirms:
            self.add(item)

    def release(self) -> None:
        ctx = self._ctx
        held = self._held = {item: at for item, at in self._held.items() if self._concerns(item)}
        wait = min(ctx.leisure(_ANSWERS), ctx.timing.join // 2)
        overdue = any(ctx.now - at >= wait for at in held.values())
        if overdue or len(held) >= exchange.max_backlog(self._state) or not self._state.neighbors:
            self._held = {}
            for item in held:
                self._mempool.witness(item, renewed=True)

    def _concerns(self, item: Leave | Confirm) -> bool:
        members = self._state.members.values() if isinstance(item, Leave) else self._state.waiting
        return any(member.is_of(item.key, item.incarnation) for member in members)
