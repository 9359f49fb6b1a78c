"""A network with one process for each node, over loopback TCP, that can be killed and paused."""

import asyncio
import contextlib
import dataclasses
import json
import math
import os
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import now
from now.testnet.audit import BroadcastId, Call, History, omissions, violations
from now.testnet.founding import found_network
from now.testnet.registrar import Registrar
from now.testnet.settled import summary, unsettled, wait_until_clear

ROOT = Path(__file__).parents[2]


class Member:
    """One node, over all the processes that run it in turn, and its history for the audit."""

    def __init__(self, config, directory):
        self.config = config
        self.directory = directory
        self.history = History(config.identity.id, joined=time.monotonic(), may_lose_calls=True)
        self.events = Counter()
        self.status = None
        self.runs = 0
        self.pending = {}
        """The calls of this run that have not returned, by their numbers."""
        self.failure = None
        self.process = None
        self._handing = set()
        self._reader = None
        config.save(directory)

    @property
    def log(self):
        return self.directory.with_suffix(".log")

    @property
    def committed(self):
        """How many of its calls are known to be committed."""
        return sum(call.committed < math.inf for call in self.history.calls)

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
        self.history.excused |= self._handing
        self.status, self.pending, self._handing = None, {}, set()

    def _take(self, kind, *fields):
        """Apply one line of the child's journal."""
        history = self.history
        match kind, fields:
            case "status", [status]:
                lists = {name: tuple(status[name]) for name in ("members", "neighbors")}
                self.status = now.Status(**status | lists)
            case "handing", [names]:
                self._handing.update(BroadcastId(sender, seq) for sender, seq in names)
            case "got", [sender, seq, fingerprint]:
                message = now.Message(sys.intern(sender), "", seq, fingerprint.encode())
                history.delivered.append(message)
                self._handing.discard(BroadcastId.of(message))
            case "called", [number, fingerprint]:
                self.pending[number] = Call(fingerprint.encode(), time.monotonic())
                history.calls.append(self.pending[number])
            case "returned", [number, committed]:
                call = self.pending.pop(number)
                if committed:
                    call.committed = time.monotonic()
            case "gap", _:
                history.gaps += 1
            case "event", [event, node]:
                self.events[event, node] += 1
                if event == "misbehaved":
                    history.accused.add(node)


class Network:
    """Founds the network on entry, and kills its processes on exit. `conclude` audits the run."""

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
    def histories(self):
        return [member.history for member in self.members]

    @property
    def committed(self):
        return sum(member.committed for member in self.members)

    def check(self):
        if failures := [member.failure for member in self.members if member.failure]:
            raise now.Error(summary(failures))

    async def until(self, problems):
        """Wait until there are no problems. A node that exits by itself ends the wait."""

        def checked():
            self.check()
            return problems()

        await wait_until_clear(checked, self._patience, 0.05 if self._nodes < 16 else 0.5)

    def unsettled(self):
        down = [f"{m.directory.name} is not up" for m in self.members if m.status is None]
        return down or unsettled([m.status for m in self.members], [], self._params)

    async def conclude(self):
        """End the load, wait for all to arrive and settle, and raise unless all went well."""
        for member in self.members:
            member.talk(0)
        await self.until(lambda: self.unsettled() or self._unfinished())
        if problems := violations(self.histories):
            raise now.Error(summary(problems))

    def _unfinished(self):
        waiting = [f"a call of {m.directory.name} is under way" for m in self.members if m.pending]
        return waiting or omissions(self.histories)

    async def _found(self):
        async def start(founder):
            member = Member(founder.config, self._directory / f"n{founder.number}")
            self.members.append(member)
            await member.start()
            if founder.number > 0:
                return None  # Processes are slow to load, so all but the first do so together.
            await self._listening()
            return member.status.address

        await found_network(self._registrar, [None] * self._nodes, start)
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
