"""`now sim`: the real protocol in virtual time."""

import dataclasses
import json
from enum import StrEnum
from typing import Annotated

import typer


class Scenario(StrEnum):
    CHURN = "churn"
    POLYNOMIAL = "polynomial"


def sim(
    seed: Annotated[int, typer.Option(min=0, help="Decides the whole run.")] = 0,
    nodes: Annotated[
        int | None,
        typer.Option(min=1, help="churn: the founders, up to 128. polynomial: the peak size."),
    ] = None,
    cluster_size: Annotated[
        int | None,
        typer.Option(min=4, max=128, help="churn: by default the seed picks. polynomial: 8."),
    ] = None,
    scenario: Annotated[Scenario, typer.Option(help="What happens.")] = Scenario.CHURN,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Run the protocol in virtual time, and check its guarantees."""
    from now.lab.scenarios import simulate
    from now.membership.founding import MAX_FOUNDERS

    most = MAX_FOUNDERS if scenario is Scenario.CHURN else MAX_FOUNDERS**2
    if nodes and nodes > most:
        raise typer.BadParameter(f"{scenario} takes at most {most}", param_hint="--nodes")
    report = simulate(scenario, seed, nodes, cluster_size, lambda line: typer.echo(line, err=True))
    if as_json:
        typer.echo(json.dumps(dataclasses.asdict(report)))
    else:
        for name, value in {"virtual_seconds": report.virtual_seconds, **report.figures}.items():
            shown = f"{value:,}" if isinstance(value, int) else f"{value:g}"
            typer.echo(f"{name.replace('_', ' '):<16}{shown}")
        typer.echo(f"{'digest':<16}{report.digest}")
    if not report.ok:
        flags = {"scenario": scenario, "seed": seed, "nodes": nodes, "cluster-size": cluster_size}
        replay = "now sim " + " ".join(f"--{k} {v}" for k, v in flags.items() if v is not None)
        typer.echo(f"failed: {report.problem}\nreplay: {replay}", err=True)
        raise typer.Exit(1)
