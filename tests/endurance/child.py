"""One node of the endurance run, in a process of its own, which journals all that it does.

It writes a line of JSON for each step to stdout, a file. That outlasts a kill -9, so the parent
knows how far the node's user had got. A line on stdin sets the broadcasts per second.
"""

import asyncio
import dataclasses
import itertools
import json
import logging
import os
import random
import sys
import threading
import zlib

import uvloop

import now
from now.apps.streams.app import StreamsApp
from now.runtime.notes import Broadcasts
from now.storage.data_dir import DataDir

PAYLOAD_BYTES = 256
HANDING = []


def tell(*fields):
    sys.stdout.buffer.write(json.dumps(fields).encode() + b"\n")
    sys.stdout.buffer.flush()


def payload_of(run, number):
    return (b"%d %d " % (run, number)).ljust(PAYLOAD_BYTES, b".")


def fingerprint(payload):
    """What the audit is given in place of a payload: its run, its number and its checksum."""
    run, number, _padding = payload.decode().split()
    return f"{run} {number} {zlib.crc32(payload)}"


def record(streams, notes, record=StreamsApp.record):
    notes = record(streams, notes)
    runs = (note if isinstance(note, Broadcasts) else [note] for note in notes)
    HANDING[:] = [(m.sender, m.seq) for run in runs for m in run if isinstance(m, now.Message)]
    return notes


def confirm(data_dir, confirm=DataDir.confirm):
    """Journal the messages that are about to count as delivered, since a kill may now lose them."""
    if HANDING:
        tell("handing", HANDING)
    confirm(data_dir)


class Child(now.Node):
    rate = 0.0

    def read_rate(self):
        """Read the rate from stdin. A thread sees the parent exit even if the loop is stuck."""
        for line in sys.stdin:
            self.rate = float(line)
        os._exit(0)

    async def read(self, inbox):
        while True:
            try:
                async for message in inbox:
                    tell("got", message.sender, message.seq, fingerprint(message.payload))
                return
            except now.Gap as gap:
                tell("gap", gap.missed)

    async def watch(self, events):
        while True:
            try:
                async for event in events:
                    tell("event", event.kind, event.node)
                return
            except now.Gap:
                continue  # `read` reports it.

    async def report(self):
        told = None
        while True:
            if (status := self.status()) != told:
                told = status
                tell("status", dataclasses.asdict(status))
            await asyncio.sleep(0.1)

    async def talk(self, run, tasks):
        for number in itertools.count():
            while not self.rate:  # noqa: ASYNC110 - another thread sets it
                await asyncio.sleep(0.1)
            await asyncio.sleep(random.uniform(0, 2 / (self.rate or 1)))
            if self.rate:
                tasks.create_task(self.send(run, number))

    async def send(self, run, number):
        payload = payload_of(run, number)
        tell("called", number, fingerprint(payload))
        try:
            await self.broadcast(payload)
        except now.Stopped:
            raise
        except now.Error:
            tell("returned", number, False)
        else:
            tell("returned", number, True)


async def main(directory, run):
    node = Child(now.Config.load(directory))
    threading.Thread(target=node.read_rate, daemon=True).start()
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(node.read(node.subscribe()))
        tasks.create_task(node.watch(node.events()))
        tasks.create_task(node.report())
        await node.start()
        await node.talk(run, tasks)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    DataDir.confirm, StreamsApp.record = confirm, record
    try:
        uvloop.run(main(sys.argv[1], int(sys.argv[2])))
    finally:
        if sys.exception():
            logging.exception("the node has ended")
        os._exit(1)  # The interpreter cannot shut down while a thread reads stdin.
