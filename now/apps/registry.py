"""The list of applications, and one node's instances of them."""

from typing import TypeVar

from now.apps.aggregate.app import AggregateApp
from now.apps.agree.app import AgreeApp
from now.apps.broadcast.app import BroadcastApp
from now.apps.context import App, AppContext
from now.apps.direct.app import DirectApp
from now.apps.members.app import MembersApp
from now.apps.reads.app import ReadsApp
from now.apps.recovery.app import RecoveryApp
from now.apps.sample.app import SampleApp
from now.apps.store.app import StoreApp
from now.apps.streams.app import StreamsApp
from now.apps.tags.app import TagsApp
from now.machine import app_state

APPS: tuple[type[App], ...] = (
    BroadcastApp,
    TagsApp,
    SampleApp,
    DirectApp,
    AgreeApp,
    AggregateApp,
    StreamsApp,
    ReadsApp,
    MembersApp,
    StoreApp,
    RecoveryApp,
)
"""Their hooks are called in this order. Add a new one at the end."""

for _app in APPS:
    app_state.register(_app.replicated)

_App = TypeVar("_App", bound=App)


class Apps:
    """One node's applications, by class: `apps[SampleApp].sample(3)`."""

    def __init__(self, context: AppContext) -> None:
        self.context = context
        self._apps = context.apps
        for kind in APPS:
            self._apps[kind] = kind(context)
        self.members_only = tuple(message for kind in APPS for message in kind.members_only)

    def __getitem__(self, kind: type[_App]) -> _App:
        return self.context.app(kind)

    def resume(self) -> None:
        for app in self._apps.values():
            app.resume()

    def beat(self) -> None:
        self.context.beat()
        for app in self._apps.values():
            app.beat()

    def review(self) -> None:
        for app in self._apps.values():
            app.review()

    def is_needed(self) -> bool:
        return any(app.is_needed() for app in self._apps.values())

    def waiting_for(self) -> str | None:
        for app in self._apps.values():
            if reason := app.waiting_for():
                return reason
        return None
