"""The store's part of the replicated state: its root, and the notices that wait for an update."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from now.apps.store.records import GENERATION, Notice, NoticeKind, Update
from now.apps.store.tree import EMPTY
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.records import FOUNDING_INCARNATION, Incarnation
from now.machine.state import State
from now.runtime.wire import Count, Key, items

MAX_NOTICES = 256


@items.tag(62)
class OpenSession(NamedTuple):
    """A member asks its own cluster to tell the arbiter that it is one."""

    key: Key
    incarnation: Incarnation
    run: Count
    attempt: Count


class SavedHead(NamedTuple):
    number: Count = 0
    root: bytes = EMPTY
    notices: tuple[Notice, ...] = ()


@dataclass(slots=True)
class Head(AppState):
    """Empty in every cluster but the arbiter."""

    saved_as = SavedHead
    snapshot_fields = (13, 14, 15)

    number: int = 0
    """Of the last update."""
    root: bytes = EMPTY
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def rules(cls) -> list[Rule]:
        return [
            rule(OpenSession, may_open, announce_session),
            rule(Notice, may_queue, queue),
            rule(Update, is_next, update),
        ]

    def save(self, state: State) -> SavedHead:
        return SavedHead(self.number, self.root, tuple(self.notices))

    @classmethod
    def restore(cls, saved: SavedHead) -> Self:
        return cls(saved.number, saved.root, list(saved.notices))

    @property
    def recovering(self) -> bool:
        return bool(self.notices) and self.notices[0].kind == NoticeKind.RECOVERED

    def recover(self, generation: int, root: bytes) -> None:
        """Go on from a copy that has survived."""
        self.number, self.root = generation * GENERATION, root
        self.notices = [Notice(NoticeKind.RECOVERED, bytes(32), FOUNDING_INCARNATION, 0)]

    def clear(self) -> None:
        self.number, self.root, self.notices = 0, EMPTY, []


def may_open(state: State, item: OpenSession) -> bool:
    return state.holds(item.key, item.incarnation) and not state.is_recent(item)


def announce_session(state: State, item: OpenSession, effects: Effects) -> None:
    state.remember(item)
    address = state.members[item.key].address
    effects.publish(Notice(NoticeKind.OPEN, item.key, item.incarnation, item.run, address))


def may_queue(state: State, notice: Notice) -> bool:
    notices = state.app(Head).notices
    room = len(notices) < MAX_NOTICES and notice not in notices
    return state.acting_arbiter == state.cluster and room and notice.kind != NoticeKind.RECOVERED


def queue(state: State, notice: Notice, effects: Effects) -> None:
    state.arbiter = state.cluster
    state.app(Head).notices.append(notice)


def is_next(state: State, item: Update) -> bool:
    return state.is_arbiter and item.number == state.app(Head).number + 1


def update(state: State, item: Update, effects: Effects) -> None:
    """Those who voted for it have checked the root."""
    head = state.app(Head)
    head.number, head.root = item.number, item.root
    del head.notices[: item.notices]
