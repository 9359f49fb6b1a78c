"""Starts the GossipSub and Serf networks that NOW is compared with."""

import asyncio
import contextlib
import random
import shutil
import subprocess
import time
from collections.abc import AsyncIterator
from pathlib import Path

from bench.peers.worker_pool import Load, Worker, WorkerPool, python_worker

PROCESSES = 2

_RINGS = 4
_HERE = Path(__file__).parent
_LIBP2P = Path(".bench-libp2p")


class GossipSub(WorkerPool):
    """It sends each message as it comes, so its user has to do any batching."""

    _packed = 1

    async def packed_load(self, size: int, window: int, seconds: float, packed: int) -> Load:
        """Like `load`, with so many broadcasts in each message."""
        self._packed = packed
        rate, lost, cpu = await self.load(size, window // packed, seconds, drain=240)
        self._packed = 1
        return Load(rate * packed, lost * packed, cpu / packed)

    def _tell_to_publish(self, worker: Worker, size: int, shares: list[tuple[int, int]]) -> None:
        worker.tell(None, "publish", size, shares, self._packed)


def _gossipsub_worker() -> list[str]:
    """Install js-libp2p if need be, and return the command that starts a worker."""
    _LIBP2P.mkdir(exist_ok=True)
    wanted, stamp = (_HERE / "package.json").read_bytes(), _LIBP2P / ".installed"
    if not stamp.exists() or stamp.read_bytes() != wanted:
        (_LIBP2P / "package.json").write_bytes(wanted)
        subprocess.run(["npm", "install", "--ignore-scripts", "--silent"], cwd=_LIBP2P, check=True)
        stamp.write_bytes(wanted)
    return ["node", str(shutil.copy(_HERE / "gossipsub_worker.mjs", _LIBP2P))]


@contextlib.asynccontextmanager
async def gossipsub(nodes: int) -> AsyncIterator[GossipSub]:
    """Each host has some eight connections, from random rings laid over each other."""
    pool, dice, command = GossipSub(), random.Random(1), _gossipsub_worker()
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(PROCESSES):
            pool.workers.append(await stack.enter_async_context(pool.spawn(command)))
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
        await pool.load(256, 4, 5)  # For V8 to compile the hot paths.
        yield pool


@contextlib.asynccontextmanager
async def serf(nodes: int) -> AsyncIterator[WorkerPool]:
    pool = WorkerPool()
    async with pool.spawn(python_worker("serf_worker")) as worker:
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
