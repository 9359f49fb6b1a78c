"""What each key has used of its allowances, as this node has seen it.

An allowance decides only what this node witnesses or proposes. It never makes a block invalid, so
members that reckon a little differently still agree.
"""

from now.machine.batch import Submit
from now.machine.duties.records import SampleRequest
from now.machine.records import Join
from now.runtime import allowance
from now.runtime.allowance import Allowance, Rate
from now.runtime.context import Context

# Requests for admission, granted or refused, beyond which a key is reported. Its period is twice
# that of the admissions, so a key that keeps to just those is reported too.
_REQUESTS = Rate(8, 1)


class Shares:
    def __init__(self, ctx: Context) -> None:
        timing = ctx.timing
        self.walkers = Allowance(ctx, allowance.WALKERS, timing.beat)
        self._ctx = ctx
        self._broadcast = Allowance(ctx, allowance.BROADCAST, timing.beat)
        self._admissions = Allowance(ctx, allowance.ADMISSIONS, 2 * timing.join)
        self._requests = Allowance(ctx, _REQUESTS, 4 * timing.join)
        self._refused: dict[bytes, Join] = {}
        self._unannounced: dict[Join, int] = {}  # Charged already, and when.

    def beat(self) -> None:
        for each in (self.walkers, self._broadcast, self._admissions, self._requests):
            each.sweep()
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

    def on_admission(self, key: bytes, attempt: int) -> None:
        """Any cluster has announced one. After a restart, those still retained count as new."""
        joins = (join for join in self._unannounced if (join.key, join.attempt) == (key, attempt))
        if charged := next(joins, None):
            del self._unannounced[charged]
        else:
            self._charge_admission(key)

    def on_belief(self, item: object) -> None:
        """Charged here, a request counts whichever members were asked, however late its block."""
        if isinstance(item, SampleRequest):
            self.walkers.charge(item.key, item.walkers)
        elif isinstance(item, Join) and item not in self._unannounced:
            self._unannounced[item] = self._ctx.now
            self._charge_admission(item.key)

    def wait(self, submit: Submit) -> int:
        """Milliseconds until this node may propose the run."""
        return self._broadcast.wait(submit.sender, _cost(submit))

    def on_commit(self, submit: Submit) -> None:
        self._broadcast.charge(submit.sender, _cost(submit))

    def _charge_admission(self, key: bytes) -> None:
        self._admissions.charge(key, 1)
        self._count_request(key)

    def _count_request(self, key: bytes) -> None:
        if self._requests.left(key):
            self._requests.charge(key, 1)
        elif key != self._ctx.key:
            self._ctx.blame(
                key, "keeps asking for admission; revoke it if it is not just restarting"
            )


def _cost(submit: Submit) -> int:
    messages = submit.last - submit.first + 1
    return len(submit.body) + messages * allowance.MESSAGE_BYTES + allowance.RUN_BYTES
