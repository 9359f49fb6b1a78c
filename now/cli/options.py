"""The options that several commands share."""

import contextlib
import math
import re
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

_MAX_DIGITS = 19
HERE = Path()
EXCHANGE_HELP = "Swap members in groups, or each by a walk of its own as in the paper."


class Preset(StrEnum):
    LOCAL = "local"
    LAN = "lan"
    WAN = "wan"


class ExchangeRule(StrEnum):
    GROUPED = "grouped"
    PAPER = "paper"


def seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a positive number of seconds")
    return value


def whole(text: str) -> int:
    """A count, which may be written as 1e6."""
    with contextlib.suppress(ArithmeticError, ValueError):
        if abs(number := Decimal(text)) < 10**_MAX_DIGITS and number == int(number):
            return int(number)
    raise typer.BadParameter(f"{text!r:.40} is not a whole number of up to {_MAX_DIGITS} digits")


def share(text: str) -> float:
    """A share or a chance, written as 0.05 or 5%."""
    number, percent, rest = str(text).strip().partition("%")
    with contextlib.suppress(ArithmeticError, ValueError):
        # In decimal, so that 7% is the very float that 0.07 is.
        if not rest and 0 <= (value := Decimal(number) / (100 if percent else 1)) <= 1:
            return float(value)
    raise typer.BadParameter(f"give 0 to 1, as in 0.05, or 0% to 100%, not {text!r:.40}")


def named_tags(pairs: list[str] | None) -> list[str] | None:
    """Refuse a tag without a name, also after a testnet's `n0-n3:`."""
    for pair in pairs or ():
        if re.match(r"(n\d+(-n?\d+)?:)?\s*=", pair):
            raise typer.BadParameter(f"a tag is NAME=VALUE, and {pair!r:.80} has no name")
    return pairs


JsonObject = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
NodeDir = Annotated[
    Path, typer.Option("--dir", envvar="NOW_DIR", metavar="DIR", help="The node's directory.")
]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", callback=seconds, help="Give up after this long.")
]
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where the node accepts peers.")
]
Api = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Where it serves HTTP. By default, a free loopback port."
    ),
]
Seeds = Annotated[
    list[str] | None,
    typer.Option("--seed", metavar="HOST:PORT", help="A member to join through. Repeatable."),
]
Tags = Annotated[
    list[str] | None,
    typer.Option(
        "--tag",
        metavar="NAME=VALUE",
        callback=named_tags,
        help="Shown in lists of members. Repeatable.",
    ),
]
ClusterSize = Annotated[
    int, typer.Option(min=4, max=128, metavar="M", help="Rosters stay within 1.5 times of this.")
]
Cascade = Annotated[
    bool, typer.Option("--cascade", help="A leave also shuffles the partners of its exchange.")
]
