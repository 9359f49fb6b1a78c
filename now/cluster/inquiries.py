"""Asking a cluster for a message that a node has heard of, and that no collector has brought.

Asking takes a packet to each member of the source, so one liar must not be able to make many nodes
ask. A node goes only by its own counterparts, and by fellow members whose reminders have not lately
been false. Each informant starts an inquiry of its own, so a liar cannot use up an honest one's.
"""

from collections import Counter
from dataclasses import dataclass

from now.cluster.attestation import GENERATION_BEATS
from now.cluster.roster_store import RosterStore
from now.cluster.sending import MAX_MESSAGES, Envelope, Missing, Subject
from now.runtime.context import Context, Timer

_ASKS = 3
_OPEN = 256  # Inquiries on one informant's word.


@dataclass(slots=True)
class _Inquiry:
    due: int
    epochs: tuple[int, int] | None
    """Of the source and the target, as the informant has them. None for a fellow's reminder."""
    asks: int = 0


class Inquiries:
    """The messages that this node waits for. All that are due share one round of asking."""

    def __init__(self, ctx: Context, roster_store: RosterStore) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._inquiries: dict[Subject, dict[bytes, _Inquiry]] = {}  # Then by informant.
        self._open: Counter[bytes] = Counter()
        self._distrusted: dict[bytes, int] = {}  # Since when.
        self._timer = Timer()

    def on_copy(self, sender: bytes, subject: Subject, envelope: Envelope) -> None:
        self._start(sender, subject, (envelope.epoch, envelope.known))

    def on_reminder(self, sender: bytes, subject: Subject) -> None:
        fellows = self._roster_store.recent_members(subject[1])
        if {sender, self._ctx.key} <= fellows.keys() and sender not in self._distrusted:
            self._start(sender, subject, None)

    def on_accepted(self, subject: Subject) -> None:
        for informant in list(self._inquiries.get(subject, ())):
            self._end(informant, subject)
        if not self._inquiries:
            self._timer.cancel()

    def beat(self) -> None:
        lately = self._ctx.now - self._ctx.timing.linger
        self._distrusted = {key: at for key, at in self._distrusted.items() if at > lately}

    @property
    def _interval(self) -> int:
        return self._ctx.patience(self._ctx.timing.resend // 2, 2)

    def _start(self, informant: bytes, subject: Subject, epochs: tuple[int, int] | None) -> None:
        known = informant in self._inquiries.get(subject, ())
        if known or informant not in self._ctx.named or self._open[informant] >= _OPEN:
            return
        self._open[informant] += 1
        inquiry = _Inquiry(self._ctx.now + self._interval, epochs)
        self._inquiries.setdefault(subject, {})[informant] = inquiry
        if not self._timer.pending:
            self._timer = self._ctx.after(self._interval, self._ask)

    def _end(self, informant: bytes, subject: Subject) -> None:
        del self._inquiries[subject][informant]
        if not self._inquiries[subject]:
            del self._inquiries[subject]
        self._open[informant] -= 1
        if not self._open[informant]:
            del self._open[informant]

    def _ask(self) -> None:
        ctx, asks = self._ctx, dict[tuple[bytes, bytes, bool], list[bytes]]()
        for subject, inquiries in list(self._inquiries.items()):
            due = [(key, each) for key, each in inquiries.items() if each.due <= ctx.now]
            if asked := [each.asks for key, each in due if self._goes_on(key, subject, each)]:
                source, target, name = subject
                asks.setdefault((source, target, max(asked) > 1), []).append(name)
        for (source, target, again), names in asks.items():
            peers = self._roster_store.recent_members(source)
            for start in range(0, len(names), MAX_MESSAGES):
                some = tuple(names[start : start + MAX_MESSAGES])
                ctx.multicast(peers.items(), Missing(source, target, some, again))
        if self._inquiries:
            self._timer = ctx.after(self._interval, self._ask)

    def _goes_on(self, informant: bytes, subject: Subject, inquiry: _Inquiry) -> bool:
        """Count another ask, or else end the inquiry."""
        if inquiry.asks < _ASKS and self._is_trusted(informant, subject, inquiry):
            inquiry.asks += 1
            inquiry.due = self._ctx.now + self._ctx.patience(self._ctx.timing.resend)
            return True
        self._end(informant, subject)
        if inquiry.epochs is None:
            self._distrusted.setdefault(informant, self._ctx.now)
        return False

    def _is_trusted(self, informant: bytes, subject: Subject, inquiry: _Inquiry) -> bool:
        """Judged late, since the rosters may be newer than those that this node first had."""
        if inquiry.epochs is None:
            return informant not in self._distrusted
        ctx, within = self._ctx, self._ctx.patience(GENERATION_BEATS * self._ctx.timing.beat)
        source, target = (
            self._roster_store.speaker(cluster, epoch, within)
            for cluster, epoch in zip(subject, inquiry.epochs, strict=False)
        )
        if not (source and target and informant in source.keys):
            return False
        return ctx.key in dict(source.counterparts(informant, target))
