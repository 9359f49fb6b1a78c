"""`now testnet`: the commands that manage a background network on this machine."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from now.cli.options import (
    EXCHANGE_HELP,
    Cascade,
    ExchangeRule,
    Json,
    Preset,
    Timeout,
    named_tags,
    seconds,
)
from now.cli.output import count, quoted, remark, report, say

if TYPE_CHECKING:
    from now.daemon.testnet.remote import Remote

_DEFAULT = Path("testnet")
_Dir = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The testnet's directory.")]
_Name = Annotated[str, typer.Argument(metavar="NAME", help="A node, such as n3.")]
_Tags = Annotated[
    list[str] | None,
    typer.Option(
        "--tag",
        metavar="[NODES:]NAME=VALUE",
        callback=named_tags,
        help="For all these nodes, or as in n0-n3:role=web for some. Repeatable.",
    ),
]

app = typer.Typer(no_args_is_help=True, help="Run a network on this machine, in the background.")


@app.command()
def up(
    directory: _Dir = _DEFAULT,
    nodes: Annotated[
        int | None,
        typer.Option(
            min=1, max=128, metavar="N", help="Founders, by default 16. Add any more later."
        ),
    ] = None,
    cluster_size: Annotated[
        int | None,
        typer.Option(
            min=4, max=128, metavar="M", help="Rosters stay near this size, by default 8."
        ),
    ] = None,
    procs: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="P",
            help="Processes, by default one a core, up to 8. With N, each node has its own.",
        ),
    ] = None,
    faulty: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND:COUNT", help="Nodes that lie, as in equivocate:1. Repeatable."),
    ] = None,
    tags: _Tags = None,
    cascade: Cascade = False,
    exchange: Annotated[
        ExchangeRule | None, typer.Option(help=f"{EXCHANGE_HELP} By default, grouped.")
    ] = None,
    timing: Annotated[Preset | None, typer.Option(help="Time-outs, by default for lan.")] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Delete the stopped testnet in DIR, and make a new one.")
    ] = False,
    timeout: Timeout = 300,
    as_json: Json = False,
) -> None:
    """Start a testnet, or resume a stopped one. Returns when its nodes are members."""
    from now.cli import tables
    from now.daemon.testnet.remote import Remote

    given = {
        "nodes": nodes,
        "cluster_size": cluster_size,
        "procs": procs,
        "faulty": _parse_faulty(faulty or []),
        "tag": tags,
        "cascade": cascade,
        "exchange": exchange and exchange.value,
        "timing": timing and timing.value,
    }
    # Like Ctrl-C, so that an `up` that is cut short leaves nothing running.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with tables.progress("Starting the nodes") as show:
        remote = Remote(directory, timeout, show)
        resumed = remote.up({name: value for name, value in given.items() if value}, fresh=fresh)
    _show(remote, directory, as_json, resumed=resumed)
    if not as_json:
        say(
            f"Try:  now members --dir {quoted(directory / 'n0')}",
            f"Stop: now testnet down{_where(directory)}",
        )


@app.command()
def status(
    directory: _Dir = _DEFAULT,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", callback=seconds, help="Wait this long for membership to settle."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Ask every node for its state."""
    from now.daemon.testnet.remote import Remote

    if wait:
        Remote(directory, wait).settle()
    _show(Remote(directory), directory, as_json)


@app.command()
def add(
    number: Annotated[
        int, typer.Argument(min=1, max=1024, metavar="[COUNT]", help="By default, 1.")
    ] = 1,
    tags: _Tags = None,
    directory: _Dir = _DEFAULT,
    timeout: Timeout = 300,
    as_json: Json = False,
) -> None:
    """Start honest nodes that join by the protocol. Returns when they are members."""
    from now.cli import tables
    from now.daemon.testnet.remote import Remote

    with tables.progress(f"Starting {count(number, 'node')}") as show:
        names = Remote(directory, timeout, show).add(number, tags or ())
    report({"added": names}, as_json, f"Added {', '.join(names)}.")


@app.command()
def kill(name: _Name, directory: _Dir = _DEFAULT, as_json: Json = False) -> None:
    """Stop a node with no goodbye: by SIGKILL, if it has a process to itself."""
    from now.daemon.testnet.remote import Remote

    if signalled := Remote(directory).kill(name):
        line = f"Killed {name} with SIGKILL."
    else:
        line = f"Crashed {name}. The other nodes in its process run on."
    report({"killed": name, "sigkill": signalled}, as_json, line)


@app.command()
def restart(
    name: _Name, directory: _Dir = _DEFAULT, timeout: Timeout = 300, as_json: Json = False
) -> None:
    """Start a node again from its directory, after killing it if it runs."""
    from now.cli import tables
    from now.daemon.testnet.remote import Remote

    with tables.progress("Starting the node") as show:
        Remote(directory, timeout, show).restart(name)
    report({"restarted": name}, as_json, f"Restarted {name}.")


@app.command()
def down(directory: _Dir = _DEFAULT, as_json: Json = False) -> None:
    """Stop every process of a testnet. Its directory stays, and `up` resumes it."""
    from now.daemon.testnet.remote import Remote

    stopped = Remote(directory).down()
    line = f"The testnet in {directory} {'is down' if stopped else 'was down already'}."
    report({"stopped": stopped}, as_json, line)


def _where(directory: Path) -> str:
    """The option that a hint needs to name this testnet."""
    return "" if directory == _DEFAULT else f" --dir {quoted(directory)}"


def _show(remote: "Remote", directory: Path, as_json: bool, *, resumed: bool | None = None) -> None:
    from now.cli import tables

    view = remote.status()
    if as_json:
        report(view if resumed is None else view | {"resumed": resumed}, as_json)
    else:
        tables.print_nodes(view["nodes"])
        say("", f"{'Resumed: ' if resumed else ''}{tables.tally(view['nodes'])}")
        resume = f"`now testnet up{_where(directory)}` resumes it."
        say(f"Page: {view['page']}" if view["running"] else resume)
    for crash in remote.crash_reports():
        remark(*crash.splitlines())


def _parse_faulty(pairs: list[str]) -> dict[str, int]:
    faulty: dict[str, int] = {}
    for pair in (pair for text in pairs for pair in text.split(",")):
        kind, colon, number = (part.strip() for part in pair.partition(":"))
        if colon and not (number.isdecimal() and len(number) < 9):
            raise typer.BadParameter(f"{pair!r} is not KIND:COUNT", param_hint="--faulty")
        faulty[kind] = faulty.get(kind, 0) + (int(number) if colon else 1)
    return faulty
