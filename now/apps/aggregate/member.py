"""A member's part in every census: its own input, the checking of others', and the time-outs.

Time is counted in this node's own beats, so a node whose loop is starved cuts nobody off.
"""

from collections import deque
from typing import NamedTuple

from now.apps.aggregate.key_holder import Trustee
from now.apps.context import Desk
from now.crypto import elgamal
from now.machine.duties import census as rules
from now.machine.duties.records import (
    COUNTING,
    KEYING,
    OVER,
    PRIVATE,
    REPORTED,
    WAITING,
    Canvass,
    Census,
    Cutoff,
    Input,
    Result,
    Subtotal,
    Terms,
)
from now.membership.lifecycle import Tenancy
from now.membership.replica import Seat
from now.runtime.context import Context
from now.runtime.wire import items
from transport.codec import pack

_REPEAT_BEATS = 2
_LEVEL_BEATS = 2
_EARLY = 64
_OPEN_INPUTS = 256
_RESULTS = 256


class Contribution(NamedTuple):
    value: int
    private: bool


class Enumerator:
    def __init__(self, ctx: Context, tenancy: Tenancy, desk: Desk) -> None:
        self.contributions: dict[str, Contribution] = {}
        self._ctx = ctx
        self._tenancy = tenancy
        self._desk = desk
        self._trustee = Trustee(ctx, tenancy, desk)
        self._ages: dict[tuple[int, int, bool], int] = {}
        self._inputs: dict[int, tuple[Input, bytes]] = {}
        self._offered: set[tuple[bytes, int, int]] = set()
        self._early: dict[bytes, deque[tuple[Seat, Input, bytes]]] = {}
        self._spoilt: set[tuple[bytes, int]] = set()
        self._results: dict[Terms, int] = {}  # The greatest stamp of each. The oldest is first.
        desk.on_petition(Input, self._on_input)
        for kind in (Canvass, Subtotal):
            desk.on_parcel(kind, lambda seat, parcel: seat.pool.witness(parcel))

    def on_result(self, result: Result) -> None:
        self._results[result.terms] = max(result.stamp, self._results.pop(result.terms, 0))
        if len(self._results) > _RESULTS:
            del self._results[next(iter(self._results))]
        self._ctx.soon(self.review)

    def review(self) -> None:
        early, self._early = self._early, {}
        for held in (held for queue in early.values() for held in queue):
            self._on_input(*held)
        for seat, census in self._censuses():
            if census.stamp <= self._results.get(census.terms, 0):
                seat.pool.witness(Cutoff(census.stamp, OVER))
            elif census.phase == COUNTING:
                self._offer_input(seat, census)
            else:
                self._trustee.review(seat, census)

    def beat(self) -> None:
        censuses = self._censuses()
        stamps = {census.stamp for _, census in censuses}
        names = [_age_name(census) for _, census in censuses]
        self._ages = {name: self._ages.get(name, 0) + 1 for name in names}
        self._inputs = {stamp: own for stamp, own in self._inputs.items() if stamp in stamps}
        self._spoilt = {spoilt for spoilt in self._spoilt if spoilt[1] in stamps}
        self._offered.clear()
        self._early.clear()
        self._trustee.beat()
        for seat, census in censuses:
            age = self._ages[_age_name(census)]
            if age % _REPEAT_BEATS == 0 and COUNTING <= census.phase <= REPORTED:
                for target, parcel in rules.parcels(seat.state, census):
                    self._desk.say(seat, target, parcel)
            if phase := self._overdue(seat, census, (age - 1) * self._ctx.timing.beat):
                seat.pool.witness(Cutoff(census.stamp, phase, 0 if phase == OVER else census.wave))
        self.review()

    def _censuses(self) -> list[tuple[Seat, Census]]:
        seats = self._tenancy.seats.live
        return [(seat, census) for seat in seats for census in seat.state.books.censuses.values()]

    def _overdue(self, seat: Seat, census: Census, age: int) -> int | None:
        timing = self._ctx.timing
        if age >= 2 * timing.join:
            return OVER
        if census.phase == COUNTING:
            due = set(rules.awaited(seat.state, census))
            late = age >= timing.suspect or due.issubset(seat.detector.silent())
        else:
            # A child gives up before its parent does, so that what it has is not lost too.
            patience = max(timing.walk, timing.join - _LEVEL_BEATS * timing.beat * census.depth)
            late = census.phase == WAITING and age >= patience
        if not late:
            return None
        # Or else faulty leaders could sit on an answer until it was too late.
        ready = map(items.decode, seat.pool.ready())
        answers = (item for item in ready if isinstance(item, Input | Canvass | Subtotal))
        return None if any(item.stamp == census.stamp for item in answers) else census.phase

    def _offer_input(self, seat: Seat, census: Census) -> None:
        name = (*seat.roster[:2], census.stamp)
        due = seat is self._tenancy.home and seat.member and rules.is_due(seat.member, census)
        if due and name not in self._offered:
            self._offered.add(name)
            if census.stamp not in self._inputs:
                self._inputs[census.stamp] = self._make_input(census)
            self._desk.petition(*self._inputs[census.stamp])

    def _make_input(self, census: Census) -> tuple[Input, bytes]:
        terms, blank = census.terms, Input(self._ctx.key, census.stamp, None)
        own = self.contributions.get(terms.name)
        if own is None or (own.private and terms.method != PRIVATE):
            return blank, b""
        value = min(max(own.value, terms.low), terms.high)
        if terms.method != PRIVATE:
            return blank._replace(value=value), b""
        ciphertext, ballot = elgamal.seal(
            self._ctx.dice, census.public_key, value - terms.low, terms.span, pack(blank[:2])
        )
        return blank._replace(value=ciphertext), ballot

    def _on_input(self, seat: Seat, item: Input, ballot: bytes) -> None:
        member = seat.state.members.get(item.key)
        if member is None or self._tenancy.register.supersedes(member):
            return
        if not isinstance(item.value, bytes):
            seat.grant(item, _OPEN_INPUTS)
            return
        census = seat.state.books.censuses.get(item.stamp)
        if census is None or census.phase == KEYING:
            self._early.setdefault(item.key, deque(maxlen=_EARLY)).append((seat, item, ballot))
        elif seat.pool.believes(items.encode(item)) or self._proves(census, item, ballot, seat):
            seat.grant(item, _OPEN_INPUTS)

    def _proves(self, census: Census, item: Input, ballot: bytes, seat: Seat) -> bool:
        assert isinstance(item.value, bytes)
        span, name = census.terms.span, item[:2]
        due = census.terms.method == PRIVATE and rules.is_due(seat.state.members[item.key], census)
        if not due or name in self._spoilt or not self._desk.charge(item.key, span.bit_length()):
            return False
        if elgamal.is_sealed(census.public_key, item.value, span, pack(name), ballot):
            return True
        self._spoilt.add(name)
        self._ctx.blame(item.key, "sent an input with a false range proof")
        return False


def _age_name(census: Census) -> tuple[int, int, bool]:
    """The clock starts again with each wave, and once a private census has its key."""
    return census.stamp, census.wave, census.phase == KEYING
