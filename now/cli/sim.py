"""`now sim`: runs the real protocol in the simulator, and prints its report."""

import dataclasses
import json
from enum import StrEnum
from typing import Annotated

import typer

from now.cli.options import EXCHANGE_HELP, ExchangeRule, JsonObject


class Scenario(StrEnum):
    CHURN = "churn"
    POLYNOMIAL = "polynomial"
    HOSTILE = "hostile"
    APPLICATIONS = "applications"
    TWINS = "twins"
    OUTAGES = "outages"
    STORE = "store"


def sim(
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides the whole run.")] = 0,
    nodes: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="churn: the founders, up to 128. polynomial: the peak. Otherwise about all.",
        ),
    ] = None,
    cluster_size: Annotated[
        int | None,
        typer.Option(
            min=4,
            max=128,
            metavar="M",
            help="hostile, twins: of the attacked roster. By default the scenario picks.",
        ),
    ] = None,
    scenario: Annotated[Scenario, typer.Option(help="What happens.")] = Scenario.CHURN,
    faulty: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="hostile, applications, store: how the liars behave."),
    ] = None,
    as_json: JsonObject = False,
    exchange: Annotated[ExchangeRule, typer.Option(help=EXCHANGE_HELP)] = ExchangeRule.GROUPED,
) -> None:
    """Run the protocol in virtual time, and check its guarantees."""
    from now.membership.discovery import MAX_FOUNDERS
    from now.sim.faulty import BEHAVIOURS
    from now.sim.scenarios import simulate

    most = MAX_FOUNDERS if scenario in (Scenario.CHURN, Scenario.TWINS) else MAX_FOUNDERS**2
    if nodes and nodes > most:
        raise typer.BadParameter(f"{scenario} takes at most {most}", param_hint="--nodes")
    if faulty is not None and scenario not in (
        Scenario.HOSTILE,
        Scenario.APPLICATIONS,
        Scenario.STORE,
    ):
        raise typer.BadParameter(
            "it needs --scenario hostile, applications or store", param_hint="--faulty"
        )
    if faulty is not None and faulty not in BEHAVIOURS:
        known = ", ".join(sorted(BEHAVIOURS))
        raise typer.BadParameter(f"choose from {known}", param_hint="--faulty")
    report = simulate(
        scenario,
        seed,
        nodes,
        cluster_size,
        lambda line: typer.echo(line, err=True),
        faulty,
        exchange.value,
    )
    if as_json:
        typer.echo(json.dumps(dataclasses.asdict(report)))
    else:
        for name, value in {"virtual_seconds": report.virtual_seconds, **report.figures}.items():
            shown = f"{value:,}" if isinstance(value, int) else f"{value:g}"
            typer.echo(f"{name.replace('_', ' '):<16}{shown}")
        if report.lies:
            lies = ", ".join(f"{count:,} {kind}" for kind, count in report.lies.items())
            rosters = ", ".join(f"{r.faulty} of {r.size}" for r in report.rosters if r.faulty)
            typer.echo(f"{'lies':<16}{lies}\n{'faulty':<16}{rosters}")
        typer.echo(f"{'digest':<16}{report.digest}")
    if not report.ok:
        flags = {
            "scenario": scenario,
            "seed": seed,
            "nodes": nodes,
            "cluster-size": cluster_size,
            "faulty": faulty,
            "exchange": exchange,
        }
        replay = "now sim " + " ".join(f"--{k} {v}" for k, v in flags.items() if v is not None)
        typer.echo(f"failed: {report.problem}\nreplay: {replay}", err=True)
        raise typer.Exit(1)
