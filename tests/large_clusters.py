"""Large clusters over TCP: faulty nodes, joins and leaves, and no broadcast lost.

`make soak-tcp` runs it. All joins and leaves are asked for at once, so it is a burst too.
"""

import argparse
import asyncio
import itertools
import math
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import uvloop

from now.errors import Error
from now.runtime.settings import EXCHANGES, Params
from now.testnet.demo.stages import Stages
from now.testnet.founding import found_network
from now.testnet.settled import clusters_of, summary

# None of these leaves proof, so they stay and lie to the end.
LIARS = ("steer", "withhold", "swallow", "corrupt", "rumour", "misdeal")


class LargeClusters(Stages):
    stage_seconds, poll_seconds = 1800, 1

    def __init__(self, logs, args):
        self.params = Params(args.cluster_size, exchange=args.exchange)
        self.processes, self.peak = args.procs, args.nodes + args.joins
        self.broadcast_seconds = args.broadcast_every
        super().__init__(logs)
        self._args, self._began, self._shown = args, time.monotonic(), 0

    async def _run_stages(self):
        args, network = self._args, self._network
        liars = list(itertools.islice(itertools.cycle(LIARS), args.faulty))
        async with self._stage("found"):
            await found_network(
                self._registrar,
                [None] * (args.nodes - args.faulty) + liars,
                lambda founder: network.launch(founder.config, founder.behaviour),
            )
            await asyncio.gather(*map(network.become_member, network.histories))
        broadcasting = self._in_background(self._keep_broadcasting())
        async with self._stage("churn"):
            leavers = self._random.sample([each.id for each in self._statuses()], args.leaves)
            seeds = [each.address for each in self._statuses() if each.id not in leavers]
            await self._drain(leavers)
            joins = (self._join(seeds) for _ in range(args.joins))
            await asyncio.gather(*joins, *map(network.leave, leavers))
        broadcasting.cancel()
        async with self._stage("check"):
            await self._await_deliveries()
        if problems := self._unmet_goals():
            raise Error(summary(problems))

    async def _join(self, seeds):
        config = self._registrar.enrol(seeds)
        await self._network.launch(config)
        await self._network.become_member(config.identity.id)

    def _unmet_goals(self):
        args, network = self._args, self._network
        nodes = args.nodes + args.joins - args.leaves
        failed = {event.node for event in network.events if event.kind == "failed"}
        return [
            *[f"{len(network.statuses)} nodes run, not {nodes}"] * (len(network.statuses) != nodes),
            *(
                f"honest {node[:8]} was evicted"
                for node in failed
                if network.histories[node].honest
            ),
            *(f"faulty {node[:8]} never lied" for node, lies in network.lies.items() if not lies),
        ]

    def figures(self):
        network = self._network
        events = Counter(event.kind for event in network.events)
        waits = sorted(
            call.committed - call.made
            for history in self._honest()
            for call in history.calls
            if call.committed < math.inf
        )
        sizes = sorted(len(view.members) for view in clusters_of(self._statuses()).values())
        return (
            f"{time.monotonic() - self._began:.0f} s, {self._stage_name}: clusters of {sizes},"
            f" {events['joined']} joined, {events['left']} left, {events['failed']} evicted,"
            f" {len(waits)} broadcasts (the slowest committed in {max(waits, default=0):.1f} s),"
            f" {sum(len(history.delivered) for history in self._honest()):,} deliveries,"
            f" {sum(network.lies.values()):,} lies"
        )

    def _on_poll(self):
        if time.monotonic() - self._shown > 10:
            self._shown = time.monotonic()
            print(self.figures(), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=128)
    parser.add_argument("--cluster-size", type=int, default=32)
    parser.add_argument("--faulty", type=int, default=6)
    parser.add_argument("--joins", type=int, default=10)
    parser.add_argument("--leaves", type=int, default=10)
    parser.add_argument("--exchange", choices=EXCHANGES, default="grouped")
    parser.add_argument("--procs", type=int, default=2)
    parser.add_argument("--broadcast-every", type=float, default=4, metavar="SECONDS")
    logs = Path(tempfile.mkdtemp(prefix="now-large-clusters-"))
    run = LargeClusters(logs, parser.parse_args())
    try:
        uvloop.run(run.run())
    except Error as error:
        print(f"FAILED: {error}\nThe logs are in {logs}")
        return 1
    print(f"{run.figures()}\nNo broadcast was lost. Seconds for each stage: {run.stages}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
