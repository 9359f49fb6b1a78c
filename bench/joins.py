"""The CPU that one join and one leave take, over all nodes of a real network.

The nodes share this process, and talk over TCP. Each operation runs alone, from the call until the
network has settled, so the heartbeats of that time count too. It uses only the public API, and so
measures any release.
"""

import argparse
import random
import time
from collections.abc import Awaitable
from statistics import mean, stdev

import uvloop

import now


async def measure(nodes: int, cluster_size: int, repeats: int) -> None:
    costs: dict[str, list[tuple[float, float]]] = {"join": [], "leave": []}

    async def timed(name: str, operation: Awaitable[object]) -> None:
        cpu, began = time.process_time(), time.monotonic()
        await operation
        await net.settle(timeout=None)
        costs[name].append((time.process_time() - cpu, time.monotonic() - began))

    async with now.Testnet(nodes, cluster_size=cluster_size, transport="tcp") as net:
        for _ in range(repeats):
            await timed("join", net.add(timeout=None))
            await timed("leave", random.choice(net.nodes).leave(timeout=None))
    print("| Operation | CPU, s | Until settled, s |\n|---|--:|--:|")
    for name, samples in costs.items():
        cpu, seconds = zip(*samples, strict=True)
        error = stdev(cpu) / repeats**0.5
        print(f"| {name} | {mean(cpu):.1f} ± {error:.1f} | {mean(seconds):.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=72)
    parser.add_argument("--cluster-size", type=int, default=16)
    parser.add_argument("--repeats", type=int, default=5, choices=range(2, 100), metavar="2..99")
    args = parser.parse_args()
    uvloop.run(measure(args.nodes, args.cluster_size, args.repeats))


if __name__ == "__main__":
    main()
