"""A node's state in one SQLite file, with checksums so that any damage is noticed.

SQLite keeps a commit whole, but has no checksums on its pages. So each row carries a tag of its
contents, and the header's seal is the XOR of all the tags and of one for the header itself.

`sqlite3` gives up the GIL at every statement, and getting it back from a busy loop costs more than
the statement. So a commit is one `INSERT` into a view, whose trigger does the rest.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from now.runtime.writes import Write
from now.storage import rows
from now.storage.rows import Entries, Row, Rows

VERSION = 3
"""The version of the tables, and of the paths and values that the core stores in them."""

Statement = tuple[str, Sequence[object]]

_NOTES = ("notes",)
_ROWS_AT_ONCE = 16  # Each number of rows is a statement of its own, which SQLite keeps compiled.
_HOLES = "holes BLOB NOT NULL DEFAULT x''"
_SCHEMA = f"""
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA auto_vacuum = FULL;
PRAGMA user_version = {VERSION};
CREATE TABLE header (version, key, network, lineage, founder, port, commits, boot, news, seal);
CREATE TABLE entries
    (path BLOB NOT NULL UNIQUE, tag INTEGER NOT NULL, value BLOB NOT NULL, {_HOLES});
"""
_SETTINGS = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA wal_autocheckpoint = 256;
PRAGMA journal_size_limit = 2097152;
PRAGMA cache_size = -512;
PRAGMA secure_delete = FAST;
PRAGMA fullfsync = ON;
PRAGMA temp_store = MEMORY;
"""
# A change with no path ends a commit, and has the new seal as its tag.
_CHANGES = """
CREATE TEMP VIEW changes AS SELECT path, tag, value, holes FROM entries;
CREATE TEMP TRIGGER put INSTEAD OF INSERT ON changes WHEN NEW.value NOT NULL BEGIN
    INSERT INTO entries VALUES (NEW.path, NEW.tag, NEW.value, NEW.holes) ON CONFLICT (path)
    DO UPDATE SET tag = NEW.tag, value = NEW.value, holes = NEW.holes;
END;
CREATE TEMP TRIGGER remove INSTEAD OF INSERT ON changes WHEN NEW.value IS NULL BEGIN
    DELETE FROM entries WHERE path = NEW.path;
    UPDATE header SET commits = commits + 1, seal = NEW.tag WHERE NEW.path IS NULL;
END;
"""
_UPGRADE = f"""
BEGIN;
PRAGMA user_version = {VERSION};
UPDATE header SET version = {VERSION};
ALTER TABLE entries ADD COLUMN {_HOLES};
COMMIT;
"""
# These are about the machine. Any other error in reading a file is about the file.
_NOT_DAMAGE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}
# SQLite's own header, in which this byte makes a file read-only if it is over 2.
_WRITE_VERSION = 18


class Damaged(Exception):
    """The state cannot be trusted. The message completes "the state ..."."""


class Newer(Exception):
    """A later release wrote the file. The argument is its version."""


class Header(NamedTuple):
    """The one row that says whose state this is, and how far it has got."""

    key: bytes
    network: bytes
    lineage: bytes
    """Random, to tell this state from any that the node has had before."""
    founder: bool
    """Whether this state began with a founding, which it may then take up again."""
    port: int = 0
    """Where the node last listened."""
    commits: int = 0
    boot: bytes = b""
    """Names the machine's boot in which the last commit was made, if the system can tell."""
    notes: bytes = b""
    """The notes that the last commit counts as delivered.

    They are stored as an entry, to share its payloads. Earlier versions had them in `news`.
    """


def create(path: Path, header: Header) -> None:
    """Make a file with no entries. The caller syncs it."""
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as sql:
        sql.executescript(_SCHEMA)
        row = VERSION, *header, rows.tag(*header)
        sql.execute("INSERT INTO header VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)


def read(path: Path) -> tuple[Header, Entries]:
    """Check the whole file and return what it holds. It is left as it was, damaged or not."""
    with path.open("rb") as file:
        start = file.read(_WRITE_VERSION + 1)
    if len(start) <= _WRITE_VERSION or start[_WRITE_VERSION] > 2:
        raise Damaged("is not a database")
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as sql:
            return _verified(sql)
    except (sqlite3.Error, ValueError, TypeError) as error:
        if code_of(error) in _NOT_DAMAGE:
            raise
        raise Damaged(f"is damaged ({str(error)[:80]!r})") from None
    finally:
        # Only a reader needs this index of the log, and it cannot clear up after itself.
        Path(f"{path}-shm").unlink(missing_ok=True)


def code_of(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


class Database:
    """A file that `read` has passed, open for writing. After an error it can only be closed."""

    def __init__(self, path: Path, header: Header, *, sync: bool) -> None:
        self.header = header
        self._sql = sqlite3.connect(path, isolation_level=None, timeout=0)
        try:
            self._sql.execute(f"PRAGMA synchronous = {'FULL' if sync else 'OFF'}")
            self._sql.executescript(_SETTINGS)
            (version,) = self._sql.execute("SELECT version FROM header").fetchone()
            if version < VERSION:  # All that earlier versions hold is good in this one.
                self._sql.executescript(_UPGRADE)
            self._sql.executescript(_CHANGES)
            self._rows = Rows(self._sql.execute("SELECT path, tag, holes FROM entries"))
        except sqlite3.Error:
            self._sql.close()
            raise
        self._stored: Header | None = None

    def prepare(self, writes: Iterable[Write]) -> list[Statement]:
        """What applies the writes in their order, and stores `header` as it now is: all or nothing.

        This touches no file. It must be followed by `commit`.
        """
        changes = self._rows.changes([*writes, Write(_NOTES, self.header.notes or None)])
        row = self.header._replace(notes=b"")
        only_counts = row == self._stored
        row = self._stored = row._replace(commits=row.commits + 1)
        self.header = self.header._replace(commits=row.commits)
        values = [*changes, (None, self._rows.seal ^ rows.tag(*row), None, None)]
        starts = range(0, len(values), _ROWS_AT_ONCE)
        inserts = [_insert(values[start : start + _ROWS_AT_ONCE]) for start in starts]
        if only_counts and len(inserts) == 1:
            return inserts
        update = "UPDATE header SET founder = ?, port = ?, boot = ?, news = x''"
        return [
            ("BEGIN", ()),
            (update, (row.founder, row.port, row.boot)),
            *inserts,
            ("COMMIT", ()),
        ]

    def commit(self, statements: list[Statement]) -> None:
        for statement in statements:
            self._sql.execute(*statement)

    def close(self) -> None:
        self._sql.close()


def _insert(changes: Sequence[tuple[object, ...]]) -> Statement:
    places = ", ".join(["(?, ?, ?, ?)"] * len(changes))
    return f"INSERT INTO changes VALUES {places}", [field for each in changes for field in each]


def _verified(sql: sqlite3.Connection) -> tuple[Header, Entries]:
    # The version is there twice, so that a flipped bit does not pass for a later release.
    (version,) = sql.execute("PRAGMA user_version").fetchone()
    if sql.execute("SELECT version FROM header").fetchall() != [(version,)] or version < 1:
        raise Damaged("has a damaged header")
    if version > VERSION:
        raise Newer(version)
    if sql.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
        raise Damaged("fails SQLite's integrity check")
    *fields, seal = sql.execute(
        "SELECT key, network, lineage, founder, port, commits, boot, news, seal FROM header"
    ).fetchone()
    header = Header(*fields)
    header = header._replace(founder=bool(header.founder))
    stored = [Row(*row) for row in sql.execute("SELECT * FROM entries")]
    for row in stored:
        if not row.intact:
            raise Damaged("has a row that fails its checksum")
        seal ^= row.tag
    if seal != rows.tag(*header):
        raise Damaged("has lost or gained rows")
    entries = rows.entries(stored)
    return header._replace(notes=entries.pop(_NOTES, header.notes)), entries
