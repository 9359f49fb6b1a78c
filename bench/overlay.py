"""Measure the overlay model: degrees, Laplacian gap and the exact error of the walk.

    python bench/overlay.py sizes    # growth, churn and shrinking, size by size
    python bench/overlay.py small    # many short lives of small overlays, checked at every step

The error is the total variation distance from uniform of the walk's end, from the worst start.
It comes from the Laplacian's eigenvectors, not from sampling.
"""

import argparse
import os
from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from now.analysis.models.overlay import TARGET_ERROR, Spectrum, life
from over import TICKS, Dice, Overlay, Rules


class Snapshot(NamedTuple):
    min_degree: int
    mean_degree: float
    max_degree: int
    gap: float
    error: float
    time_needed: float
    """The shortest walk time, in units, that meets `TARGET_ERROR`."""


def measure(overlay: Overlay[int]) -> Snapshot:
    graph = Spectrum(overlay)
    degrees, error = graph.degrees, graph.error
    low, high = 0.0, 16.0
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if error(middle) > TARGET_ERROR else (low, middle)
    return Snapshot(
        min_degree=int(degrees.min()),
        mean_degree=float(degrees.mean()),
        max_degree=int(degrees.max()),
        gap=graph.gap,
        error=error(overlay.rules.walk_time / TICKS),
        time_needed=high if high < 16 else np.inf,
    )


def sizes(rules: Rules, seeds: int, peak: int, crash: bool) -> None:
    rows: dict[tuple[str, int], list[Snapshot]] = defaultdict(list)
    work: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for seed in range(seeds):
        overlay = Overlay(range(2), rules, seed=b"%d" % seed)
        steps = life(overlay, Dice(b"sizes", seed), peak, churn=peak, crash=crash)
        for i, phase in enumerate(steps):
            work[phase].append((overlay.walks, overlay.hops))
            overlay.walks = overlay.hops = 0
            n = len(overlay)
            due = i % max(1, peak // 2) == 0 if phase == "churn" else n.bit_count() == 1
            if due:
                rows[phase, n].append(measure(overlay))
        for n in (16, 128, peak):
            rows["found", n].append(measure(Overlay(range(n), rules, seed=b"%d" % seed)))
    print_table(rows, rules)
    for phase, costs in work.items():
        walks, hops = map(sum, zip(*costs, strict=True))
        print(f"{phase}: {walks / len(costs):.1f} walks a step, {hops / walks:.1f} hops a walk")


def small(rules: Rules, seeds: int, peak: int, crash: bool) -> None:
    rows: dict[tuple[str, int], list[Snapshot]] = defaultdict(list)
    for seed in range(seeds):
        overlay = Overlay(range(2), rules, seed=b"%d" % seed)
        for _ in life(overlay, Dice(b"small", seed), peak, churn=peak // 2, crash=crash):
            rows["all", len(overlay)].append(measure(overlay))
    print_table(rows, rules)
    seen = [snapshot for row in rows.values() for snapshot in row]
    print(
        f"{len(seen)} graphs: {sum(s.gap < 1e-9 for s in seen)} disconnected,"
        f" {sum(s.error > TARGET_ERROR for s in seen)} over the target error"
    )


def print_table(rows: dict[tuple[str, int], list[Snapshot]], rules: Rules) -> None:
    """Print the worst of each row's snapshots, and their mean degree and hops."""
    print(rules)
    print("| phase | vertices | degree min / mean / max | gap | error | time needed | hops |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for (phase, n), seen in rows.items():
        degree = fmean(s.mean_degree for s in seen)
        cells = (
            phase,
            n,
            f"{min(s.min_degree for s in seen)} / {degree:.1f} / {max(s.max_degree for s in seen)}",
            f"{min(s.gap for s in seen):.2f}",
            f"{max(s.error for s in seen):.0e}",
            f"{max(s.time_needed for s in seen):.2f}",
            f"{degree * rules.walk_time / TICKS:.0f}",
        )
        print("|", " | ".join(map(str, cells)), "|")


def main() -> None:
    runs = {"sizes": (sizes, 3, 1024), "small": (small, 100, 20)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", choices=runs)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--peak", type=int, help="vertices to grow to")
    parser.add_argument("--crash", action="store_true", help="vertices crash instead of leaving")
    for name, default in Rules()._asdict().items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default)
    args = parser.parse_args()
    run, seeds, peak = runs[args.run]
    rules = Rules(*(getattr(args, name) for name in Rules._fields))
    run(rules, args.seeds or seeds, args.peak or peak, args.crash)


if __name__ == "__main__":
    main()
