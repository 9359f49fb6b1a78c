"""A node's state in one SQLite file, with checksums so that any damage is noticed.

SQLite keeps a commit whole, but has no checksums on its pages. So each row carries a tag of its
contents, and the header's seal is the XOR of all the tags and of one for the header itself.
"""

import contextlib
import hashlib
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgpack

from now.runtime import context, recovered

VERSION = 2
"""The version of the tables, and of the paths and values that the core stores in them."""

Entries = dict[recovered.Path, bytes]

_SCHEMA = f"""
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA auto_vacuum = FULL;
PRAGMA user_version = {VERSION};
CREATE TABLE header (version, key, network, lineage, founder, port, commits, boot, news, seal);
CREATE TABLE entries (path BLOB NOT NULL UNIQUE, tag INTEGER NOT NULL, value BLOB NOT NULL);
"""
_SETTINGS = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA wal_autocheckpoint = 256;
PRAGMA journal_size_limit = 2097152;
PRAGMA cache_size = -512;
PRAGMA secure_delete = FAST;
PRAGMA fullfsync = ON;
"""
_UPGRADE = f"""
BEGIN;
PRAGMA user_version = {VERSION};
UPDATE header SET version = {VERSION};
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
    """The notes that the last commit counts as delivered. Their column is called `news`."""


def create(path: Path, header: Header) -> None:
    """Make a file with no entries. The caller syncs it."""
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as sql:
        sql.executescript(_SCHEMA)
        row = VERSION, *header, _tag(*header)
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
            version, seal = self._sql.execute("SELECT version, seal FROM header").fetchone()
            if version < VERSION:  # All that version 1 holds is good in 2, but not the reverse.
                self._sql.executescript(_UPGRADE)
        except sqlite3.Error:
            self._sql.close()
            raise
        self._tags: int = seal ^ _tag(*header)

    def commit(self, writes: Iterable[context.Write]) -> None:
        """Apply the writes in their order, and store `header` as it now is: all or nothing."""
        sql = self._sql
        sql.execute("BEGIN")
        for path, value in writes:
            name = _encode(path)
            if value is None:
                self._remove(name, name + b"0")
            else:
                self._put(name, value)
        header = self.header = self.header._replace(commits=self.header.commits + 1)
        seal = self._tags ^ _tag(*header)
        sql.execute(
            "UPDATE header SET founder = ?, port = ?, commits = ?, boot = ?, news = ?, seal = ?",
            (header.founder, header.port, header.commits, header.boot, header.notes, seal),
        )
        sql.execute("COMMIT")

    def close(self) -> None:
        self._sql.close()

    def _put(self, name: bytes, value: bytes) -> None:
        tag = _tag(name, value)
        row = name, tag, value
        # Most paths are new, and then one statement is enough.
        if not self._sql.execute("INSERT OR IGNORE INTO entries VALUES (?, ?, ?)", row).rowcount:
            self._untag(name, name)
            self._sql.execute(
                "UPDATE entries SET tag = ?, value = ? WHERE path = ?", (tag, value, name)
            )
        self._tags ^= tag

    def _remove(self, first: bytes, last: bytes) -> None:
        self._untag(first, last)
        self._sql.execute("DELETE FROM entries WHERE path BETWEEN ? AND ?", (first, last))

    def _untag(self, first: bytes, last: bytes) -> None:
        query = "SELECT tag FROM entries WHERE path BETWEEN ? AND ?"
        for (tag,) in self._sql.execute(query, (first, last)):
            self._tags ^= tag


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
    entries = {}
    for name, tag, value in sql.execute("SELECT path, tag, value FROM entries"):
        if tag != _tag(name, value):
            raise Damaged("has a row that fails its checksum")
        entries[tuple(_decode(name))] = value
        seal ^= tag
    if seal != _tag(*header):
        raise Damaged("has lost or gained rows")
    return header, entries


def _tag(*fields: object) -> int:
    digest = hashlib.blake2b(msgpack.packb(fields), digest_size=8).digest()
    return int.from_bytes(digest, "big", signed=True)


def _encode(path: recovered.Path) -> bytes:
    """Encode a path so that it and all paths under it form one range of names.

    Those under it continue its name with "/", so they sort before its name followed by "0".
    """
    return b"".join(b"/" + msgpack.packb(part) for part in path)


def _decode(name: bytes) -> Iterator[bytes | int | str]:
    unpacker = msgpack.Unpacker()
    unpacker.feed(name)
    while unpacker.read_bytes(1):
        yield unpacker.unpack()
