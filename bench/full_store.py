"""Measures what a full store costs its cluster: in each epoch, and in each exchange.

Thirty-two nodes in two clusters run in one process, over TCP, and sync to disk. Nodes join and
leave by turns, so the arbiter takes part in every exchange. Only a node's first move into it needs
a whole copy, so the first exchange is the worst.

Each change waits for an idle network. Filling the store and copying it stall the loop that all the
nodes share, and a node that has lately been slow holds leaves back, whatever the store's size.
"""

import asyncio
import contextlib
import dataclasses
import os
import statistics
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path

import uvloop

from now.config.config import Config
from now.runtime.settings import Params, Timing
from now.testnet import descriptors
from now.testnet.founding import Founder, found_network
from now.testnet.hosted import HostedNode
from now.testnet.registrar import Registrar
from now.testnet.settled import wait_until_clear

NODES, SIZE = 32, 16
KEYS, BYTES = 10_000, 8 * 2**20
CHANGES = 20
PATIENCE = 300


async def timed(work: Awaitable[object]) -> float:
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def measure(folder: str, keys: int) -> list[str]:
    nodes: list[HostedNode] = []
    registrar = Registrar(Params(SIZE), Timing())
    async with contextlib.AsyncExitStack() as stack:

        async def start(config: Config) -> str:
            place = Path(folder, config.identity.id)
            nodes.append(node := HostedNode(dataclasses.replace(config, directory=place)))
            stack.push_async_callback(node.stop)
            return await node.launch()

        def found(founder: Founder) -> Awaitable[str]:
            return start(founder.config)

        def busy() -> list[str]:
            return [f"{n.id[:8]} is busy" for n in nodes if n.running and n.status().busy]

        def slow() -> list[str]:
            contexts = [node._apps().context.ctx for node in nodes]
            late = [ctx for ctx in contexts if ctx._mean_delay > ctx.timing.grace]
            return [f"{ctx.key.hex()[:8]} has lately been slow" for ctx in late]

        async def rest() -> None:
            await asyncio.sleep(1)
            await wait_until_clear(slow, PATIENCE, 0.1)

        async def change(join: bool) -> None:
            if join:
                await start(registrar.enrol(seeds[:3]))
                await nodes[-1].become_member()
            else:
                await nodes.pop().leave()
            await wait_until_clear(busy, PATIENCE, 0.02)

        seeds = await found_network(registrar, [None] * NODES, found)
        await asyncio.gather(*(node.become_member() for node in nodes))
        kv = nodes[0].kv
        for first in range(0, keys, 500):
            batch = range(first, min(keys, first + 500))
            await asyncio.gather(*(kv.put(f"k{n}", os.urandom(BYTES // KEYS + 1)) for n in batch))
        exchanges, waits, puts = [], [], []
        await rest()
        for number in range(CHANGES):
            exchanges.append(await timed(change(join=number % 2 == 0)))
            waits.append(await timed(kv.put("k0", b"")))
            await rest()
            puts += [await timed(kv.put("k0", b"")) for _ in range(4)]
        replica = next(filter(None, (n._apps().context.arbiter_replica for n in nodes)))
        began, snapshot = time.perf_counter(), replica.state.snapshot()
        took, listing = time.perf_counter() - began, await timed(kv.list())
    return [
        f"{len(snapshot) / 1000:.1f} kB, {1000 * took:.1f} ms",
        f"{exchanges[0]:.1f} s",
        f"{statistics.mean(exchanges[1:6]):.1f} s",
        f"{statistics.mean(exchanges[-8:]):.1f} s",
        f"{max(waits):.2f} s",
        f"{1000 * statistics.median(puts):.0f} ms",
        f"{1000 * listing:.0f} ms",
    ]


async def main() -> None:
    descriptors.allow(65_536)
    columns = []
    for keys in (1, KEYS):
        with tempfile.TemporaryDirectory() as folder:
            columns.append(await measure(folder, keys))
    rows = [
        "The arbiter's snapshot, made for each epoch",
        "The first join, until the network is at rest",
        "The next 5 leaves and joins, mean",
        f"The last 8 of {CHANGES}, mean",
        "A put right after any of them, at worst",
        "A put at rest, median",
        "Listing all keys",
    ]
    print(f"| | 1 key | {KEYS:,} keys, {BYTES >> 20} MiB |\n|---|--:|--:|")
    for row in zip(rows, *columns, strict=True):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    uvloop.run(main())
