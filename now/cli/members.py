"""`now members` and `now tags`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from now.cli.client import connect
from now.cli.options import HERE, Json, NodeDir, Timeout
from now.cli.output import format_tags, remark, report

tags = typer.Typer(invoke_without_command=True)

# `now tags` reads NOW_DIR. Read again here, it would beat a --dir before the subcommand.
_Dir = Annotated[
    Path, typer.Option("--dir", metavar="DIR", show_default=False, help="The node's directory.")
]


def members(
    wanted: Annotated[
        list[str] | None,
        typer.Option("--tag", metavar="NAME=VALUE", help="Only those that have it. Repeatable."),
    ] = None,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """List the network's live members, with their addresses and tags."""
    from now.daemon.settings import parse_tags

    pairs = [f"{name}={value}" for name, value in parse_tags(wanted or ()).items()]
    result = connect(directory).ask("/v1/members", tag=pairs, timeout=timeout)
    width = max((len(peer["address"]) for peer in result["members"]), default=0)
    lines = (
        f"{peer['id'][:8]}  {peer['address']:<{width}}  {format_tags(peer['tags'])}".rstrip()
        for peer in result["members"]
    )
    report(result, as_json, *lines)
    if not result["complete"]:
        remark("Some clusters are out of reach, so live members may be missing.")


@tags.callback()
def _show(context: typer.Context, directory: NodeDir = HERE, as_json: Json = False) -> None:
    """Show the node's tags, or change them."""
    if context.invoked_subcommand is None:
        _print(connect(directory).get("/v1/tags"), as_json)
    else:  # So that these options may come before the subcommand too.
        defaults = {"directory": directory, "as_json": as_json}
        context.default_map = {context.invoked_subcommand: defaults}


@tags.command("set")
def set_(
    pairs: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...")],
    directory: _Dir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Set some tags. Returns once the node's cluster has committed them."""
    from now.daemon.settings import parse_tags

    _print(connect(directory).post("/v1/tags", set=parse_tags(pairs), timeout=timeout), as_json)


@tags.command()
def delete(
    names: Annotated[list[str], typer.Argument(metavar="NAME...")],
    directory: _Dir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Delete some tags."""
    _print(connect(directory).post("/v1/tags", delete=names, timeout=timeout), as_json)


def _print(result: dict[str, Any], as_json: bool) -> None:
    pairs = sorted(result["tags"].items())
    report(result, as_json, *(format_tags({name: value}) for name, value in pairs))
