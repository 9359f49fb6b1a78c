"""The paper's majority rule for messages between clusters. It keeps a minority from forging one.

A node accepts a cluster's message if and only if more than half of that cluster's members have
sent it (Section 3.2, "NOW: Initialization Phase"). Members change, so the majority must be of one
verified roster. It shows either by their signatures, which a collector passes on, or by their own
copies, each over its sender's channel. `sending` says when which is sent.

A node that has heard of a message, and has no majority for it, makes `inquiries`. Beyond that
nothing is resent here: each operation has its own way to recover.
"""

from collections.abc import Callable, Container

from now.cluster.attestation import GENERATION_BEATS, Attestations
from now.cluster.inquiries import Inquiries
from now.cluster.roster_store import RosterStore
from now.cluster.sending import (
    NODE,
    Accepted,
    Attested,
    Envelope,
    Reminder,
    Subject,
    era_of,
    turn_of,
)
from now.runtime.backlog import Backlog
from now.runtime.context import Context
from now.runtime.generations import Generations
from now.runtime.roster import EpochId
from now.runtime.wire import digest

_SENDER_BYTES = 8 * 2**20
_TOTAL_BYTES = 128 * 2**20
_OVERHEAD = 512
_ATTESTED = 16_384  # Remembered, so that their collectors cannot replay them.


class _Tally:
    """Who has sent a message, and in which epoch, and its bytes once they have come."""

    __slots__ = ("message", "senders")

    def __init__(self) -> None:
        self.senders: dict[bytes, int] = {}
        self.message: bytes | None = None


class Acceptance:
    """Checks collectors' signatures, and counts the copies that other clusters' members send.

    What comes from a roster that is not verified yet is looked at again when it is. Each sender has
    a bounded amount of room.
    """

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        attestations: Attestations,
        on_accept: Callable[[Accepted], None],
    ) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._attestations = attestations
        self._on_accept = on_accept
        self._tallies: Generations[Subject, _Tally] = Generations()
        self._accepted: Generations[Subject, None] = Generations()
        self._expired: Container[Subject] = ()  # Accepted, and the source may still answer for it.
        self._unverified: dict[bytes, dict[Subject, _Tally]] = {}
        self._early: Backlog[EpochId] = Backlog(ctx.named)
        # Hashes, the oldest first. A collision would only make a message take the other way.
        self._attested: dict[int, None] = {}
        self._inquiries = Inquiries(ctx, roster_store)
        self._spent: dict[bytes, int] = {}
        self._spent_in_all = 0
        self._beats = 0
        ctx.on(Envelope, self._on_envelope)
        ctx.on(Attested, self._on_attested)
        ctx.on(Reminder, self._on_reminder)
        roster_store.watchers.append(self._recount)

    def beat(self) -> None:
        self._beats += 1
        if self._beats % GENERATION_BEATS == 0:
            self._tallies.age()
            self._expired = self._accepted.old
            self._accepted.age()
            self._spent, self._spent_in_all = {}, 0
            self._inquiries.beat()
            self._early.expire(self._ctx.now - GENERATION_BEATS * self._ctx.timing.beat)
            self._unverified = {
                source: kept
                for source, tallies in self._unverified.items()
                if (kept := {s: t for s, t in tallies.items() if self._tallies.get(s) is t})
            }

    # By signatures.

    def _on_attested(self, sender: bytes, attested: Attested) -> None:
        ctx, store = self._ctx, self._roster_store
        source, epoch, target, known, message, signatures = attested
        name = digest(message)
        subject, latest = (source, target, name), store.latest(target)
        if subject in self._accepted or hash((subject, epoch)) in self._attested:
            return
        # Newcomers cannot know what is a replay, so both rosters must be recent.
        if latest and era_of(latest.epoch) > era_of(known) + 1:
            return
        if store.roster(source, epoch) is None:
            store.compare(sender, source, epoch)
            if store.latest(source):
                self._early.hold((source, epoch), sender, attested, ctx.now)
            return
        roster = store.speaker(source, epoch, within=GENERATION_BEATS * ctx.timing.beat)
        if roster is None or not self._charge(sender, 0):
            return
        collector, _ = roster.peer(turn_of(name))
        statement, tally = (target, era_of(known), name), self._tallies.get(subject)
        senders = {sender, *(tally.senders if tally else ())}
        if sender != collector or not self._attestations.proves(
            senders, roster, statement, signatures
        ):
            ctx.blame(sender, "passed on a cluster message that it had not collected")
            return
        self._remember(subject, epoch)
        self._accept(subject, message, known)

    def _remember(self, subject: Subject, epoch: int) -> None:
        self._attested[hash((subject, epoch))] = None
        if len(self._attested) > _ATTESTED:
            del self._attested[next(iter(self._attested))]

    # By channels.

    def _on_envelope(self, sender: bytes, envelope: Envelope) -> None:
        source, epoch, target = envelope.source, envelope.epoch, envelope.target
        roster = self._roster_store.roster(source, epoch)
        if roster is None:
            self._roster_store.compare(sender, source, epoch)
        elif sender not in roster.keys:
            self._ctx.blame(sender, "spoke for a roster that it is not in")
            return
        ending = self._roster_store.ending(target, envelope.known)
        if ending and self._ctx.now - ending.at > self._ctx.patience(self._ctx.timing.grace):
            self._roster_store.serve(sender, target, envelope.known)
        copies: list[tuple[bytes, bytes | None]] = [(name, None) for name in envelope.digests]
        copies += [(digest(message), message) for message in envelope.messages]
        for name, message in copies:
            subject = (source, target, name)
            if (tally := self._tally(sender, subject)) is None:
                continue
            if target != NODE:
                self._inquiries.on_copy(sender, subject, envelope)
            if tally.message is not None:
                message = None
            if (roster is None or message) and not self._charge(sender, len(message or b"")):
                continue
            tally.senders[sender] = epoch
            if message is not None:
                tally.message = message
            if roster is None:
                self._unverified.setdefault(source, {})[subject] = tally
            if roster is None or len(tally.senders) >= roster.majority:
                self._accept_if_majority(subject, tally)

    def _on_reminder(self, sender: bytes, reminder: Reminder) -> None:
        subject = reminder.source, reminder.target, reminder.digest
        if subject not in self._accepted and subject not in self._expired:
            self._inquiries.on_reminder(sender, subject)

    def _tally(self, sender: bytes, subject: Subject) -> _Tally | None:
        """None if the message is accepted, or it is news and the sender has no room for that."""
        if subject in self._accepted:
            return None
        tally = self._tallies.get(subject)
        if tally is None and self._charge(sender, 0):
            tally = self._tallies[subject] = _Tally()
        return tally

    def _charge(self, sender: bytes, size: int) -> bool:
        """Take `size` from the sender's room in this generation, if there is enough."""
        spent = self._spent.get(sender, 0) + size + _OVERHEAD
        crowded = self._spent_in_all > _TOTAL_BYTES and sender not in self._ctx.named
        if spent > _SENDER_BYTES or crowded:
            return False
        self._spent[sender] = spent
        self._spent_in_all += size + _OVERHEAD
        return True

    def _accept_if_majority(self, subject: Subject, tally: _Tally) -> None:
        """The majority rule: accept a message that more than half of one roster has sent."""
        (source, _, _), message = subject, tally.message
        if message is None:
            return
        for epoch in set(tally.senders.values()):
            roster = self._roster_store.speaker(source, epoch)
            if roster and roster.among(tally.senders) >= roster.majority:
                for said_in in set(tally.senders.values()):  # A collector may be holding it back.
                    self._remember(subject, said_in)
                self._accept(subject, message)
                return

    def _recount(self, cluster: bytes) -> None:
        self._roster_store.replay(cluster, self._early)
        for subject, tally in list(self._unverified.get(cluster, {}).items()):
            self._accept_if_majority(subject, tally)

    # Either way.

    def _accept(self, subject: Subject, message: bytes, epoch: int | None = None) -> None:
        source, target, _ = subject
        self._accepted[subject] = None
        self._tallies.pop(subject)
        self._unverified.get(source, {}).pop(subject, None)
        self._inquiries.on_accepted(subject)
        self._on_accept(Accepted(source, target, epoch, message))
