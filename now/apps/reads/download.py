"""Fetching bytes by their digests. They prove themselves, so any node may serve them."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

from now.apps.reads.messages import MAX_DIGESTS, REPLY_BYTES, Blobs, Fetch
from now.runtime.context import Context, Timer
from now.runtime.wire import digest

Source = tuple[bytes, str]
"""A key and an address. With no address, the node is reached over its own channel."""

_AT_ONCE = 4


class _Asked(NamedTuple):
    source: Source
    digests: tuple[bytes, ...]
    timer: Timer


class Download:
    """Asks a few sources at a time, each for other digests, and all in turn.

    What a source is late with goes to another, so a faulty one costs one `resend`. A source that
    gives under half of what it could is not asked again, so none can drag the download out.
    """

    def __init__(
        self,
        ctx: Context,
        id: bytes,
        digests: Iterable[bytes],
        on_blob: Callable[[bytes, bytes], None],
        on_end: Callable[[bool], None],
    ) -> None:
        """`on_blob` gets each digest and its bytes, and `on_end` whether all have come."""
        self.ended = False
        self._ctx = ctx
        self._id = id
        self._wanted = set(unasked := dict.fromkeys(digests))
        self._unasked = unasked
        self._on_blob = on_blob
        self._on_end = on_end
        self._known: set[bytes] = set()
        self._idle: deque[Source] = deque()
        self._asked: dict[bytes, _Asked] = {}
        self._patience = Timer()

    def add(self, sources: Iterable[Source]) -> None:
        for source in sources:
            if source[0] not in self._known:
                self._known.add(source[0])
                self._idle.append(source)
        self._ctx.soon(self._advance)

    def cancel(self) -> None:
        self.ended = True
        self._patience.cancel()
        for asked in self._asked.values():
            asked.timer.cancel()

    def on_blobs(self, sender: bytes, message: Blobs) -> None:
        if (asked := self._asked.pop(sender, None)) is None:
            return
        count = size = 0
        for blob in message.blobs:
            if (name := digest(blob)) in self._wanted:
                self._wanted.remove(name)
                self._unasked.pop(name, None)
                self._on_blob(name, blob)
                count, size = count + 1, size + len(blob)
        if count >= len(self._wanted.intersection(asked.digests)) or 2 * size >= REPLY_BYTES:
            self._idle.append(asked.source)
        if asked.timer.pending:
            asked.timer.cancel()
            self._take_back(asked.digests)
        else:
            self._advance()

    def _take_back(self, digests: tuple[bytes, ...]) -> None:
        self._unasked.update((name, None) for name in digests if name in self._wanted)
        self._advance()

    def _advance(self) -> None:
        if self.ended:
            return
        under_way = sum(asked.timer.pending for asked in self._asked.values())
        while self._unasked and self._idle and under_way < _AT_ONCE:
            under_way += 1
            self._ask(self._idle.popleft())
        if not (self._wanted and self._asked):
            self._end()

    def _ask(self, source: Source) -> None:
        ctx, (key, address) = self._ctx, source
        digests = tuple(islice(self._unasked, MAX_DIGESTS))
        for name in digests:
            del self._unasked[name]
        if address:
            ctx.send(key, address, Fetch(self._id, digests))
        else:
            ctx.reply(key, Fetch(self._id, digests))
        late = ctx.after(ctx.patience(ctx.timing.resend), lambda: self._take_back(digests))
        self._asked[key] = _Asked(source, digests, late)
        self._patience.cancel()
        self._patience = ctx.after(ctx.patience(ctx.timing.suspect), self._end)

    def _end(self) -> None:
        self.cancel()
        self._on_end(not self._wanted)
