"""The state in a node's directory: who may use it, and whether it can be trusted. All calls block.

Beside the database lies a marker. That it exists says that a node has run here, which a lost
database cannot say. It also counts commits, since SQLite takes a damaged or missing write-ahead
log for a shorter one, and the node would then forget its latest votes without noticing. And it
tells whether the news of the last commit reached the application before a crash.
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

from structlog.stdlib import BoundLogger

from now.config import files
from now.config.config import Config, admission_of, founders_of
from now.errors import StorageError
from now.runtime.context import Write
from now.storage import database
from now.storage.database import Damaged, Database, Entries, Header, Newer

STATE = "state.db"
MARKER = "node.ran"

_WAL = f"{STATE}-wal"
_DRAFT = ".draft"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class DataDir:
    def __init__(self, config: Config, log: BoundLogger, *, sync: bool) -> None:
        assert config.directory is not None
        self._config = config
        self._path = Path(config.directory)
        self._key, self._network = config.identity.key, admission_of(config).network
        self._log = log
        self._sync = sync
        self._boot = b""
        self._held = contextlib.ExitStack()
        self._database: Database
        self._marker: FileIO

    def open(self) -> tuple[Header, Entries]:
        """Lock the directory, and return the state that the node may go on from.

        The header has `news` only if it is certain that it was never handed over.
        """
        with contextlib.suppress(OSError):
            self._boot = _BOOT_ID.read_bytes().strip()
        with self._reporting():
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock()
            self._make_private()
            header, entries = self._recover()
            self._database = Database(self._path / STATE, header, sync=self._sync)
            self._held.callback(self._database.close)
            self._marker = self._held.enter_context(FileIO(self._path / MARKER, "r+"))
            # After a reboot, a marker that lags proves nothing: its last write may have been lost.
            pending = (
                self._boot and header.boot == self._boot and self._marked()[1] < header.commits
            )
        return header if pending else header._replace(news=b""), entries

    def commit(self, writes: Iterable[Write], port: int, news: bytes = b"") -> None:
        """If there is news, call `confirm` next, at the last moment before it is handed over."""
        with self._reporting():
            self._database.header = self._database.header._replace(
                port=port, boot=self._boot, news=news
            )
            self._database.commit(writes)
        if not news:
            self.confirm()

    def confirm(self) -> None:
        """The marker is never synced, so this is quick. It may lag, but is never ahead."""
        header = self._database.header
        with self._reporting():
            self._marker.seek(0)
            self._marker.write(_marking(header.lineage, header.commits))

    def clear(self) -> None:
        """The node has left, so its next start is a join."""
        self._database.header = self._database.header._replace(founder=False)
        self.commit([Write((), None)], self._database.header.port)

    def close(self) -> None:
        self._held.close()

    def _recover(self) -> tuple[Header, Entries]:
        if not any((self._path / name).exists() for name in (STATE, _WAL, MARKER)):
            return self._begin(founder=founders_of(self._config) > 0), {}
        try:
            header, entries = self._load()
        except Damaged as damage:
            self._require_seeds(f"the state of the node in {self._path} {damage}")
            (self._path / MARKER).touch(0o600)  # If it is new it is empty, and vouches for nothing.
            kept = self._set_aside()
            self._log.error(
                "state lost: joining afresh", reason=f"{self._path / STATE} {damage}", kept=kept
            )
            return self._begin(founder=False), {}
        if not header.founder:
            self._require_seeds(f"the node in {self._path} has left or joined a network before")
        if not header.commits:
            self._mark(header)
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
            lineage, commits = self._marked()
            if header.lineage != lineage:
                raise Damaged("is out of date: the node has joined afresh since")
            if header.commits < commits:
                raise Damaged(f"is out of date: it has {header.commits} of {commits} commits")
        return header, entries

    def _marked(self) -> tuple[bytes, int]:
        with contextlib.suppress(FileNotFoundError, ValueError):
            text = (self._path / MARKER).read_bytes()
            _, _, lineage, commits, _ = text.decode().split()
            marked = bytes.fromhex(lineage), int(commits)
            if text == _marking(*marked):
                return marked
        raise Damaged(f"may be out of date, since {MARKER} is missing or damaged")

    def _require_seeds(self, why: str) -> None:
        if not self._config.seeds:
            raise StorageError(
                f"{why}, so the node can only join, but there are no seeds. Set `seeds` to the"
                " addresses of members. If no member is left, delete"
                f" {STATE}* and {MARKER} there to found a new network"
            )

    def _begin(self, *, founder: bool) -> Header:
        """The marker comes last. A crash before that leaves nothing that looks like a run."""
        header = Header(self._key, self._network, os.urandom(8), founder)
        with self._drafting(STATE) as draft:
            database.create(draft, header)
        self._mark(header)
        return header

    def _mark(self, header: Header) -> None:
        with self._drafting(MARKER) as draft:
            draft.touch(0o600)
            draft.write_bytes(_marking(header.lineage, header.commits))

    def _set_aside(self) -> str | None:
        """Returns the directory that the files are now in, if there were any."""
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
    def _drafting(self, name: str) -> Iterator[Path]:
        """A crash leaves the file whole, or as it was."""
        draft = self._path / _DRAFT
        draft.unlink(missing_ok=True)
        yield draft
        if self._sync:
            with FileIO(draft, "r+") as file:
                os.fsync(file.fileno())
        draft.replace(self._path / name)
        self._sync_directory()

    def _sync_directory(self) -> None:
        if self._sync and sys.platform != "win32":
            os.fsync(self._descriptor)

    def _lock(self) -> None:
        """Windows cannot open a directory. There, SQLite's lock on the database has to do."""
        if sys.platform == "win32":
            return
        import fcntl

        # Unlike a lock file, the directory cannot be deleted from under its holder by mistake.
        self._descriptor = os.open(self._path, os.O_RDONLY)
        self._held.callback(os.close, self._descriptor)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Closing is not enough if the program has forked meanwhile.
        self._held.callback(fcntl.flock, self._descriptor, fcntl.LOCK_UN)

    def _make_private(self) -> None:
        """Files that were copied here may have lost their modes."""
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


def _marking(lineage: bytes, commits: int) -> bytes:
    """Always of one length and within one sector, so that it can be overwritten in place."""
    line = b"now-ran 1 %s %020d" % (lineage.hex().encode(), commits)
    return b"%s %08x\n" % (line, zlib.crc32(line))
