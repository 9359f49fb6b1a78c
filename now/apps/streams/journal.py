"""The messages, events and gaps that a node has lately delivered, by position."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from now.apps.body import Body
from now.machine.batch import Batch
from now.runtime.notes import Event, Message, Missed
from transport.codec import unpack

Topic = str | None
"""None stands for the events."""

_TOPICS = 64


class KeptRun(NamedTuple):
    """A run of broadcasts, still packed."""

    sender: str
    first: int
    topics: tuple[tuple[str, int], ...]
    """Each with how many messages in a row have it."""
    data: bytes
    post: int | None = None
    """If `data` is its whole batch, which is in memory anyway for as long."""

    def messages(self) -> tuple[tuple[str, bytes], ...]:
        body = self.data if self.post is None else unpack(Batch, self.data).posts[self.post].body
        return unpack(Body, body).messages


Kept = KeptRun | Message | Event | Missed


def length(kept: Kept) -> int:
    """How many positions it takes."""
    return sum(count for _, count in kept.topics) if isinstance(kept, KeptRun) else 1


@dataclass(slots=True)
class Turn:
    """What one turn has delivered, at the positions after `start`. It is stored as one record."""

    start: int
    end: int
    kept: list[Kept]
    size: int
    at: int


class Pruned(NamedTuple):
    """What is known of the entries that are gone, so that a quiet topic gets no needless gap."""

    end: int = 0
    any_topic: int = 0
    """The last position that may have been on any topic."""
    topics: tuple[tuple[Topic, int], ...] = ()
    """The last position of each of the latest topics."""


class Journal:
    """Turns are added at one end, and pruned at the other."""

    def __init__(self, pruned: Pruned) -> None:
        self.turns: list[Turn] = []
        self.end = pruned.end
        self.size = 0
        self.floor = pruned.end
        """The last position that is gone."""
        self._any_topic = pruned.any_topic
        self._topics = dict(pruned.topics)  # The oldest comes first.

    @property
    def pruned(self) -> Pruned:
        return Pruned(self.floor, self._any_topic, tuple(self._topics.items()))

    def add(self, turn: Turn) -> None:
        self.turns.append(turn)
        self.end, self.size = turn.end, self.size + turn.size

    def prune(self, before: int, max_size: int) -> list[Turn]:
        count = 0
        for turn in self.turns:
            if turn.at >= before and self.size <= max_size:
                break
            count, self.size = count + 1, self.size - turn.size
            for kept in turn.kept:
                self._forget(kept)
        gone, self.turns[:count] = self.turns[:count], []
        return gone

    def lost(self, after: int, wanted: Callable[[Topic], bool]) -> bool:
        """Whether a wanted entry after this position is gone."""
        if after >= self.floor:
            return False
        later = (topic for topic, last in self._topics.items() if last > after)
        return self._any_topic > after or any(map(wanted, later))

    def next_turn(self, after: int) -> Turn | None:
        """The first that has an entry after this position."""
        place = bisect_right(self.turns, after, key=lambda turn: turn.end)
        return self.turns[place] if place < len(self.turns) else None

    def _forget(self, kept: Kept) -> None:
        if isinstance(kept, Missed):
            self._any_topic = self.floor = self.floor + 1
        for topic, count in _topics_of(kept):
            self.floor += count
            self._topics.pop(topic, None)
            self._topics[topic] = self.floor
            if len(self._topics) > _TOPICS:
                oldest = self._topics.pop(next(iter(self._topics)))
                self._any_topic = max(self._any_topic, oldest)


def read(
    turn: Turn, journal: str, after: int, wanted: Callable[[Topic], bool]
) -> Iterator[tuple[int, Message | Event | Missed]]:
    """A turn's gaps and wanted entries after a position, each with its own."""
    end = turn.start
    for kept in turn.kept:
        start, end = end, end + length(kept)
        if end <= after:
            continue
        if isinstance(kept, Missed):
            yield end, kept
        elif not any(wanted(topic) for topic, _ in _topics_of(kept)):
            continue
        elif isinstance(kept, KeptRun):
            for index, (topic, payload) in enumerate(kept.messages()):
                if (at := start + 1 + index) > after and wanted(topic):
                    seq = kept.first + index
                    yield at, Message(kept.sender, topic, seq, payload, False, f"{journal}{at}")
        else:
            yield end, replace(kept, cursor=f"{journal}{end}")


def _topics_of(kept: Kept) -> tuple[tuple[Topic, int], ...]:
    if isinstance(kept, KeptRun):
        return kept.topics
    if isinstance(kept, Missed):
        return ()
    return ((kept.topic if isinstance(kept, Message) else None, 1),)
