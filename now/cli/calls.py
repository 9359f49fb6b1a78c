"""The commands for sampling, agreement and aggregation. Each is one call of a running node."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from now.cli.client import Topic, connect, payload_of
from now.cli.options import HERE, Json, NodeDir, Timeout
from now.cli.output import aligned, count, format_tags, remark, report, write_value

_BOOLS = {"true": True, "false": False}
_Name = Annotated[str, typer.Argument(metavar="NAME")]
_Value = Annotated[str, typer.Argument(metavar="VALUE", help="- reads it from stdin.")]


class Method(StrEnum):
    EXACT = "exact"
    ESTIMATE = "estimate"
    PRIVATE = "private"


def sample(
    number: Annotated[
        int | None, typer.Argument(min=0, metavar="[COUNT]", help="By default, 1.")
    ] = None,
    picks: Annotated[int, typer.Option("--count", min=0, metavar="N", help="As COUNT.")] = 1,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Pick members uniformly at random. Picks are independent, so they may repeat."""
    wanted = picks if number is None else number
    result = connect(directory).post("/v1/sample", count=wanted, timeout=timeout)
    lines = (f"{p['id']} {p['address']} {format_tags(p['tags'])}".strip() for p in result["peers"])
    report(result, as_json, *lines)


def send(
    peer: Annotated[str, typer.Argument(metavar="ID", help="Or a unique prefix of it.")],
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[HOST:PORT] TEXT",
            help="The payload; - reads stdin. The address is looked up unless it is given.",
        ),
    ],
    topic: Topic = "",
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Send a private message to one member. Returns once that member has it."""
    if len(words) > 2:
        raise typer.BadParameter("put a text of several words in quotes", param_hint="TEXT")
    if len(words) == 1 and _is_address(words[0]):
        raise typer.BadParameter(
            f"{words[0]!r} is an address, so a text must follow it; to send it as the text, give -"
            " and put it on stdin",
            param_hint="TEXT",
        )
    payload, to = payload_of(words[-1]), {"id": peer, "address": words[0] if words[1:] else None}
    connect(directory).post("/v1/send", peer=to, payload=payload, topic=topic, timeout=timeout)
    result = {"delivered": True, "topic": topic, "bytes": len(payload)}
    report(result, as_json, f"Delivered {count(len(payload), 'byte')}.")


def random(directory: NodeDir = HERE, timeout: Timeout = 60, as_json: Json = False) -> None:
    """Print 32 bytes from the cluster's coin, in hex."""
    result = connect(directory).post("/v1/random", timeout=timeout)
    report(result, as_json, result["random"])


def agree(
    name: _Name,
    value: _Value,
    as_text: Annotated[
        bool, typer.Option("--text", help="Take true and false as text, and not as a vote.")
    ] = False,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Propose a value, and print the network's one decision. Run it on every node.

    A decision that is no vote is written as it is, unless to a terminal.
    """
    proposal = _BOOLS[value] if value in _BOOLS and not as_text else payload_of(value)
    result = connect(directory).post("/v1/agree", name=name, value=proposal, timeout=timeout)
    if isinstance(result["value"], bool):
        report(result, as_json, str(result["value"]).lower())
    elif result["value_base64"] is not None:
        write_value(result, as_json)
    else:
        report(result, as_json)
        remark("The decision is no value, since honest proposals differed.")


def claim(
    name: _Name,
    value: _Value,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Claim a name, and print the first value that any member claimed for it.

    The value is written as it is, unless to a terminal.
    """
    data = payload_of(value)
    result = connect(directory).post("/v1/claim", name=name, value=data, timeout=timeout)
    write_value(result, as_json)


def contribute(
    name: _Name,
    value: Annotated[int, typer.Argument(metavar="INTEGER")],
    private: Annotated[
        bool, typer.Option("--private", help="Only for aggregates by the private method.")
    ] = False,
    directory: NodeDir = HERE,
    as_json: Json = False,
) -> None:
    """Set the node's input to aggregates of a name, until the node stops."""
    result = {"name": name, "value": value, "private": private}
    connect(directory).post("/v1/contribute", **result)
    report(result, as_json, f"Set {name} to {value}{', privately' * private}.")


def aggregate(
    name: _Name,
    low: Annotated[int, typer.Option(metavar="N", help="A lesser input counts as this.")],
    high: Annotated[int, typer.Option(metavar="N", help="A greater input counts as this.")],
    method: Annotated[Method, typer.Option(help="How inputs are combined.")] = Method.EXACT,
    accuracy: Annotated[
        int | None,
        typer.Option("--r", metavar="R", help="An estimate's error falls as the root of this."),
    ] = None,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Combine all members' inputs to a name."""
    terms = {"name": name, "low": low, "high": high, "method": method.value, "r": accuracy}
    result = connect(directory).post("/v1/aggregate", **terms, timeout=timeout)
    rows = [(key, _figure(result[key])) for key in ("sum", "count", "mean", "min", "max")]
    rows += [
        ("error", f"about {_figure(result['error'])} in the sum" if result["error"] else None),
        ("absent", count(result["absent"], "member") if result["absent"] else None),
    ]
    report(result, as_json, *aligned(rows))
    if not result["complete"]:
        remark("Some clusters did not answer, so inputs may be missing.")


def _is_address(text: str) -> bool:
    from transport.address import Address

    try:
        Address.parse(text)
    except ValueError:
        return False
    return True


def _figure(number: Any) -> str | None:
    return None if number is None else format(number, ".10g" if isinstance(number, float) else "")
