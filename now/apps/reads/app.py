"""The node that reads: it follows a cluster's rosters, and waits for a quorum to match."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from now.apps.context import App, AppContext
from now.apps.reads.download import Download, Source
from now.apps.reads.messages import (
    HOLD_BEATS,
    MAX_MORE,
    AskContacts,
    AskEpoch,
    Blobs,
    Contacts,
    Fetch,
    Read,
    Reading,
)
from now.apps.reads.server import Response, Server
from now.membership.replica import Replica
from now.runtime.context import Timer
from now.runtime.roster import Roster
from now.runtime.wire import ID_SIZE, digest, items
from transport.codec import Malformed, pack, unpack

_T = TypeVar("_T")

_KEPT_ANSWERS = 2 * MAX_MORE  # Of one member, to one read.
_LOST_AFTER = 3  # Unanswered tries, after which the cluster is looked for afresh.
_CONTACTS = items.encode(AskContacts())


class Answered(NamedTuple):
    """What a quorum of a roster has said."""

    roster: Roster
    version: int
    data: bytes
    sources: list[Source]
    """The members that said it."""


@dataclass(slots=True, eq=False)
class Pending:
    """A read under way."""

    id: bytes
    cluster: Callable[[], bytes | None]
    question: bytes
    on_answer: Callable[[Answered], None]
    waits: bool
    tries: int = 0
    asked: Roster | None = None
    answers: dict[bytes, deque[Reading]] = field(default_factory=dict)
    timer: Timer = field(default_factory=Timer)
    download: Download | None = None


@dataclass(slots=True)
class _Search:
    """For the roster of a cluster that is no contact: breadth first, one cluster at a time."""

    queue: deque[Roster]
    seen: set[bytes]
    since: int
    reads: list[Pending] = field(default_factory=list)
    timer: Timer = field(default_factory=Timer)


class ReadsApp(App):
    """Other applications `read` and `download` through this one, and answer through `server`."""

    members_only = (Read, Fetch)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.server = Server(node)
        self._roster_store = node.roster_store
        self._pending: dict[bytes, Pending] = {}
        self._downloads: dict[bytes, Download] = {}
        self._searches: dict[bytes, _Search] = {}
        self._probe: Pending | None = None
        self._last_id = 0
        self.server.on(AskContacts, _contacts)
        self.server.on(AskEpoch, lambda *_: Response(0, b""))
        self._ctx.on(Reading, self._on_reading)
        self._ctx.on(Blobs, self._on_blobs)
        node.roster_store.watchers.append(self._on_rosters_of)

    def read(
        self,
        cluster: Callable[[], bytes | None],
        question: object,
        on_answer: Callable[[Answered], None],
        *,
        waits: bool = False,
    ) -> Pending:
        """Ask until there is an answer, or `cancel`. Silence is normal if the question `waits`."""
        read = Pending(self._new_id(), cluster, items.encode(question), on_answer, waits)
        self._pending[read.id] = read
        self._ask(read)
        return read

    def cancel(self, read: Pending | None) -> None:
        if read and self._pending.pop(read.id, None):
            read.timer.cancel()
            if read.download:
                read.download.cancel()

    def is_pending(self, read: Pending | None) -> bool:
        return read is not None and read.id in self._pending

    def download(
        self,
        digests: Iterable[bytes],
        sources: Iterable[Source],
        on_blob: Callable[[bytes, bytes], None],
        on_end: Callable[[bool], None],
    ) -> Download:
        def end(complete: bool) -> None:
            self._downloads.pop(name, None)
            on_end(complete)

        name = self._new_id()
        download = self._downloads[name] = Download(self._ctx, name, digests, on_blob, end)
        download.add(sources)
        return download

    def roster(self, cluster: bytes | None) -> Roster | None:
        """The latest that is known, which is then kept. If there is none, a search begins."""
        roster = self._roster_store.latest(cluster) if cluster else None
        if roster:
            self._roster_store.trust(roster)
        elif cluster:
            self._search(cluster)
        return roster

    def beat(self) -> None:
        self.server.beat()
        if self._downloads:
            self._downloads = {id: each for id, each in self._downloads.items() if not each.ended}
        for cluster, search in list(self._searches.items()):
            if self._ctx.now - search.since > self._ctx.timing.join and not search.timer.pending:
                self._end_search(search)
                del self._searches[cluster]

    def review(self) -> None:
        self.server.review()

    def _new_id(self) -> bytes:
        """From a random start, so that no answer from before a restart can pass for a fresh one."""
        self._last_id = (self._last_id or self._ctx.dice.below(2**62)) + 1
        return self._last_id.to_bytes(ID_SIZE, "big")

    # Asking.

    def _ask(self, read: Pending) -> None:
        ctx, roster = self._ctx, self.roster(read.cluster())
        if roster:
            if read.asked is None or read.asked.cluster != roster.cluster:
                read.answers, read.tries = {}, 0
            self._send(read, roster, roster.peers())
            if read.tries >= _LOST_AFTER - read.waits and len(read.answers) <= roster.f:
                self._doubt(read, roster.cluster)
        held = roster and read.waits and len(read.answers) <= roster.f
        delay = (
            (HOLD_BEATS - 2) * ctx.timing.beat if held else ctx.timing.resend << min(read.tries, 2)
        )
        self._retry_in(read, ctx.patience(delay))

    def _send(self, read: Pending, roster: Roster, peers: Iterable[Source]) -> None:
        more = min(2 * read.tries, MAX_MORE) if read.answers else 0
        read.asked = roster
        self._ctx.multicast(peers, Read(read.id, *roster.epoch_id, read.question, more))

    def _retry_in(self, read: Pending, delay: int) -> None:
        read.timer.cancel()
        read.timer = self._ctx.after(delay, partial(self._retry, read))

    def _retry(self, read: Pending) -> None:
        read.tries += 1
        self._ask(read)

    def _on_rosters_of(self, cluster: bytes) -> None:
        roster = self._roster_store.latest(cluster) if self._pending else None
        for read in list(self._pending.values()) if roster else ():
            if read.download or read.id not in self._pending or read.cluster() != cluster:
                continue
            if read.asked is None or read.asked.cluster != cluster:
                self._ask(read)
            elif roster and roster.epoch > read.asked.epoch:
                # Those who stay may have answered for the roster before, which no longer counts.
                self._send(read, roster, roster.peers())

    # Counting.

    def _on_reading(self, sender: bytes, reading: Reading) -> None:
        ctx, read = self._ctx, self._pending.get(reading.id)
        if read is None or read.asked is None or read.download:
            return
        roster = self._roster_store.speaker(read.asked.cluster, reading.epoch)
        if roster is None:
            self._roster_store.compare(sender, read.asked.cluster, reading.epoch)
        if roster is None or sender not in roster.keys:
            return
        if reading.data and digest(reading.data) != reading.digest:
            ctx.blame(sender, "gave an answer under another's digest")
            return
        is_new = sender not in read.answers
        read.answers.setdefault(sender, deque(maxlen=_KEPT_ANSWERS)).append(reading)
        agreeing = [peer for peer in roster.peers() if reading in read.answers.get(peer[0], ())]
        answered = roster.among(read.answers)
        if len(agreeing) >= roster.quorum:
            self._accept(read, roster, reading, agreeing)
        elif is_new and answered == roster.size and not read.tries:
            self._retry(read)  # A block has come between their answers.
        elif is_new and answered in (roster.f + 1, roster.quorum):
            soon = ctx.timing.grace if answered == roster.quorum else ctx.timing.resend
            self._retry_in(read, ctx.patience(soon))

    def _accept(
        self, read: Pending, roster: Roster, reading: Reading, agreeing: list[Source]
    ) -> None:
        read.timer.cancel()

        def finish(_: bytes, data: bytes) -> None:
            self.cancel(read)
            if read.cluster() == roster.cluster:
                read.on_answer(Answered(roster, reading.version, data, sources))
            else:  # Another cluster has taken its place meanwhile.
                self._pending[read.id], read.download = read, None
                self._ask(read)

        def end(complete: bool) -> None:
            if not complete:
                read.download, read.answers = None, {}
                self._retry(read)

        start = int.from_bytes(read.id, "big") % len(agreeing)
        sources = agreeing[start:] + agreeing[:start]
        if digest(reading.data) == reading.digest:
            finish(reading.digest, reading.data)
        else:
            read.download = self.download([reading.digest], sources, finish, end)

    def _on_blobs(self, sender: bytes, blobs: Blobs) -> None:
        if (download := self._downloads.get(blobs.id)) and not download.ended:
            download.on_blobs(sender, blobs)

    # Finding a cluster.

    def _doubt(self, read: Pending, cluster: bytes) -> None:
        """All whom this node knows of the cluster may have left, and so cannot lead it further."""
        current = self._node.current
        if current is None or cluster in (current.roster.cluster, *current.state.contacts):
            return
        if not read.waits:
            self._search(cluster)
        elif not (read.question == _CONTACTS or self.is_pending(self._probe)):
            self._probe = self.read(read.cluster, AskEpoch(), lambda _: None)

    def _search(self, cluster: bytes) -> None:
        if cluster not in self._searches and (current := self._node.current):
            known = filter(None, map(self._roster_store.latest, current.relay.neighbors))
            queue = deque(self._ctx.dice.shuffled(known))
            seen = {cluster, current.roster.cluster, *current.relay.neighbors}
            search = self._searches[cluster] = _Search(queue, seen, self._ctx.now)
            self._widen(cluster, search)

    def _widen(self, cluster: bytes, search: _Search) -> None:
        search.timer.cancel()
        if not search.queue:
            return
        roster, ctx = search.queue.popleft(), self._ctx
        self._roster_store.trust(roster)
        on_answer = partial(self._on_contacts, cluster, search)
        search.reads.append(self.read(lambda: roster.cluster, AskContacts(), on_answer, waits=True))
        delay = ctx.patience(ctx.timing.resend)
        search.timer = ctx.after(delay, partial(self._widen, cluster, search))

    def _on_contacts(self, cluster: bytes, search: _Search, answered: Answered) -> None:
        for roster in decoded(Contacts, answered.data) or ():
            if roster.cluster == cluster:
                self._roster_store.trust(roster)
                self._end_search(search)
                return
            if roster.cluster not in search.seen:
                search.seen.add(roster.cluster)
                search.queue.append(roster)
        self._widen(cluster, search)

    def _end_search(self, search: _Search) -> None:
        search.timer.cancel()
        for read in search.reads:
            self.cancel(read)


def decoded(kind: type[_T], data: bytes) -> _T | None:
    """An answer can be senseless only if over `f` members lie, but that must not stop a node."""
    try:
        return unpack(kind, data)
    except Malformed:
        return None


def _contacts(replica: Replica, _: AskContacts) -> Response:
    return Response(0, pack(tuple(replica.state.contacts.values())))
