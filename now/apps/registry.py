"""The applications besides broadcast, as one part of the core.

A call returns its number, and an `Answer` note with that number follows.
"""

from collections.abc import Callable

from now.apps.aggregate.app import Aggregator
from now.apps.aggregate.member import AggregationMember
from now.apps.agree.app import Agreement
from now.apps.context import AppContext
from now.apps.direct.app import DirectMessages
from now.apps.sample.app import Sampler
from now.machine.duties.records import NameDecision, Newcomers, Result
from now.membership.lifecycle import Lifecycle
from now.runtime.context import Context
from now.runtime.notes import Note
from now.runtime.wire import items


class Apps:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, note: Callable[[Note], None]) -> None:
        app_ctx = self.app_ctx = AppContext(ctx, lifecycle, note)
        self.sampler = Sampler(ctx, lifecycle, app_ctx)
        self.direct = DirectMessages(ctx, app_ctx)
        self.agreement = Agreement(ctx, lifecycle, app_ctx)
        self.aggregator = Aggregator(ctx, lifecycle, app_ctx)
        self.aggregation_member = AggregationMember(ctx, lifecycle, app_ctx)

    def beat(self) -> None:
        self.app_ctx.beat()
        for part in (
            self.sampler,
            self.direct,
            self.agreement,
            self.aggregator,
            self.aggregation_member,
        ):
            part.beat()

    def review(self) -> None:
        """After a block, or a change of seat."""
        for part in (self.sampler, self.agreement, self.aggregator, self.aggregation_member):
            part.review()

    def on_announcement(self, data: bytes) -> None:
        match item := items.decode(data):
            case NameDecision():
                self.agreement.on_decision(item)
            case Newcomers():
                self.aggregator.on_newcomers(item)
            case Result():
                self.aggregation_member.on_result(item)
                self.aggregator.on_result(item)
