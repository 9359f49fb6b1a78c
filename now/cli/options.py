"""The options that several commands share."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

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
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number")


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
    typer.Option("--tag", metavar="NAME=VALUE", help="Shown in lists of members. Repeatable."),
]
ClusterSize = Annotated[
    int, typer.Option(min=4, max=128, metavar="M", help="Rosters stay within 1.5 times of this.")
]
Cascade = Annotated[
    bool, typer.Option("--cascade", help="A leave also shuffles the partners of its exchange.")
]
