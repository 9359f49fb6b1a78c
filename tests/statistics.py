"""Tests that samples are uniform and estimates unbiased, with `f` liars in every cluster.

python -m tests.statistics
"""

import argparse
import math
import sys
from collections import Counter
from statistics import mean, stdev

from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.member import Contribution
from now.apps.aggregate.records import Method, Terms
from now.runtime import quorum
from now.runtime.notes import Answer
from now.runtime.settings import Params
from now.sim.checks import Violation
from now.sim.run import Run
from now.sim.uniformity import LEVEL, Sample


def among_liars(seed, sizes, liar):
    run = Run(seed, Params(6), traffic=False, disks=False)
    liars = map(quorum.tolerated, sizes)
    run.world.arrange([[None] * (m - f) + [liar] * f for m, f in zip(sizes, liars, strict=True)])
    run.world.run(250)
    return run


def samples(seed, count, sizes=(4, 4, 4, 5, 7, 9, 9)):
    run = among_liars(seed, sizes, "lure")
    hosts, calls = list(run.world.hosts.values()), run.applications
    for requester in run.world.members()[:4]:
        calls.sample(requester, count // 4)
    if not run.world.run_until(lambda: not calls.outstanding(), 600_000):
        raise Violation(calls.outstanding())
    picks = Counter(peer.id for peer in calls.picks)
    counts = [picks[host.key.hex()] for host in hosts]
    sample = Sample("the sample", counts, [1 / len(hosts)] * len(hosts))
    liars = [host for host in hosts if not host.honest]
    print(
        f"{sum(counts):,} samples of {len(hosts)} nodes in clusters of {sizes}:"
        f" p = {sample.p_value:.2f}; liars are {len(liars) / len(hosts):.2%} of nodes, and"
        f" {sum(picks[host.key.hex()] for host in liars) / sum(counts):.2%} of picks"
    )
    sample.check()


def estimates(seed, count, r):
    """Each has a name of its own, and the same inputs."""
    run, sums, errors = among_liars(seed, (4, 4), "withhold"), [], []
    world, honest = run.world, run.world.members()
    inputs = {host: 1 + 7 * place for place, host in enumerate(honest)}
    truth = sum(inputs.values())

    class Collector:
        def observe(self, host, output):
            for note in output.notes:
                if isinstance(note, Answer):
                    sums.append(note.result.sum / truth)
                    errors.append(note.result.error / truth)

    world.observers.append(Collector())
    for number in range(count):
        for host, value in inputs.items():
            contributions = host.core.apps[AggregateApp].member.contributions
            contributions[str(number)] = Contribution(value, private=False)
        requester = honest[number % len(honest)]
        requester.core.apps[AggregateApp].aggregate(Terms(str(number), Method.ESTIMATE, 0, 100, r))
        world.wake(requester)
        if not world.run_until(lambda asked=number: len(sums) > asked, 60_000, every=20):
            raise Violation("an estimate has no result")
    expected, spread = 1 / math.sqrt(r - 2), stdev(sums)
    print(
        f"r = {r}: {count} estimates are {mean(sums):.4f} ± {spread / math.sqrt(count):.4f} of the"
        f" sum; their error is {spread:.4f}, stated {mean(errors):.4f}, in theory {expected:.4f}"
    )
    if math.erfc(abs(mean(sums) - 1) / expected * math.sqrt(count / 2)) < LEVEL:
        raise Violation(f"the estimate is biased at r = {r}")
    # The estimate is inverse-gamma, whose kurtosis says how far a measured spread may stray.
    kurtosis = 3 + (30 * r - 66) / (r - 3) / (r - 4)
    if abs(spread / expected - 1) > 2 * math.sqrt((kurtosis - 1) / count):
        raise Violation(f"the error is not 1/√(r - 2) at r = {r}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--samples", type=int, default=24_000)
    parser.add_argument("--estimates", type=int, default=400)
    args = parser.parse_args()
    print(f"seed {args.seed}")
    try:
        samples(args.seed, args.samples)
        for r in (8, 32, 128, 512):
            estimates(args.seed + r, args.estimates, r)
    except Violation as violation:
        sys.exit(str(violation))


if __name__ == "__main__":
    main()
