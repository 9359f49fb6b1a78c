"""NOW beside GossipSub and Serf, on loopback: `python -m bench.peers [part ...]`.

It needs Linux, `serf` on the PATH, and a machine that is otherwise idle. libp2p is installed into
`.bench-libp2p` at the first run. Each part prints a table in Markdown.
"""

import argparse
import asyncio
import shutil
from pathlib import Path
from statistics import median

from bench.peers.network import now_network
from bench.peers.rivals import gossipsub, libp2p_python, serf, serf_join_and_kill
from bench.peers.worker_pool import Load, WorkerPool

NODES = 64
SIZE = 256
FEW = 4
MANY = 8192
SECONDS = 20

_TRIALS = 3
_LIBP2P = Path(".bench-libp2p")
_LIBP2P_PAYLOAD = 2**20 - 1024  # It drops a message that exceeds 1 MiB with its envelope.


async def headline() -> None:
    """The two peers and NOW at 64 nodes."""
    async with gossipsub(NODES, libp2p_python(_LIBP2P)) as peer:
        peer_idle = await peer.idle()
        peer_latency, peer_load = await peer.latency(SIZE), await peer.load(SIZE, FEW, SECONDS)
        peer_memory = peer.memory()
    async with serf(NODES) as agents:
        serf_idle, serf_memory = await agents.idle(SECONDS), agents.memory()
        trials = [await serf_join_and_kill(agents, trial) for trial in range(_TRIALS)]
        serf_join, serf_kill = _medians(trials)
    async with now_network(NODES) as net:
        idle, latency = await net.idle(SECONDS), await net.latency(SIZE)
        few, few_memory = await net.load(SIZE, FEW, SECONDS), net.memory()
        join, kill = _medians([await net.join_and_kill() for _ in range(_TRIALS)])
        many, memory = await net.load(SIZE, MANY, 2 * SECONDS), net.memory()
    _head("Measure", "NOW", "Peer", "Ratio", "Target", "Met")
    _compare(f"Broadcasts a second, {MANY:,} in flight", many.rate, peer_load.rate, least=300)
    _compare(f"Broadcasts a second, {FEW} in flight", few.rate, peer_load.rate, least=4)
    _compare("Latency to the last node, ms", latency, peer_latency, most=0.5)
    _compare(f"MiB a node, after {FEW} in flight", few_memory, peer_memory, most=2)
    _compare(f"MiB a node, after {MANY:,} in flight", memory, peer_memory, most=2)
    _compare("A killed node is out, s (Serf)", kill, serf_kill, most=1)
    _compare("A new node is in, s (Serf)", join, serf_join, most=4)
    _compare("Idle, % of a core (Serf)", idle, serf_idle, most=1)
    print(f"\nLost: NOW {few.lost + many.lost}, GossipSub {peer_load.lost}.")
    print(f"CPU ms for each: NOW {few.cpu:.0f} and {many.cpu:.2f}, GossipSub {peer_load.cpu:.0f}.")
    print(f"GossipSub idles at {peer_idle:.1f}% of a core. Serf has {serf_memory:.1f} MiB a node.")


async def faults() -> None:
    """Throughput with three faulty founders. Silent ones are soon evicted, so it is taken twice."""
    _head("Faulty nodes", "From the founding", "Once settled")
    for faulty in ([], ["silent"] * 3, ["flood"] * 3):
        async with now_network(NODES, faulty, settled=False) as net:
            early = await net.load(SIZE, MANY, SECONDS, drain=120)
            await net.settle()
            late = await net.load(SIZE, MANY, SECONDS, drain=120)
        _row(f"3 {faulty[0]}" if faulty else "None", _rate(early), _rate(late))


async def churn() -> None:
    """A quarter of the nodes replaced each minute, and then less."""
    _head("Share", "Minute", "Joined", "Left", "Under way", "Latency, ms", "MiB a node")
    for share in (1 / 4, 1 / 8):
        async with now_network(NODES) as net:
            history, unfinished = await net.churn(share, 5, SIZE)
            lost = await net.drain(120)
        for number, minute in enumerate(history, 1):
            _row(f"{share:.1%}", number, *minute)
        _row(f"{share:.1%}", f"{unfinished} left undone; {lost} of {net.issued} broadcasts lost")


async def steady() -> None:
    """Memory under a load that lasts longer than broadcasts and epochs are kept."""
    _head("Minute", "Broadcasts a second", "MiB a node")
    async with now_network(NODES) as net:
        for minute in range(1, 6):
            _row(minute, _rate(await net.load(SIZE, FEW, 60)), net.memory())


async def sizes() -> None:
    """Other numbers of nodes."""
    _head("Nodes", "System", "Latency, ms", f"A second, {FEW} in flight", "MiB a node", "Many")
    for nodes in (32, 128, 256):
        async with gossipsub(nodes, libp2p_python(_LIBP2P)) as peer:
            _row(nodes, "GossipSub", *await _light(peer, SIZE), peer.memory(), "")
        async with now_network(nodes) as net:
            cells = *await _light(net, SIZE), net.memory()
            _row(nodes, "NOW", *cells, _rate(await net.load(SIZE, MANY, SECONDS, drain=240)))


async def payloads() -> None:
    """Large broadcasts."""
    _head("Payload, KiB", "System", "Latency, ms", f"A second, {FEW} in flight")
    for size in (2**16, 2**20):
        async with gossipsub(NODES, libp2p_python(_LIBP2P)) as peer:
            _row(size // 1024, "GossipSub", *await _light(peer, min(size, _LIBP2P_PAYLOAD)))
        async with now_network(NODES) as net:
            _row(size // 1024, "NOW", *await _light(net, size))


PARTS = {part.__name__: part for part in (headline, faults, churn, steady, sizes, payloads)}


async def _light(pool: WorkerPool, size: int) -> tuple[float, str]:
    return await pool.latency(size, 9), _rate(await pool.load(size, FEW, SECONDS / 2))


def _medians(trials: list[tuple[float, float]]) -> list[float]:
    return [median(column) for column in zip(*trials, strict=True)]


def _rate(load: Load) -> str:
    return _cell(load.rate) + (f", {load.lost} lost" if load.lost else "")


def _compare(what: str, ours: float, theirs: float, least: float = 0, most: float = 0) -> None:
    ratio = ours / theirs
    met = ratio >= least if least else ratio <= most
    _row(what, ours, theirs, ratio, f"≥ {least}" if least else f"≤ {most}", "yes" if met else "no")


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
    if "headline" in names and not shutil.which("serf"):
        parser.error("serf is not on the PATH; on Debian or Ubuntu, apt-get install serf")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        asyncio.run(PARTS[name]())


if __name__ == "__main__":
    main()
