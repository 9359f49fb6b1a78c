"""Failure detection within a cluster.

A member suspects one that has missed its own `pings` for long enough. Eviction takes a quorum's
signed suspicion in one epoch.
"""

from collections.abc import Callable
from typing import NamedTuple

from now.machine.leave import Evict
from now.membership.pings import Pings
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, Key, Signature, messages
from transport.codec import pack


@messages.tag(41)
class Suspect(NamedTuple):
    cluster: Id
    epoch: Count
    key: Key
    signature: Signature


class _Suspicion(NamedTuple):
    signature: bytes
    at: int


class FailureDetector:
    """Finds the silent members of a roster, and whether the roster as a whole has stalled."""

    def __init__(self, ctx: Context, roster: Roster, height: Callable[[], int]) -> None:
        self.pings = Pings(ctx, roster, height, lambda: ctx.soon(self._accuse))
        self._no_quorum_since: int | None = None
        self._no_progress_since: int | None = None
        self._disturbed_at: int | None = None
        self._beaten_at = ctx.now
        self._height = 0
        self._beats_at_height = 0
        self._busy_beats = 0
        self._ctx = ctx
        self._roster = roster
        self._accused_at: dict[bytes, int] = {}
        self._suspicions: dict[bytes, dict[int, _Suspicion]] = {}

    @property
    def stalled_since(self) -> int | None:
        """When this node ceased to hear a quorum, or to see those whom it hears decide."""
        return self._no_progress_since if self._no_quorum_since is None else self._no_quorum_since

    @property
    def steady(self) -> bool:
        """Whether the roster has had time, since any outage, to evict those who did not return."""
        at = self._disturbed_at
        return at is None or self._ctx.now - at > 2 * self._ctx.timing.suspect

    def disturb(self) -> None:
        """Note an outage, so that the roster is not `steady` for a while."""
        self._disturbed_at = self._ctx.now

    @property
    def wants_block(self) -> bool:
        """A silent member is still here. An empty block shows whether the others really vote."""
        overdue = self._beats_at_height > 2 * self._ctx.timing.suspect // self._ctx.timing.beat
        return overdue and bool(self.silent())

    def enter(self, roster: Roster) -> None:
        self._roster = roster
        self.pings.enter(roster)
        self._suspicions.clear()
        self._accused_at.clear()
        self._accuse()

    def silent(self) -> list[bytes]:
        # The first ping is sent up to a beat after the silence has begun.
        limit = max(1, self._ctx.timing.suspect // self._ctx.timing.beat - 1)
        return [key for key, missed in self.pings.missed().items() if missed >= limit]

    def beat(self, height: int, *, busy: bool) -> None:
        ctx = self._ctx
        if self.stalled_since is not None or ctx.now - self._beaten_at > ctx.timing.suspect:
            self.disturb()
        self._beaten_at = ctx.now
        self._watch_progress(height, busy=busy)
        before = ctx.now - ctx.patience(2 * ctx.timing.beat)
        self._suspicions = {
            key: fresh
            for key, held in self._suspicions.items()
            if (fresh := {index: entry for index, entry in held.items() if entry.at >= before})
        }
        self._accuse()

    def on_suspect(self, sender: bytes, suspect: Suspect) -> None:
        roster = self._roster
        if suspect.epoch != roster.epoch or not {sender, suspect.key} <= {*roster.keys}:
            return
        if self._ctx.verify(
            sender, b"suspect", _accusation(roster, suspect.key), suspect.signature
        ):
            held = self._suspicions.setdefault(suspect.key, {})
            held[roster.keys.index(sender)] = _Suspicion(suspect.signature, self._ctx.now)
        else:
            self._ctx.blame(sender, "sent a badly signed suspicion")

    def evictions(self) -> list[Evict]:
        roster = self._roster
        return [
            Evict(
                roster.cluster,
                roster.epoch,
                key,
                tuple((index, each.signature) for index, each in held.items())[: roster.quorum],
            )
            for key, held in self._suspicions.items()
            if len(held) >= roster.quorum
        ]

    def proves(self, evict: Evict) -> bool:
        roster = self._roster
        return (evict.cluster, evict.epoch) == roster.epoch_id and self._ctx.verify_quorum(
            roster, b"suspect", _accusation(roster, evict.key), evict.signatures
        )

    def is_current(self, evict: Evict) -> bool:
        """A proposer could have saved up suspicions that their signers have long since dropped."""
        return len(self._suspicions.get(evict.key, ())) > self._roster.f

    def _watch_progress(self, height: int, *, busy: bool) -> None:
        timing, f = self._ctx.timing, self._roster.f
        if height != self._height:
            self._height, self._beats_at_height, self._busy_beats = height, 0, 0
            self._no_progress_since = None
        self._beats_at_height += 1
        self._busy_beats += busy and self._no_quorum_since is None
        faulty_proposers = timing.propose * f * (f + 3) // 4
        overdue = self._busy_beats > (timing.join + faulty_proposers) // timing.beat
        if overdue and self._no_progress_since is None:
            self._no_progress_since = self._ctx.now

    def _accuse(self) -> None:
        ctx, roster = self._ctx, self._roster
        if roster.size - len(self.silent()) < roster.quorum:
            # It may be this node that is cut off, and no eviction could be decided anyway.
            if self._no_quorum_since is None:
                self._no_quorum_since = ctx.now
            return
        if self._no_quorum_since is not None:  # The rest may be about to come back as well.
            self._no_quorum_since = None
            self.pings.start_afresh()
        missed, silent = self.pings.missed(), self.silent()
        lately = ctx.now - ctx.timing.beat
        self._accused_at = {key: at for key, at in self._accused_at.items() if at > lately}
        for key in silent if roster.size - len(missed) >= roster.quorum else ():
            if key not in self._accused_at:
                self._accused_at[key] = ctx.now
                signature = ctx.sign(b"suspect", _accusation(roster, key))
                ctx.multicast(roster.peers(), Suspect(*roster.epoch_id, key, signature))


def _accusation(roster: Roster, key: bytes) -> bytes:
    return pack((roster.cluster, roster.epoch, key))
