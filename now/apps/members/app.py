"""The list of members at one node: made at the first call, and kept until it may be wrong."""

from collections.abc import Callable, Iterable

from now.apps.context import App, AppContext
from now.apps.members.census import AskRecords, Census, records
from now.apps.members.table import Table
from now.apps.reads.app import ReadsApp
from now.machine.batch import Announcement, AnnouncementKind
from now.machine.records import BatchId, Incarnation
from now.runtime.notes import Peer

_JOINS = (AnnouncementKind.JOINED, AnnouncementKind.UPDATED)


class Members(list[Peer]):
    """A list of members, by id."""

    def __init__(self, peers: Iterable[Peer] = (), complete: bool = True) -> None:
        super().__init__(peers)
        self.complete = complete
        """False while some cluster is out of reach. Its members may be alive, and not listed."""


class MembersApp(App):
    """After a gap or an outage the list is dropped, and the next call makes another."""

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self._list: Census | None = None
        self._check: Census | None = None
        self._on_check: list[Callable[[Table], None]] = []
        self._calls: list[int] = []
        self._unlisted: dict[tuple[bytes, Incarnation], int] = {}  # And since when.
        node.app(ReadsApp).server.on(AskRecords, records)

    def members(self) -> int:
        self._calls.append(call := self._node.call())
        self._advance()
        return call

    def check(self, on_check: Callable[[Table], None]) -> None:
        """For an application: have a census made from now on, which is not kept."""
        if self._check:
            self._check.cancel()
        self._check = None
        self._on_check.append(on_check)
        self._advance()

    def on_announcement(self, batch: BatchId, announcement: Announcement) -> None:
        if not (self._list or self._check):
            return
        kind, key, incarnation, _, profile = announcement
        if kind == AnnouncementKind.OUTAGE or (kind in _JOINS and profile is None):
            self.on_gap()
            return
        for census in filter(None, (self._list, self._check)):
            census.table.hear(batch, announcement)
        listed = self._list and self._list.done and self._list.table
        roll_call = kind == AnnouncementKind.SEATED
        if roll_call and incarnation and listed and not listed.accounts_for(key, incarnation):
            self._unlisted.setdefault((key, incarnation), self._ctx.now)  # Its join may be late.

    def on_gap(self) -> None:
        for census in filter(None, (self._list, self._check)):
            census.cancel()
        self._list = self._check = None
        self._unlisted.clear()
        self._ctx.soon(self._advance)

    def beat(self) -> None:
        if not (self._list or self._check):
            return
        self._calls = [call for call in self._calls if call in self._node.open]
        for census in filter(None, (self._list, self._check)):
            census.beat()
        before = self._ctx.now - self._ctx.patience(self._ctx.timing.suspect)
        for record, since in list(self._unlisted.items()):
            if self._list and self._list.table.accounts_for(*record):
                del self._unlisted[record]
            elif since < before:
                self.on_gap()
                return

    def _advance(self) -> None:
        if self._calls and self._list is None:
            self._list = Census(self._node, self._advance)
        if self._on_check and self._check is None:
            self._check = Census(self._node, self._advance)
        if self._calls and self._list and self._list.done:
            members = self._members(self._list)
            while self._calls:
                self._node.answer(self._calls.pop(0), members)
        if self._on_check and self._check and self._check.done:
            waiting, table = self._on_check, self._check.table
            self._on_check, self._check = [], None
            for on_check in waiting:
                on_check(table)

    def _members(self, census: Census) -> Members:
        node, own = self._node, self._ctx.key
        peers = {
            each.key: Peer(each.key.hex(), each.address, dict(each.tags))
            for each in census.table.listings()
            if not node.is_banned(each.key)
        }
        if node.record:  # It is ahead of the announcements.
            peers[own] = Peer(own.hex(), self._ctx.address, dict(node.record.tags))
        cut_off = node.current is not None and not node.current.working
        return Members((peers[key] for key in sorted(peers)), census.complete and not cut_off)
