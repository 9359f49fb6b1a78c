"""The supervisor's worker processes: starts, kills and restarts the testnet's nodes in them."""

import asyncio
import shutil
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from now.config import files
from now.config.config import Config
from now.config.presets import preset
from now.daemon import endpoint, network
from now.daemon.testnet.manifest import (
    NODE_NAME,
    Manifest,
    NodeEntry,
    check_tag_options,
    log_of,
    log_tail,
    tags_of,
)
from now.daemon.testnet.survey import survey
from now.errors import ConfigError, Error
from now.node.log import log
from now.runtime.settings import Params
from now.testnet import descriptors, process
from now.testnet.founding import Founder, found_network, founder_behaviours
from now.testnet.pipe import Ending
from now.testnet.registrar import Registrar
from transport import Authority, Identity

_CRASH_SECONDS = 10


class WorkerPool:
    """Assigns nodes to workers, and keeps the manifest up to date. Call one method at a time.

    It hands out certificates and seeds, and decides nothing else for the nodes.
    """

    def __init__(self, directory: Path, manifest: Manifest) -> None:
        self.manifest = manifest
        self._directory = directory
        self._workers: dict[int, process.Worker] = {}
        self._watches: dict[str, asyncio.Task[None]] = {}
        """For each running node, by name, the task that waits for its end."""

    async def found(self) -> None:
        """Make a new network, in place of any that the directory held."""
        shape = self.manifest.shape
        self._clear()
        files.write_key(self._directory / network.KEY, Identity.generate())
        registrar, behaviours = self._registrar(), founder_behaviours(shape.nodes, shape.faulty)
        await self._prepare((n % shape.procs, behaviour) for n, behaviour in enumerate(behaviours))

        async def start(founder: Founder) -> str:
            number = founder.number % shape.procs
            config = replace(founder.config, tags=tags_of(founder.number, shape.tag))
            return await self._launch(self._add_entry(config, number, founder.behaviour))

        honest = await found_network(registrar, behaviours, start)
        # The first founder got no seeds, and needs some if it is ever started with `now run`.
        first = self._directory / self.manifest.nodes[0].name
        replace(Config.load(first), seeds=registrar.seeds(honest[1:])).save(first)
        self.manifest.launched = True
        self._save()

    async def resume(self) -> None:
        """Start every node again that has not left."""
        nodes = [n for n in self.manifest.nodes if n.how != "left" and not self._runs_elsewhere(n)]
        await self._prepare((node.process, node.faulty) for node in nodes)
        for node in nodes:
            await self._launch(node)

    async def add(self, count: int, tag: Sequence[str] = ()) -> list[str]:
        if not (seeds := await self._seeds()):
            raise Error("the testnet has no honest member to join through; restart one")
        shape, nodes = self.manifest.shape, self.manifest.nodes
        numbers = range(len(nodes), len(nodes) + count)
        check_tag_options(numbers, tag)
        tags = [tags_of(number, tag) for number in numbers]
        total = len(self._watches) + count
        if shape.procs == shape.nodes:
            descriptors.reserve(1, total)
            assigned = list(range(len(nodes), len(nodes) + count))
        else:
            descriptors.reserve(-(-total // shape.procs), total)
            load, assigned = Counter(n.process for n in nodes if n.name in self._watches), []
            for _ in range(count):
                idlest = min(range(shape.procs), key=load.__getitem__)
                assigned.append(idlest)
                load[idlest] += 1
        registrar = self._registrar()
        await self._prepare((number, None) for number in assigned)
        for number, own in zip(assigned, tags, strict=True):
            config = replace(registrar.enrol(seeds), tags=own)
            await self._launch(self._add_entry(config, number, None))
        return [node.name for node in nodes[-count:]]

    async def kill(self, name: str) -> bool:
        """Kill a node. Returns whether by SIGKILL, which is used if it has its own process."""
        node = self._managed(name)
        if name not in self._watches:
            raise Error(f"{name} is down already: {node.ended}")
        worker, watch = self._workers[node.process], self._watches[name]
        alone = self._running_in(node.process) == [name]
        node.how, node.ended = "killed", "killed" if alone else "crashed within its process"
        try:
            async with asyncio.timeout(_CRASH_SECONDS):
                await (worker.kill() if alone else worker.call("crash", self._directory / name))
        except TimeoutError:
            raise Error(
                f"p{node.process}, the process that holds {name}, does not answer"
            ) from None
        await asyncio.wait([watch])
        return alone

    async def restart(self, name: str) -> None:
        node = self._managed(name)
        if name in self._watches:
            await self.kill(name)
        seeds = self._registrar().seeds(await self._seeds())
        await self._prepare([(node.process, node.faulty)])
        await self._launch(node, seeds)

    async def stop(self) -> None:
        """Kill all workers at once, so that no node has the time to evict another."""
        for watch in self._watches.values():
            watch.cancel()
        await asyncio.gather(*(worker.kill() for worker in self._workers.values()))

    def _clear(self) -> None:
        data_dirs = [path for path in self._directory.iterdir() if NODE_NAME.fullmatch(path.name)]
        for data_dir in data_dirs:
            if found := endpoint.find(data_dir):
                raise Error(f"{data_dir} is in use by process {found.pid}; stop that first")
        self._save()
        with files.reporting("clear", self._directory):
            for data_dir in data_dirs:
                shutil.rmtree(data_dir)
            for name in (network.KEY, network.REGISTER):
                (self._directory / name).unlink(missing_ok=True)

    def _registrar(self) -> Registrar:
        shape = self.manifest.shape
        authority = Authority(files.read_key(self._directory / network.KEY))
        params = Params(shape.cluster_size, shape.cascade, exchange=shape.exchange)
        return Registrar(params, preset(shape.timing), authority)

    def _add_entry(self, config: Config, number: int, behaviour: str | None) -> NodeEntry:
        nodes = self.manifest.nodes
        node = NodeEntry(
            name=f"n{len(nodes)}", id=config.identity.id, process=number, faulty=behaviour
        )
        config.save(self._directory / node.name)
        nodes.append(node)
        self._save()
        return node

    def _managed(self, name: str) -> NodeEntry:
        node = self.manifest.find(name)
        if self._runs_elsewhere(node):
            raise ConfigError(f"{name} was started with `now run`; stop it there")
        return node

    def _runs_elsewhere(self, node: NodeEntry) -> bool:
        return node.name not in self._watches and bool(endpoint.find(self._directory / node.name))

    def _running_in(self, number: int) -> list[str]:
        return [
            n.name for n in self.manifest.nodes if n.process == number and n.name in self._watches
        ]

    async def _seeds(self) -> list[str]:
        views = await asyncio.to_thread(survey, self._directory, self.manifest)
        return [v["address"] for v in views if v["state"] == "member" and not v["faulty"]]

    async def _prepare(self, wanted: Iterable[tuple[int, str | None]]) -> None:
        """Start these workers, by number, and have each load the behaviours that it will run."""
        behaviours_in: dict[int, list[str | None]] = {}
        for number, behaviour in wanted:
            behaviours_in.setdefault(number, []).append(behaviour)
        descriptors.allow(4 * (len(self.manifest.nodes) + len(behaviours_in)) + 256)
        for number in behaviours_in:
            if number not in self._workers or not self._workers[number].alive:
                path = log_of(self._directory, number)
                try:
                    self._workers[number] = await process.start("now.daemon.testnet.host", path)
                except OSError as error:
                    raise Error(f"cannot start process p{number}: {error}") from None
        for number, behaviours in behaviours_in.items():
            await self._call(number, "prepare", behaviours)

    async def _call(self, number: int, method: str, *arguments: object) -> object:
        worker = self._workers[number]
        try:
            return await worker.call(method, *arguments)
        except Error as error:
            if worker.alive:
                raise Error(str(error).removeprefix(f"{method} in p{number}: ")) from None
            raise Error(f"{error}\n{log_tail(log_of(self._directory, number))}") from None

    async def _launch(self, node: NodeEntry, seeds: Sequence[str] = ()) -> str:
        data_dir = self._directory / node.name
        address = await self._call(node.process, "launch", data_dir, node.faulty, list(seeds))
        self._watches[node.name] = asyncio.create_task(self._watch(node))
        if node.ended:
            node.ended = node.how = None
            self._save()
        return str(address)

    async def _watch(self, node: NodeEntry) -> None:
        worker = self._workers[node.process]
        try:
            ending: Ending = await worker.call("wait", self._directory / node.name)
        except Error as error:
            ending = Ending(f"its process {error}", left=False)
        if node.how is None:
            node.ended, node.how = ending.reason, "left" if ending.left else "died"
        log.info("node ended", name=node.name, reason=node.ended)
        if self.manifest.shape.procs == self.manifest.shape.nodes:
            await worker.kill()
        del self._watches[node.name]
        self._save()

    def _save(self) -> None:
        self.manifest.write(self._directory)
