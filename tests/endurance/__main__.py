"""The endurance run: a process for each node, under load, with kills, pauses and restarts.

It reads memory and descriptors from /proc, so it needs Linux.
"""

import argparse
import asyncio
import os
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import now
from now.runtime.settings import Params
from now.testnet.audit import lost_to_kills
from tests.endurance.network import Network

MIB = 1 << 20
LAST_MINUTES = 5
TIMING = now.Timing()


class Usage(NamedTuple):
    memory: float
    """Resident MiB."""
    descriptors: int
    disk: float
    """MiB of files in the node's directory."""


def usage(member):
    proc = Path(f"/proc/{member.process.pid}")
    memory = int(re.search(r"VmRSS:\s+(\d+)", (proc / "status").read_text())[1]) / 1024
    disk = sum(path.stat().st_size for path in member.directory.iterdir()) / MIB
    return Usage(memory, len(os.listdir(proc / "fd")), disk)


class Run:
    """Puts a network under load and faults, and prints its use of resources each minute."""

    def __init__(self, network, options):
        self.faults = Counter()
        self._network = network
        self._options = options
        self._random = random.Random(options.seed)
        # A restart would hide a leak, so a quarter of the nodes are only ever paused.
        self._spared = network.members[: max(1, options.nodes // 4)]
        self._rate = options.rate / options.nodes
        self._began = time.monotonic()
        self._memory = []  # The median, by the minute.

    async def go(self):
        columns = ("memory, MiB", "descriptors", "disk, MiB")
        print(f"Median / greatest, over the {len(self._spared)} nodes that are never killed:")
        print(f"{'':10}{'committed':>10}", *(f"{column:>15}" for column in columns))
        self._measure("start", self._spared)
        for member in self._network.members:
            member.talk(self._rate)
        async with asyncio.TaskGroup() as tasks:
            meter = tasks.create_task(self._meter())
            await self._disrupt()
            meter.cancel()
        await self._network.conclude()
        self._measure("end", self._spared)
        self._measure("all nodes", self._network.members)
        if len(self._memory) > LAST_MINUTES:
            rise = (self._memory[-1] - self._memory[-1 - LAST_MINUTES]) / LAST_MINUTES
            print(f"In the last {LAST_MINUTES} minutes, memory rose by {rise:.2f} MiB a minute.")

    async def _disrupt(self):
        """Outages fall on both sides of `suspect`: some nodes resume, and some are evicted."""
        while time.monotonic() - self._began < self._options.seconds:
            self._network.check()
            fault = self._random.choice(["kill", "kill", "pause", "double kill"])
            outage = self._random.choice([0.1, 0.1, 0.3, 2]) * TIMING.suspect / 1000
            outage *= self._random.uniform(0.5, 1.5)
            if fault == "pause":
                await self._pause(self._random.choice(self._network.members), outage)
            else:
                # Two may cost a cluster its quorum, which their restarts must then restore.
                mortal = self._network.members[len(self._spared) :]
                victims = self._random.sample(mortal, 1 if fault == "kill" else 2)
                await asyncio.gather(*(self._kill(victim, outage) for victim in victims))
            await asyncio.sleep(self._random.uniform(0.5, 1.5) * self._options.calm)

    async def _pause(self, member, outage):
        self.faults["pauses"] += 1
        member.signal(signal.SIGSTOP)
        await asyncio.sleep(outage)
        member.signal(signal.SIGCONT)

    async def _kill(self, member, outage):
        self.faults["kills"] += 1
        await member.kill()
        await asyncio.sleep(outage)
        await member.start(self._rate)

    async def _meter(self):
        while True:
            await asyncio.sleep(60)
            self._measure(f"{time.monotonic() - self._began:.0f} s", self._spared)
            self._memory.append(statistics.median(usage(m).memory for m in self._spared))

    def _measure(self, label, members):
        self._network.check()
        committed = self._network.committed
        columns = zip(*map(usage, members), strict=True)
        cells = [f"{statistics.median(column):.3g} / {max(column):.3g}" for column in columns]
        print(f"{label:10}{committed:10}", *(f"{cell:>15}" for cell in cells), flush=True)


async def main(options, directory):
    async with Network(directory, options.nodes, Params(options.cluster_size), TIMING) as network:
        run = Run(network, options)
        await run.go()
        histories, events = network.histories, network.members[0].events
        committed = network.committed
        if not committed or not run.faults:
            raise now.Error("the run was too short to show anything")
        evictions = sum(count for (kind, _), count in events.items() if kind == "failed")
        print(
            f"{run.faults['kills']} kills, {run.faults['pauses']} pauses, {evictions} evictions.\n"
            f"{sum(len(history.calls) for history in histories)} calls, {committed} known to be"
            f" committed, {sum(len(history.delivered) for history in histories)} deliveries.\n"
            f"None was lost or doubled, apart from {lost_to_kills(histories)} deliveries that a"
            " kill caught between the node and its reader."
        )


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.endurance", description=__doc__)
    parser.add_argument("--nodes", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=600, help="of load and faults")
    parser.add_argument("--cluster-size", type=int, default=8)
    parser.add_argument("--rate", type=float, default=10, help="broadcasts a second, in all")
    parser.add_argument("--calm", type=float, default=6, help="mean seconds between faults")
    parser.add_argument("--seed", type=int, default=random.getrandbits(32), help="of the faults")
    options = parser.parse_args()
    if not 4 <= options.nodes <= 128 or options.rate <= 0:
        parser.error("--nodes must be from 4 to 128, and --rate positive")
    return options


if __name__ == "__main__":
    options = parse()
    directory = Path(tempfile.mkdtemp(prefix="now-endurance-"))
    print(f"{options.nodes} nodes for {options.seconds:g} s, seed {options.seed}, in {directory}")
    try:
        asyncio.run(main(options, directory))
    except* now.Error as errors:
        sys.exit(f"FAILED: {errors.exceptions[0]}\nStates and logs are kept in {directory}")
    shutil.rmtree(directory)
