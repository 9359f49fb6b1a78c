"""A node's feeds of messages, events and aggregates, and the subscriptions that resume them."""

import asyncio
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from now.apps.aggregate.result import Aggregate
from now.apps.streams import journal
from now.apps.streams.app import StreamsApp
from now.apps.streams.journal import Topic
from now.config.config import Config
from now.errors import ConfigError, Gap, Stopped
from now.node.subscription import Feed, Selector, Subscription
from now.runtime.notes import Broadcasts, Event, Journaled, Message, Missed, Note

_T = TypeVar("_T")

_CURSOR = re.compile(r"(([0-9a-f]{8})-[0-9a-f]{16}-)([0-9]{1,19})")
_TURNS_AT_ONCE = 64


class Streams:
    """Takes the notes of each turn once they are durable, and publishes them."""

    def __init__(self, config: Config) -> None:
        bounds = config.max_unread, config.max_unread_bytes
        self.messages = Feed[Message](*bounds)
        self.events = Feed[Event](*bounds)
        self.aggregates = Feed[Aggregate](*bounds)
        self.app: StreamsApp | None = None
        """From the end of the first turn, when the journal's name is durable."""
        self.published = 0
        """The last position that is."""
        self._id = config.identity.id

    def subscribe(self, topic: str, after: str | None, prefix: bool) -> Subscription[Message]:
        selector = Selector(topic, prefix)
        if after is None:
            return self.messages.subscribe(selector)
        return self._resume(self.messages, after, lambda of: of is not None and selector.wants(of))

    def follow_events(self, after: str | None) -> Subscription[Event]:
        if after is None:
            return self.events.subscribe()
        return self._resume(self.events, after, lambda topic: topic is None)

    def open(self, app: StreamsApp, notes: list[Note]) -> None:
        """Before the notes of the first turn are published."""
        last = notes[-1] if notes else None
        self.app = app
        self._reach(last.start if isinstance(last, Journaled) else app.journal.end)

    def publish(self, note: Note) -> None:
        match note:
            case Broadcasts():
                self.messages.publish_all(note, note.topic, [*map(len, note.payloads)])
            case Message():
                self.messages.publish(note, note.topic, len(note.payload))
            case Event():
                self.events.publish(note)
            case Aggregate():
                self.aggregates.publish(note)
            case Missed():
                for feed in self._feeds():
                    feed.miss(note.broadcasts)
            case Journaled():
                self._reach(note.end)

    def end(self, failure: Stopped | None) -> None:
        for feed in self._feeds():
            feed.end(failure)

    def _feeds(self) -> tuple[Feed[Any], ...]:
        return self.messages, self.events, self.aggregates

    def _reach(self, position: int) -> None:
        assert self.app
        self.published, cursor = position, f"{self.app.name}{position}"
        self.messages.reach(cursor)
        self.events.reach(cursor)

    def _resume(
        self, feed: Feed[_T], after: str, wanted: Callable[[Topic], bool]
    ) -> Subscription[_T]:
        if not isinstance(after, str):
            raise TypeError(f"after is the `cursor` of an item, not {type(after).__name__}")
        if (parts := _CURSOR.fullmatch(after)) is None:
            raise ConfigError(f"after: {after!r:.80} is not the cursor of a message or an event")
        if not self._id.startswith(parts[2]):
            raise ConfigError(
                f"after: that cursor is of node {parts[2]}, and is no good at {self._id[:8]}"
            )
        resumed = _Resumed(feed, self, wanted, parts[1], int(parts[3]))
        feed.follow(resumed)
        return resumed


class _Resumed(Subscription[_T]):
    """Reads the journal in place of a queue, so only `retention` bounds how far it may lag."""

    def __init__(
        self,
        feed: Feed[_T],
        streams: Streams,
        wanted: Callable[[Topic], bool],
        name: str,
        position: int,
    ) -> None:
        super().__init__(feed, Selector(), 0, 0)
        self._streams = streams
        self._wanted = wanted
        self._name = name
        self._position = position
        self._entries: Iterator[tuple[int, Message | Event | Missed]] = iter(())
        self._through = 0  # The end of the turn that they are of.

    @property
    def cursor(self) -> str:
        return f"{self._name}{self._position}"

    async def __anext__(self) -> _T:
        while not self._closed:
            for _ in range(_TURNS_AT_ONCE):
                for position, entry in self._entries:
                    self._position = position
                    if isinstance(entry, Missed):
                        raise Gap(entry.broadcasts)
                    return cast(_T, entry)
                if not self._open_next_turn():
                    await self._wait()
                    break
            else:
                await asyncio.sleep(0)  # A long stretch of other topics must not hold the loop.
        raise StopAsyncIteration

    def _open_next_turn(self) -> bool:
        app, published = self._streams.app, self._streams.published
        if app is None:
            return False
        after = self._position = max(self._position, self._through)
        if self._name != app.name or after > app.journal.end:
            # The node has lost the state that the cursor was of, and with it the count.
            self._name, self._position = app.name, app.journal.floor
            raise Gap(0)
        if app.journal.lost(after, self._wanted):
            self._position = app.journal.floor
            raise Gap(self._position - after)
        turn = app.journal.next_turn(after)
        if turn is None or turn.end > published:
            return False
        self._entries, self._through = journal.read(turn, app.name, after, self._wanted), turn.end
        return True
