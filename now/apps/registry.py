"""The applications besides broadcast, as one part of the core.

A call returns its number, and an `Answer` note with that number follows.
"""

from collections.abc import Callable

from now.apps.aggregate.app import Aggregator
from now.apps.aggregate.member import Enumerator
from now.apps.agree.app import Agreement
from now.apps.context import Desk
from now.apps.direct.app import Whispers
from now.apps.sample.app import Sampler
from now.machine.duties.records import Newcomers, Result, Ruling
from now.membership.lifecycle import Tenancy
from now.runtime.context import Context
from now.runtime.notes import Note
from now.runtime.wire import items


class Suite:
    def __init__(self, ctx: Context, tenancy: Tenancy, note: Callable[[Note], None]) -> None:
        desk = self.desk = Desk(ctx, tenancy, note)
        self.sampler = Sampler(ctx, tenancy, desk)
        self.whispers = Whispers(ctx, desk)
        self.agreement = Agreement(ctx, tenancy, desk)
        self.aggregator = Aggregator(ctx, tenancy, desk)
        self.enumerator = Enumerator(ctx, tenancy, desk)

    def beat(self) -> None:
        self.desk.beat()
        for part in (self.sampler, self.whispers, self.agreement, self.aggregator, self.enumerator):
            part.beat()

    def review(self) -> None:
        """After a block, or a change of seat."""
        for part in (self.sampler, self.agreement, self.aggregator, self.enumerator):
            part.review()

    def on_announcement(self, data: bytes) -> None:
        match item := items.decode(data):
            case Ruling():
                self.agreement.on_ruling(item)
            case Newcomers():
                self.aggregator.on_newcomers(item)
            case Result():
                self.enumerator.on_result(item)
                self.aggregator.on_result(item)
