"""Attacks on the store, and on lists of members."""

import random

from now.apps.members.census import Records
from now.apps.members.table import Listing
from now.apps.reads.app import ReadsApp, decoded
from now.apps.reads.messages import Blobs, Reading
from now.apps.store.app import StoreApp
from now.apps.store.execution import Execution
from now.apps.store.head import Head
from now.apps.store.holders import Holding
from now.apps.store.keeper import WriteRequest, Written
from now.apps.store.records import (
    Contents,
    Notice,
    NoticeKind,
    Operation,
    Operations,
    Outcome,
    Session,
    Status,
    Stored,
    Update,
    Write,
)
from now.apps.tags.app import TagsApp
from now.cluster.log import Block
from now.cluster.mempool import ItemEcho
from now.machine.records import FOUNDING_INCARNATION
from now.membership.replica import Replica
from now.runtime.wire import digest, items
from now.sim.faulty.base import Faulty
from now.sim.faulty.proposers import Proposer
from transport.codec import pack

_FLOOD = 8


class Misreader(Faulty):
    """Gives false answers to reads and writes, the same as its partners', and false rows.

    A key is said to be absent, and a list gains a member and loses one. It always claims a copy.
    """

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, Reading):
            data = self._falsified(message.data or self._cached(message.digest))
            return message._replace(digest=digest(data), data=data[:1024] * (len(data) <= 1024))
        if isinstance(message, Written):
            return message._replace(outcomes=pack([Outcome(Status.DONE, 1)] * 8))
        if isinstance(message, Blobs):
            return message._replace(blobs=tuple(blob + b"!" for blob in message.blobs))
        return message._replace(holds=True) if isinstance(message, Holding) else message

    def _cached(self, name: bytes) -> bytes:
        return self.apps[ReadsApp].server.cache.get(name) or b""

    def _falsified(self, data: bytes) -> bytes:
        if records := decoded(Records, data):
            made_up = Listing(bytes(32), FOUNDING_INCARNATION, 0, "nobody:1", ())
            return pack(records._replace(held=(made_up, *records.held[1:2]), neighbors=()))
        return b"" if decoded(tuple[str, Stored], data) else data[:-1] + b"\1"


class Miswriter(Proposer):
    """Proposes updates with a false root, with a write in an honest name, or with one done before.

    It also asks for honest nodes' sessions to be closed, and floods writes and changes of tags.
    """

    listens = True
    every = 500

    def prepare(self) -> None:
        super().prepare()
        self._heard: list[Write] = []
        self._tries = 0

    def overhear(self, peer: bytes, message: object) -> None:
        if isinstance(message, WriteRequest):
            self._heard = [*self._heard[-7:], message.write]

    def rewrite(self, block: Block, replica: Replica) -> Block:
        head, tree = replica.state.app(Head), self.apps[StoreApp].keeper.rows(replica)
        if tree is None or not self._heard:
            return block
        self._tries += 1
        write = self._heard[0]  # By now it has probably been done.
        session = tree.get(Session, f"s{write.writer.hex()}")
        if self._tries % 3 and session:
            operations = pack(Operations((Operation("k0", b"forged"),)))
            write = Write(write.writer, session.id, session.seq + 1, operations)
            write = write._replace(signature=self.sign(b"write", write.signed))
        execution = Execution(tree, head.number + 1, ())
        execution.write(write, write.unpacked())
        root, writes = execution.finish().root, (write,)
        if self._tries % 3 == 1:
            writes = (self._heard[-1],)
        update = Update(head.number + 1, root, 0, pack(Contents((), writes, ())))
        others = (each for each in block.items if not isinstance(items.decode(each), Update))
        return block._replace(items=(items.encode(update), *others))

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        store, roster = self.apps[StoreApp], replica.roster
        tree = store.keeper.rows(replica)
        for name in [*tree.names("s")][:2] if tree else ():
            if session := tree and tree.get(Session, name):
                close = Notice(NoticeKind.CLOSE, bytes.fromhex(name[1:]), *session[:2])
                self.lie(
                    roster.peers(), ItemEcho(*roster.epoch_id, roster.epoch, items.encode(close))
                )
        if self.coalition.admissions and len(self.apps.context.open) < 4 * _FLOOD:
            for number in range(_FLOOD):
                store.write(Operation(f"liar/{number}", self.dice.randbytes(4096)))
            self.apps[TagsApp].set((("role", "web"), ("lie", str(self.now))))
