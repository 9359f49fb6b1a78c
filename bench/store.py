"""Measures the store beside etcd.

Both get the same client: aiohttp, JSON, and new keys with values of 256 bytes. Both sync to disk.
It needs `etcd` on PATH, such as Debian's etcd-server. Set TMPDIR to measure another disk.
"""

import argparse
import asyncio
import base64
import contextlib
import itertools
import logging
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import uvloop

from now.config import files
from now.config.config import Config
from now.control import token
from now.daemon import agent, endpoint, network
from now.node.node import Node
from now.runtime.settings import Params
from now.testnet import descriptors
from transport import Identity

VALUE_BYTES = 256
IN_FLIGHT = 64
SAMPLES = 200


class Target(NamedTuple):
    url: str
    headers: dict[str, str]
    put: str
    get: str
    body: Callable[[str, bytes | None], dict[str, str]]


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


@contextlib.contextmanager
def _ports(count: int) -> Iterator[list[int]]:
    """They stay bound, without listening, so that no socket on port 0 gets one. It needs Linux."""
    with contextlib.ExitStack() as held:
        sockets = [held.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            each.bind(("127.0.0.1", 0))
        yield [each.getsockname()[1] for each in sockets]


@contextlib.contextmanager
def _processes(commands: list[list[str]], *, quiet: bool) -> Iterator[None]:
    with contextlib.ExitStack() as running:
        for command in commands:
            env, errors = ({}, subprocess.DEVNULL) if quiet else (None, None)
            process = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=errors)
            running.callback(process.wait)
            running.callback(process.kill)
        yield


@contextlib.asynccontextmanager
async def etcd(folder: Path, ports: list[int]) -> AsyncIterator[list[Target]]:
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    clients, peers = urls[::2], urls[1::2]
    roster = ",".join(f"m{number}={url}" for number, url in enumerate(peers))
    commands = [
        [
            shutil.which("etcd") or sys.exit("etcd is not on PATH"),
            *(f"--name=m{number}", f"--data-dir={folder}/m{number}", f"--initial-cluster={roster}"),
            *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
        ]
        for number, (client, peer) in enumerate(zip(clients, peers, strict=True))
    ]

    def body(key: str, value: bytes | None) -> dict[str, str]:
        return {"key": _text(key.encode())} | ({"value": _text(value)} if value else {})

    with _processes(commands, quiet=True):
        yield [Target(url, {}, "/v3/kv/put", "/v3/kv/range", body) for url in clients]


@contextlib.asynccontextmanager
async def now(folder: Path, ports: list[int], size: int, procs: int) -> AsyncIterator[list[Target]]:
    addresses = [f"127.0.0.1:{port}" for port in ports]
    network.create(folder, addresses, Params(size), "lan")
    places = [folder / f"n{number}" for number in range(len(ports))]
    for place, address in zip(places, addresses, strict=True):
        files.write_key(place / files.KEY, identity := Identity.generate())
        network.admit(folder, identity.id, address, place, {})
    command = [sys.executable, __file__, "--host"]

    def body(key: str, value: bytes | None) -> dict[str, str]:
        return {"key": key} | ({"value_base64": _text(value)} if value else {})

    with _processes([[*command, *map(str, places[n::procs])] for n in range(procs)], quiet=False):
        targets = []
        for place in places:
            while (found := endpoint.find(place)) is None:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            headers = {"Authorization": f"Bearer {token.read(place)}"}
            targets.append(Target(found.url, headers, "/v1/kv/put", "/v1/kv/get", body))
        yield targets


async def host(places: list[str]) -> None:
    """What `now run` does, for each directory."""

    async def run(config: Config) -> None:
        node = Node(config)
        async with agent.serving(node, config):
            await node.start()
            await asyncio.Future()

    descriptors.allow(65_536)
    logging.getLogger("now").setLevel(logging.ERROR)
    await asyncio.gather(*(run(Config.load(place)) for place in places))


async def _timed(work: Awaitable[Any]) -> float:
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def measure(targets: list[Target], seconds: float) -> list[float]:
    """Milliseconds for a put and a get, and puts a second: at all in turn, and at one."""
    keys = (f"k{number}" for number in itertools.count())
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:

        async def call(target: Target, route: str, key: str, value: bytes | None = None) -> None:
            url, body = target.url + route, target.body(key, value)
            async with session.post(url, json=body, headers=target.headers) as response:
                response.raise_for_status()
                await response.read()

        def put(target: Target) -> Awaitable[None]:
            return call(target, target.put, next(keys), os.urandom(VALUE_BYTES))

        async def rate(among: list[Target]) -> float:
            turns, done, end = itertools.cycle(among), 0, time.perf_counter() + seconds

            async def lane() -> None:
                nonlocal done
                while time.perf_counter() < end:
                    await put(next(turns))
                    done += 1

            took = await _timed(asyncio.gather(*(lane() for _ in range(IN_FLIGHT))))
            return done / took

        async with asyncio.timeout(120):
            for target in targets:
                while True:
                    with contextlib.suppress(aiohttp.ClientError):
                        await put(target)
                        break
                    await asyncio.sleep(0.2)
        turns = list(itertools.islice(itertools.cycle(targets), SAMPLES))
        puts = [await _timed(put(target)) for target in turns]
        gets = [await _timed(call(target, target.get, "k0")) for target in turns]
        latencies = [1000 * statistics.median(each) for each in (puts, gets)]
        return [*latencies, await rate(targets), await rate(targets[:1])]


async def compare(seconds: float, rounds: int, large: bool) -> None:
    systems = {
        "etcd, 7 processes": lambda folder, ports: etcd(folder, ports[:14]),
        "NOW, 7 nodes in 7 processes": lambda folder, ports: now(folder, ports[:7], 7, 7),
    }
    if large:
        systems["NOW, 64 nodes in 2 processes"] = lambda folder, ports: now(folder, ports, 16, 2)
    results: dict[str, list[list[float]]] = {name: [] for name in systems}
    for _, (name, start) in itertools.product(range(rounds), systems.items()):
        with tempfile.TemporaryDirectory() as folder, _ports(64) as ports:
            async with start(Path(folder), ports) as targets:
                results[name].append(await measure(targets, seconds))
        print(name, [round(each, 1) for each in results[name][-1]], file=sys.stderr)
    print("| | Put, ms | Get, ms | Puts a second, at all in turn | At one |\n|---|--:|--:|--:|--:|")
    for name, runs in results.items():
        put, get, spread, one = map(statistics.median, zip(*runs, strict=True))
        print(f"| {name} | {put:.1f} | {get:.1f} | {spread:,.0f} | {one:,.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="under each load")
    parser.add_argument("--rounds", type=int, default=3, help="the table has their medians")
    parser.add_argument("--only-7", action="store_true", help="leave out the 64 nodes")
    parser.add_argument("--host", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    uvloop.run(
        host(args.host) if args.host else compare(args.seconds, args.rounds, not args.only_7)
    )
