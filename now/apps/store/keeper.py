"""A member of the arbiter: it collects writes, and proposes, checks and applies updates.

The proposer runs the writes, and names the root that they lead to. A member with a copy runs them
too, and votes only for the same root. One without a copy cannot tell, and does not vote. So an
update is proposed only while a quorum has copies, and other blocks never wait for the store.

After a block, the proposer waits for the next writes of those who have just had several operations
in it, or every other block would go without them. It waits for twice what the block took, and for
`grace` at most. That only delays the start of a block: one that is made anyway has all that is due.
"""

from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.reads.app import ReadsApp
from now.apps.reads.download import Source
from now.apps.store.copy import Copy, replay
from now.apps.store.execution import Applied, Execution
from now.apps.store.head import Head
from now.apps.store.holders import Holders
from now.apps.store.records import (
    MAX_UPDATE_BYTES,
    WRITE_BYTES,
    Contents,
    Operation,
    Outcomes,
    Session,
    Update,
    Write,
)
from now.apps.store.tree import EMPTY, Delta, Tree
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate
from now.runtime.context import Timer
from now.runtime.roster import Roster
from now.runtime.wire import Count, items, messages
from transport.codec import Malformed, pack, unpack

WRITES = Rate(4 * 2**20, 2 * 2**20)
"""Bytes of one node's writes, by the beat."""

_HELD_BYTES = 64 * 2**20
_HELD_BEATS = 10


@messages.tag(82)
class WriteRequest(NamedTuple):
    write: Write


@messages.tag(83)
class Written(NamedTuple):
    """A member has applied a write. The writer believes a quorum of one roster."""

    epoch: Count
    session: Count
    seq: Count
    outcomes: Outcomes


class _Held(NamedTuple):
    write: Write
    operations: tuple[Operation, ...]
    beat: int

    @property
    def cost(self) -> int:
        return self.write.cost(len(self.operations))


class _Run(NamedTuple):
    """An update that this node has run, on the root that is given."""

    update: Update
    on: bytes
    written: list[Applied]
    delta: Delta


class Keeper:
    """Keeps the copy at the head of the arbiter's replica, while this node has one."""

    def __init__(self, node: AppContext) -> None:
        ctx = self._ctx = node.ctx
        self.copy = Copy(node, self._on_fetched)
        self.holders = Holders(node, self._on_holder)
        self.sources: list[Source] = []
        """Where a recovery has found the store."""
        self._node = node
        self._held: dict[bytes, _Held] = {}  # By writer. The one that has waited longest is first.
        self._held_bytes = 0
        self._allowance = Allowance(ctx, WRITES, ctx.timing.beat)
        self._throttle = Timer()
        self._busy: set[bytes] = set()
        self._gathering = Timer()
        self._run: _Run | None = None
        self._may_fetch = True
        self._beats = 0
        ctx.on(WriteRequest, self._on_request)
        node.on_signed(Update, lambda replica: _Updates(self, replica))

    def rows(self, replica: Replica) -> Tree | None:
        """The copy, if this replica may speak for the store, and the copy is at its head."""
        tree = self.copy.tree
        return tree if tree.root == replica.state.app(Head).root and self._serves(replica) else None

    def beat(self) -> None:
        self._beats += 1
        self._allowance.sweep()
        self.copy.beat()
        self._may_fetch = True
        for writer, held in list(self._held.items()):
            if self._beats - held.beat > _HELD_BEATS:
                self._release(writer)
        self.review()
        self.holders.beat()

    def review(self) -> None:
        if (replica := self._node.arbiter_replica) is None:
            self.holders.stand()
            return
        root, copy = replica.state.app(Head).root, self.copy
        self.holders.sit(replica, holds=copy.tree.root == root, empty=root == EMPTY)
        if copy.tree.root == root:
            copy.stop()
        elif copy.heading_for != root and self._may_fetch:
            sources = self.holders.sources() + self.sources
            if sources or root == EMPTY:
                self._may_fetch = False  # If it fails, the next try waits for news or a beat.
                copy.fetch(root, sources)

    # For `_Updates`.

    def has_work(self, replica: Replica) -> bool:
        notices = replica.state.app(Head).notices
        if self._busy and self._gathering.pending:
            return False
        if not ((notices or self._held) and self._may_propose(replica)):
            return False
        # A proposer that has no copy makes an empty block, which passes the turn on.
        return bool(self._due()) or bool(notices) if self.rows(replica) else bool(self._held)

    def propose(self, replica: Replica) -> Update | None:
        head, tree = replica.state.app(Head), self.rows(replica)
        if tree is None:
            self._release_all()
        if tree is None or not ((head.notices or self._held) and self._may_propose(replica)):
            return None
        execution = Execution(tree, head.number + 1, replica.state.banned)
        for notice in head.notices:
            execution.notice(notice)
        writes, room = [], MAX_UPDATE_BYTES - len(pack(head.notices)) - WRITE_BYTES
        for held in self._due():
            if room >= held.cost and execution.write(held.write, held.operations):
                writes.append(held.write)
                room -= held.cost
        if not (writes or head.notices):
            return None
        contents = pack(Contents(tuple(head.notices), tuple(writes), tuple(execution.disowned)))
        delta = execution.finish()
        update = Update(head.number + 1, delta.root, len(head.notices), contents)
        self._run = _Run(update, tree.root, execution.written, delta)
        return update

    def check(self, replica: Replica, update: Update) -> bool | None:
        if (tree := self.rows(replica)) is None:
            return None
        if self._run and self._run[:2] == (update, tree.root):
            return True
        state, (notices, writes, banned) = replica.state, unpack(Contents, update.contents)
        if not (
            (notices or writes)
            and update.notices == len(notices) >= state.app(Head).recovering
            and list(notices) == state.app(Head).notices[: len(notices)]
            and len(dict.fromkeys(write.writer for write in writes)) == len(writes)
            and all(key in state.banned for key in banned)
        ):
            return False
        execution = Execution(tree, update.number, banned)
        for notice in notices:
            execution.notice(notice)
        for write in writes:
            operations = self._operations(write)
            if operations is None or not execution.write(write, operations):
                return False
        if (delta := execution.finish()).root == update.root:
            self._run = _Run(update, tree.root, execution.written, delta)
        return delta.root == update.root

    def apply(self, replica: Replica, update: Update) -> None:
        """Just before the head moves on. In a replay, the copy is ahead already."""
        copy, root, run = self.copy, replica.state.app(Head).root, self._run
        self._run = None
        if copy.tree.root != root or not self._is_of_generation(replica):
            if copy.heading_for == root:
                copy.follow(update)
            self._release_all()
            return
        if run is None or run[:2] != (update, root):
            try:
                execution = replay(copy.tree, update)
            except Malformed:
                return  # As with a false root, over `f` members have lied.
            run = _Run(update, root, execution.written, execution.finish())
        if run.delta.root != update.root:
            return
        copy.commit(run.delta)
        self._busy.clear()
        for write, operations, session in run.written:
            writer, held = write.writer, self._held.get(write.writer)
            self._allowance.charge(writer, write.cost(operations))
            if held is None or held.write[1:3] <= write[1:3]:
                self._release(writer)
                if operations > 1:
                    self._busy.add(writer)
            if self._serves(replica):
                written = Written(replica.roster.epoch, session.id, session.seq, session.outcomes)
                self._ctx.send(writer, session.address, written)
        self._gathering.cancel()
        if self._busy:
            wait = min(2 * replica.log.elapsed, self._ctx.patience(self._ctx.timing.grace))
            self._gathering = self._ctx.after(wait, self._poke)

    # The rest is private.

    def _serves(self, replica: Replica) -> bool:
        return replica is self._node.arbiter_replica and self._node.may_arbitrate

    def _is_of_generation(self, replica: Replica) -> bool:
        return self._node.arbiter in (None, replica.roster.cluster)

    def _may_propose(self, replica: Replica) -> bool:
        return self._serves(replica) and self.holders.have_quorum(replica.roster)

    def _due(self) -> list[_Held]:
        """The writes that are next in their sessions, and within their writers' rates."""
        due = []
        for writer, held in list(self._held.items()):
            if (next_one := self._next_of(writer)) != held.write[1:3]:
                if next_one > held.write[1:3]:
                    self._release(writer)
            elif not (wait := self._allowance.wait(writer, held.cost)):
                due.append(held)
            elif not self._throttle.pending:
                self._throttle = self._ctx.after(min(wait, self._ctx.timing.grace), self._poke)
        return due

    def _next_of(self, writer: bytes) -> tuple[int, int]:
        """The session and the number that its next write must have."""
        session = self.copy.tree.get(Session, f"s{writer.hex()}")
        return (session.id, session.seq + 1) if session else (-1, 0)

    def _operations(self, write: Write) -> tuple[Operation, ...] | None:
        """None unless its writer has signed it."""
        if (held := self._held.get(write.writer)) and held.write == write:
            return held.operations
        if not self._ctx.verify(write.writer, b"write", write.signed, write.signature):
            return None
        return write.unpacked()

    def _on_request(self, sender: bytes, request: WriteRequest) -> None:
        write, held, replica = request.write, self._held.get(sender), self._node.arbiter_replica
        if replica is None or (held and held.write[1:3] >= write[1:3]):
            return
        # Half of the room is for writes that can be applied now, which the rest cannot crowd out.
        crowded = self._held_bytes > _HELD_BYTES // 2 and self._next_of(sender) != write[1:3]
        if crowded or self._held_bytes > _HELD_BYTES:
            return
        if (operations := self._operations(write) if write.writer == sender else None) is None:
            self._ctx.blame(sender, "sent a false write")
            return
        self._release(sender)
        held = self._held[sender] = _Held(write, operations, self._beats)
        self._held_bytes += held.cost
        self._busy.discard(sender)
        replica.poke()

    def _release(self, writer: bytes) -> None:
        if held := self._held.pop(writer, None):
            self._held_bytes -= held.cost

    def _release_all(self) -> None:
        self._held, self._held_bytes = {}, 0

    def _on_holder(self, source: Source) -> None:
        self.copy.add_source(source)
        if self.copy.heading_for is None:
            self._may_fetch = True
        self._ctx.soon(self.review)
        self._poke()

    def _on_fetched(self) -> None:
        if self._node.arbiter_replica is None:
            self.holders.offer()
        self._may_fetch = True
        self.review()
        self._node.app(ReadsApp).review()
        self._poke()

    def _poke(self) -> None:
        if replica := self._node.arbiter_replica:
            replica.poke()


class _Updates:
    """One replica's `SignedItems` for the store. An update proves itself to whoever has a copy."""

    def __init__(self, keeper: Keeper, replica: Replica) -> None:
        self._keeper = keeper
        self._replica = replica

    def signer(self, update: Update) -> bytes:
        return b""  # Nobody may send one, and a block holds at most one.

    def payload(self, update: Update) -> bytes:
        return update.contents

    def add(self, update: Update, data: bytes) -> None:
        """Proposers make them."""

    def has_work(self) -> bool:
        return self._keeper.has_work(self._replica)

    def ready(self) -> list[bytes]:
        update = self._keeper.propose(self._replica)
        return [items.encode(update)] if update else []

    def is_genuine(self, update: Update, data: bytes) -> bool | None:
        return self._keeper.check(self._replica, update)

    def on_commit(self, update: Update) -> None:
        self._keeper.apply(self._replica, update)

    def enter(self, roster: Roster) -> None:
        """The writes that wait belong to the node, and not to a roster."""

    def stop(self) -> None:
        """They expire."""
