"""A network with one process for each node, over loopback TCP, that can be killed and paused."""

import asyncio
import contextlib
import dataclasses
import json
import os
import signal
import sys
from collections import Counter
from pathlib import Path

import now
from now.node.deadline import within
from now.testnet.registrar import Registrar
from now.testnet.settled import summary, unsettled
from tests.endurance.record import Delivery, Record, omissions, violations

ROOT = Path(__file__).parents[2]


class Member:
    """One node, through all the processes that run it."""

    def __init__(self, config, directory):
        self.config = config
        self.directory = directory
        self.record = Record(config.identity.id)
        self.events = Counter()
        self.status = None
        self.runs = 0
        self.pending = set()
        """Calls of this run that have not returned."""
        self.failure = None
        self.process = None
        self._handing = set()
        self._reader = None
        config.save(directory)

    @property
    def log(self):
        return self.directory.with_suffix(".log")

    async def start(self, rate=0):
        self.runs += 1
        journal = self.directory.with_suffix(f".{self.runs}.jsonl")
        with self.log.open("ab") as log, journal.open("wb") as stdout:
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "tests.endurance.child", self.directory, str(self.runs)),
                stdin=asyncio.subprocess.PIPE,
                stdout=stdout,
                stderr=log,
                cwd=ROOT,
                # If the parent dies, the kernel wakes and ends a paused group that it has orphaned.
                process_group=0,
            )
        self._reader = asyncio.create_task(self._read(self.process, journal))
        self.talk(rate)

    def talk(self, rate):
        self.process.stdin.write(b"%f\n" % rate)

    def signal(self, number):
        self.process.send_signal(number)

    async def kill(self):
        if self.process and self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.process.pid, signal.SIGKILL)
        if self._reader:
            await asyncio.shield(self._reader)

    async def _read(self, process, journal):
        with journal.open("rb") as file:
            rest, running = b"", True
            while running:
                await asyncio.sleep(0.05)
                running = process.returncode is None
                *lines, rest = (rest + file.read()).split(b"\n")
                for line in lines:
                    self._take(*json.loads(line))
        process.stdin.close()
        if (status := await process.wait()) != -signal.SIGKILL:
            self.failure = f"{self.directory.name} exited with status {status}; see {self.log}"
        self.record.in_hand |= self._handing
        self.status, self.pending, self._handing = None, set(), set()

    def _take(self, kind, *fields):
        record = self.record
        match kind, fields:
            case "status", [status]:
                lists = {name: tuple(status[name]) for name in ("members", "neighbors")}
                self.status = now.Status(**status | lists)
            case "handing", [names]:
                self._handing.update(map(tuple, names))
            case "got", [sender, *rest]:
                record.delivered.append(Delivery(sys.intern(sender), *rest))
                self._handing.discard(record.delivered[-1][:2])
            case "called", [number, checksum]:
                record.called[record.id, self.runs, number] = checksum
                self.pending.add(number)
            case "returned", [number, committed]:
                self.pending.remove(number)
                if committed:
                    record.committed.add((record.id, self.runs, number))
            case "gap", _:
                record.gaps += 1
            case "event", [event, node]:
                self.events[event, node] += 1


class Network:
    def __init__(self, directory, nodes, params, timing, patience=180):
        self.members = []
        self._directory = directory
        self._nodes = nodes
        self._params = params
        self._registrar = Registrar(params, timing)
        self._patience = patience

    async def __aenter__(self):
        try:
            await self._found()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        await asyncio.gather(*(member.kill() for member in self.members))

    @property
    def records(self):
        return [member.record for member in self.members]

    def check(self):
        if failures := [member.failure for member in self.members if member.failure]:
            raise now.Error(summary(failures))

    async def until(self, problems):
        async with within(self._patience, lambda: f"stuck: {summary(found)}"):
            while found := problems():
                self.check()
                await asyncio.sleep(0.05 if self._nodes < 16 else 0.5)

    def unsettled(self):
        down = [f"{m.directory.name} is not up" for m in self.members if m.status is None]
        return down or unsettled([m.status for m in self.members], [], self._params)

    async def conclude(self):
        """End the load, wait for all to arrive and settle, and raise unless all went well."""
        for member in self.members:
            member.talk(0)
        await self.until(lambda: self.unsettled() or self._unfinished())
        self.check()
        blamed = {node for m in self.members for kind, node in m.events if kind == "misbehaved"}
        problems = [f"node {node[:8]} was said to misbehave" for node in blamed]
        if problems := problems + violations(self.records):
            raise now.Error(summary(problems))

    def _unfinished(self):
        waiting = [f"a call of {m.directory.name} is under way" for m in self.members if m.pending]
        return waiting or omissions(self.records)

    async def _found(self):
        seeds = []
        for place in range(self._nodes):
            config = self._registrar.enrol(seeds, founder=place, founders=self._nodes)
            self.members.append(Member(config, self._directory / f"n{place}"))
            await self.members[-1].start()
            if not seeds:
                await self._listening()
                seeds = [self.members[0].status.address]
        await self._listening()
        # For later runs, so that no node depends on the first.
        addresses = [member.status.address for member in self.members]
        for member in self.members:
            seeds = self._registrar.seeds([a for a in addresses if a != member.status.address])
            dataclasses.replace(member.config, seeds=seeds).save(member.directory)
        await self.until(self.unsettled)

    async def _listening(self):
        await self.until(
            lambda: [
                f"{member.directory.name} does not listen"
                for member in self.members
                if not (member.status and member.status.address)
            ]
        )
