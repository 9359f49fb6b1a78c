"""What one join, one leave and one broadcast cost, counted in the simulator.

Each operation runs alone on a network at rest, generated as founders would have drawn it.
Heartbeats, which flow whether or not anything happens, are counted apart. Bytes are those of
encoded messages, without a packet's head, framing and encryption.
"""

import argparse
from collections import Counter
from statistics import mean

from now.apps.broadcast.anti_entropy import Compare, Frontier
from now.apps.broadcast.push import AskBatch, BatchBytes, Collected, Push
from now.apps.broadcast.repair import Have, Pruned, Vouch, Want
from now.core import Output
from now.membership.cluster_monitor import Probe
from now.membership.pings import Heartbeat
from now.runtime.settings import EXCHANGES, Params
from now.runtime.wire import messages
from now.sim.packets import messages_in
from now.sim.run import Run
from now.sim.world import Host

PARTS = {Have: "spread", Want: "spread", Vouch: "spread", Pruned: "spread", Frontier: "spread"}
PARTS |= dict.fromkeys((Collected, Push, AskBatch, BatchBytes), "spread")
PARTS |= {Heartbeat: "idle", Probe: "idle", Compare: "idle"}


class Meter:
    """Counts messages and bytes: `spread` for batches, `idle` for upkeep, and `work` otherwise."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()

    def observe(self, host: Host, output: Output) -> None:
        for data, copies in Counter(packet.data for packet in output.packets).items():
            for message in messages_in(data):
                part = PARTS.get(type(message), "work")
                self.counts[part, "messages"] += copies
                self.counts[part, "bytes"] += copies * len(messages.encode(message))


def measure(nodes: int, params: Params, repeats: int, seed: int) -> None:
    run, meter = Run(seed, params, traffic=False, disks=False), Meter()
    world = run.world
    world.generate(nodes)
    world.run(2_000)
    world.observers.append(meter)
    operations = {
        "broadcast": lambda host: run.delivery.broadcast(host, size=256),
        "join": lambda host: world.join([host]),
        "leave": world.leave,
    }
    for name, operate in operations.items():
        samples = []
        for _ in range(repeats):
            meter.counts.clear()
            blocks = run.history.counts["blocks"]
            operate(world.random.choice(world.members()))
            world.run(250)
            run.settle(check_walks=False)
            samples.append({**meter.counts, "blocks": run.history.counts["blocks"] - blocks})
        cells = [
            f"{mean(sample.get(key, 0) for sample in samples):,.0f}"
            for key in (
                ("work", "messages"),
                ("work", "bytes"),
                "blocks",
                ("spread", "messages"),
                ("spread", "bytes"),
            )
        ]
        print(f"| {nodes:,} | {name} | {' | '.join(cells)} |", flush=True)
    world.run(2_000)
    meter.counts.clear()
    world.run(5_000)
    idle = [meter.counts["idle", unit] / nodes / 5 for unit in ("messages", "bytes")]
    print(f"| {nodes:,} | idle, per node and second | {idle[0]:.0f} | {idle[1]:.0f} | 0 | 0 | 0 |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[64, 1024])
    parser.add_argument("--cluster-size", type=int, default=8)
    parser.add_argument("--exchange", choices=EXCHANGES, default="grouped")
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    print("| Nodes | Operation | Messages | Bytes | Blocks | Spreading: messages | bytes |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for nodes in args.nodes:
        measure(nodes, Params(args.cluster_size, exchange=args.exchange), args.repeats, args.seed)


if __name__ == "__main__":
    main()
