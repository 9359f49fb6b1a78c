"""`now lock`: runs a command while a lock is held."""

import contextlib
import os
import signal
import subprocess
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Self

import typer

from now.cli.client import connect
from now.cli.options import HERE, NodeDir, seconds
from now.cli.output import report
from now.errors import Error

_KILL_SECONDS = 5
_HEARTBEATS = 5  # Within the patience.


def lock(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    command: Annotated[list[str], typer.Argument(metavar="COMMAND...", help="Put -- before it.")],
    directory: NodeDir = HERE,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", callback=seconds, help="Wait no longer for the lock."),
    ] = None,
    patience: Annotated[
        float,
        typer.Option(
            min=1,
            max=3600,
            metavar="SECONDS",
            callback=seconds,
            help="Take the lock for lost if the node is silent for this long.",
        ),
    ] = 3,
    as_json: Annotated[
        bool, typer.Option("--json", help="First print the lock's name and token.")
    ] = False,
) -> None:
    """Wait for a lock, and run a command while it is held. Exits with the command's status.

    The command finds the fencing token in NOW_LOCK_TOKEN. If the lock is lost, it is terminated.
    """
    terms = {"timeout": timeout, "heartbeat": patience / _HEARTBEATS}
    with connect(directory).post_stream("/v1/lock", name=name, **terms) as held:
        lines = (line for line in held.lines if line["type"] in ("acquired", "lost"))
        if (acquired := next(lines, None)) is None:
            raise Error(f"the node in {directory} has stopped")
        held.expect_heartbeats(patience)
        report({"name": name, "token": acquired["token"]}, as_json)
        with _Command(command, acquired["token"], on_end=held.hang_up) as running:
            try:
                cause = (
                    "the node is no longer sure of it" if next(lines, None) else "the node stopped"
                )
            except Error as error:
                cause = str(error)
            if running.status is None:
                raise Error(f"the lock {name!r} was lost, so the command was terminated: {cause}")
    raise typer.Exit(running.status)


class _Command:
    """Runs within the block, which terminates it if need be.

    Signals are passed on to it, so that the lock is held until it has ended. It stays in this
    process group, where it can read the terminal.
    """

    def __init__(self, words: list[str], token: int, on_end: Callable[[], None]) -> None:
        self.status: int | None = None
        self._words = words
        self._environment = os.environ | {"NOW_LOCK_TOKEN": str(token)}
        self._on_end = on_end
        self._child: subprocess.Popen[bytes] | None = None
        self._early: list[int] = []
        self._waiter = threading.Thread(target=self._wait)
        self._handlers = contextlib.ExitStack()

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
                self._handlers.callback(signal.signal, number, signal.signal(number, self._pass_on))
        try:
            self._child = subprocess.Popen(self._words, env=self._environment)
        except OSError as error:
            self._handlers.close()
            raise Error(f"cannot run {self._words[0]!r}: {error.strerror}") from None
        self._waiter.start()
        for early in self._early:
            self._signal(early)
        return self

    def __exit__(self, *_: object) -> None:
        with self._handlers:
            self._signal(signal.SIGTERM)
            self._waiter.join(_KILL_SECONDS)
            self._signal(signal.SIGKILL)
            self._waiter.join()

    def _wait(self) -> None:
        assert self._child
        code = self._child.wait()
        self.status = code if code >= 0 else 128 - code
        self._on_end()

    def _pass_on(self, number: int, _: object) -> None:
        if self._child is None:
            self._early.append(number)
        elif number != signal.SIGINT or not _in_foreground():  # Or it has had the Ctrl-C too.
            self._signal(number)

    def _signal(self, number: int) -> None:
        """Its descendants too, since a shell that is terminated leaves its command running."""
        if self._child and self._child.returncode is None:
            for pid in _family(self._child.pid):
                with contextlib.suppress(OSError):
                    os.kill(pid, number)


def _family(root: int) -> list[int]:
    """A process, and then its descendants if there is a /proc to tell them."""
    children = defaultdict(list)
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            parent = (path / "stat").read_bytes().rpartition(b")")[2].split()[1]
            children[int(parent)].append(int(path.name))
    family = [root]
    for pid in family:
        family.extend(children.pop(pid, ()))
    return family


def _in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
