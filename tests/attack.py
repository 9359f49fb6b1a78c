"""The join-leave attack on the real protocol, in the simulator. `make soak-attack` runs it.

The faulty nodes play `infiltrate`: each leaves and joins again unless it sits in their target. The
same attack is then played on nodes whose exchange has been taken out, and both are plotted.
"""

import argparse
import contextlib
import multiprocessing
import random
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from matplotlib.figure import Figure

from now.machine import exchange
from now.runtime.settings import EXCHANGES, Params
from now.sim.checks import AssumptionBroken, Violation
from now.sim.checks.history import History
from now.sim.run import Run

AT_ONCE = 5
"""Rejoins between two checks at rest."""


class Point(NamedTuple):
    cluster: bytes
    operations: int
    """The joins and leaves before this roster."""
    share: float


class Result(NamedTuple):
    points: list[Point]
    target: bytes
    problem: str | None
    summary: str


class Rosters:
    """Notes the faulty share of every roster, as it appears."""

    def __init__(self, run):
        self.points, self._run = [], run

    def observe(self, host, output):
        history = self._run.history
        if len(history.rosters) > len(self.points):
            for roster in list(history.rosters.values())[len(self.points) :]:
                share = roster.among(self._run.world.coalition) / roster.size
                self.points.append(Point(roster.cluster, operations(self._run), share))


def operations(run):
    return run.history.counts["joined"] + run.history.counts["left"]


def no_exchange(state, effects):
    state.unshuffled, state.exchange_due = 0, False


def play(args, shuffled):
    began = time.process_time()
    run = Run(args.seed, Params(args.cluster_size, exchange=args.exchange), disks=False)
    world, rosters, problem = run.world, Rosters(run), None
    world.observers.append(rosters)
    faulty, clusters = int(args.faulty * args.nodes), round(args.nodes / args.cluster_size)
    kinds = ["infiltrate"] * faulty + [None] * (args.nodes - faulty)
    random.Random(args.seed).shuffle(kinds)
    world.arrange([kinds[first::clusters] for first in range(clusters)])
    with contextlib.ExitStack() as stack:
        if not shuffled:
            stack.enter_context(patch.object(exchange, "exchange", no_exchange))
            stack.enter_context(patch.object(History, "check_shuffling", lambda *_: None))
        try:
            attack(run, args.operations, "exchange" if shuffled else "no exchange")
        except (Violation, AssumptionBroken) as error:
            problem = str(error)
    lies = sum(host.core.lies for host in world.hosts.values() if not host.honest)
    summary = (
        f"{faulty} faulty nodes, {operations(run)} joins and leaves, {len(rosters.points)} rosters,"
        f" at most {max(point.share for point in rosters.points):.1%} faulty; {lies:,} lies,"
        f" {run.delivery.sent} broadcasts, {run.history.counts['expired']} expired walks,"
        f" {world.packets:,} packets, {world.now // 1000} virtual seconds,"
        f" {time.process_time() - began:.0f} s of CPU"
    )
    return Result(rosters.points, world.coalition.target().cluster, problem, summary)


def attack(run, wanted, name):
    world = run.world
    while (before := operations(run)) < wanted:
        world.coalition.admissions = min(AT_ONCE, (wanted - before + 1) // 2)
        run.delivery.broadcast(world.random.choice(world.members()))
        if not world.run_until(lambda before=before: operations(run) > before, 60_000):
            raise Violation(f"the faulty nodes have stopped after {before} joins and leaves")
        run.settle()
        print(f"{name}: at rest after {operations(run)} joins and leaves", flush=True)


def plot(results, titles, path):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, result, title in zip(
        figure.subplots(1, 2, sharey=True), results, titles, strict=True
    ):
        end = max(point.operations for point in result.points)
        for cluster in dict.fromkeys(point.cluster for point in result.points):
            own = [point for point in result.points if point.cluster == cluster]
            own.append(own[-1]._replace(operations=end))
            target = cluster == result.target
            axes.step(
                [point.operations for point in own],
                [100 * point.share for point in own],
                where="post",
                **{"color": "C3", "label": "the target", "zorder": 3}
                if target
                else {"color": "C7", "linewidth": 0.8},
            )
        axes.axhline(100 / 3, color="k", linestyle=":", label="capture")
        axes.set(title=title, xlabel="joins and leaves", ylim=(0, 36))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("faulty members of each roster, %")
    figure.axes[0].legend(frameon=False, loc="center left", bbox_to_anchor=(0, 0.75))
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=512)
    parser.add_argument("--cluster-size", type=int, default=64)
    parser.add_argument("--faulty", type=float, default=0.05, metavar="SHARE")
    parser.add_argument("--operations", type=int, default=50, help="joins and leaves together")
    parser.add_argument("--exchange", choices=EXCHANGES, default="grouped")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, default=Path("docs/plots/attack.png"))
    args = parser.parse_args()
    print(f"seed {args.seed}")
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        results = pool.starmap(play, [(args, True), (args, False)])
    titles = f"The {args.exchange} exchange", "No exchange"
    plot(results, titles, args.plot)
    for title, result in zip(titles, results, strict=True):
        print(f"{title}: {result.summary}. {result.problem or 'Every checker holds'}")
    return 1 if results[0].problem else 0


if __name__ == "__main__":
    sys.exit(main())
