"""A node asks its cluster to log its tags, until its record has them."""

from typing import NamedTuple

from now.apps.context import App, AppContext
from now.errors import ConfigError
from now.machine.app_state import AppState, Rule, rule
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.records import MAX_TAG_BYTES, Incarnation, Tags, tag_bytes
from now.machine.state import State
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate
from now.runtime.roster import Roster
from now.runtime.wire import Count, Key, items
from transport.codec import pack, unpack

CHANGES = Rate(8, 1)
"""Of one member's tags, by the beat. Each is announced to the whole network."""


@items.tag(55)
class SetTags(NamedTuple):
    key: Key
    incarnation: Incarnation
    revision: Count
    tags: Tags
    initial: bool = False
    """A founder has had these from the start, and so they make no event."""


def may_set_tags(state: State, item: SetTags) -> bool:
    if not state.holds(item.key, item.incarnation):
        return False
    return (
        tag_bytes(item.tags) <= MAX_TAG_BYTES
        and item.revision == state.members[item.key].revision + 1
    )


def set_tags(state: State, item: SetTags, effects: Effects) -> None:
    member = state.members[item.key]
    state.members[item.key] = member._replace(revision=item.revision, tags=item.tags)
    changed = not (item.initial and item.revision == 1)
    effects.announce_member(AnnouncementKind.UPDATED, state.members[item.key], changed=changed)


class TagsState(AppState):
    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(SetTags, may_set_tags, set_tags)]


class _Saved(NamedTuple):
    configured: Tags
    tags: Tags


class TagsApp(App):
    """Tags that are set at run time outlast a restart, unless the configured ones have changed."""

    replicated = TagsState

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self._configured: Tags = ()
        self._calls: list[int] = []
        self._started = False
        self._asked: tuple[Roster, int] | None = None
        self._allowance = Allowance(self._ctx, CHANGES, self._ctx.timing.beat)
        node.on_request(SetTags, self._on_request)
        node.on_belief(SetTags, lambda item: self._allowance.charge(item.key, 1))

    @property
    def tags(self) -> Tags:
        return self._node.tags

    def configure(self, tags: Tags) -> None:
        self._node.tags = self._configured = tags

    def resume(self) -> None:
        if data := self._ctx.recovered.value("tags"):
            saved = unpack(_Saved, data)
            if saved.configured == self._configured:
                self._node.tags = saved.tags
            else:
                self._ctx.persist(("tags",), None)

    def set(self, tags: Tags) -> int:
        """The call is answered once the record has these, or those of a later call."""
        # A setting or an earlier run may have given it such a tag, which must not block changes.
        if any(not name and (name, value) not in self.tags for name, value in tags):
            raise ConfigError("tags: a name cannot be empty")
        self._node.tags = tags
        self._ctx.persist(("tags",), pack(_Saved(self._configured, tags)))
        self._calls.append(self._node.call())
        self._ctx.soon(self.review)
        return self._calls[-1]

    def beat(self) -> None:
        self._asked = None
        self._allowance.sweep()
        self._calls = [call for call in self._calls if call in self._node.open]
        self.review()

    def review(self) -> None:
        current, record = self._node.current, self._node.record
        if current is None or record is None:
            return
        if record.tags == self.tags:
            self._started = True
            while self._calls:
                self._node.answer(self._calls.pop(0), None)
            return
        # Of two rivals for one revision, both would count against the rate.
        if self._asked != (current.roster, record.revision):
            self._asked = current.roster, record.revision
            item = SetTags(
                record.key, record.incarnation, record.revision + 1, self.tags, not self._started
            )
            self._node.request(item)

    def waiting_for(self) -> str | None:
        record = self._node.record
        recorded = self._started or (record and record.tags == self.tags)
        return None if recorded else "its cluster to record its tags"

    def _on_request(self, replica: Replica, item: SetTags, _: bytes) -> None:
        if self._allowance.left(item.key):
            replica.grant(item)
