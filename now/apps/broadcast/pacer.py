"""Flow control: broadcasts wait while the network is behind with those that it has.

A cluster can commit faster than the network delivers, and a node that falls further behind than
batches are kept would miss some. So when `anti_entropy` meets a node that lags, this one asks that
node's whole roster. While more than `f` of it say that they lag, this node signs and proposes no
run. A roster is a random sample of the network, so its pace stands for that of the rest.

Liars are at most `f`, so they can hold senders to the pace of an honest member that really lags,
and no further. The dead cannot even do that, since silence does not count.
"""

from collections.abc import Callable

from now.runtime.context import Context
from now.runtime.roster import Roster


class Pacer:
    """Knows whether one roster, at least, lags behind this node."""

    def __init__(
        self,
        ctx: Context,
        ask: Callable[[Roster, list[bytes]], None],
        on_release: Callable[[], None],
    ) -> None:
        """`ask` is to have these members of a roster send their frontiers, for `report`."""
        self._ctx = ctx
        self._ask = ask
        self._on_release = on_release
        self._roster: Roster | None = None
        self._lagging: dict[bytes, int] = {}  # Its members that do, and when they last said so.
        self._asked_at = 0
        self._wanted_at: int | None = None

    def allows(self) -> bool:
        """Whether a run may go on now. Only a node that has asked this lately asks rosters."""
        self._wanted_at = self._ctx.now
        return not self._holds

    def report(self, roster: Roster, member: bytes, *, lags: bool) -> None:
        ctx, held = self._ctx, self._holds
        wanted = self._wanted_at is not None and ctx.now - self._wanted_at <= ctx.timing.suspect
        if lags and wanted and self._roster is None:
            self._roster, self._asked_at = roster, ctx.now
            self._ask(roster, [key for key in roster.keys if key != member])
        if lags and self._roster and member in self._roster.keys:
            self._lagging[member] = ctx.now
        else:
            self._lagging.pop(member, None)
        if held and not self._holds:
            self._on_release()

    def beat(self) -> None:
        ctx, held = self._ctx, self._holds
        if self._roster is None or ctx.now - self._asked_at < ctx.patience(ctx.timing.beat):
            return
        lately = ctx.now - ctx.patience(ctx.timing.suspect)
        self._lagging = {key: at for key, at in self._lagging.items() if at >= lately}
        if self._holds:
            self._asked_at = ctx.now
            self._ask(self._roster, list(self._lagging))
            return
        self._roster, self._lagging = None, {}
        if held:
            self._on_release()

    @property
    def _holds(self) -> bool:
        return self._roster is not None and len(self._lagging) > self._roster.f
