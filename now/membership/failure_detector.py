"""Failure detection within a cluster.

Silence is counted in this node's own beats, not in time. A node whose loop is starved misses its
beats too, and so accuses nobody. Eviction takes a quorum's signed suspicion in one epoch.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.leave import Evict
from now.membership.round_trips import STAMP_SIZE, RoundTrips
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Count, Id, Key, Signature, messages
from transport.codec import pack


@messages.tag(40)
class Heartbeat(NamedTuple):
    cluster: Id
    epoch: Count
    height: Count
    """The height of the first block that the sender lacks."""
    stamps: Annotated[bytes, Field(max_length=STAMP_SIZE * MAX_MEMBERS)] = b""
    """See `RoundTrips`."""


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

    def __init__(self, ctx: Context, roster: Roster) -> None:
        self.heard = {ctx.key}
        """The members that have sent this replica a heartbeat, which they send only to members."""
        self.round_trips = RoundTrips(ctx)
        self._no_quorum_since: int | None = None
        self._no_progress_since: int | None = None
        self._disturbed_at: int | None = None
        self._beaten_at = ctx.now
        self._height = 0
        self._beats_at_height = 0
        self._busy_beats = 0
        self._ctx = ctx
        self._roster = roster
        self._missed = dict.fromkeys(roster.keys, 0)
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
        self._missed = {key: self._missed.get(key, 0) for key in roster.keys}
        self.heard.intersection_update(roster.keys)
        self._suspicions.clear()
        self._accuse()

    def silent(self) -> list[bytes]:
        limit = self._ctx.timing.suspect // self._ctx.timing.beat
        return [key for key, missed in self._missed.items() if missed > limit]

    def hear(self, key: bytes) -> None:
        if key in self._missed:
            self._missed[key] = 0
            self.heard.add(key)

    def send_heartbeat(self, height: int) -> None:
        ctx, roster = self._ctx, self._roster
        if (round_trip := self.round_trips.median(roster)) is not None:
            ctx.note_round_trip(round_trip)
        heartbeat = Heartbeat(*roster.epoch_id, height, self.round_trips.stamps(roster))
        ctx.multicast(roster.peers(), heartbeat)

    def beat(self, height: int, *, busy: bool) -> None:
        ctx = self._ctx
        if self.stalled_since is not None or ctx.now - self._beaten_at > ctx.timing.suspect:
            self.disturb()
        self._beaten_at = ctx.now
        self._watch_progress(height, busy=busy)
        for key in self._missed:
            self._missed[key] += 1
        before = ctx.now - ctx.patience(2 * ctx.timing.beat)
        self._suspicions = {
            key: fresh
            for key, held in self._suspicions.items()
            if (fresh := {index: entry for index, entry in held.items() if entry.at >= before})
        }
        self._accuse()

    def on_suspect(self, sender: bytes, suspect: Suspect) -> None:
        roster = self._roster
        if suspect.epoch != roster.epoch or not {sender, suspect.key} <= self._missed.keys():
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
        roster, silent = self._roster, self.silent()
        if roster.size - len(silent) < roster.quorum:
            # It may be this node that is cut off, and no eviction could be decided anyway.
            if self._no_quorum_since is None:
                self._no_quorum_since = self._ctx.now
            return
        if self._no_quorum_since is not None:  # The rest may be about to come back as well.
            self._no_quorum_since = None
            self._missed = dict.fromkeys(roster.keys, 0)
            return
        limit = self._ctx.beats(self._ctx.timing.suspect)
        for key in (key for key in silent if self._missed[key] > limit):
            signature = self._ctx.sign(b"suspect", _accusation(roster, key))
            self._ctx.multicast(roster.peers(), Suspect(*roster.epoch_id, key, signature))


def _accusation(roster: Roster, key: bytes) -> bytes:
    return pack((roster.cluster, roster.epoch, key))
