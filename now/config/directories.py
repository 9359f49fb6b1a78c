"""Prepares the directories that hold secrets, so that they outlast a crash and stay out of git."""

import contextlib
import errno
import os
import sys
from pathlib import Path

from transport.log import logfmt_logger

IGNORE = ".gitignore"

_HEADING = "# NOW's keys, tokens and state"
# The patterns that end in `.*` are for drafts, which a crash may leave behind.
_PRIVATE = (
    "/authority.key",
    "/node.key",
    "/api.token",
    "/.api.token.*",
    "/state.db*",
    "/.draft",
    "/damaged-[0-9]*/",
    "/node.api",
    "/node.left",
    "/node.lock",
    "/node.ran",
    "/node.stopped",
    "/testnet.api",
)
_log = logfmt_logger("now")


def make_private(directory: Path) -> None:
    """Make the directory if need be, and have git ignore the secrets that are to go there."""
    make(directory)
    ignore_secrets(directory)


def ignore_secrets(directory: Path) -> None:
    """A failure is only logged, since most directories are in no repository."""
    try:
        _ignore(directory)
    except OSError as error:
        _log.warning("cannot keep secrets out of git", file=directory / IGNORE, reason=error)


def make(directory: Path) -> None:
    """Make a directory for its owner alone, with any parents, and sync each new entry."""
    missing = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in missing:
        sync(path.parent)


def sync(directory: Path) -> None:
    """Make the directory's entries durable. A synced file is lost too, if its name is."""
    if sys.platform == "win32":
        return
    try:
        with contextlib.ExitStack() as stack:
            descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot sync a directory, and some directories cannot be read.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


def _ignore(directory: Path) -> None:
    """Ignore all of an empty directory. One that may be the user's gets our files' names added."""
    path, empty = directory / IGNORE, not any(directory.iterdir())
    if path.is_symlink():
        raise OSError("git does not follow a link there")
    held = path.read_bytes() if path.exists() else b""
    if {_HEADING.encode(), b"*"} & set(held.splitlines()):
        return
    ours = empty and not _holds_working_directory(directory)
    lines = [*[""] * bool(held), _HEADING, *(["*"] if ours else _PRIVATE), ""]
    with path.open("ab") as file:
        file.write("\n".join(lines).encode())
        file.flush()
        os.fsync(file.fileno())


def _holds_working_directory(directory: Path) -> bool:
    """If so, it may be a project that is yet to get its first file."""
    with contextlib.suppress(FileNotFoundError):
        return Path.cwd().is_relative_to(directory.resolve())
    return False
