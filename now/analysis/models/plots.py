"""One plot for each of `studies.STUDIES`. Nothing here touches pyplot or its global state."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from now.analysis.models.overlay import TARGET_ERROR
from now.analysis.models.studies import Row

_COLORS = {
    "none": "C7",
    "exchange": "C1",
    "cascade": "C3",
    "grouped": "C0",
    "grouped-cascade": "C9",
    "bounded": "C0",
    "paper": "C1",
}
_TIGHT: dict[str, Any] = {"columnspacing": 1, "handletextpad": 0.4, "handlelength": 1.5}
_NETWORK = "nodes", "cluster_size", "faulty"


def draw(study: str, rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    _PLOTS[study](figure, rows)
    for axes in figure.axes:
        axes.set_axisbelow(True)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False, **_TIGHT)
    figure.savefig(path, dpi=90)


def _sizes(figure: Figure, rows: list[Row]) -> None:
    share, cost = _panels(figure, 2)
    for (exchange, nodes), line in _groups(rows, "exchange", "nodes").items():
        size, label = _column(line, "cluster_size"), f"{exchange}, {nodes:,} nodes"
        style = _COLORS[exchange] + ("--" if nodes == rows[0]["nodes"] else "-")
        share.plot(size, 100 * _column(line, "tolerated_share"), style, label=label)
        cost.semilogy(size, _column(line, "messages_per_join"), style)
    share.set(title="Faulty share tolerated", xlabel="cluster size", ylabel="%")
    cost.set(title="Messages for one join, estimated", xlabel="cluster size")


def _shuffles(figure: Figure, rows: list[Row]) -> None:
    (axes,) = _panels(figure, 1)
    names = [_network(*network) for network in _groups(rows, *_NETWORK)]
    for place, ((shuffle,), line) in enumerate(_groups(rows, "shuffle").items()):
        x = np.arange(len(line)) + (place - 2) / 6
        axes.bar(x, _column(line, "median"), 0.15, color=_COLORS[shuffle], label=shuffle)
        for at, row in zip(x, line, strict=True):
            axes.plot([at] * len(row["survived"]), row["survived"], "k.", markersize=3)
    _rejoins(axes, rows)
    axes.set_xticks(range(len(names)), names)
    axes.set(title="The join-leave attack: each run, and the median")


def _adversaries(figure: Figure, rows: list[Row]) -> None:
    networks = _groups(rows, *_NETWORK)
    for axes, (network, part) in zip(_panels(figure, len(networks)), networks.items(), strict=True):
        for (shuffle, burst), line in _groups(part, "shuffle", "burst").items():
            label, style = (shuffle, "o") if burst == 1 else (f"{shuffle}, in bursts", "x")
            names, means = _column(line, "adversary"), _column(line, "mean")
            axes.plot(names, means, style, color=_COLORS[shuffle], label=label, clip_on=False)
        _rejoins(axes, part)
        axes.tick_params("x", rotation=60)
        axes.set(title=_network(*network))


def _partners(figure: Figure, rows: list[Row]) -> None:
    networks = _groups(rows, *_NETWORK)
    for axes, (network, part) in zip(_panels(figure, len(networks)), networks.items(), strict=True):
        for (adversary,), line in _groups(part, "adversary").items():
            rules = [
                f"{row['moved']:.0%} in {row['partners']}"
                if row["shuffle"] == "grouped"
                else "paper"
                for row in line
            ]
            means = _column(line, "mean")
            errors = [2 * np.std(row["survived"]) / len(row["survived"]) ** 0.5 for row in line]
            axes.errorbar(rules, means, errors, fmt="o", label=f"{adversary}, ± 2 standard errors")
        axes.set_ylim(bottom=0)
        axes.set(title=f"{_network(*network)}, in bursts", ylabel="rejoins until capture")
        axes.set(xlabel="members moved, and groups")


def _growth(figure: Figure, rows: list[Row]) -> None:
    shares = _groups(rows, "nodes", "faulty")
    for axes, ((nodes, share), part) in zip(_panels(figure, 2), shares.items(), strict=True):
        for (shuffle,), line in _groups(part, "shuffle").items():
            size, medians = _column(line, "cluster_size"), _column(line, "median")
            axes.plot(size, medians, ".-", color=_COLORS[shuffle], label=shuffle)
        _rejoins(axes, part)
        axes.set(title=f"{nodes:,} nodes, {share:.0%} faulty, under siege", xlabel="cluster size")


def _risk(figure: Figure, rows: list[Row]) -> None:
    rate, count = _panels(figure, 2)
    for network, part in _groups(rows, *_NETWORK).items():
        planned, measured = _column(part, "planned_captures"), _column(part, "captures")
        rounds = _column(part, "rounds") + measured
        rate.plot(planned / rounds, measured / rounds, ".", label=_network(*network))
        count.plot(_column(part, "planned_rosters"), _column(part, "rosters"), ".")
    for axes, title in (rate, "Captures for each rejoin"), (count, "Rosters made"):
        planned = axes.dataLim.intervalx
        axes.plot(planned.copy(), planned.copy(), "k--", linewidth=1)
        axes.set(title=title, xlabel="now plan's bound", ylabel="model", xscale="log")
        axes.set_yscale("log", nonpositive="mask")


def _tails(figure: Figure, rows: list[Row]) -> None:
    (axes,) = _panels(figure, 1)
    for name, style, label in (
        ("after_exchange", "C0o-", "1: over after an exchange"),
        ("chernoff", "C0--", "1: the paper's bound"),
        ("between_exchanges", "C1o-", "2: over in between"),
        ("slow_to_recover", "C2o-", "3: slow to recover"),
    ):
        axes.plot(_column(rows, "cluster_size"), _column(rows, name), style, label=label)
    axes.set_yscale("log", nonpositive="mask")
    axes.set(title="Lemmas 1 to 3, with 20% faulty", xlabel="cluster size", ylabel="chance")


def _expansion(figure: Figure, rows: list[Row]) -> None:
    panels = _panels(figure, 3)
    fields = {
        "max_degree": "Highest degree",
        "isoperimetric_low": "Isoperimetric constant, at least",
        "error": "Error of a walk",
    }
    for axes, (field, title) in zip(panels, fields.items(), strict=True):
        for (rule, phase), line in _groups(rows, "rule", "phase").items():
            style = {"grow": "-", "shrink": "--", "crash": "x"}[phase]
            x, y = _column(line, "vertices"), _column(line, field)
            axes.plot(x, y, style, color=_COLORS[rule], label=f"{rule}: {phase}")
        axes.set(title=title, xlabel="vertices", xscale="log")
    panels[1].axhline(math.log2(rows[0]["peak"]) / 2, color="k", linestyle=":")
    panels[2].axhline(TARGET_ERROR, color="k", linestyle=":")
    panels[2].set_yscale("log")


def _discovery(figure: Figure, rows: list[Row]) -> None:
    rounds, records = _panels(figure, 2)
    for (founders,), line in _groups(rows, "founders").items():
        diameter, bound = _column(line, "diameter"), 2 * founders * _column(line, "links")
        rounds.plot(diameter, _column(line, "rounds"), "o", label=f"{founders} founders")
        records.loglog(bound, _column(line, "records"), "o")
    for axes in rounds, records:
        limits = axes.dataLim.intervalx.copy()
        axes.plot(limits, limits, "k--", linewidth=1)
    rounds.set(title="Rounds until all know of all", xlabel="diameter")
    records.set(title="Records sent", xlabel="2 * founders * links")


def _protocol(figure: Figure, rows: list[Row]) -> None:
    for axes, row in zip(_panels(figure, len(rows)), rows, strict=True):
        for side, shift in ("protocol", -0.2), ("model", 0.2):
            axes.bar(np.arange(len(row[side])) + shift, row[side], 0.4, label=side)
        title = (
            f"{_network(*(row[name] for name in _NETWORK))}\n{row['shuffle']}, {row['adversary']}"
        )
        axes.set(title=title, xlabel="faulty members", ylabel="share of rosters")


def _panels(figure: Figure, count: int) -> list[Axes]:
    return [figure.add_subplot(1, count, place + 1) for place in range(count)]


def _groups(rows: list[Row], *fields: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[field] for field in fields), []).append(row)
    return groups


def _column(rows: list[Row], field: str) -> np.ndarray[Any, Any]:
    return np.array([row[field] for row in rows])


def _network(nodes: int, size: int, faulty: float) -> str:
    return f"{nodes:,} in {size}s, {100 * faulty:g}%"


def _rejoins(axes: Axes, rows: list[Row]) -> None:
    """A scale that has room for 0, and a line where runs were ended."""
    axes.axhline(rows[0]["rounds"], color="k", linestyle=":", linewidth=1)
    axes.set_yscale("symlog", linthresh=10, linscale=0.4)
    axes.set(ylabel="rejoins until capture", ylim=(0, 2 * rows[0]["rounds"]))


_PLOTS: dict[str, Callable[[Figure, list[Row]], None]] = {
    "sizes": _sizes,
    "shuffles": _shuffles,
    "adversaries": _adversaries,
    "partners": _partners,
    "growth": _growth,
    "risk": _risk,
    "tails": _tails,
    "expansion": _expansion,
    "discovery": _discovery,
    "protocol": _protocol,
}
