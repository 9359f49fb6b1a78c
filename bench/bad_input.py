"""What bad input costs a real node whose memory is capped. Linux only; all on loopback.

For each flood of tests/fuzz/floods.py, a fresh network of two nodes starts in two child processes.
This process floods the first for a few seconds. Meanwhile the second broadcasts one message after
another, and each of those needs the first one's votes.
"""

import argparse
import asyncio
import itertools
import logging
import multiprocessing
import resource
import statistics
import sys
import time
from pathlib import Path

import uvloop

import now
from tests.fuzz.floods import FLOODS, MIB, Target
from transport import Limits

NETWORK = "bad-input"
PATIENCE = 120
MAX_ROUNDS = 500


class Lines(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += 1


async def next_command(pipe):
    """Wait for the parent's next command, without a thread, whose stack would count as memory."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(pipe.fileno(), readable.set)
    await readable.wait()
    loop.remove_reader(pipe.fileno())
    return pipe.recv()


def peak_mib():
    # Not `ru_maxrss`, which starts from the parent's size.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


async def victim(pipe, cap):
    resource.setrlimit(resource.RLIMIT_AS, (cap * MIB, cap * MIB))
    logging.basicConfig(level=logging.INFO, handlers=[lines := Lines()])
    limits = Limits(max_sending=64 * MIB)
    async with now.Node(now.Config(open_network=NETWORK, sole_founder=True, limits=limits)) as node:
        for _ in range(4):
            await node.broadcast(bytes(MIB))
        pipe.send(node.status())
        await next_command(pipe)
        before, worked = lines.count, time.process_time()
        await next_command(pipe)
        node.status()  # Raises if the node has failed.
        pipe.send((peak_mib(), lines.count - before, time.process_time() - worked))


async def honest(pipe, seed):
    async with now.Node(now.Config(open_network=NETWORK, seeds=[seed])) as node:
        await node.broadcast(b"first")
        pipe.send(None)
        latencies = []
        while not pipe.poll():
            began = time.monotonic()
            await node.broadcast(b"honest", timeout=PATIENCE)
            latencies.append(time.monotonic() - began)
            await asyncio.sleep(0.02)
        pipe.send(latencies)


def child(role, *args):
    uvloop.run(role(*args))


async def play(flood, target, seconds):
    end = time.monotonic() + seconds
    async with asyncio.timeout(seconds + PATIENCE):
        for _ in itertools.takewhile(lambda _: time.monotonic() < end, range(MAX_ROUNDS)):
            await flood(target)


async def nothing(target):
    await asyncio.sleep(0.1)


def measure(flood, args):
    context, children = multiprocessing.get_context("spawn"), []

    def start(role, argument):
        ours, theirs = context.Pipe()
        children.append(context.Process(target=child, args=(role, theirs, argument), daemon=True))
        children[-1].start()
        theirs.close()
        return ours

    def answer(pipe):
        if not pipe.poll(PATIENCE):
            raise TimeoutError("a node does not answer")
        return pipe.recv()

    try:
        flooded = start(victim, args.cap)
        status = answer(flooded)
        sender = start(honest, status.address)
        answer(sender)
        flooded.send("begin")
        target = Target.of(status, NETWORK)
        uvloop.run(play(flood, target, args.seconds))
        sender.send("end")
        latencies = answer(sender)
        flooded.send("end")
        peak, lines, worked = answer(flooded)
    finally:
        for process in children:
            process.kill()
            process.join()
    cost = " | "
    if rounds := len(target.delays):
        cost = f"{statistics.median(target.delays) * 1000:,.1f} | {worked / rounds * 1000:,.1f}"
    median, worst = statistics.median(latencies) * 1000, max(latencies) * 1000
    return f"{rounds} | {cost} | {peak:.0f} | {median:,.1f} | {worst:,.0f} | {lines}"


def main():
    floods = {"nothing": nothing, **FLOODS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("floods", nargs="*", help=f"default: {' '.join(floods)}")
    parser.add_argument("--seconds", type=float, default=5, help="for each flood")
    parser.add_argument("--cap", type=int, default=512, help="the node's address space, in MiB")
    args = parser.parse_args()
    if unknown := set(args.floods).difference(floods):
        parser.error(f"no such flood: {', '.join(sorted(unknown))}")
    print("| Flood | Rounds | Round, ms | CPU, ms | Peak, MiB | Broadcast, ms | Slowest | Lines |")
    print("|---" * 8 + "|")
    failed = False
    for name in args.floods or floods:
        try:
            row = measure(floods[name], args)
        except (OSError, EOFError) as error:
            row, failed = f"FAILED: {error!r}", True
        print(f"| `{name}` | {row} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
