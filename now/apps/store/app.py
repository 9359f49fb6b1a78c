"""The store at one node: its parts, and the calls that write."""

from now.apps.context import App, AppContext
from now.apps.reads.app import ReadsApp
from now.apps.store.head import Head
from now.apps.store.holders import Holding
from now.apps.store.keeper import Keeper, WriteRequest
from now.apps.store.locks import Lock
from now.apps.store.questions import answer_questions
from now.apps.store.reader import Reader
from now.apps.store.records import Notice, Operation
from now.apps.store.results import result
from now.apps.store.sessions import Sessions
from now.apps.store.writer import Queued, Writer
from now.machine.batch import Announcement
from now.machine.records import BatchId


class StoreApp(App):
    replicated = Head
    members_only = (WriteRequest, Holding)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.keeper = Keeper(node)
        self.reader = Reader(node)
        self.writer = Writer(node, self.keeper.copy.tree)
        self._sessions = Sessions(node, self.keeper)
        self._held: dict[Lock, None] = {}
        self._has_locked = False
        answer_questions(node.app(ReadsApp).server, self.keeper.rows)
        node.on_published(Notice, self._on_notice)

    def write(self, operation: Operation) -> int:
        node, call = self._node, self._node.call()
        self.writer.add(
            Queued(
                operation,
                lambda: call in node.open,
                lambda outcome: node.answer(call, result(operation, outcome)),
            )
        )
        return call

    def lock(self, name: str) -> Lock:
        if not self._has_locked:
            self._has_locked = True
            self._ctx.persist(("locked",), b"")
        return Lock(self._node, self.writer, name, self._held)

    def resume(self) -> None:
        recovered = self._ctx.recovered
        self._sessions.in_doubt = bool(recovered.peek("record"))
        self.keeper.copy.resume()
        self.keeper.holders.resume()
        self.writer.resume()
        if recovered.value("locked") is not None:
            self._has_locked = True
            self.writer.end_locks()

    def beat(self) -> None:
        self.keeper.beat()
        self._sessions.beat()
        self.reader.beat()
        self.writer.beat()
        for lock in list(self._held):
            lock.beat()

    def review(self) -> None:
        self.keeper.review()
        self.writer.review()

    def is_needed(self) -> bool:
        return self.keeper.holders.is_needed

    def on_announcement(self, batch: BatchId, announcement: Announcement) -> None:
        self._sessions.on_announcement(announcement)

    def on_gap(self) -> None:
        self._sessions.in_doubt = True

    def _on_notice(self, notice: Notice) -> None:
        self._sessions.on_notice(notice)
        self.writer.on_notice(notice)
