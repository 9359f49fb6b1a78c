"""Pings within a roster, by which a member finds out for itself who is silent.

As in SWIM (Das, Gupta and Motivala), few members watch each one, and the rest check when alarmed.
Each beat a member sends a heartbeat to the next in the roster, and every few beats it pings one of
the others in turn. If a heartbeat or an answer is late, it raises an alarm, and every member pings
the one that is named. So an idle member sends a constant number of packets, and nobody takes
another's word for a silence.

Silence is counted in this node's own pings, not in time. A node whose loop is starved sends none,
and so accuses nobody.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, NamedTuple

from pydantic import Field

from now.membership.round_trips import RoundTrips
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Count, Id, Key, messages

_TURN_BEATS = 4
_ANSWERS = 2  # A false alarm adds to the load, and round trips under load vary widely.
_WIDENING = 4  # So many more are pinged for each that does not answer: this node may be cut off.


@messages.tag(40)
class Heartbeat(NamedTuple):
    """A ping, the answer to one, or just a sign of life."""

    cluster: Id
    epoch: Count
    height: Count
    """The height of the first block that the sender lacks."""
    ping: bool = False
    sent_at: Count | None = None
    """In a ping and its answer: when the ping was sent, by its sender's clock."""


@messages.tag(47)
class Alarm(NamedTuple):
    """This member has not answered the sender's ping."""

    cluster: Id
    epoch: Count
    key: Key


@messages.tag(48)
class Silences(NamedTuple):
    """At a handover, for newcomers: how many pings each of these members has missed."""

    cluster: Id
    epoch: Count
    missed: Annotated[tuple[tuple[Key, Count], ...], Field(max_length=MAX_MEMBERS)]


@dataclass(slots=True)
class _Check:
    """A member that has been pinged, and has not been heard since."""

    timer: Timer
    missed: int = 0
    """Pings that it has had a beat to answer, and the first of them more if things are slow."""
    told: dict[int, dict[bytes, int]] = field(default_factory=dict)
    """By epoch: what the members of an earlier roster say that it has missed."""
    inherited: int = 0


class Pings:
    """Pings the members of one replica's roster, and counts the pings that they miss."""

    def __init__(
        self, ctx: Context, roster: Roster, height: Callable[[], int], on_miss: Callable[[], None]
    ) -> None:
        self.heard = {ctx.key}
        """The members that have sent this replica a heartbeat, which they send only to members."""
        self.round_trips = RoundTrips(ctx)
        self._ctx = ctx
        self._roster = roster
        self._height = height
        self._on_miss = on_miss
        self._checks: dict[bytes, _Check] = {}
        self._turns: list[bytes] = []
        self._beats = ctx.dice.below(_TURN_BEATS)
        self._watched: list[bytes] = []  # Pinged in this beat, other than for an alarm.
        self._alarming = Timer()
        self._alarmed_at: dict[bytes, int] = {}
        self._sent_height = 0
        self._previous = b""
        self._expecting = Timer()
        self.enter(roster)

    def missed(self) -> dict[bytes, int]:
        """The members that have missed any, with how many."""
        return {key: check.missed for key, check in self._checks.items() if check.missed}

    def send(self) -> None:
        """One beat's pings."""
        ctx, roster, round_trips = self._ctx, self._roster, self.round_trips
        if (round_trip := round_trips.median(roster)) is not None:
            ctx.note_round_trip(round_trip)
        self._beats += 1
        more = (self._beats % _TURN_BEATS == 0) + _WIDENING * len(self.missed())
        self._watched = self._next_in_turn(roster.size if round_trips.wants_all(roster) else more)
        following, height = roster.peer(roster.keys.index(ctx.key) + 1), self._height()
        if height != self._sent_height or ctx.round_trip > ctx.timing.grace:
            self._watched.append(following[0])  # Round trips change when there is work.
        self._sent_height = height
        for key in dict.fromkeys(self._watched):
            self._ping(key)
        if following[0] not in (ctx.key, *self._watched):
            ctx.send(*following, Heartbeat(*roster.epoch_id, height))
        if self._watched and not self._alarming.pending:
            self._alarming = ctx.after(
                ctx.patience(ctx.timing.beat // 3, _ANSWERS), self._on_no_answer
            )

    def ping_all(self) -> None:
        for key in self._roster.keys:
            self._ping(key)

    def start_afresh(self) -> None:
        for check in self._checks.values():
            check.missed, check.told, check.inherited = 0, {}, 0

    def pardon(self, key: bytes) -> None:
        """A new incarnation has taken this key's seat, and has missed no ping yet."""
        if check := self._checks.pop(key, None):
            check.timer.cancel()

    def enter(self, roster: Roster) -> None:
        self._roster = roster
        self.heard.intersection_update(roster.keys)
        self._alarmed_at = {key: at for key, at in self._alarmed_at.items() if key in roster.keys}
        for key in self._checks.keys() - roster.keys:
            self._checks.pop(key).timer.cancel()
        previous, _ = roster.peer(roster.keys.index(self._ctx.key) - 1)
        if previous != self._previous:
            self._previous = previous
            self._expect(beats=2)  # It may not have its seat yet.

    def hand_over(self, next_roster: Roster) -> None:
        """In a busy cluster no member stays for as long as `suspect`."""
        if missed := [each for each in self.missed().items() if each[0] in next_roster.keys]:
            newcomers = next_roster.newcomers(self._roster)
            self._ctx.multicast(newcomers, Silences(*next_roster.epoch_id, tuple(missed)))

    def stop(self) -> None:
        self._alarming.cancel()
        self._expecting.cancel()
        for check in self._checks.values():
            check.timer.cancel()
        self._checks.clear()

    def close(self) -> None:
        """Let go of the owner, so that both are freed without the cycle collector."""
        del self._height, self._on_miss

    def on_heartbeat(self, sender: bytes, heartbeat: Heartbeat) -> None:
        if sender not in self._roster.keys:
            return
        self.heard.add(sender)
        if sender == self._previous:
            self._expect(beats=1)
        if check := self._checks.pop(sender, None):
            check.timer.cancel()
        if not self._checks:
            self._alarming.cancel()
        if heartbeat.ping:
            answer = Heartbeat(*self._roster.epoch_id, self._height(), False, heartbeat.sent_at)
            self._ctx.reply(sender, answer)
        elif heartbeat.sent_at is not None:
            self.round_trips.hear(sender, heartbeat.sent_at)

    def on_alarm(self, sender: bytes, alarm: Alarm) -> None:
        """A member gets one alarm heard in about a beat, so a false one costs only 2m packets."""
        ctx, keys = self._ctx, self._roster.keys
        last = self._alarmed_at.get(sender)
        if sender in keys and (last is None or ctx.now - last >= ctx.timing.beat // 2):
            self._alarmed_at[sender] = ctx.now
            if alarm.key in keys and alarm.key not in self._checks:
                self._ping(alarm.key)

    def on_silences(self, sender: bytes, before: Roster, silences: Silences) -> None:
        """Go on from the greatest count that over `f` name, once the member misses a ping here."""
        for key, missed in silences.missed if sender in before.keys else ():
            if key not in self._checks and key not in self.heard and key in self._roster.keys:
                self._ping(key)
            if check := self._checks.get(key):
                told = check.told.setdefault(before.epoch, {})
                told.setdefault(sender, missed)
                if len(told) > before.f:
                    check.inherited = sorted(told.values(), reverse=True)[before.f]

    def _next_in_turn(self, count: int) -> list[bytes]:
        keys = self._roster.keys
        if count >= len(keys):
            return list(keys)
        self._turns = [key for key in self._turns if key in keys and key not in self._checks]
        if len(self._turns) < count:
            self._turns += self._ctx.dice.shuffled(key for key in keys if key != self._ctx.key)
        chosen, self._turns = self._turns[:count], self._turns[count:]
        return chosen

    def _ping(self, key: bytes) -> None:
        ctx, roster = self._ctx, self._roster
        if key == ctx.key:
            return
        ping = Heartbeat(*roster.epoch_id, self._height(), True, ctx.clock.real)
        ctx.send(*roster.peer(roster.keys.index(key)), ping)
        if key not in self._checks:
            self._checks[key] = _Check(
                ctx.after(ctx.patience(ctx.timing.beat), partial(self._miss, key))
            )

    def _miss(self, key: bytes) -> None:
        check = self._checks[key]
        check.missed = max(check.missed, check.inherited) + 1
        check.timer = self._ctx.after(self._ctx.timing.beat, partial(self._miss, key))
        self._ping(key)
        self._on_miss()

    def _expect(self, beats: int) -> None:
        ctx, beat = self._ctx, self._ctx.timing.beat
        self._expecting.cancel()
        if self._previous != ctx.key:
            self._expecting = ctx.after(
                ctx.patience(beats * beat + beat // 3, _ANSWERS), self._on_no_heartbeat
            )

    def _on_no_heartbeat(self) -> None:
        self._expect(beats=1)
        self._raise_alarm(self._previous)

    def _on_no_answer(self) -> None:
        if silent := [key for key in self._watched if key in self._checks]:
            self._raise_alarm(silent[0])

    def _raise_alarm(self, key: bytes) -> None:
        self._ctx.multicast(self._roster.peers(), Alarm(*self._roster.epoch_id, key))
