"""`now demo`: runs the demo's scenario, shows its progress, and reports the result."""

import json
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from now.errors import Error

if TYPE_CHECKING:
    from now.testnet.demo.scenario import Demo


class _Failure(NamedTuple):
    message: str
    status: int = 1


def demo(
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as JSON, and progress on stderr.")
    ] = False,
) -> None:
    """Run a real network and check it: 24 nodes found it, it grows to 48 and shrinks to 16.

    The nodes run in four processes over encrypted loopback TCP, and one at a time lies.
    """
    if sys.platform == "win32":
        raise Error("the demo runs on uvloop, which Windows lacks; use WSL")
    import uvloop

    from now.cli.display import Display
    from now.testnet.demo.scenario import Demo

    began = time.monotonic()
    try:
        logs = Path(tempfile.mkdtemp(prefix="now-demo-"))
    except OSError as error:
        raise Error(f"cannot make a directory for the logs: {error}; set TMPDIR") from None
    with Display(stderr=as_json) as display:
        scenario = Demo(logs, display.show)
        failure = uvloop.run(_run(scenario))
    seconds = round(time.monotonic() - began, 1)
    if as_json:
        result = {
            "ok": failure is None,
            "error": failure and failure.message,
            "seconds": seconds,
            "stages": scenario.stages,
            **scenario.counts(),
            "logs": str(logs),
        }
        typer.echo(json.dumps(result))
    elif failure is None:
        display.conclude(scenario.counts(), seconds, logs)
    if failure:
        typer.echo(f"now demo: {failure.message}\nThe logs are in {logs}", err=True)
        raise typer.Exit(failure.status)


async def _run(scenario: "Demo") -> _Failure | None:
    """Run the demo. A signal cancels it, and a repeated one does not cut its clean-up short."""
    import asyncio

    task = asyncio.create_task(scenario.run())
    caught: list[signal.Signals] = []

    def interrupt(number: signal.Signals) -> None:
        if not caught:
            caught.append(number)
            task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, interrupt, number)
    try:
        await task
    except asyncio.CancelledError:
        if not caught:
            raise
        (number,) = caught
        return _Failure(f"stopped by {number.name}", 128 + number)
    except (Error, OSError) as error:
        return _Failure(str(error))
    return None
