"""The `node.api` file, which tells commands where the node in a directory serves its API.

The node holds a lock on the file for as long as it runs. So what a killed node leaves behind is
never believed, and no token is sent to whatever has taken its port since.
"""

import contextlib
import fcntl
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from now.control import token
from now.control.client import Client, Unreachable
from now.errors import ConfigError, StorageError

FILE = "node.api"
TESTNET = "testnet.api"
"""The same, for the supervisor of a testnet."""

_VERSION = 1
_ATTEMPTS = 20
_PAUSE_SECONDS = 0.01


class Endpoint(NamedTuple):
    url: str
    pid: int


@contextlib.contextmanager
def claim(directory: Path, name: str = FILE) -> Iterator[Callable[[str], None]]:
    """Take the file, and give a function that publishes a URL in it until the block ends."""
    path = directory / name
    with contextlib.ExitStack() as stack:
        with _writing(path):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            file = stack.enter_context(open(descriptor, "ab", buffering=0))
            _lock(file, directory, "node" if name == FILE else "testnet")
            file.truncate(0)
        stack.callback(file.truncate, 0)

        def publish(url: str) -> None:
            record = {"version": _VERSION, "url": url, "pid": os.getpid()}
            with _writing(path):
                file.write(f"{json.dumps(record)}\n".encode())

        yield publish


def find(directory: Path, name: str = FILE) -> Endpoint | None:
    """Return the endpoint, or None unless a node runs there and has begun to serve."""
    path = directory / name
    try:
        with path.open("rb") as file:
            if _try_lock(file, fcntl.LOCK_SH):
                return None
            line = file.readline()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise ConfigError(
            f"cannot read {path}: {error.strerror}; run this as the user that the node runs as"
        ) from None
    if not line.endswith(b"\n"):
        return None
    with contextlib.suppress(ValueError):
        match json.loads(line):
            case {"version": 1, "url": str(url), "pid": int(pid)}:
                return Endpoint(url, pid)
    raise ConfigError(f"{path} is damaged, or a later release wrote it; restart the node")


def connect(directory: Path) -> Client:
    if endpoint := find(directory):
        return Client(endpoint.url, token.read(directory))
    if (directory / "testnet.json").exists():
        remedy = f"it holds a testnet, so name one of its nodes, as in --dir {directory / 'n0'}"
    elif not (directory / "node.key").exists():
        remedy = "give --dir the directory of a node"
    elif (directory.absolute().parent / "testnet.json").exists():
        remedy = "`now testnet status` says why"
    else:
        remedy = f"start it with `now run --dir {directory}`"
    raise Unreachable(f"no node is running in {directory}; {remedy}")


def _lock(file: IO[bytes], directory: Path, holder: str) -> None:
    """Take the exclusive lock. It retries, because `find` holds a shared one for a moment."""
    for _ in range(_ATTEMPTS):
        if _try_lock(file, fcntl.LOCK_EX):
            return
        time.sleep(_PAUSE_SECONDS)
    raise StorageError(
        f"{directory} is in use by another {holder}; stop it, or choose another directory"
    )


def _try_lock(file: IO[bytes], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from None
