"""Which members of the arbiter have a copy of the store, and handing it on to the next ones.

A member tells the rest whether it has one. That is only its word, and decides only whom a newcomer
asks for the rows, and whether an update is worth proposing yet.

A member that moves out goes on offering its copy, and does not leave the network, until a quorum of
a later roster says that it has one. More than `f` of those are honest, and do the same in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.reads.app import ReadsApp
from now.apps.reads.download import Source
from now.membership.replica import Replica
from now.runtime.roster import Roster
from now.runtime.wire import messages

_CLAIMS = 1024


@messages.tag(81)
class Holding(NamedTuple):
    holds: bool
    """The sender has the store as of its last block in the arbiter."""
    answer: bool


class Holders:
    """One node's view of who holds the store, and its own duty to."""

    def __init__(self, node: AppContext, on_holder: Callable[[Source], None]) -> None:
        self._node = node
        self._ctx = node.ctx
        self._reads = node.app(ReadsApp)
        self._on_holder = on_holder
        self._holders: dict[bytes, None] = {}  # The oldest comes first.
        self._seat: Replica | None = None
        self._roster: Roster | None = None
        self._holds = False
        self._moved_at: int | None = None
        self._ctx.on(Holding, self._on_holding)

    @property
    def is_needed(self) -> bool:
        """A leave waits for `join` at most, since the next members may have left too."""
        ctx, since = self._ctx, self._moved_at
        return self._holds and (since is None or ctx.now - since < ctx.timing.join)

    def resume(self) -> None:
        self._holds = self._ctx.recovered.value("holds") is not None

    def have_quorum(self, roster: Roster) -> bool:
        return roster.among(self._holders) >= roster.quorum

    def sources(self) -> list[Source]:
        addresses = dict(self._roster.peers()) if self._roster else {}
        others = [key for key in self._holders if key != self._ctx.key]
        return [(key, addresses.get(key, "")) for key in self._ctx.dice.shuffled(others)]

    def sit(self, replica: Replica, *, holds: bool, empty: bool) -> None:
        """The node is in the arbiter. Every member holds a store that is `empty`."""
        roster, is_new = replica.roster, replica is not self._seat
        if is_new:
            self._holders.clear()
        self._enter(roster)
        self._seat, self._moved_at = replica, None
        if empty:
            self._holders = dict.fromkeys(roster.keys)
            self._set_holds(False)
        elif is_new or holds != self._holds:
            self._set_holds(holds)
            self._ctx.multicast(roster.peers(), Holding(holds, answer=is_new))

    def stand(self) -> None:
        """The node is not in the arbiter."""
        if self._moved_at is None:
            self._moved_at = self._ctx.now
        if seat := self._seat:
            self._seat = None
            self._enter(seat.state.roster)
            if not seat.state.members or self.have_quorum(seat.state.roster):
                self._set_holds(False)

    def offer(self) -> None:
        """The node has got a copy only after moving out, and others may need it."""
        self._set_holds(True)

    def beat(self) -> None:
        if self._seat and self._roster:
            unknown = [peer for peer in self._roster.peers() if peer[0] not in self._holders]
            if unknown and not (self._holds and self.have_quorum(self._roster)):
                self._ctx.multicast(unknown, Holding(self._holds, answer=True))
        elif self._holds and (roster := self._reads.roster(self._node.arbiter)):
            self._enter(roster)
            self._node.roster_store.ask(roster)
            self._ctx.multicast(roster.peers(), Holding(True, answer=True))
            if self._node.roster_store.dissolved(roster.cluster):
                self._set_holds(False)

    def _enter(self, roster: Roster) -> None:
        if self._roster and self._roster is not roster:
            for key in set(self._roster.keys).difference(roster.keys):
                self._holders.pop(key, None)
        self._roster = roster

    def _set_holds(self, holds: bool) -> None:
        if holds != self._holds:
            self._holds = holds
            self._ctx.persist(("holds",), b"" if holds else None)

    def _on_holding(self, sender: bytes, message: Holding) -> None:
        if not self._node.charge(sender, 1):
            return
        if message.answer and sender != self._ctx.key:
            self._ctx.reply(sender, Holding(self._holds, answer=False))
        self._holders.pop(sender, None)
        if not message.holds:
            return
        self._holders[sender] = None
        if len(self._holders) > _CLAIMS:
            del self._holders[next(iter(self._holders))]
        if self._seat is None and self._roster and self.have_quorum(self._roster):
            self._set_holds(False)
        self._on_holder((sender, ""))
