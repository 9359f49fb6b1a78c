"""A bounded queue between a node, which never waits, and a reader, which may."""

import asyncio
from collections import deque
from typing import Generic, Self, TypeVar
from weakref import WeakSet

from now.errors import Gap, Stopped

_T = TypeVar("_T")


class Subscription(Generic[_T]):
    """An async iterator that collects from the moment it is made, until its block ends.

    Where items were lost it raises `Gap`, and can then be read on. Once the node has stopped, it
    gives what it still holds and then ends, or raises `Stopped` if the node failed.
    """

    def __init__(self, feed: "Feed[_T]", topic: str, max_items: int, max_bytes: int) -> None:
        self._feed = feed
        self._topic = topic
        self._max_items = max_items
        self._max_bytes = max_bytes
        self._queue: deque[tuple[_T | Gap, int]] = deque()
        self._bytes = 0
        self._dropped: int | None = None  # The gap before the head of the queue.
        self._closed = False
        self._ready = asyncio.Event()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._feed.remove(self)
        self._queue.clear()
        self._dropped = None
        self._closed = True
        self._ready.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _T:
        while not self._queue:
            if self._feed.failure and not self._closed:
                raise Stopped(*self._feed.failure.args) from self._feed.failure.__cause__
            if self._closed or self._feed.ended:
                raise StopAsyncIteration
            self._ready.clear()
            await self._ready.wait()
        if self._dropped is not None:
            missed, self._dropped = self._dropped, None
            raise Gap(missed)
        item = self._pop()
        if isinstance(item, Gap):
            raise item
        return item

    def _put(self, item: _T | Gap, size: int) -> None:
        queue = self._queue
        queue.append((item, size))
        self._bytes += size
        while len(queue) > self._max_items or (self._bytes > self._max_bytes and len(queue) > 1):
            oldest = self._pop()
            self._dropped = (self._dropped or 0) + (oldest.missed if isinstance(oldest, Gap) else 1)
        self._ready.set()

    def _pop(self) -> _T | Gap:
        item, size = self._queue.popleft()
        self._bytes -= size
        return item


class Feed(Generic[_T]):
    """The node's end of its subscriptions. One that its reader has let go of is forgotten."""

    def __init__(self, max_items: int, max_bytes: int) -> None:
        self.ended = False
        self.failure: Stopped | None = None
        self._bounds = max_items, max_bytes
        self._topics: dict[str, WeakSet[Subscription[_T]]] = {}

    def subscribe(self, topic: str = "") -> Subscription[_T]:
        subscription = Subscription(self, topic, *self._bounds)
        self._topics.setdefault(topic, WeakSet()).add(subscription)
        return subscription

    def remove(self, subscription: Subscription[_T]) -> None:
        if (readers := self._topics.get(subscription._topic)) is not None:
            readers.discard(subscription)
            if not readers:
                del self._topics[subscription._topic]

    def publish(self, item: _T, topic: str = "", size: int = 0) -> None:
        for subscription in self._topics.get(topic, ()):
            subscription._put(item, size)

    def miss(self, count: int) -> None:
        for subscription in self._subscriptions():
            subscription._put(Gap(count), 0)

    def end(self, failure: Stopped | None) -> None:
        self.ended, self.failure = True, failure
        for subscription in self._subscriptions():
            subscription._ready.set()

    def _subscriptions(self) -> list[Subscription[_T]]:
        return [subscription for readers in self._topics.values() for subscription in readers]
