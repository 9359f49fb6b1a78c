"""What each application costs, counted in the simulator.

Each call runs alone on a network at rest with clusters of 8. Every packet takes one tick, so the
ticks until the last caller has its answer are its rounds. Messages are counted until the network is
quiet again, heartbeats apart, and include the broadcast that tells every node the result.
"""

import argparse
from collections.abc import Callable
from statistics import mean

from bench.costs import Meter
from now.apps.agree.records import Subject
from now.runtime.settings import Params
from now.sim.checks.applications import LOAD, ROLL, WAGE
from now.sim.run import Run
from now.sim.world import TICK, Host, NetworkConditions


def operations(run: Run) -> dict[str, Callable[[Host], object]]:
    world, calls = run.world, run.applications

    def agree(_: Host) -> None:
        subject = Subject(False, str(world.now))
        for host in world.members():
            calls.agree(host, subject, True)

    return {
        "broadcast": lambda host: run.delivery.broadcast(host, size=256),
        "agree, all nodes calling": agree,
        "claim": lambda host: calls.agree(host, Subject(True, str(world.now)), bytes(32)),
        "aggregate, exact": lambda host: calls.aggregate(host, ROLL),
        f"aggregate, estimate with r = {LOAD.r}": lambda host: calls.aggregate(host, LOAD),
        "aggregate, private, 4 bits": lambda host: calls.aggregate(host, WAGE),
        "sample of 1": lambda host: calls.sample(host, 1),
        "sample of 256": lambda host: calls.sample(host, 256),
        "random": calls.random,
        "send": lambda host: calls.send(host, world.random.choice(world.members())),
    }


def measure(nodes: int, repeats: int, seed: int) -> None:
    run, meter = Run(seed, Params(8), traffic=False, disks=False), Meter()
    world, calls = run.world, run.applications
    for host in world.generate(nodes):
        calls.contribute(host)
    world.conditions = NetworkConditions(delay=TICK)
    world.run(2_000)
    world.observers.append(meter)
    for name, operate in operations(run).items():
        samples = []
        for _ in range(repeats):
            meter.counts.clear()
            began = world.now
            operate(world.random.choice(world.members()))
            world.run(TICK)
            while run.delivery.outstanding() or calls.outstanding():
                world.run(TICK)
            rounds = (world.now - began) // TICK
            world.run(600)
            totals = (
                meter.counts["work", unit] + meter.counts["spread", unit]
                for unit in ("messages", "bytes")
            )
            samples.append((*totals, rounds))
        cells = " | ".join(f"{mean(column):,.0f}" for column in zip(*samples, strict=True))
        print(f"| {name} | {nodes:,} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[64, 256, 1024])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    print("| Call | Nodes | Messages | Bytes | Rounds |\n|---|--:|--:|--:|--:|")
    for nodes in args.nodes:
        measure(nodes, args.repeats, args.seed)


if __name__ == "__main__":
    main()
