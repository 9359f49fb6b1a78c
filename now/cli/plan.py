"""`now plan`: finds the cluster size for a given risk, or the risk of a given size."""

import dataclasses
import json
from typing import Annotated

import typer

from now.cli.options import EXCHANGE_HELP, ExchangeRule, JsonObject, share, whole


def plan(
    nodes: Annotated[
        int, typer.Option(parser=whole, metavar="N", help="The most that the network will have.")
    ],
    faulty: Annotated[
        float | None,
        typer.Option(parser=share, metavar="SHARE", help="The faulty share, such as 0.05 or 5%."),
    ] = None,
    operations: Annotated[
        int, typer.Option(parser=whole, metavar="K", help="Joins and leaves in the network's life.")
    ] = 100_000,
    risk: Annotated[
        float,
        typer.Option(
            parser=share, metavar="P", help="The acceptable chance that any roster is captured."
        ),
    ] = 1e-6,
    cluster_size: Annotated[
        int | None, typer.Option(metavar="M", help="Assess this size instead of choosing one.")
    ] = None,
    cascade: Annotated[bool, typer.Option("--cascade", help="With that setting on.")] = False,
    burst: Annotated[
        int,
        typer.Option(
            metavar="B", help="Joins or leaves that an adversary can aim at one cluster at once."
        ),
    ] = 1,
    as_json: JsonObject = False,
    seats: Annotated[
        int, typer.Option(metavar="S", help="Seats that one faulty node can hold at once.")
    ] = 2,
    exchange: Annotated[ExchangeRule, typer.Option(help=EXCHANGE_HELP)] = ExchangeRule.GROUPED,
    one_in: Annotated[
        int | None,
        typer.Option(metavar="R", help="Keep every roster to at most 1/R faulty, for R from 4."),
    ] = None,
) -> None:
    """Choose a cluster size, or see what one tolerates and costs."""
    from now.analysis import plan as planner
    from now.runtime.settings import MAX_CLUSTER_SIZE

    if faulty is None and cluster_size is None:
        raise typer.BadParameter("give --faulty to choose a size, or --cluster-size to assess one")

    def assess(size: int | None) -> planner.Plan:
        return planner.plan(
            nodes,
            faulty or 0,
            operations,
            risk,
            cluster_size=size,
            cascade=cascade,
            burst=burst,
            seats=seats,
            exchange=exchange.value,
            one_in=one_in,
        )

    made = assess(cluster_size)
    if as_json:
        typer.echo(json.dumps(dataclasses.asdict(made)))
        return
    if not made.practical:
        typer.echo(
            f"No practical size will do. It would take about {made.cluster_size:,}, at"
            f" {made.messages_per_join:.0e} messages a join. The largest that can be used gives:\n"
        )
        made = assess(MAX_CLUSTER_SIZE)
    typer.echo(
        f"Among {nodes:,} nodes, cluster size {made.cluster_size} tolerates"
        f" {made.certain_nodes:,} faulty for certain,\n"
        f"and {made.tolerated_nodes:,} ({100 * made.tolerated_share:.3g}%) at a risk of {risk:g}."
        f" A join costs each node about {made.messages_per_node:,} messages.\n"
    )
    rows = {"cluster size": f"{made.cluster_size} ({made.min_size} to {made.max_size} members)"}
    if one_in is not None:
        rows["tolerates"] = f"means that no roster is more than 1/{one_in} faulty (--one-in)"
    if faulty is not None:
        bound = f"at most {made.risk:.2g}" if 0 < made.risk < 1 else "no bound"
        rows["risk"] = (
            f"{bound if made.risk else 'none'}, with {made.faulty_nodes:,} faulty nodes and"
            f" {operations:,} joins and leaves{'' if made.acceptable else ': too high'}"
        )
    rows |= {
        "connections": f"about {made.connections:,} for each node",
        "a join": f"about {made.messages_per_join:,} messages in all,"
        f" and {made.messages_per_announcement:,} to announce it",
        "assumes": f"at most {burst} of an adversary's joins or leaves in any one exchange"
        " (--burst)",
        "seats": f"at most {made.seats:,} at once for each faulty node (--seats)",
        "walks": "the risk leaves out an adversary that delays them or keeps clusters busy",
    }
    for name, text in rows.items():
        typer.echo(f"{name:<14}{text}")
