"""`now model`: runs the models of the protocol, at sizes that the simulator cannot reach."""

import json
import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from now.cli.options import JsonObject, share, whole
from now.errors import ConfigError, Error

model = typer.Typer(no_args_is_help=True, help="Attack, overlay and plots. Needs the lab extra.")


class Shuffle(StrEnum):
    NONE = "none"
    EXCHANGE = "exchange"
    CASCADE = "cascade"
    GROUPED = "grouped"
    GROUPED_CASCADE = "grouped-cascade"


class Adversary(StrEnum):
    WEAKEST = "weakest"
    LUCKY = "lucky"
    EVICT = "evict"
    SHRINK = "shrink"
    SIEGE = "siege"
    MERGE = "merge"
    AIM = "aim"
    RANDOM = "random"
    STEER = "steer"
    DELAY = "delay"
    SIEGE_AIM = "siege-aim"


class Rule(StrEnum):
    BOUNDED = "bounded"
    PAPER = "paper"


_Nodes = Annotated[int, typer.Option(parser=whole, metavar="N", help="Nodes in the network.")]
_Size = Annotated[int, typer.Option(metavar="M", help="Clusters stay within a factor of 1.5.")]
_Faulty = Annotated[
    float, typer.Option(parser=share, metavar="SHARE", help="The faulty share, such as 0.05 or 5%.")
]
_Shuffle = Annotated[
    Shuffle,
    typer.Option(
        help="What follows a join or leave. Grouped is what new networks use. Exchange and cascade"
        " are the paper's."
    ),
]
_Adversary = Annotated[
    Adversary,
    typer.Option(
        help="Who leaves. A faulty node of the weakest cluster, or of the second strongest (lucky)."
        " An honest one of the strongest (evict), of the smallest (merge), or without causing"
        " merges of the smallest (shrink) or second strongest (siege). Or anyone (random)."
        " Aim is lucky, but its nodes can also choose where they join, and siege-aim is siege"
        " with that power."
        " Steer is siege, and keeps the weakest clusters too busy to swap."
        " Delay is merge, and lets walks expire so as to choose among draws."
    ),
]
_Rounds = Annotated[int, typer.Option(parser=whole, metavar="R", help="Rejoins in a run.")]
_Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Decides the whole result.")]


@model.command()
def attack(
    nodes: _Nodes = 1_024,
    cluster_size: _Size = 32,
    faulty: _Faulty = 0.08,
    shuffle: _Shuffle = Shuffle.EXCHANGE,
    adversary: _Adversary = Adversary.WEAKEST,
    burst: Annotated[
        int, typer.Option(metavar="B", help="Operations that share one exchange.")
    ] = 1,
    rounds: _Rounds = 100_000,
    runs: Annotated[int, typer.Option(metavar="K", help="Independent runs.")] = 9,
    seed: _Seed = 0,
    as_json: JsonObject = False,
    moved: Annotated[
        float | None,
        typer.Option(
            parser=share, metavar="SHARE", help="Grouped moves this share, if not the protocol's."
        ),
    ] = None,
    partners: Annotated[
        int | None, typer.Option(metavar="G", help="In so many groups, if not the protocol's.")
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="C", help="Delay keeps the best of so many ends of a walk.")
    ] = 2,
    busy: Annotated[
        float,
        typer.Option(
            parser=share, metavar="SHARE", help="Steer keeps so many of the clusters busy."
        ),
    ] = 0.5,
) -> None:
    """Count the rejoins until a third of some cluster is faulty."""
    _need("numpy", "numba")
    from now.analysis.models import composition
    from now.analysis.models.attack import Attack

    moved = composition.MOVED if moved is None else moved
    partners = composition.PARTNERS if partners is None else partners
    setting = Attack(
        nodes, cluster_size, faulty, shuffle, adversary, burst, moved, partners, draws, busy
    )
    with _progress("rejoins", rounds * runs) as advance:
        survived = setting.survival(rounds, runs, seed, advance)
    captured, median = sum(lasted < rounds for lasted in survived), statistics.median(survived)
    risk = setting.planned_risk(rounds)
    if as_json:
        found = {"survived": survived, "captured": captured, "median": median, "planned_risk": risk}
        typer.echo(json.dumps({**asdict(setting), "rounds": rounds, "seed": seed, **found}))
        return
    typer.echo(f"{'captured':<10}{captured:,} of {runs:,} runs, within {rounds:,} rejoins")
    typer.echo(f"{'median':<10}{'at least ' * (2 * captured <= runs)}{median:,.0f} rejoins")
    typer.echo(f"{'range':<10}{min(survived):,} to {max(survived):,}")
    if risk is not None:
        typer.echo(f"{'now plan':<10}{f'a risk of at most {risk:.2g}' if risk < 1 else 'no bound'}")


@model.command()
def overlay(
    vertices: Annotated[int, typer.Option(metavar="N", help="The peak; it starts at √N.")] = 256,
    rule: Annotated[
        Rule | None, typer.Option(help="Floor and cap, or the paper's. By default both.")
    ] = None,
    crashes: Annotated[
        float,
        typer.Option(parser=share, metavar="SHARE", help="Of the peak's vertices, so many crash."),
    ] = 0.2,
    every_size: Annotated[
        bool, typer.Option("--every-size", help="Measure after each step, not 4 times a doubling.")
    ] = False,
    seed: _Seed = 0,
    as_json: JsonObject = False,
) -> None:
    """Measure degrees, expansion and the walks' error. Fails if an error exceeds 0.001."""
    _need("numpy")
    from now.analysis.models.overlay import RULES, TARGET_ERROR, steps, trace

    names = [rule] if rule else list(Rule)
    with _progress("steps", len(names) * steps(vertices, crashes)) as advance:
        traces = {
            name: trace(
                RULES[name](vertices),
                vertices,
                crashes,
                seed,
                every_size=every_size,
                advance=advance,
            )
            for name in names
        }
    worst = max(point.error for points in traces.values() for point in points)
    if as_json:
        rules = {name: list(map(asdict, points)) for name, points in traces.items()}
        typer.echo(json.dumps({"ok": worst <= TARGET_ERROR, "worst_error": worst, "rules": rules}))
    else:
        typer.echo("rule     phase   vertices  degree: min mean  max    gap  isoperimetric  error")
        for name, points in traces.items():
            for p in points:
                typer.echo(
                    f"{name:<9}{p.phase:<8}{p.vertices:>8,}{p.min_degree:>13}{p.mean_degree:>5.1f}"
                    f"{p.max_degree:>5}{p.gap:>7.2f}{p.isoperimetric_low:>7.1f} to"
                    f"{p.isoperimetric_high:>5.1f}{p.error:>7.0e}"
                )
    if worst > TARGET_ERROR:
        raise Error(f"some walks end {worst:.2g} from uniform, which is over {TARGET_ERROR}")


@model.command()
def compare(
    nodes: _Nodes = 24,
    cluster_size: _Size = 4,
    faulty: _Faulty = 0.25,
    shuffle: _Shuffle = Shuffle.EXCHANGE,
    adversary: _Adversary = Adversary.WEAKEST,
    rounds: _Rounds = 100,
    seed: _Seed = 0,
    as_json: JsonObject = False,
) -> None:
    """Run one attack on the model and on the real protocol. Fails if their rosters differ."""
    _need("numpy", "numba")
    from now.analysis.models import compare as comparison
    from now.analysis.models.attack import Attack

    setting = Attack(nodes, cluster_size, faulty, shuffle, adversary)
    with _progress("rejoins", rounds) as advance:
        found = comparison.compare(setting, rounds, seed, advance)
    if as_json:
        typer.echo(json.dumps({"ok": found.ok, **asdict(found)}))
    else:
        typer.echo("faulty members  protocol   model")
        for members, (real, modelled) in enumerate(zip(found.protocol, found.model, strict=True)):
            if max(real, modelled) >= 0.0005:
                typer.echo(f"{members:>14}{real:>10.1%}{modelled:>8.1%}")
        typer.echo(
            f"{'rosters':>14}{found.protocol_rosters:>10,}{found.model_rosters:>8,}"
            f"  (now plan allows for {found.planned_rosters:,})\n"
            f"distance {found.distance:.3f}, p = {found.p_value:.3f};"
            f" for a model without exchanges, p = {found.unshuffled_p_value:.3f}"
        )
    if not found.ok:
        raise Error(
            f"the protocol does not match, as happens by chance for {comparison.LEVEL:.0%} of seeds"
        )


@model.command()
def report(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the plots.")] = Path(
        "now-report"
    ),
    only: Annotated[
        list[str] | None, typer.Option(metavar="STUDY", help="Run just this one. Repeatable.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Small runs: seconds, not minutes.")
    ] = False,
    seed: _Seed = 0,
    as_json: JsonObject = False,
) -> None:
    """Run every study, and write its plot and its figures."""
    _need("numpy", "numba", "matplotlib")
    from now.analysis.models import plots, studies

    if unknown := set(only or ()) - studies.STUDIES.keys():
        raise ConfigError(f"no study {min(unknown)!r}; choose from {', '.join(studies.STUDIES)}")
    chosen = [name for name in studies.STUDIES if not only or name in only]
    files = []
    try:
        out.mkdir(parents=True, exist_ok=True)
        with _progress("studies", len(chosen)) as advance:
            for name in chosen:
                rows = list(studies.STUDIES[name](seed, quick))
                figures, plot = out / f"{name}.json", out / f"{name}.png"
                files += [figures, plot]
                figures.write_text(json.dumps({"version": 1, "seed": seed, "rows": rows}))
                plots.draw(name, rows, plot)
                advance(1)
    except OSError as error:
        raise Error(f"cannot write to {out}: {error.strerror}; choose another --out") from None
    names = list(map(str, files))
    typer.echo(json.dumps({"files": names}) if as_json else "\n".join(names))


def _need(*packages: str) -> None:
    # The matrices are small, and on a busy machine BLAS threads only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if missing := [name for name in packages if find_spec(name) is None]:
        raise Error(
            f"this needs {' and '.join(missing)}; install the lab extra:"
            " pip install '.[lab]' in a clone"
        )


@contextmanager
def _progress(unit: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a progress bar on standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda amount: bar.advance(task, amount)
