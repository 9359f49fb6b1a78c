"""`now run`: reads a node's settings from flags, variables and files, and runs it."""

import os
from enum import StrEnum
from typing import Annotated

import typer

from now.cli.options import HERE, Api, Listen, NodeDir, Preset, Seeds, Tags


class Level(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def run(
    directory: NodeDir = HERE,
    listen: Listen = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where peers reach it, if not at --listen."),
    ] = None,
    api: Api = None,
    seeds: Seeds = None,
    tags: Tags = None,
    timing: Annotated[Preset | None, typer.Option(help="Time-outs to suit the links.")] = None,
    open_network: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Use no certificates: all who know the name may join."),
    ] = None,
    sole_founder: Annotated[
        bool, typer.Option("--sole-founder", help="Found that open network, alone.")
    ] = False,
    stay_out: Annotated[
        bool,
        typer.Option(
            "--stay-out", envvar="NOW_STAY_OUT", help="If the node has left, wait, and do not join."
        ),
    ] = False,
    log_level: Annotated[
        Level, typer.Option(envvar="NOW_LOG_LEVEL", case_sensitive=False, help="For stderr.")
    ] = Level.INFO,
) -> None:
    """Run a node in the foreground. SIGTERM or Ctrl-C stops it, and it keeps its seat.

    Flags override NOW_* variables, such as NOW_SEEDS, and those override DIR/node.toml.
    """
    from now.daemon import logs, signals

    logs.to_stderr(log_level)
    with signals.handled():
        import uvloop

        from now.daemon import agent, settings
        from now.node.log import log
        from now.testnet import descriptors

        flags = [
            settings.Override("--listen", ("listen",), listen),
            settings.Override("--advertise", ("advertise",), advertise),
            settings.Override("--api", ("api",), api),
            settings.Override("--seed", ("seeds",), seeds or None),
            settings.Override("--tag", ("tags",), settings.parse_tags(tags or ()) or None),
            settings.Override("--timing", ("timing", "preset"), timing and timing.value),
            settings.Override("--open-network", ("open_network",), open_network),
            settings.Override("--sole-founder", ("sole_founder",), sole_founder or None),
        ]
        for variable, match in settings.near_misses(os.environ):
            log.warning("ignoring an unknown variable", variable=variable, did_you_mean=match)
        given = [flag for flag in flags if flag.value is not None]
        config = settings.load(directory, [*settings.from_environment(os.environ), *given])
        limits = config.limits
        wanted = limits.max_peers + limits.max_dials + limits.max_handshakes
        if (allowed := descriptors.allow(2 * wanted)) < limits.max_peers:
            log.warning("few open files are allowed; raise `ulimit -Hn`", limit=allowed)
        uvloop.run(agent.run(config, stay_out=stay_out))
