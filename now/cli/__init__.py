"""The `now` command. Each subcommand loads the protocol only when it runs, so help is quick.

- `admission`, `recover` and `run`: set up a network, and run a node.
- `client`, `members`, `calls`, `kv`, `backup` and `lock`: use a running node, through its HTTP API.
- `demo` and `testnet`: networks on this machine, drawn by `display` and `tables`.
- `plan`, `sim` and `model`: the planner, the simulator and the models.
- `options`, `output`, `help`, `streams` and `alarm`: what the commands share.
"""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from now.cli import admission, calls, client, kv, members, streams, testnet
from now.cli.demo import demo
from now.cli.help import lay_out
from now.cli.lock import lock
from now.cli.model import model
from now.cli.output import plain
from now.cli.plan import plan
from now.cli.recover import recover
from now.cli.run import run
from now.cli.sim import sim
from now.errors import Error

_PANELS: dict[str, list[Callable[..., object]]] = {
    "Try it": [demo],
    "Set up a network": [
        admission.init,
        admission.keygen,
        admission.admit,
        admission.revoke,
        recover,
        run,
    ],
    "Use a running node": [
        client.status,
        members.members,
        client.broadcast,
        client.watch,
        client.leave,
    ],
    "Share state": [lock],
    "Sample, agree and aggregate": [
        calls.sample,
        calls.send,
        calls.random,
        calls.agree,
        calls.claim,
        calls.contribute,
        calls.aggregate,
    ],
    "Study it": [plan, sim],
}
_POSIX_ONLY = ("fcntl", "uvloop")

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"max_content_width": 100},
)
for _panel in _PANELS:
    for _command in _PANELS[_panel]:
        # Or a negative number would be taken for an option.
        _settings = {"ignore_unknown_options": _command is calls.contribute}
        _app.command(rich_help_panel=_panel, context_settings=_settings)(_command)
_app.add_typer(testnet.app, name="testnet", rich_help_panel="Try it")
_app.add_typer(members.tags, name="tags", rich_help_panel="Use a running node")
_app.add_typer(kv.app, name="kv", rich_help_panel="Share state")
_app.add_typer(model, name="model", rich_help_panel="Study it")
lay_out(_app)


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
        with streams.guarded():
            _app(prog_name="now")
    except (Error, OSError) as error:
        raise SystemExit("\n".join(map(plain, f"now: {error}".split("\n")))) from None
    except ModuleNotFoundError as error:
        if error.name in _POSIX_ONLY and sys.platform == "win32":
            raise SystemExit("now: this command needs Linux or macOS; use WSL") from None
        raise
