"""Sharing exchanges on a slow network.

An exchange is most of the cost of a join or a leave, and several may share one. But one that comes
alone gets an exchange of its own, so steady churn takes all the time there is before any is shared.
So a node that has been slow for a while holds back the items that make an exchange due, until there
are enough of them.

Each member goes by its own pace, and witnesses when its own wait ends. Once more than `f` have, the
rest believe the item, and follow with all that they hold.
"""

from typing import NamedTuple

from now.cluster.mempool import Mempool
from now.machine import exchange
from now.machine.join import Confirm
from now.machine.leave import Leave
from now.machine.state import State
from now.runtime.context import Context
from now.runtime.wire import items


class _Held(NamedTuple):
    since: int
    wait: int
    """What it adds to the wait of all."""


class ExchangeQueue:
    """The leaves and seatings that one member has yet to witness. It decides only when it does."""

    def __init__(self, ctx: Context, mempool: Mempool, state: State) -> None:
        self._ctx = ctx
        self._mempool = mempool
        self._state = state
        self._held: dict[Leave | Confirm, _Held] = {}

    def add(self, item: Leave | Confirm) -> None:
        if not self._concerns(item):
            return  # It would be echoed to each proposer, and never apply.
        if item not in self._held and self._is_believed(item):
            self._mempool.witness(item, renewed=True)
        else:
            self._held.setdefault(item, _Held(self._ctx.now, self._wait()))
            self.release()

    def confirm(self, confirms: list[Confirm]) -> None:
        """These are all that the node can witness now. It may have heard more since the last."""
        held = self._held.items()
        self._held = {
            item: how for item, how in held if isinstance(item, Leave) or item in confirms
        }
        for item in confirms:
            self.add(item)

    def release(self) -> None:
        """Witness all that is held, if it is time. This runs for every echo."""
        if not self._held:
            return
        ctx, state, mempool = self._ctx, self._state, self._mempool
        held = self._held = {item: how for item, how in self._held.items() if self._concerns(item)}
        wait = min(sum(each.wait for each in held.values()), ctx.timing.join // 2)
        worthwhile = wait and state.neighbors and len(held) < exchange.max_backlog(state)
        if worthwhile and not any(map(self._is_believed, held)):
            if all(ctx.now - each.since < wait for each in held.values()):
                return
            mempool.echo_to_all(held)
        self._held = {}
        for item in held:
            mempool.witness(item, renewed=True)

    def _wait(self) -> int:
        """As many answers as an exchange is worth: its signature checks grow with the square."""
        ctx = self._ctx
        return ctx.patience(0, self._state.params.cluster_size**2 // 10) if ctx.loaded else 0

    def _is_believed(self, item: Leave | Confirm) -> bool:
        return self._mempool.believes(items.encode(item))

    def _concerns(self, item: Leave | Confirm) -> bool:
        members = self._state.members.values() if isinstance(item, Leave) else self._state.waiting
        return any(member.is_of(item.key, item.incarnation) for member in members)
