"""Printing for the commands: results go to stdout, and remarks to stderr.

Control characters are escaped, so that text from a peer cannot steer the terminal or add a line.
Only `write_value` gives bytes as they are, and only where stdout is no terminal.
"""

import base64
import json
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import typer


def plain(text: object) -> str:
    """One line, with control and direction characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def escaped(text: str) -> str:
    """Like `plain`, with backslashes doubled, so that no two texts look the same."""
    return plain(text.replace("\\", "\\\\"))


def in_quotes(text: str) -> str:
    return '"' + escaped(text).replace('"', '\\"') + '"'


def word(text: str) -> str:
    """One field of a line: in quotes if it could pass for none, or for several.

    That includes all text beyond ASCII, which has letters that look like a space.
    """
    bare = escaped(text)
    return bare if bare and bare.isascii() and not set(bare) & set(' "=') else in_quotes(text)


def format_tags(tags: Mapping[str, str]) -> str:
    return " ".join(f"{word(name)}={word(value)}" for name, value in tags.items())


def text_of(record: Mapping[str, Any], name: str) -> str:
    """The bytes in a reply, as the last field of a line."""
    if record[name] is None:
        return f"base64:{record[f'{name}_base64']}"
    text = escaped(record[name])
    return f"\\x62{text[1:]}" if text.startswith("base64:") else text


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


def write_value(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a reply's value: its exact bytes, or for a terminal its lines."""
    if as_json:
        report(result, as_json)
    elif not sys.stdout.isatty():
        typer.echo(base64.b64decode(result["value_base64"]), nl=False)
    elif result["value"] is None:
        say(text_of(result, "value"))
    else:
        say(*result["value"].removesuffix("\n").split("\n"))


def aligned(rows: Iterable[tuple[str, object]]) -> list[str]:
    """Format names and values as two columns. A row whose value is None is left out."""
    shown = [(name, value) for name, value in rows if value is not None]
    width = max(len(name) for name, _ in shown) + 2
    return [f"{name:<{width}}{value}" for name, value in shown]


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
