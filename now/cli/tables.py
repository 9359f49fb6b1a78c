"""The output of `now testnet`: the table of nodes, and progress while a command waits."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from now.cli.output import count, plain, remark

_Views = list[dict[str, Any]]
_COLORS = {"member": "green", "joining": "yellow", "stalled": "red", "down": "red", "left": "dim"}
_LINE_SECONDS = 1
_UNBOUNDED = 10_000


def tally(views: _Views) -> str:
    states = Counter(view["state"] for view in views)
    clusters = {view["cluster"] for view in views if view["cluster"] and not view["faulty"]}
    parts = [f"{count(states.pop('member', 0), 'member')} in {count(len(clusters), 'cluster')}"]
    return ", ".join(parts + [f"{number} {state}" for state, number in sorted(states.items())])


def print_nodes(views: _Views) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("name", "id", "state", "cluster", "size", "pid", "api"):
        table.add_column(heading, no_wrap=True)
    table.add_column("note")
    for view in views:
        notes = [
            view["faulty"] and f"faulty: {view['faulty']}",
            view["waiting_for"] and f"waits for {view['waiting_for']}",
            view["reason"],
        ]
        cells = [
            (view["cluster"] or "")[:8],
            len(view["members"]) or "",
            view["pid"] or "",
            (view["api"] or "").removeprefix("http://"),
            "; ".join(filter(None, notes)),
        ]
        state = Text(plain(view["state"]), _COLORS.get(view["state"], ""))
        table.add_row(view["name"], Text(view["id"][:8]), state, *(Text(plain(c)) for c in cells))
    # In a pipe, a node keeps to one line.
    console = Console(highlight=False, width=None if sys.stdout.isatty() else _UNBOUNDED)
    with console.capture() as capture:
        console.print(table)
    typer.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))


@contextlib.contextmanager
def progress(first: str) -> Iterator[Callable[[_Views], None]]:
    """On stderr: a spinner on a terminal, and a line for each change anywhere else."""
    console = Console(stderr=True)
    if console.is_interactive:
        with console.status(Text(first)) as spinner:
            yield lambda views: spinner.update(Text(tally(views)))
        return
    last, quiet_until = first, 0.0

    def show(views: _Views) -> None:
        nonlocal last, quiet_until
        if (line := tally(views)) != last and time.monotonic() >= quiet_until:
            last, quiet_until = line, time.monotonic() + _LINE_SECONDS
            remark(line)

    remark(first)
    yield show
