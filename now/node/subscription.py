"""Subscriptions: bounded queues from a node to its readers.

The node never waits for a reader, so one that falls behind loses the oldest items and gets a `Gap`.
"""

import asyncio
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, Self, TypeVar
from weakref import ref

from now.errors import Gap, Stopped

_T = TypeVar("_T")


class Selector(NamedTuple):
    """One topic, or all that start with it."""

    topic: str = ""
    prefix: bool = False

    def wants(self, topic: str) -> bool:
        return topic.startswith(self.topic) if self.prefix else topic == self.topic


_PLAIN = Selector()


class Subscription(Generic[_T]):
    """An async iterator that collects from the moment it is made, until its block ends.

    Where items were lost it raises `Gap`, and can then be read on. Once the node has stopped, it
    gives what it still holds and then ends, or raises `Stopped` if the node failed.
    """

    def __init__(
        self, feed: "Feed[_T]", selector: Selector, max_items: int, max_bytes: int
    ) -> None:
        self._feed = feed
        self._selector = selector
        self._max_items = max_items
        self._max_bytes = max_bytes
        self._runs: deque[Iterator[_T | Gap]] = deque()  # Items that were published together.
        self._sizes: deque[int] = deque()  # One for each item in the runs.
        self._bytes = 0
        self._dropped: int | None = None  # The gap before the head of the queue.
        self._closed = False
        self._ready = asyncio.Event()
        self._start = feed.cursor
        self._last: _T | None = None

    @property
    def cursor(self) -> str | None:
        """From where `after=` gives just what this has not given yet, if that is known.

        Unlike an item's cursor, it moves on while the topic is quiet. Only subscriptions to
        messages and events have one, once the node has started.
        """
        if not (self._sizes or self._closed):
            return self._feed.cursor
        return getattr(self._last, "cursor", self._start)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._feed.remove(self)
        self._runs.clear()
        self._sizes.clear()
        self._dropped = None
        self._closed = True
        self._ready.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _T:
        while not self._sizes:
            await self._wait()
        if self._dropped is not None:
            missed, self._dropped = self._dropped, None
            raise Gap(missed)
        item = self._pop()
        if isinstance(item, Gap):
            raise item
        self._last = item
        return item

    async def _wait(self) -> None:
        if self._feed.failure and not self._closed:
            raise Stopped(*self._feed.failure.args) from self._feed.failure.__cause__
        if self._closed or self._feed.ended:
            raise StopAsyncIteration
        self._ready.clear()
        await self._ready.wait()

    def _put(self, items: Iterable[_T | Gap], sizes: Sequence[int] = (0,)) -> None:
        held = self._sizes
        self._runs.append(iter(items))
        held += sizes
        self._bytes += sum(sizes)
        while len(held) > self._max_items or (self._bytes > self._max_bytes and len(held) > 1):
            oldest = self._pop()
            self._dropped = (self._dropped or 0) + (oldest.missed if isinstance(oldest, Gap) else 1)
        self._ready.set()

    def _pop(self) -> _T | Gap:
        self._bytes -= self._sizes.popleft()
        while (item := next(self._runs[0], None)) is None:
            self._runs.popleft()
        if not self._sizes:
            self._runs.clear()
        return item


class _Kept(NamedTuple, Generic[_T]):
    item: _T
    topic: str
    size: int


class _Backlog(Generic[_T]):
    """What a restarted node catches up on before its user has had the chance to subscribe."""

    def __init__(self, served: set[Selector], max_items: int, max_bytes: int) -> None:
        self.open = True
        self._served = served
        self._max_items = max_items
        self._max_bytes = max_bytes
        self._items: deque[_Kept[_T]] = deque()
        self._bytes = 0
        self._lost: int | None = None

    def put(self, item: _T, topic: str, size: int) -> None:
        if not any(selector.wants(topic) for selector in self._served):
            self._items.append(_Kept(item, topic, size))
            self._bytes += size
            while len(self._items) > self._max_items or self._bytes > self._max_bytes:
                self._bytes -= self._items.popleft().size
                self.lose(1)

    def lose(self, count: int) -> None:
        self._lost = (self._lost or 0) + count

    def hand_over(self, subscription: Subscription[_T]) -> None:
        selector = subscription._selector
        if selector not in self._served:
            self._served.add(selector)
            subscription._start = None
            if self._lost is not None:
                subscription._put([Gap(self._lost)])
            for kept in self._items:
                if selector.wants(kept.topic):
                    subscription._put([kept.item], [kept.size])


class Feed(Generic[_T]):
    """Publishes items to subscriptions. It holds them weakly, so one that is dropped is freed."""

    def __init__(self, max_items: int, max_bytes: int) -> None:
        self.ended = False
        self.failure: Stopped | None = None
        self.cursor: str | None = None
        """Of all that has been published."""
        self._bounds = max_items, max_bytes
        # Not a WeakSet, whose iteration would cost more than all else that `publish` does.
        self._topics: dict[str, list[ref[Subscription[_T]]]] = {}
        self._prefixes: dict[str, list[ref[Subscription[_T]]]] = {}
        self._followers: list[ref[Subscription[_T]]] = []
        self._backlog: _Backlog[_T] | None = None
        self._expiry: asyncio.TimerHandle | None = None

    def keep(self) -> None:
        """Keep what is published from now on, for the first subscription to each other topic."""
        served = {subscription._selector for subscription in self._subscriptions()}
        self._backlog = _Backlog(served, *self._bounds)

    def stop_keeping(self, retention: int) -> None:
        """What is kept by now stays on offer for `retention` milliseconds."""
        if self._backlog:
            self._backlog.open = False
            self._expiry = asyncio.get_running_loop().call_later(retention / 1000, self._forget)

    def subscribe(self, selector: Selector = _PLAIN) -> Subscription[_T]:
        subscription = Subscription(self, selector, *self._bounds)
        table = self._prefixes if selector.prefix else self._topics
        table[selector.topic] = [*_without(table.get(selector.topic, []), None), ref(subscription)]
        if self._backlog:
            self._backlog.hand_over(subscription)
        return subscription

    def follow(self, subscription: Subscription[_T]) -> None:
        """For one that fetches its own items, and only needs to be woken."""
        self._followers = [*_without(self._followers, None), ref(subscription)]

    def remove(self, subscription: Subscription[_T]) -> None:
        topic, prefix = subscription._selector
        table = self._prefixes if prefix else self._topics
        if readers := _without(table.pop(topic, []), subscription):
            table[topic] = readers
        self._followers = _without(self._followers, subscription)

    def reach(self, cursor: str) -> None:
        self.cursor = cursor
        for follower in _alive(self._followers):
            follower._ready.set()

    def publish(self, item: _T, topic: str = "", size: int = 0) -> None:
        self.publish_all([item], topic, [size])

    def publish_all(self, items: Iterable[_T], topic: str, sizes: Sequence[int]) -> None:
        """Each subscription goes through `items` afresh, as it is read."""
        for reader in self._topics.get(topic, ()):
            if subscription := reader():
                subscription._put(items, sizes)
        for prefix, readers in self._prefixes.items():
            for subscription in _alive(readers) if topic.startswith(prefix) else ():
                subscription._put(items, sizes)
        if self._backlog and self._backlog.open:
            for item, size in zip(items, sizes, strict=True):
                self._backlog.put(item, topic, size)

    def miss(self, count: int) -> None:
        if self._backlog and self._backlog.open:
            self._backlog.lose(count)
        for subscription in self._subscriptions():
            subscription._put([Gap(count)])

    def end(self, failure: Stopped | None) -> None:
        self.ended, self.failure = True, failure
        self._forget()
        for subscription in (*self._subscriptions(), *_alive(self._followers)):
            subscription._ready.set()

    def _forget(self) -> None:
        self._backlog = None
        if self._expiry:
            self._expiry.cancel()

    def _subscriptions(self) -> list[Subscription[_T]]:
        tables = (*self._topics.values(), *self._prefixes.values())
        return [subscription for readers in tables for subscription in _alive(readers)]


def _alive(readers: list[ref[_T]]) -> list[_T]:
    return [alive for reader in readers if (alive := reader())]


def _without(readers: list[ref[_T]], unwanted: _T | None) -> list[ref[_T]]:
    return [ref(alive) for alive in _alive(readers) if alive is not unwanted]
