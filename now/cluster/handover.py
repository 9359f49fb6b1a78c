"""Handover: a quorum of one roster signs the next. So whoever knows a roster can verify later ones.

The handover also has the digest of the state with which the next epoch starts. A new member fetches
that state with the snapshot messages here.
"""

from collections.abc import Callable
from typing import NamedTuple

from now.cluster.roster_store import Handovers, RosterStore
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
    """Gets a quorum's signatures on a handover that this node has computed too.

    Members send theirs to a collector, which sends them the certificate. After `resend` they send
    them to all, and those who have the certificate answer with it.
    """

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        roster: Roster,
        handover: Handover,
        collector: tuple[bytes, str],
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
        self._collects = collector[0] == ctx.key
        self._linear = not self._collects
        ctx.send(*collector, self._own)
        ctx.soon(self.check)

    def check(self) -> None:
        """Finish if another member has brought the certificate."""
        ending = self._roster_store.ending(*self._roster.epoch_id)
        if ending and self.certified_at is None:
            self._finish(ending.certified)

    def on_endorse(self, sender: bytes, endorse: Endorse) -> None:
        roster = self._roster
        if sender not in roster.keys:
            return
        if self.certified_at is not None:
            if self._linear:
                self._roster_store.serve(sender, *roster.epoch_id)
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
            if self._collects:
                self._ctx.multicast(roster.peers(), Handovers((certified,)))
            self._finish(certified)

    def _finish(self, certified: Certified) -> None:
        self.certified_at = self._ctx.now
        self._resender.close()
        self._roster_store.archive(certified)
        self._on_certified(certified)

    def _resend(self) -> None:
        self._linear = False
        self._ctx.multicast(self._roster.peers(), self._own)
        self._roster_store.ask(self._roster)
