"""Which sessions the arbiter is to open and close. A session lasts as long as its writer's seat.

A member's own cluster vouches for it, and announces that. The arbiter's members witness the
announcement, and later that of the member's departure. So nothing here needs a clock.

Every node remembers recent departures, since it may be moved into the arbiter next. A member that
may have missed some, by a restart, a gap or another cluster's outage, takes a census.
"""

from functools import partial
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.members.app import MembersApp
from now.apps.members.table import DEPARTURES, Table
from now.apps.store.head import OpenSession
from now.apps.store.keeper import Keeper
from now.apps.store.records import Notice, NoticeKind, Session
from now.apps.store.tree import Tree
from now.machine.batch import Announcement, AnnouncementKind
from now.machine.records import Incarnation
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate

OPENINGS = Rate(8, 1)
"""Requests of one member for a session, in each `suspect`."""

_DEPARTED = 65_536
_LINGERS = 3


class _Gone(NamedTuple):
    key: bytes
    incarnation: Incarnation
    run: int | None = None
    """For a node that a census has not found. It may be back, and its next session is good."""


class Sessions:
    """One node's part in that, in whichever cluster it sits."""

    def __init__(self, node: AppContext, keeper: Keeper) -> None:
        ctx = self._ctx = node.ctx
        self.in_doubt = False
        self._node = node
        self._keeper = keeper
        self._checking = False
        self._departed: dict[_Gone, int] = {}  # And when. The oldest comes first.
        self._allowance = Allowance(ctx, OPENINGS, ctx.timing.suspect)
        node.on_request(OpenSession, self._on_request)
        node.on_belief(OpenSession, lambda item: self._allowance.charge(item.key, 1))

    def on_notice(self, notice: Notice) -> None:
        if replica := self._node.arbiter_replica:
            replica.mempool.witness(notice)

    def on_announcement(self, announcement: Announcement) -> None:
        if announcement.kind == AnnouncementKind.OUTAGE:
            self.in_doubt = True
        elif announcement.kind in DEPARTURES and announcement.incarnation:
            self._depart(_Gone(announcement.key, announcement.incarnation))

    def beat(self) -> None:
        ctx, replica = self._ctx, self._node.arbiter_replica
        self._allowance.sweep()
        before = ctx.now - _LINGERS * ctx.timing.linger
        while self._departed and next(iter(self._departed.values())) < before:
            del self._departed[next(iter(self._departed))]
        self._audit()
        due = self.in_doubt and not self._checking
        if due and replica and replica.working and (tree := self._keeper.rows(replica)):
            self.in_doubt = False
            if records := _writers(tree):
                self._checking = True
                self._node.app(MembersApp).check(partial(self._on_census, records))

    def _on_request(self, replica: Replica, item: OpenSession, _: bytes) -> None:
        if self._allowance.left(item.key):
            replica.grant(item)

    def _on_census(self, records: list[_Gone], table: Table) -> None:
        """They had sessions before it began, so it has listed those that are still there."""
        self._checking = False
        for record in records:
            if not table.has(record.key, record.incarnation):
                self._depart(record)

    def _depart(self, record: _Gone) -> None:
        self._departed.setdefault(record, self._ctx.now)
        if len(self._departed) > _DEPARTED:
            del self._departed[next(iter(self._departed))]
        self._ctx.soon(self._audit)

    def _audit(self) -> None:
        replica = self._node.arbiter_replica
        tree = self._keeper.rows(replica) if replica else None
        for key, incarnation, run in self._departed if tree else ():
            session = tree and tree.get(Session, f"s{key.hex()}")
            if (
                replica
                and session
                and session.incarnation == incarnation
                and run in (None, session.run)
            ):
                replica.mempool.witness(Notice(NoticeKind.CLOSE, key, incarnation, session.run))


def _writers(tree: Tree) -> list[_Gone]:
    sessions = ((name, tree.get(Session, name)) for name in tree.names("s"))
    return [_Gone(bytes.fromhex(name[1:]), *each[:2]) for name, each in sessions if each]
