"""How often a key may be admitted. Each admission costs the network an exchange.

A limit decides only what this node witnesses. It never makes a block invalid, so members that
count a little differently still agree.
"""

from collections.abc import Callable

from now.machine.join import Join
from now.runtime.allowance import Allowance, Rate
from now.runtime.context import Context

ADMISSIONS = Rate(5, 1)
"""Admissions of one key in the whole network. The period is twice the `join` time-out."""
LONE_COST = 0.5
"""What one counts for while the network is a single cluster: it then takes no walk or exchange."""

# Requests for admission, granted or refused, beyond which a key is reported. Its period is twice
# that of the admissions, so a key that keeps to just those is reported too.
_REQUESTS = Rate(8, 1)


class AdmissionLimits:
    """What each key has used of its allowance of admissions, as this node has seen it."""

    def __init__(self, ctx: Context, is_alone: Callable[[], bool]) -> None:
        self._ctx = ctx
        self._is_alone = is_alone
        self._admissions = Allowance(ctx, ADMISSIONS, 2 * ctx.timing.join)
        self._requests = Allowance(ctx, _REQUESTS, 4 * ctx.timing.join)
        self._refused: dict[bytes, Join] = {}
        self._unannounced: dict[Join, int] = {}  # Charged already, and when.

    def beat(self) -> None:
        self._admissions.sweep()
        self._requests.sweep()
        left = self._admissions.left
        self._refused = {key: join for key, join in self._refused.items() if not left(key)}
        lately = self._ctx.now - self._ctx.timing.join
        self._unannounced = {join: at for join, at in self._unannounced.items() if at > lately}

    def admits(self, join: Join) -> bool:
        if self._admissions.left(join.key) or join in self._unannounced:
            return True
        if self._refused.get(join.key) != join:
            self._refused[join.key] = join
            self._count_request(join.key)
        return False

    def on_belief(self, join: Join) -> None:
        """Charged here, a request counts whichever members were asked, however late its block."""
        if join not in self._unannounced:
            self._unannounced[join] = self._ctx.now
            self._charge(join.key)

    def on_admission(self, key: bytes, attempt: int) -> None:
        """Any cluster has announced one. After a restart, those still retained count as new."""
        joins = (join for join in self._unannounced if (join.key, join.attempt) == (key, attempt))
        if charged := next(joins, None):
            del self._unannounced[charged]
        else:
            self._charge(key)

    def _cost(self) -> float:
        return LONE_COST if self._is_alone() else 1

    def _charge(self, key: bytes) -> None:
        self._admissions.charge(key, self._cost())
        self._count_request(key)

    def _count_request(self, key: bytes) -> None:
        if self._requests.left(key):
            self._requests.charge(key, self._cost())
        elif key != self._ctx.key:
            self._ctx.blame(
                key, "keeps asking for admission; revoke it if it is not just restarting"
            )
