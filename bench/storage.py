"""Measures the cost of durability: eight nodes over TCP, with and without data directories.

Set TMPDIR to measure another disk.
"""

import asyncio
import contextlib
import dataclasses
import os
import statistics
import tempfile
import time
from pathlib import Path

import uvloop

from now.runtime.settings import Params, Timing
from now.testnet.founding import found_network
from now.testnet.hosted import HostedNode
from now.testnet.registrar import Registrar

NODES = 8


@contextlib.asynccontextmanager
async def network(directory):
    nodes = []
    async with contextlib.AsyncExitStack() as stack:

        async def start(founder):
            data_dir = directory and Path(directory, str(founder.number))
            node = HostedNode(dataclasses.replace(founder.config, directory=data_dir))
            nodes.append(node)
            stack.push_async_callback(node.stop)
            return await node.launch()

        await found_network(Registrar(Params(NODES), Timing()), [None] * NODES, start)
        await asyncio.gather(*(node.become_member() for node in nodes))
        yield nodes


async def timed(work):
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def measure(directory):
    async with network(directory) as nodes:
        send = nodes[0].broadcast
        cpu = time.process_time()
        latency = statistics.median([await timed(send(bytes(100))) for _ in range(200)])
        cpu = (time.process_time() - cpu) / 200 / NODES
        many = await timed(asyncio.gather(*(send(bytes(100)) for _ in range(50_000))))
        large = await timed(asyncio.gather(*(send(bytes(1 << 20)) for _ in range(20))))
    print(
        f"| {'With' if directory else 'Without'} a directory | {latency * 1000:.0f} ms"
        f" | {cpu * 1000:.1f} ms | {50_000 / many:,.0f} | {20 / large:.1f} |"
    )


def sync_time(directory):
    times = []
    with open(Path(directory, "probe"), "wb", buffering=0) as file:
        for _ in range(200):
            began = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            times.append(time.perf_counter() - began)
    return statistics.median(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        print(f"Appending 4 KiB and syncing takes {sync_time(directory) * 1000:.1f} ms.\n")
        print(
            "| | One broadcast | Its CPU time, per node | 100 bytes, a second | 1 MiB, a second |"
        )
        print("|---|---|---|---|---|")
        for data_dir in (None, directory):
            uvloop.run(measure(data_dir))
