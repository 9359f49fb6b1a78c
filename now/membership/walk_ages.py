"""How long a cluster's walks have been under way, so that a lost one expires.

The replicated state has no clock, and in a busy cluster no member stays for as long as a walk is
given. So at each handover the members tell the newcomers. A newcomer takes the greatest age that
over `f` have named, which one honest member has at least counted.
"""

from collections.abc import Container, Iterable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.cluster.roster_store import RosterStore
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, messages

_WALKS = 1024


@messages.tag(46)
class WalkAges(NamedTuple):
    """From a member of the roster before `epoch`, to one whose seat begins with it."""

    cluster: Id
    epoch: Count
    ages: Annotated[tuple[tuple[Id, Count], ...], Field(max_length=_WALKS)]


class WalkTimer:
    """When each walk began, by one member's clock."""

    def __init__(
        self, ctx: Context, roster_store: RosterStore, first: Roster, walks: Iterable[bytes]
    ) -> None:
        """`first` is the roster in which this member's seat begins, with these `walks`."""
        self._ctx = ctx
        self._roster_store = roster_store
        self._first = first
        self._began = dict.fromkeys(walks, ctx.now)
        self._told: dict[bytes, dict[bytes, int]] = {walk: {} for walk in self._began}
        """For each of those walks, when each member of the roster before says that it began."""

    def update(self, walks: Iterable[bytes]) -> None:
        """These are under way after a block."""
        self._began = {walk: self._began.get(walk, self._ctx.now) for walk in walks}
        self._told = {walk: told for walk, told in self._told.items() if walk in self._began}

    def age(self, walk: bytes) -> int:
        return self._ctx.now - self._began.get(walk, self._ctx.now)

    def hand_over(self, roster: Roster, next_roster: Roster, answered: Container[bytes]) -> None:
        """Most walks end within `grace`, and are not worth a message."""
        ages = [(walk, self.age(walk)) for walk in self._began if walk not in answered]
        if ages := [each for each in ages if each[1] >= self._ctx.timing.grace][:_WALKS]:
            newcomers = next_roster.newcomers(roster)
            self._ctx.multicast(newcomers, WalkAges(*next_roster.epoch_id, tuple(ages)))

    def hear(self, sender: bytes, message: WalkAges) -> None:
        before = self._roster_store.roster(self._first.cluster, self._first.epoch - 1)
        if not (before and message.epoch == self._first.epoch and sender in before.keys):
            return
        for walk, age in message.ages:
            if (told := self._told.get(walk)) is not None and sender not in told:
                told[sender] = self._ctx.now - age
                if len(told) > before.f:
                    self._began[walk] = min(self._began[walk], sorted(told.values())[before.f])
