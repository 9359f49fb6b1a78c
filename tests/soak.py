"""Many seeds of the churn scenario, on every core. `make soak` runs it."""

import argparse
import multiprocessing
import sys
import time
import traceback
from collections import Counter

from now.lab.scenarios import simulate

TOTALS = ("joined", "left", "failed", "split", "merged", "faults", "broadcasts", "blocks")


def play(seed):
    try:
        report = simulate("churn", seed)
    except Exception:  # noqa: BLE001 - an exception out of a core is a finding like any other
        return seed, traceback.format_exc(), {}
    return seed, report.problem, report.figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--procs", type=int, help="default: one for each core")
    args = parser.parse_args()
    started, totals, failed = time.monotonic(), Counter(), 0
    with multiprocessing.get_context("spawn").Pool(args.procs) as pool:
        seeds = range(args.first, args.first + args.seeds)
        for seed, problem, figures in pool.imap_unordered(play, seeds):
            totals.update({name: figures.get(name, 0) for name in TOTALS})
            if problem:
                failed += 1
                print(f"seed {seed}: {problem}\n  replay: now sim --seed {seed}", flush=True)
            else:
                print(f"seed {seed}: ok", flush=True)
    print(", ".join(f"{count:,} {name}" for name, count in totals.items()))
    print(f"{time.monotonic() - started:.0f} s\n{args.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
