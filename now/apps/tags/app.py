"""A node asks its cluster to log its tags, until its record has them."""

from typing import NamedTuple

from now.apps.context import App, AppContext
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.records import Incarnation, Tags
from now.machine.state import State
from now.runtime.roster import Roster
from now.runtime.wire import Count, Key, items

MAX_TAG_BYTES = 512


@items.tag(55)
class SetTags(NamedTuple):
    key: Key
    incarnation: Incarnation
    revision: Count
    tags: Tags


def may_set_tags(state: State, item: SetTags) -> bool:
    if not state.holds(item.key, item.incarnation):
        return False
    size = sum(len(text.encode()) for pair in item.tags for text in pair)
    return size <= MAX_TAG_BYTES and item.revision == state.members[item.key].revision + 1


def set_tags(state: State, item: SetTags, effects: Effects) -> None:
    member = state.members[item.key]
    state.members[item.key] = member._replace(revision=item.revision, tags=item.tags)


class TagsState(AppState):
    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(SetTags, may_set_tags, set_tags)]


class TagsApp(App):
    replicated = TagsState

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.tags: Tags = ()
        self._asked: Roster | None = None
        node.on_request(SetTags, lambda replica, item, _: replica.grant(item))

    def beat(self) -> None:
        self._asked = None
        self.review()

    def review(self) -> None:
        current, record = self._node.current, self._node.record
        if current and record and record.tags != self.tags and self._asked is not current.roster:
            self._asked = current.roster
            item = SetTags(record.key, record.incarnation, record.revision + 1, self.tags)
            self._node.request(item)

    def waiting_for(self) -> str | None:
        record = self._node.record
        return None if record and record.tags == self.tags else "its cluster to record its tags"
