"""Handover: a quorum of one roster signs the next. So whoever knows a roster can verify later ones.

The handover also has the digest of the state with which the next epoch starts. A new member fetches
that state with the snapshot messages here.
"""

from collections.abc import Callable
from typing import NamedTuple

from now.cluster.roster_store import RosterStore
from now.runtime.context import Context, Repeater
from now.runtime.roster import Certified, Handover, Roster
from now.runtime.wire import Count, Id, Signature, messages
from transport.codec import pack


@messages.tag(22)
class Endorse(NamedTuple):
    """A member's signature on the handover that ends its epoch."""

    cluster: Id
    epoch: Count
    signature: Signature


@messages.tag(23)
class AskSnapshot(NamedTuple):
    """Asks for the state with which a roster starts."""

    cluster: Id
    epoch: Count


@messages.tag(24)
class Snapshot(NamedTuple):
    """The answer to `AskSnapshot`."""

    cluster: Id
    epoch: Count
    state: bytes


class HandoverSigner:
    """Collects a quorum's signatures on a handover that this node has computed too."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        roster: Roster,
        handover: Handover,
        on_certified: Callable[[Certified], None],
    ) -> None:
        self.certified_at: int | None = None
        self._ctx = ctx
        self._roster_store = roster_store
        self._roster = roster
        self._handover = handover
        self._on_certified = on_certified
        self._signed = pack(handover)
        self._signatures: dict[int, bytes] = {}
        self._own = Endorse(roster.cluster, roster.epoch, ctx.sign(b"handover", self._signed))
        self._resender = Repeater(ctx, self._resend)
        self._resender.start()
        ctx.multicast(roster.peers(), self._own)

    def on_endorse(self, sender: bytes, endorse: Endorse) -> None:
        roster = self._roster
        if self.certified_at is not None or sender not in roster.keys:
            return
        index = roster.keys.index(sender)
        if index in self._signatures:
            return
        if sender != self._ctx.key and not self._ctx.verify(
            sender, b"handover", self._signed, endorse.signature
        ):
            self._ctx.blame(sender, "endorsed another handover")
            return
        self._signatures[index] = endorse.signature
        if len(self._signatures) == roster.quorum:
            certified = Certified(
                roster.cluster, roster.epoch, self._signed, tuple(self._signatures.items())
            )
            self._roster_store.record(self._handover, certified)
            self._finish(certified)

    def _finish(self, certified: Certified) -> None:
        self.certified_at = self._ctx.now
        self._resender.close()
        self._roster_store.archive(certified)
        self._on_certified(certified)

    def _resend(self) -> None:
        if ending := self._roster_store.ending(self._roster.cluster, self._roster.epoch):
            self._finish(ending.certified)
        else:
            self._ctx.multicast(self._roster.peers(), self._own)
            self._roster_store.ask(self._roster)
