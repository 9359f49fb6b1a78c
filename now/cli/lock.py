"""`now lock`: runs a command while a lock is held."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from now.cli.client import connect
from now.cli.options import HERE, NodeDir, seconds
from now.cli.output import report
from now.errors import Error

_KILL_SECONDS = 5


def lock(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    directory: NodeDir = HERE,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", callback=seconds, help="Wait no longer for the lock."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="First print the lock's name and token.")
    ] = False,
) -> None:
    """Wait for a lock, and run a command while it is held. Exits with the command's status.

    The command finds the fencing token in NOW_LOCK_TOKEN. If the lock is lost, it is terminated.
    """
    with connect(directory).post_stream("/v1/lock", name=name, timeout=timeout) as stream:
        lines = (line for line in stream if line["type"] in ("acquired", "lost"))
        if (acquired := next(lines, None)) is None:
            raise Error(f"the node in {directory} has stopped")
        report({"name": name, "token": acquired["token"]}, as_json)
        environment = os.environ | {"NOW_LOCK_TOKEN": str(acquired["token"])}
        try:
            child = subprocess.Popen(command, env=environment)
        except OSError as error:
            raise Error(f"cannot run {command[0]!r}: {error.strerror}") from None
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # The lock is to be held until the command has ended.
            signal.signal(number, lambda caught, _: child.send_signal(caught))
        lost = threading.Event()
        threading.Thread(target=_guard, args=(lines, child, lost), daemon=True).start()
        status = child.wait()
        if lost.is_set():
            raise Error(f"the lock {name!r} was lost, so the command was terminated")
    raise typer.Exit(status if status >= 0 else 128 - status)


def _guard(
    lines: Iterator[dict[str, Any]], child: "subprocess.Popen[bytes]", lost: threading.Event
) -> None:
    """Any end of the stream means that the lock may have passed on."""
    with contextlib.suppress(Error):
        next(lines, None)
    if child.poll() is None:
        lost.set()
        child.terminate()
        try:
            child.wait(_KILL_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
