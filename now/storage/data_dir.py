"""A node's data directory: locks it, and recovers its state only if that can be trusted.

Beside the database lies a marker file, which serves three purposes:

- Its existence shows that a node has run here, even if the database is lost.
- It counts commits. SQLite takes a damaged or missing write-ahead log for a shorter one, and the
  node would then forget its latest votes without noticing.
- It shows whether the notes of the last commit reached the application before a crash.
"""

import contextlib
import errno
import itertools
import os
import shutil
import sqlite3
import sys
import zlib
from collections.abc import Iterable, Iterator
from io import FileIO
from pathlib import Path
from typing import NamedTuple

from structlog.stdlib import BoundLogger

from now.config import directories, files
from now.config.config import Config, admission_of, founders_of
from now.errors import StorageError
from now.runtime.writes import Write
from now.storage import database
from now.storage.database import Damaged, Database, Header, Newer, Statement
from now.storage.rows import Entries

STATE = "state.db"
MARKER = "node.ran"
LOCK = "node.lock"

_WAL = f"{STATE}-wal"
_DRAFT = ".draft"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class _Marker(NamedTuple):
    """The contents of the marker file: which database it vouches for, and up to which commit."""

    lineage: bytes
    commits: int

    def encode(self) -> bytes:
        """Always of one length and within one sector, so that it can be overwritten in place."""
        line = b"now-ran 1 %s %020d" % (self.lineage.hex().encode(), self.commits)
        return b"%s %08x\n" % (line, zlib.crc32(line))


class DataDir:
    """The open data directory of one node. `Store` runs the calls that block in a thread."""

    def __init__(self, config: Config, log: BoundLogger, *, sync: bool) -> None:
        assert config.directory is not None
        self._config = config
        self._path = Path(config.directory)
        self._key, self._network = config.identity.key, admission_of(config).network
        self._log = log
        self._sync = sync
        self._boot = b""
        self._held = contextlib.ExitStack()
        self._state_files = contextlib.ExitStack()
        self._database: Database
        self._marker: FileIO

    def open(self) -> tuple[Header, Entries]:
        """Lock the directory, and return the state that the node may go on from.

        The header has `notes` only if it is certain that they never reached the application.
        """
        with contextlib.suppress(OSError):
            self._boot = _BOOT_ID.read_bytes().strip()
        with self._reporting():
            directories.make_private(self._path)
            self._lock()
            self._make_private()
            header, entries = self._recover()
            self._held.callback(self._state_files.close)
            self._open_state(header)
            # After a reboot, a marker that lags proves nothing: its last write may have been lost.
            pending = (
                self._boot
                and header.boot == self._boot
                and self._read_marker().commits < header.commits
            )
        return header if pending else header._replace(notes=b""), entries

    def commit(self, writes: Iterable[Write], port: int, notes: bytes = b"") -> None:
        """The three steps below, at once."""
        self.write(self.prepare(writes, port, notes))
        self.confirm()

    def prepare(self, writes: Iterable[Write], port: int, notes: bytes) -> list[Statement]:
        """The part of a commit that does not block."""
        header = self._database.header
        self._database.header = header._replace(port=port, boot=self._boot, notes=notes)
        return self._database.prepare(writes)

    def write(self, statements: list[Statement]) -> None:
        """Make a prepared commit. Call `confirm` just before delivering its notes."""
        try:
            self._database.commit(statements)
        except (OSError, sqlite3.Error) as error:
            raise StorageError(self._explain(error)) from error

    def confirm(self) -> None:
        """Record the last commit in the marker, which may lag the database but is never ahead.

        The marker is never synced, so this is quick.
        """
        header = self._database.header
        with self._reporting():
            self._marker.seek(0)
            self._marker.write(_Marker(header.lineage, header.commits).encode())

    def clear(self) -> None:
        """Delete the state of a node that has left, so that its next start is a join."""
        self._database.header = self._database.header._replace(founder=False)
        self.commit([Write((), None)], self._database.header.port)

    def start_afresh(self, reason: str) -> None:
        """Set the open state aside as a damaged one is, and go on from an empty one."""
        self._require_seeds(f"the state of the node in {self._path} is out of date ({reason})")
        with self._reporting():
            # Once the marker vouches for nothing, no crash can bring the old state back.
            with self._replacing(MARKER) as draft:
                draft.touch(0o600)
            self._state_files.close()
            self._open_state(self._replace_state(reason, self._database.header.port))

    def close(self) -> None:
        self._held.close()

    def _open_state(self, header: Header) -> None:
        self._database = Database(self._path / STATE, header, sync=self._sync)
        self._state_files.callback(self._database.close)
        self._marker = self._state_files.enter_context(FileIO(self._path / MARKER, "r+"))

    def _replace_state(self, reason: str, port: int = 0) -> Header:
        kept = self._set_aside()
        self._log.error("state lost: joining afresh", reason=reason, kept=kept)
        return self._create(founder=False, port=port)

    def _recover(self) -> tuple[Header, Entries]:
        if not any((self._path / name).exists() for name in (STATE, _WAL, MARKER)):
            return self._create(founder=founders_of(self._config) > 0), {}
        try:
            header, entries = self._load()
        except Damaged as damage:
            self._require_seeds(f"the state of the node in {self._path} {damage}")
            (self._path / MARKER).touch(0o600)  # If it is new it is empty, and vouches for nothing.
            return self._replace_state(f"{self._path / STATE} {damage}"), {}
        if not header.founder:
            self._require_seeds(f"the node in {self._path} has left or joined a network before")
        if not header.commits:
            self._write_marker(header)
        return header, entries

    def _load(self) -> tuple[Header, Entries]:
        if not (self._path / STATE).exists():
            raise Damaged("is missing")
        header, entries = database.read(self._path / STATE)
        if header.key != self._key:
            raise Damaged(f"belongs to another node, {header.key.hex()}")
        if header.network != self._network:
            raise Damaged("belongs to another network")
        # With no commits, the first start may have ended before it made the marker.
        if header.commits or (self._path / MARKER).exists():
            marker = self._read_marker()
            if header.lineage != marker.lineage:
                raise Damaged("is out of date: the node has joined afresh since")
            if header.commits < marker.commits:
                raise Damaged(
                    f"is out of date: it has {header.commits} of {marker.commits} commits"
                )
        return header, entries

    def _read_marker(self) -> _Marker:
        with contextlib.suppress(FileNotFoundError, ValueError):
            text = (self._path / MARKER).read_bytes()
            _label, _version, lineage, commits, _checksum = text.decode().split()
            marker = _Marker(bytes.fromhex(lineage), int(commits))
            if text == marker.encode():  # This checks the other three fields.
                return marker
        raise Damaged(f"may be out of date, since {MARKER} is missing or damaged")

    def _require_seeds(self, why: str) -> None:
        if not self._config.seeds:
            raise StorageError(
                f"{why}, so the node can only join, but there are no seeds. Set `seeds` to the"
                " addresses of members. If no member is left, delete"
                f" {STATE}* and {MARKER} there to found a new network"
            )

    def _create(self, *, founder: bool, port: int = 0) -> Header:
        """Create an empty state. The marker comes last, so a crash leaves no sign of a run."""
        header = Header(self._key, self._network, os.urandom(8), founder, port)
        with self._replacing(STATE) as draft:
            database.create(draft, header)
        self._write_marker(header)
        return header

    def _write_marker(self, header: Header) -> None:
        with self._replacing(MARKER) as draft:
            draft.touch(0o600)
            draft.write_bytes(_Marker(header.lineage, header.commits).encode())

    def _set_aside(self) -> str | None:
        """Move a damaged database into a new subdirectory, and return that, if there is one."""
        found = [path for name in (_WAL, STATE) if (path := self._path / name).exists()]
        if not found:
            return None
        places = (self._path / f"damaged-{number}" for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        place.mkdir(mode=0o700)
        # The database goes first: without its log it might pass for sound after a crash here.
        for path in reversed(found):
            path.rename(place / path.name)
        self._sync_directory()
        return str(place)

    @contextlib.contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        """Yield a draft that then replaces the file, so that a crash leaves one or the other."""
        draft = self._path / _DRAFT
        draft.unlink(missing_ok=True)
        yield draft
        if self._sync:
            with FileIO(draft, "r+") as file:
                os.fsync(file.fileno())
        draft.replace(self._path / name)
        self._sync_directory()

    def _sync_directory(self) -> None:
        if self._sync:
            directories.sync(self._path)

    def _lock(self) -> None:
        """Lock the directory. Windows cannot open one, so there SQLite's own lock has to do.

        It takes two locks. That on the directory cannot be deleted from under its holder, and is
        the one that earlier releases take. But NFS locks only files that are open for writing.
        """
        if sys.platform == "win32":
            return
        try:
            self._flock(os.open(self._path, os.O_RDONLY))
        except BlockingIOError:
            raise
        except OSError as error:
            self._log.warning("cannot lock the directory; is it on a local disk?", reason=error)
        descriptor = os.open(self._path / LOCK, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            self._flock(descriptor)
        except BlockingIOError:
            raise
        except OSError as error:
            raise StorageError(
                f"cannot lock {self._path / LOCK}: {error.strerror}; a node's directory must be on"
                " a local disk"
            ) from error

    def _flock(self, descriptor: int) -> None:
        import fcntl

        self._held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Closing is not enough if the program has forked meanwhile.
        self._held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)

    def _make_private(self) -> None:
        """Restrict secret files to their owner, since a copy may have lost their modes."""
        for path in (self._path / name for name in (files.KEY, STATE, _WAL)):
            if sys.platform != "win32" and path.exists() and path.stat().st_mode & 0o077:
                try:
                    path.chmod(path.stat().st_mode & 0o700)
                except OSError as error:
                    self._log.warning("others can read a secret", file=path, reason=error.strerror)
                else:
                    self._log.warning("others could read a secret; no longer", file=path)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Newer as newer:
            raise StorageError(
                f"{self._path / STATE}: this release reads version {database.VERSION},"
                f" not {newer}; upgrade now-over"
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise StorageError(self._explain(error)) from error

    def _explain(self, error: OSError | sqlite3.Error) -> str:
        code, number = database.code_of(error), getattr(error, "errno", None)
        if isinstance(error, BlockingIOError) or code == sqlite3.SQLITE_BUSY:
            return f"{self._path} is in use by another node; stop it, or choose another directory"
        full = code == sqlite3.SQLITE_FULL or number in (errno.ENOSPC, errno.EDQUOT)
        if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):  # These hide their cause.
            with contextlib.suppress(OSError):
                full = shutil.disk_usage(self._path).free < 1 << 20
        if full:
            return f"the disk that holds {self._path} is full; make room, and start the node again"
        return (
            f"cannot keep the node's state in {self._path}: {error}; check the permissions, the"
            " disk and any quota or file size limit, and start the node again"
        )
