"""How members' wishes become a cluster's plea, and how that reaches the arbiter.

Pleas need no block on their way: each cluster passes on what a majority of the last has said. The
arbiter logs the first that comes, so any number of clusters may plead at once.
"""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.context import Desk
from now.machine.duties import arbiter
from now.machine.duties.records import MAX_VALUE, Inquiry, Plea, Subject, Value
from now.membership.replica import Seat
from now.runtime.context import Context
from now.runtime.wire import Id, digest, items, messages

MAX_WISHES = 256
"""The names that one node may have open."""
WISH_COST = 2

_WISH_BEATS = 15
_QUIET_BEATS = 3
_MEMORY_BEATS = 30
_MEMORY = 16_384


@messages.tag(71)
class Wish(NamedTuple):
    cluster: Id
    subject: Subject
    value: bool | Annotated[bytes, Field(max_length=MAX_VALUE)]
    again: bool
    """No ruling has come, perhaps because it was made long ago."""


def conclusions(values: list[bool | bytes], f: int) -> list[Value]:
    """What may be decided, given these wishes of which `f` may be lies.

    With `2f + 1` honest wishes of one type, all honest members come to share a conclusion.
    """
    counts = Counter(values)
    proven: list[Value] = [value for value, count in counts.items() if count > f]
    texts = [count for value, count in counts.items() if isinstance(value, bytes)]
    honest_differ = sum(texts) - max(texts, default=0) > f
    return [*proven, None] if honest_differ else proven


class Pleading:
    def __init__(self, ctx: Context, desk: Desk, is_settled: Callable[[Subject], bool]) -> None:
        self._ctx = ctx
        self._desk = desk
        self._is_settled = is_settled
        self._beats = 0
        # In these two the oldest comes first, and each entry has the beat at which it was made.
        self._wishes: dict[bytes, dict[Subject, tuple[bool | bytes, int]]] = {}
        self._passed: dict[tuple[bytes, bytes], int] = {}
        self._least: dict[tuple[bytes, Subject], bytes] = {}
        desk.on_parcel(Plea, self._on_plea)
        desk.on_parcel(Inquiry, self._pass_on)

    def on_wish(self, seat: Seat, sender: bytes, wish: Wish) -> None:
        subject = wish.subject
        if wish.again:
            self._pass_on(seat, Inquiry(subject))
        if self._is_settled(subject):
            return
        if subject.claimed:
            if isinstance(wish.value, bytes):
                self._pass_on(seat, Plea(subject, wish.value, sender))
            return
        own = self._wishes.setdefault(sender, {})
        own.pop(subject, None)
        own[subject] = wish.value, self._beats
        if len(own) > MAX_WISHES:
            del own[next(iter(own))]
        held = (self._wishes.get(key, {}).get(subject) for key in seat.roster.keys)
        for value in conclusions([each[0] for each in held if each], seat.roster.f):
            self._pass_on(seat, Plea(subject, value))

    def beat(self) -> None:
        self._beats += 1
        before = self._beats - _WISH_BEATS
        self._wishes = {
            sender: fresh
            for sender, own in self._wishes.items()
            if (fresh := {subject: each for subject, each in own.items() if each[1] >= before})
        }
        before = self._beats - _MEMORY_BEATS
        self._passed = {name: at for name, at in self._passed.items() if at >= before}
        if self._beats % _QUIET_BEATS == 0:
            self._least.clear()

    def _on_plea(self, seat: Seat, plea: Plea) -> None:
        """Of rival pleas only the least goes on. One that is tried again goes on regardless."""
        if self._is_settled(plea.subject):
            return
        cluster, name = seat.roster.cluster, digest(items.encode(plea))
        least = self._least.get((cluster, plea.subject), name)
        if least < name and (cluster, name) not in self._passed:
            self._remember(cluster, name)
            return
        if len(self._least) < _MEMORY:
            self._least[cluster, plea.subject] = min(least, name)
        self._pass_on(seat, plea)

    def _pass_on(self, seat: Seat, item: Plea | Inquiry) -> None:
        cluster, name = seat.roster.cluster, digest(items.encode(item))
        if self._beats < self._passed.get((cluster, name), -_QUIET_BEATS) + _QUIET_BEATS:
            return
        self._remember(cluster, name)
        judge, neighbors = arbiter.arbiter_of(seat.state), seat.courier.neighbors
        if judge == cluster:
            if seat.applicable(item):
                seat.pool.witness(item)
        elif judge:
            for target in [judge] if judge in neighbors else neighbors:
                self._desk.say(seat, target, item)

    def _remember(self, cluster: bytes, name: bytes) -> None:
        self._passed.pop((cluster, name), None)
        self._passed[cluster, name] = self._beats
        if len(self._passed) > _MEMORY:
            del self._passed[next(iter(self._passed))]
