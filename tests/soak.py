"""The soak test: plays many seeds of a scenario, on every processor. `make soak` runs it.

Runs that break the assumption show nothing, so further seeds take their place. The hostile soak
also fails if those were too many, or if it did not cover every roster size and behaviour. It goes
on with some seeds of `twins` and `outages`, and ends with the uniformity tests. All three grow with
the number of seeds. The applications soak fails if too few aggregates were whole.
"""

import argparse
import math
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from functools import partial

from now.runtime import quorum
from now.runtime.settings import EXCHANGES
from now.sim import uniformity
from now.sim.faulty import AGAINST_APPLICATIONS, AGAINST_CLUSTERS, AGAINST_STORE
from now.sim.hostile import SIZES
from now.sim.scenarios import SCENARIOS, simulate

TOTALS = (
    *("joined", "left", "failed", "misbehaved", "split", "merged", "restarts"),
    *("faults", "broadcasts", "blocks"),
    *("agree", "claim", "aggregate", "incomplete", "whole", "sample", "random", "send"),
    *("put", "delete", "get", "list", "cancelled", "changes", "lock", "members"),
    *("amid_churn", "whole_amid_churn"),
)
LIARS = {"hostile": AGAINST_CLUSTERS, "applications": AGAINST_APPLICATIONS, "store": AGAINST_STORE}
WITH_HOSTILE = {"twins": 1.0, "outages": 0.12}
"""Seeds of these for each seed of `hostile`."""
LEAST_WHOLE = 0.95
"""The share of the aggregates amid churn that must count every honest node."""
MOST_BROKEN = 0.25
"""The share of runs that may break the assumption."""
FULL = 100
"""A soak of fewer seeds reports what it did not cover, but does not fail for it, and draws no
samples."""

# For each seed: how many draws, and the bias against which the test's power is stated.
DRAWS = {
    uniformity.coins: (10, [0.275, 0.275, 0.225, 0.225]),
    uniformity.seats: (3, [0.2125, 0.2125, 0.575]),
    uniformity.swaps: (2, [0.306, 0.094, 0.42, 0.18]),
}


def play(scenario, exchange, seed):
    started = time.process_time()
    try:
        outcome = simulate(scenario, seed, exchange=exchange)
    except Exception:  # noqa: BLE001 - an exception out of a core is a finding like any other
        outcome = traceback.format_exc()
    return seed, outcome, time.process_time() - started


def is_uniform(pool, exchange, seeds):
    fair = True
    for draw, (each, skewed) in DRAWS.items():
        parts = pool.map(partial(draw, count=each, exchange=exchange), seeds)
        counts = [sum(column) for column in zip(*(part.counts for part in parts), strict=True)]
        sample = parts[0]._replace(counts=counts)
        print(
            f"{sample.subject}: {counts}, p = {sample.p_value:.3g}; at level {uniformity.LEVEL}"
            f" the power against {skewed} is {sample.power(skewed):.2f}"
        )
        if sample.p_value < uniformity.LEVEL:
            fair = False
            flags = f"--only-uniformity --first {seeds.start} --seeds {len(seeds)}"
            flags += f" --exchange {exchange}"
            print(f"FAILED: {sample.subject} is biased\n  replay: python tests/soak.py {flags}")
    return fair


def is_sound(pool, scenario, exchange, first, seeds):
    started, tally, cpu = time.monotonic(), Tally(scenario, exchange), 0
    while (left := seeds - tally.passed - len(tally.failed)) and tally.broken <= seeds:
        batch, first = range(first, first + left), first + left
        for seed, outcome, took in pool.imap_unordered(partial(play, scenario, exchange), batch):
            cpu += took
            print(f"seed {seed} ({took:.1f} s): {tally.add(seed, outcome)}", flush=True)
    print(f"{time.monotonic() - started:.0f} s, and {cpu:.0f} s of CPU", *tally.summary(), sep="\n")
    for seed in sorted(tally.failed):
        print(tally.replay(seed))
    for gap in tally.gaps():
        print(f"too little evidence: {gap}")
    return not (tally.failed or left or (seeds >= FULL and tally.gaps()))


class Tally:
    """Adds up the reports of one scenario, and says what they have not covered."""

    def __init__(self, scenario, exchange="grouped"):
        self.scenario, self.exchange, self.most_rounds = scenario, exchange, 0
        self.passed, self.broken, self.failed = 0, 0, []
        self.totals, self.sizes, self.behaviours = Counter(), Counter(), Counter()

    def add(self, seed, outcome):
        """Takes a report or a traceback, and returns what to say of it."""
        if isinstance(outcome, str) or (outcome.problem and outcome.in_assumption):
            self.failed.append(seed)
            problem = outcome if isinstance(outcome, str) else outcome.problem
            return f"FAILED: {problem}\n  {self.replay(seed)}"
        if not outcome.in_assumption:
            self.broken += 1
            return outcome.problem
        self.passed += 1
        self.most_rounds = max(self.most_rounds, outcome.figures["most_rounds"])
        self.totals.update({name: outcome.figures.get(name, 0) for name in TOTALS})
        self.sizes.update(
            r.size for r in outcome.rosters if r.faulty == quorum.tolerated(r.size) > 0
        )
        self.behaviours.update(kind for kind, lies in outcome.lies.items() if lies)
        return "ok"

    def replay(self, seed):
        flags = f"--scenario {self.scenario} --seed {seed} --exchange {self.exchange}"
        return f"replay: now sim {flags}"

    def gaps(self):
        """Why the runs that passed are not evidence enough."""
        gaps = []
        if self.broken > MOST_BROKEN * (self.passed + self.broken + len(self.failed)):
            gaps.append(f"{self.broken} runs broke the assumption")
        if self.scenario == "hostile":
            gaps += [f"no roster of {m} had f liars" for m in SIZES if not self.sizes[m]]
        whole, results = self.totals["whole_amid_churn"], self.totals["amid_churn"]
        if self.scenario == "applications" and not (results and whole >= LEAST_WHOLE * results):
            gaps.append(f"only {whole} of {results} aggregates amid churn were whole")
        liars = LIARS.get(self.scenario, ())
        gaps += [f"nobody acted as {kind}" for kind in liars if not self.behaviours[kind]]
        return gaps

    def summary(self):
        sizes = (f"{quorum.tolerated(m)} of {m}: {n}" for m, n in sorted(self.sizes.items()))
        return [
            ", ".join(f"{count:,} {name}" for name, count in self.totals.items() if count),
            f"the most rounds for one height on a calm network: {self.most_rounds}",
            f"runs with a block decided by a roster with f liars: {', '.join(sizes)}",
            "runs in which a behaviour acted: "
            + ", ".join(f"{kind} {runs}" for kind, runs in sorted(self.behaviours.items())),
            f"{self.passed} passed, {len(self.failed)} failed, {self.broken} broke the assumption",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenario", choices=[s for s in SCENARIOS if s != "polynomial"], default="hostile"
    )
    parser.add_argument("--seeds", type=int, default=500, help="runs within the assumption")
    parser.add_argument("--exchange", choices=EXCHANGES, default="grouped")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--procs", type=int, help="default: one for each core")
    parser.add_argument("--only-uniformity", action="store_true")
    args = parser.parse_args()
    if args.seeds < 1 or args.first < 0:
        parser.error("--seeds must be at least 1, and --first at least 0")
    with multiprocessing.get_context("spawn").Pool(args.procs) as pool:
        ok = args.only_uniformity or is_sound(
            pool, args.scenario, args.exchange, args.first, args.seeds
        )
        if args.scenario == "hostile" and not args.only_uniformity:
            for scenario, share in WITH_HOSTILE.items():
                print(f"{scenario}:")
                ok &= is_sound(
                    pool, scenario, args.exchange, args.first, math.ceil(share * args.seeds)
                )
        if args.only_uniformity or (args.scenario == "hostile" and args.seeds >= FULL):
            ok &= is_uniform(pool, args.exchange, range(args.first, args.first + args.seeds))
    return 0 if ok else 1


if __name__ == "__main__":
    sys.exit(main())
