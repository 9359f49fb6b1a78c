"""What an update does to the rows. It depends on nothing but them and the update."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from now.apps.store.records import (
    CAPACITY,
    ENTRY_BYTES,
    GENERATION,
    GUARANTEED,
    LOCKS,
    MAX_LOCKS,
    RESERVE,
    Account,
    Change,
    History,
    Mode,
    Notice,
    NoticeKind,
    Operation,
    Outcome,
    Session,
    Status,
    Stored,
    Totals,
    Write,
    history_name,
)
from now.apps.store.tree import Delta, Draft, Tree
from transport.codec import pack

MAX_SESSIONS = 16_384
MAX_CLOSED = 1024
HISTORY_BYTES = 8 * 2**20
_ROW_BYTES = 2**18  # Of the history.
_CHANGE_BYTES = 64


def weight(key: str, value: bytes) -> int:
    return len(key.encode()) + len(value) + ENTRY_BYTES


class Applied(NamedTuple):
    write: Write
    operations: int
    session: Session
    """Afterwards."""


class Execution:
    """One update under way: `notice` and `write` in order, and then `finish`."""

    def __init__(self, tree: Tree, number: int, banned: Container[bytes]) -> None:
        self.written: list[Applied] = []
        self.disowned: dict[bytes, None] = {}
        """Those of the `banned` that have made a difference."""
        self._draft = Draft(tree)
        self._banned = banned
        self._totals = (tree.get(Totals, "t") or Totals())._replace(number=number)
        self._revision, self._used = self._totals.revision, self._totals.used
        self._accounts: dict[bytes, Account] = {}
        self._changes: list[Change] = []

    def notice(self, notice: Notice) -> None:
        """One that comes twice, or late, changes nothing."""
        if notice.kind == NoticeKind.RECOVERED:
            self._start_generation()
            return
        id, asked = notice.key.hex(), (notice.incarnation, notice.run)
        session = self._draft.get(Session, f"s{id}")
        if notice.kind == NoticeKind.CLOSE:
            if session and session[:2] == asked:
                self._close(notice.key, session)
            return
        closed = self._draft.get(Session, f"c{id}")
        if closed and closed.incarnation == notice.incarnation and closed.run >= notice.run:
            return
        if session[:2] >= asked if session else self._totals.sessions >= MAX_SESSIONS:
            return
        if session:  # A restart ends the locks that a program held, and a new seat all that it had.
            restarted = session.incarnation == notice.incarnation
            self._delete_ephemeral(notice.key, LOCKS if restarted else "")
        self._draft.put(f"s{id}", Session(*asked, self._totals.number, notice.address))
        self._draft.put(f"c{id}", None)
        self._count(sessions=session is None, closed=-(closed is not None))

    def write(self, write: Write, operations: Sequence[Operation]) -> bool:
        """False, with no change, unless it is the next of its session."""
        name = f"s{write.writer.hex()}"
        session = self._draft.get(Session, name)
        if session is None or (session.id, session.seq + 1) != (write.session, write.seq):
            return False
        outcomes = pack([self._operate(write.writer, each) for each in operations])
        session = session._replace(seq=write.seq, outcomes=outcomes)
        self.written.append(Applied(write, len(operations), session))
        self._draft.put(name, session)
        return True

    def finish(self) -> Delta:
        for writer, account in self._accounts.items():
            self._draft.put(f"a{writer.hex()}", account if account.used else None)
        self._write_history()
        self._draft.put("t", self._totals._replace(revision=self._revision, used=self._used))
        return self._draft.delta()

    # Keys.

    def _operate(self, writer: bytes, operation: Operation) -> Outcome:
        key, value, if_revision, mode = operation
        old = self._draft.get(Stored, f"k{key}")
        revision = old.revision if old else 0
        if if_revision is not None and if_revision != revision:
            return Outcome(Status.CONFLICT, revision)
        if old and old.writer == writer:
            mode = max(mode, old.mode)
        elif old and old.mode != Mode.SHARED:
            if old.writer not in self._banned:
                return Outcome(Status.NOT_OWNER, revision)
            self.disowned[old.writer] = None
        if value is None:
            if old is None:
                return Outcome(Status.ABSENT, 0)
            self._change(key, old, None, writer, old.mode)
            return Outcome(Status.DONE, 0)
        if not self._has_room(writer, key, old, value):
            return Outcome(Status.OVER_QUOTA, revision)
        self._change(key, old, value, writer, Mode.EPHEMERAL if key[:1] == LOCKS else mode)
        return Outcome(Status.DONE, self._revision)

    def _has_room(self, writer: bytes, key: str, old: Stored | None, value: bytes) -> bool:
        """A writer may take no more than it leaves free, so a few cannot take it all."""
        account = self._account(writer)
        if key[:1] == LOCKS and (value or account.locks >= MAX_LOCKS):
            return False
        new, freed = weight(key, value), weight(key, old.value) if old else 0
        growth = new - (freed if old and old.writer == writer else 0)
        free = CAPACITY - (self._used + new - freed)
        quota = max(free, GUARANTEED if free > -RESERVE else 0)
        return growth <= 0 or account.used + growth <= quota

    def _change(
        self, key: str, old: Stored | None, value: bytes | None, writer: bytes, mode: Mode
    ) -> None:
        self._revision += 1
        new = None if value is None else Stored(value, self._revision, writer, mode)
        self._draft.put(f"k{key}", new)
        for stored, sign in ((old, -1), (new, 1)):
            if stored:
                size, (used, ephemeral, locks) = (
                    weight(key, stored.value),
                    self._account(stored.writer),
                )
                ephemeral += sign * (stored.mode == Mode.EPHEMERAL)
                locks += sign * (key[:1] == LOCKS)
                self._accounts[stored.writer] = Account(used + sign * size, ephemeral, locks)
                self._used += sign * size
        if key[:1] != LOCKS:
            self._changes.append(Change(key, value, self._revision, writer, mode))

    def _account(self, writer: bytes) -> Account:
        known = self._accounts.get(writer)
        return known or self._draft.get(Account, f"a{writer.hex()}") or Account()

    def _delete_ephemeral(self, writer: bytes | None, prefix: str = "") -> None:
        """Those of one writer, or of all."""
        for name in self._draft.names(f"k{prefix}"):
            if writer and not self._account(writer).ephemeral:
                return
            stored = self._draft.get(Stored, name)
            if stored and stored.mode == Mode.EPHEMERAL and writer in (None, stored.writer):
                self._change(name[1:], stored, None, stored.writer, stored.mode)

    # Sessions.

    def _close(self, key: bytes, session: Session) -> None:
        """A writer that comes back learns from the closed session what became of its last write."""
        self._delete_ephemeral(key)
        if self._totals.closed >= MAX_CLOSED:
            ages = ((self._draft.get(Session, name), name) for name in self._draft.names("c"))
            _, oldest = min(((each.id, name) for each, name in ages if each), default=(0, "c"))
            self._draft.put(oldest, None)
            self._count(closed=-1)
        self._draft.put(f"s{key.hex()}", None)
        self._draft.put(f"c{key.hex()}", session)
        self._count(sessions=-1, closed=1)

    def _count(self, sessions: int = 0, closed: int = 0) -> None:
        totals = self._totals
        self._totals = totals._replace(
            sessions=totals.sessions + sessions, closed=totals.closed + closed
        )

    def _start_generation(self) -> None:
        """Revisions skip all that may have been given out and lost, so old tokens stay fenced."""
        self._delete_ephemeral(None)
        for kind in "sch":
            for name in self._draft.names(kind):
                self._draft.put(name, None)
        number = self._totals.number
        self._revision, self._changes = number - number % GENERATION, []
        self._totals = Totals(number, forgotten=self._revision)

    # The history, which watches read.

    def _write_history(self) -> None:
        size, forgotten = self._totals.history_bytes, self._totals.forgotten
        row: list[Change] = []
        room = _ROW_BYTES
        for change in self._changes:
            row.append(change)
            room -= len(change.key.encode()) + len(change.value or b"") + _CHANGE_BYTES
            if room <= 0 or change is self._changes[-1]:
                size += self._draft.put(history_name(change.revision), History(tuple(row)))
                size += ENTRY_BYTES
                row, room = [], _ROW_BYTES
        for name in self._draft.names("h") if size > HISTORY_BYTES else ():
            oldest = self._draft.get(History, name)
            size -= len(self._draft.leaf(name) or b"") + ENTRY_BYTES
            forgotten = oldest.changes[-1].revision if oldest else forgotten
            self._draft.put(name, None)
            if size <= HISTORY_BYTES:
                break
        self._totals = self._totals._replace(history_bytes=size, forgotten=forgotten)
