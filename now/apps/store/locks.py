"""Locks, by the recipe of ZooKeeper and etcd: each who wants one puts an ephemeral key in a queue.

The key with the least revision holds the lock, and that revision is its token. It goes when its
creator releases it, leaves, is evicted or restarts, so the lock passes on with no clock.

A holder cannot know that it has been evicted. It takes the lock for lost once it may have been: if
its cluster's members have not all answered for three beats, nor the arbiter either. That normally
comes before the eviction. It is only a warning, and the token is what fences a stale holder.
"""

from now.apps.context import AppContext
from now.apps.reads.app import Answered, Pending, ReadsApp
from now.apps.store.questions import AskTurn
from now.apps.store.reader import entry_in
from now.apps.store.records import LOCKS, Operation, Outcome, Status
from now.apps.store.results import refusal
from now.apps.store.writer import Queued, Writer

_UNSURE_BEATS = 2.5


class Lock:
    """One turn at one lock: `acquire`, and then `release` whatever has become of that."""

    def __init__(
        self, node: AppContext, writer: Writer, name: str, held: dict["Lock", None]
    ) -> None:
        self.token = 0
        self.is_lost = False
        self._node = node
        self._ctx = node.ctx
        self._reads = node.app(ReadsApp)
        self._writer = writer
        self._held = held
        self._key = f"{LOCKS}{name}{LOCKS}{node.ctx.dice.token(8).hex()}"
        self._call = 0
        self._watchers: list[int] = []
        self._released = False
        self._read: Pending | None = None
        self._asked_at = self._confirmed_at = self._sure_at = 0

    def acquire(self) -> int:
        """Its result is the token."""
        self._call = self._node.call()
        self._enqueue()
        return self._call

    def lost(self) -> int:
        self._watchers = [call for call in self._watchers if call in self._node.open]
        self._watchers.append(call := self._node.call())
        if self.is_lost:
            self._lose()
        return call

    def release(self) -> int:
        """It goes on if the call is cancelled."""
        call, self._released = self._node.call(), True
        self._lose()
        delete = Operation(self._key, None)
        self._writer.add(Queued(delete, lambda: True, lambda _: self._node.answer(call, None)))
        return call

    def beat(self) -> None:
        """While it is held. These times are the driver's, since others' clocks have not slowed."""
        ctx, current, now = self._ctx, self._node.current, self._ctx.clock.real
        if now - self._sure_at > ctx.patience(int(_UNSURE_BEATS * ctx.timing.beat)):
            self._lose()
            return
        seated = current and current.working and not current.detector.pings.missed()
        # If its whole cluster is cut off, the rest take `join` to go on without it.
        if seated and now - self._confirmed_at < ctx.timing.join // 2:
            self._sure_at = max(self._sure_at, now - ctx.timing.beat)  # When those pings went out.
        if not self._reads.is_pending(self._read):
            self._asked_at = now
            self._ask(waits=False)

    def _enqueue(self) -> None:
        put = Operation(self._key, b"")
        self._writer.add(Queued(put, lambda: not self._released, self._on_queued))

    def _on_queued(self, outcome: Outcome | None) -> None:
        if self._released:
            return
        if outcome is None:
            self._enqueue()
        elif outcome.status == Status.DONE:
            self._ask(waits=True)
        else:
            self._node.answer(self._call, refusal(self._key, outcome))

    def _ask(self, *, waits: bool) -> None:
        question = AskTurn(self._key)
        self._read = self._reads.read(
            lambda: self._node.arbiter, question, self._on_turn, waits=waits
        )

    def _on_turn(self, answered: Answered) -> None:
        entry = entry_in(answered.data)
        if entry is None or entry.writer != self._ctx.key.hex():
            (self._lose if self.token else self._enqueue)()
            return
        if not self.token:
            self.token, self._held[self] = entry.revision, None
            self._asked_at = self._ctx.clock.real
            self._node.answer(self._call, self.token)
        self._confirmed_at = self._asked_at
        self._sure_at = max(self._sure_at, self._asked_at)

    def _lose(self) -> None:
        self.is_lost = True
        self._held.pop(self, None)
        self._reads.cancel(self._read)
        while self._watchers:
            self._node.answer(self._watchers.pop(), None)
