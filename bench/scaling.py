"""How the cost of a broadcast and of a join grows with the network, counted in the simulator.

`python -m bench.scaling` runs each alone on a generated network at rest with clusters of 8.
"""

import argparse
from pathlib import Path
from statistics import mean, stdev
from typing import NamedTuple

from matplotlib.figure import Figure

from bench.costs import Meter
from now.runtime.settings import Params
from now.sim.run import Run

_BROADCASTS = 4


class Point(NamedTuple):
    nodes: int
    broadcast: float
    """Bytes for each node."""
    join: float
    """Messages, the announcement apart."""
    error: float
    """The standard error of `join`."""


def measure(nodes: int, joins: int, seed: int) -> Point:
    run, meter = Run(seed, Params(8), traffic=False, disks=False), Meter()
    world, counts = run.world, meter.counts
    world.generate(nodes)
    world.run(2_000)
    world.observers.append(meter)
    for _ in range(_BROADCASTS):
        run.delivery.broadcast(world.random.choice(world.members()), size=256)
        world.run(250)
        run.settle(check_walks=False)
    spread = (counts["work", "bytes"] + counts["spread", "bytes"]) / _BROADCASTS / nodes
    costs = []
    for _ in range(joins):
        counts.clear()
        world.join([world.random.choice(world.members())])
        world.run(250)
        run.settle(check_walks=False)
        costs.append(counts["work", "messages"])
    return Point(nodes, spread, mean(costs), stdev(costs) / joins**0.5)


def plot(points: list[Point], path: Path) -> None:
    nodes, broadcast, join, error = zip(*points, strict=True)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(nodes, broadcast, "o-")
    left.set_title("Bytes for each node, one broadcast of 256")
    right.errorbar(nodes, join, error, fmt="o-", capsize=3)
    right.set_title("Messages for one join, its announcement apart")
    for axes, values in ((left, broadcast), (right, join)):
        axes.set(xscale="log", xlabel="nodes", ylim=(0, 1.3 * max(values)))
        axes.set_xticks(nodes, [f"{count:,}" for count in nodes])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[256, 1024, 4096])
    parser.add_argument("--joins", type=int, default=6, choices=range(2, 100), metavar="2..99")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, default=Path("docs/plots/scaling.png"))
    args = parser.parse_args()
    print("| Nodes | Broadcast, bytes a node | Join, messages |\n|--:|--:|--:|")
    points = []
    for nodes in args.nodes:
        points.append(point := measure(nodes, args.joins, args.seed))
        row = f"| {nodes:,} | {point.broadcast:,.0f} | {point.join:,.0f} ± {point.error:,.0f} |"
        print(row, flush=True)
    first, last = points[0], points[-1]
    print(f"| Growth | {last.broadcast / first.broadcast:.2f} | {last.join / first.join:.2f} |")
    plot(points, args.plot)


if __name__ == "__main__":
    main()
