"""Printing for the commands: results go to stdout, and remarks to stderr.

Control characters are escaped, so that text from a peer cannot steer the terminal.
"""

import json
import shlex
from collections.abc import Iterable, Mapping

import typer


def plain(text: object) -> str:
    """One line, with control and direction characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def quoted(argument: object) -> str:
    """Quote an argument of a command that the user may paste into a shell."""
    return shlex.quote(str(argument))


def say(*lines: object) -> None:
    for line in lines:
        typer.echo(plain(line))


def remark(*lines: object) -> None:
    for line in lines:
        typer.echo(plain(line), err=True)


def report(result: Mapping[str, object], as_json: bool, *lines: object) -> None:
    if as_json:
        typer.echo(json.dumps(result))
    else:
        say(*lines)


def aligned(rows: Iterable[tuple[str, object]]) -> list[str]:
    """Format names and values as two columns. A row whose value is None is left out."""
    shown = [(name, value) for name, value in rows if value is not None]
    width = max(len(name) for name, _ in shown) + 2
    return [f"{name:<{width}}{value}" for name, value in shown]


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
