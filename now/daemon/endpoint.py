"""The `node.api` file, which tells commands where the node in a directory serves its API.

The node holds a lock on the file for as long as it runs. So what a killed node leaves behind is
never believed, and no token is sent to whatever has taken its port since.

A node that ends for a reason other than being told to stop leaves that reason in `node.stopped`.
"""

import contextlib
import fcntl
import json
import os
import shlex
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from now.control import token
from now.control.client import Client, Unreachable
from now.errors import ConfigError, Error, StorageError

if TYPE_CHECKING:
    from now.node.node import Node

FILE = "node.api"
TESTNET = "testnet.api"
"""The same, for the supervisor of a testnet."""
STOPPED = "node.stopped"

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


@contextlib.contextmanager
def recording_end(directory: Path, node: "Node") -> Iterator[None]:
    """Record why the node that runs within the block has ended. Enter it after `claim`."""
    path, failure = directory / STOPPED, None
    with _writing(path):
        path.unlink(missing_ok=True)
    try:
        yield
    except Error as error:
        failure = str(error)
        raise
    finally:
        if reason := _lasting_end(node) or failure:
            record = {"version": _VERSION, "id": node.id, "reason": reason}
            with contextlib.suppress(OSError):  # The reason may well be a full disk.
                path.write_text(f"{json.dumps(record)}\n")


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
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"version": 1, "url": str(url), "pid": int(pid)}:
                return Endpoint(url, pid)
    raise ConfigError(f"{path} is damaged, or a later release wrote it; restart the node")


def connect(directory: Path) -> Client:
    if endpoint := find(directory):
        return Client(endpoint.url, token.read(directory))
    parent = directory.parent if directory.name not in ("", "..") else directory / ".."
    if (directory / "testnet.json").exists():
        remedy = f"it holds a testnet, so name one of its nodes, as in {_option(directory / 'n0')}"
    elif not (directory / "node.key").exists():
        remedy = "give --dir the directory of a node"
    elif reason := _recorded_end(directory):
        remedy = f"when it last ran: {reason}"
    elif (directory / "node.left").exists():
        remedy = "it has left the network"
    elif (parent / "testnet.json").exists():
        remedy = f"`now testnet status {_option(parent)}` says why"
    else:
        remedy = f"start it with `now run {_option(directory)}`"
    raise Unreachable(f"no node is running in {directory}; {remedy}")


def _option(directory: Path) -> str:
    return f"--dir {shlex.quote(str(directory))}"


def _lasting_end(node: "Node") -> str | None:
    """Why the node has left, been banned or failed. None if it has only been stopped."""
    try:
        if node.status().state == "left":
            node._check_not_ended()
    except Error as error:
        return str(error)
    return None


def _recorded_end(directory: Path) -> str | None:
    """A record that is damaged, or is about an earlier key, says nothing."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        match json.loads((directory / STOPPED).read_bytes()):
            case {"version": 1, "id": str(id), "reason": str(reason)}:
                from now.config import files

                if files.read_key(directory / files.KEY).id == id:
                    return reason
    return None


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
