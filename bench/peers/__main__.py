"""NOW beside GossipSub and Serf, on loopback: `python -m bench.peers [part ...]`.

It needs Linux, Node.js 20 or later, `serf` on the PATH, and a machine that is otherwise idle.
js-libp2p is installed into `.bench-libp2p` at the first run. Each part prints a table in Markdown.
"""

import argparse
import asyncio
import shutil
import time
from statistics import mean, median
from typing import NamedTuple

from bench.peers.gauge import gauge
from bench.peers.network import now_network
from bench.peers.rivals import GossipSub, gossipsub, serf, serf_join_and_kill
from bench.peers.worker_pool import Load, WorkerPool

NODES = 64
SIZE = 256
FEW = 4
MANY = 8192
PACKED = 128
SECONDS = 20

_TRIALS = 5
_NEEDS = {"serf": "apt-get install serf", "npm": "apt-get install nodejs npm"}


class Broadcasting(NamedTuple):
    idle: float
    latency: float
    few: Load
    few_memory: float
    many: Load
    memory: float


async def headline() -> None:
    """The two peers and NOW at 64 nodes. GossipSub runs before and after NOW, against drift."""
    async with serf(NODES) as agents:
        serf_idle, serf_memory = await agents.idle(SECONDS), agents.memory()
        trials = [await serf_join_and_kill(agents, trial) for trial in range(_TRIALS)]
        serf_join, serf_kill = _medians(trials)
    async with gossipsub(NODES) as peer:
        before = await _broadcasting(peer)
    async with now_network(NODES) as net:
        ours = await _broadcasting(net)
    async with gossipsub(NODES) as peer:
        peers = before, await _broadcasting(peer)
    async with now_network(NODES) as net:
        join, kill = _medians([await net.join_and_kill() for _ in range(_TRIALS)])
    _head("Measure", "NOW", "Peer", "Ratio")
    for what, figure in {
        "Latency to the last node, ms": lambda each: each.latency,
        f"Broadcasts a second, {FEW} in flight": lambda each: each.few.rate,
        "CPU for each, ms": lambda each: each.few.cpu,
        f"Broadcasts a second, {MANY:,} in flight and batched": lambda each: each.many.rate,
        f"MiB a node, after {FEW} in flight": lambda each: each.few_memory,
        f"MiB a node, after {MANY:,} in flight": lambda each: each.memory,
        "Idle, % of a core": lambda each: each.idle,
    }.items():
        _compare(f"{what} (GossipSub)", figure(ours), mean(map(figure, peers)))
    _compare("Idle, % of a core (Serf)", ours.idle, serf_idle)
    _compare("A killed node is out, s (Serf)", kill, serf_kill)
    _compare("A new node is in, s (Serf)", join, serf_join)
    lost = [each.few.lost + each.many.lost for each in (ours, *peers)]
    print(
        f"\nLost: NOW {lost[0]}, GossipSub {sum(lost[1:])}. Serf has {serf_memory:.1f} MiB a node."
    )


async def faults() -> None:
    """Throughput with three faulty founders, from the founding on. Each collects in its turn."""
    _head("Faulty nodes", "Broadcasts a second", "CPU for each, ms", "Signature check, µs")
    for faulty in ([], ["silent"] * 3, ["hoard"] * 3, ["miscollect"] * 3, ["flood"] * 3, []):
        async with now_network(NODES, faulty, settled=False) as net, gauge() as speed:
            load = await net.load(SIZE, MANY, SECONDS, drain=120)
        _row(f"3 {faulty[0]}" if faulty else "None", _rate(load), load.cpu, median(speed))


async def churn() -> None:
    """Half of the nodes replaced each minute."""
    _head("Minute", "Joined", "Left", "Under way", "Latency, ms", "MiB a node")
    async with now_network(NODES) as net, gauge() as speed:
        history, unfinished = await net.churn(1 / 2, 5, SIZE)
        lost = await net.drain(120)
    for number, minute in enumerate(history, 1):
        _row(number, *minute)
    print(f"\n{unfinished} left undone; {lost} of {net.issued} broadcasts lost.")
    print(f"A signature check took {median(speed):.0f} µs.")


async def growth() -> None:
    """Polynomial change: 16 founders grow to 256 by joins, and shrink back, amid broadcasts."""
    _head("Nodes", "Seconds", "Latency, ms", "MiB a node")
    async with now_network(16, peak=256) as net, gauge() as speed:
        began = time.monotonic()
        for nodes in (32, 64, 128, 256, 128, 64, 32, 16):
            net.latencies = []
            await net.resize(nodes, SIZE, rate=1 / 4)
            if nodes in (256, 16):
                await net.settle()
            latency = 1000 * median(net.latencies or [float("nan")])
            _row(nodes, time.monotonic() - began, latency, net.memory())
        lost = await net.drain(120)
    print(
        f"\n{lost} of {net.issued} broadcasts lost. A signature check took {median(speed):.0f} µs."
    )


async def overload() -> None:
    """Every node broadcasts as fast as its calls return, whether or not the others keep up."""
    _head("Nodes", "Payload, bytes", "Broadcasts a second", "Slowest, s", "MiB a node")
    for nodes, size, calls in ((NODES, SIZE, 1024), (NODES, 2**18, 1), (256, SIZE, 32)):
        async with now_network(nodes) as net:
            load = await net.flood(size, calls, 3 * SECONDS)
            _row(nodes, size, _rate(load), max(net.latencies, default=0.0), net.memory())


async def steady() -> None:
    """A light load that lasts longer than broadcasts and epochs are kept."""
    _head(
        "Directories", "Minute", "A second", "CPU for each, ms", "Signature check, µs", "MiB a node"
    )
    for directories in (True, False):
        async with now_network(NODES, directories=directories) as net:
            for minute in range(1, 6):
                async with gauge() as speed:
                    load = await net.load(SIZE, FEW, 60)
                cells = _rate(load), load.cpu, median(speed), net.memory()
                _row("Yes" if directories else "No", minute, *cells)


async def sizes() -> None:
    """Larger networks."""
    _head("Nodes", "System", "Latency, ms", f"A second, {FEW} in flight", f"{MANY:,} in flight")
    for nodes in (128, 256):
        async with gossipsub(nodes) as peer:
            _row(nodes, "GossipSub", *await _light(peer, SIZE), _rate(await _heavy(peer, SECONDS)))
        async with now_network(nodes) as net:
            _row(nodes, "NOW", *await _light(net, SIZE), _rate(await _heavy(net, SECONDS)))


async def payloads() -> None:
    """Large broadcasts."""
    _head("Payload, KiB", "System", "Latency, ms", f"A second, {FEW} in flight")
    for size in (2**16, 2**20):
        async with gossipsub(NODES) as peer:
            _row(size // 1024, "GossipSub", *await _light(peer, size))
        async with now_network(NODES) as net:
            _row(size // 1024, "NOW", *await _light(net, size))


PARTS = {
    part.__name__: part
    for part in (headline, faults, churn, growth, overload, steady, sizes, payloads)
}


async def _broadcasting(pool: WorkerPool) -> Broadcasting:
    await asyncio.sleep(5)  # For the last of the start's work.
    idle, latency = await pool.idle(SECONDS), await pool.latency(SIZE)
    few, few_memory = await pool.load(SIZE, FEW, SECONDS), pool.memory()
    return Broadcasting(
        idle, latency, few, few_memory, await _heavy(pool, 2 * SECONDS), pool.memory()
    )


async def _heavy(pool: WorkerPool, seconds: float) -> Load:
    """NOW batches on its own. For GossipSub the benchmark does."""
    if isinstance(pool, GossipSub):
        return await pool.packed_load(SIZE, MANY, seconds, PACKED)
    return await pool.load(SIZE, MANY, seconds, drain=240)


async def _light(pool: WorkerPool, size: int) -> tuple[float, str]:
    return await pool.latency(size, 9), _rate(await pool.load(size, FEW, SECONDS / 2))


def _medians(trials: list[tuple[float, float]]) -> list[float]:
    return [median(column) for column in zip(*trials, strict=True)]


def _rate(load: Load) -> str:
    return _cell(load.rate) + (f", {load.lost} lost" if load.lost else "")


def _compare(what: str, ours: float, theirs: float) -> None:
    _row(what, ours, theirs, ours / theirs)


def _head(*titles: str) -> None:
    _row(*titles)
    print("|---" * len(titles) + "|")


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(_cell, cells))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    for program, remedy in _NEEDS.items():
        needs = {"headline"} if program == "serf" else {"headline", "sizes", "payloads"}
        if needs & set(names) and not shutil.which(program):
            parser.error(f"{program} is not on the PATH; on Debian or Ubuntu, {remedy}")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        asyncio.run(PARTS[name]())


if __name__ == "__main__":
    main()
