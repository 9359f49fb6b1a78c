"""Starts the GossipSub and Serf networks that NOW is compared with."""

import asyncio
import contextlib
import random
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from pathlib import Path

from bench.peers.worker_pool import WorkerPool

PROCESSES = 2

_RINGS = 4


def libp2p_python(environment: Path) -> str:
    """libp2p pins many packages, so it gets an environment of its own."""
    python, ready = str(environment / "bin/python"), environment / ".ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "libp2p==0.8.1"], check=True)
        ready.touch()
    return python


@contextlib.asynccontextmanager
async def gossipsub(nodes: int, python: str) -> AsyncIterator[WorkerPool]:
    """Each host has some eight connections, from random rings laid over each other."""
    pool, dice = WorkerPool(), random.Random(1)
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(PROCESSES):
            pool.workers.append(
                await stack.enter_async_context(pool.spawn(python, "gossipsub_worker"))
            )
        pool.pids, pool.senders = [w.process.pid for w in pool.workers], list(range(nodes))
        addresses = [await pool.worker_of(index).call("launch", index) for index in range(nodes)]
        rings = [dice.sample(range(nodes), nodes) for _ in range(_RINGS)]
        links = {frozenset((ring[at - 1], ring[at])) for ring in rings for at in range(nodes)}
        for one, other in sorted(map(sorted, links)):
            await pool.worker_of(one).call("dial", one, addresses[other])
        async with asyncio.timeout(60):
            while min([await worker.call("least_degree") for worker in pool.workers]) < _RINGS:  # noqa: ASYNC110
                await asyncio.sleep(0.25)
        await asyncio.sleep(3)  # For the hosts to identify each other.
        yield pool


@contextlib.asynccontextmanager
async def serf(nodes: int) -> AsyncIterator[WorkerPool]:
    pool = WorkerPool()
    async with pool.spawn(sys.executable, "serf_worker") as worker:
        pool.workers, pool.senders = [worker], list(range(nodes))
        pool.pids = [await worker.call("launch", index, True) for index in range(nodes)]
        # Gossip can miss one of many joins. The second round has each fetch the whole list.
        for index in 2 * pool.senders[1:]:
            await worker.call("join", index)
        await asyncio.wait_for(worker.call("until_all_list", ".*", "alive", nodes), 60)
        await asyncio.sleep(nodes / 6)  # For that gossip to end.
        yield pool


async def serf_join_and_kill(pool: WorkerPool, trial: int) -> tuple[float, float]:
    """The seconds until all agents list a new one as alive, and then, once killed, as failed.

    Each trial needs a name of its own: Serf is slow to take back one that has failed.
    """
    (worker,), index = pool.workers, len(pool.senders) + trial
    await worker.call("launch", index, False)
    began = time.monotonic()
    await worker.call("join", index)
    await worker.call("until_all_list", f"n{index}", "alive", 1)
    joined = time.monotonic()
    await worker.call("kill", index)
    await worker.call("until_all_list", f"n{index}", "failed", 1)
    return joined - began, time.monotonic() - joined
