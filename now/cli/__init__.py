"""The `now` command. Each subcommand loads the protocol only when it runs, so help is quick."""

from typing import Annotated

import typer

from now.cli.demo import demo
from now.cli.sim import sim
from now.errors import Error

_app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_app.command()(demo)
_app.command()(sim)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"now {version('now-over')}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Byzantine-tolerant membership and group communication."""


def main() -> None:
    try:
        _app(prog_name="now")
    except Error as error:
        raise SystemExit(f"now: {error}") from None
