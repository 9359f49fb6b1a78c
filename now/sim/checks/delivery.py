"""Checks broadcast: the same messages everywhere, once, in their sender's order, none forged."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from now.apps.body import Body
from now.apps.broadcast.app import BroadcastApp
from now.core import Output
from now.machine.batch import AnnouncementKind, Batch
from now.machine.records import Incarnation
from now.runtime.notes import Broadcasts, Event, Message, Missed, Sent
from now.sim.checks import Violation, name
from now.sim.world import Host, World
from transport.codec import unpack


@dataclass(slots=True)
class _Reader:
    """What a host has delivered. It lasts through restarts, for as long as the host's disk."""

    since: int | None = None
    got: set[Message] = field(default_factory=set)
    last: dict[tuple[str, int], int] = field(default_factory=dict)


class _FirstDelivery(NamedTuple):
    at: int
    numbering: int
    """Which of its sender's series of sequence numbers the message is in."""


class _Call(NamedTuple):
    number: int
    payload: bytes


class _Post(NamedTuple):
    sender: bytes
    incarnation: Incarnation
    messages: set[Message]


class Delivery:
    """Sends the broadcasts itself, so that it knows which are genuine and which are still due."""

    def __init__(self, world: World) -> None:
        self.sent = 0
        self.delivered = 0
        self.may_miss: set[bytes] = set()
        """Nodes that the scenario has kept away for so long that they may be told of a gap."""
        self._world = world
        # A node without its disk numbers its broadcasts afresh, so each disk is a sender.
        self._disk_of: dict[tuple[str, bytes], int] = {}
        self._readers: defaultdict[tuple[Host, int], _Reader] = defaultdict(_Reader)
        self._unanswered: defaultdict[tuple[Host, int], deque[_Call]] = defaultdict(deque)
        self._committed: set[bytes] = set()  # So their senders were told. Not yet delivered.
        self._first: dict[Message, _FirstDelivery] = {}
        self._numbered: dict[tuple[str, int, int], int] = {}  # When each was first delivered.
        self._seen: set[bytes] = set()
        self._admitted: set[str | None] = set()

    def broadcast(self, host: Host, size: int | None = None) -> None:
        self.sent += 1
        payload = (b"%d" % self.sent).ljust(size or self._world.random.randrange(200))
        self._disk_of[host.key.hex(), payload] = host.disks_lost
        call = host.core.broadcast("sim", payload)
        self._unanswered[host, host.restarts].append(_Call(call, payload))
        self._world.wake(host)

    def observe(self, host: Host, output: Output) -> None:
        if not host.honest:
            return
        reader = self._readers[host, host.disks_lost]
        if reader.since is None and host.core.state == "member":
            reader.since = self._world.now
        for note in output.notes:
            if isinstance(note, Broadcasts):
                for message in note:
                    self._on_message(host, reader, message)
            elif isinstance(note, Missed):
                excused = self._may_miss(host, reader)
                # Another node may yet deliver a late run, if it has skipped the later ones.
                if late := self._overtaken(host, reader, note.broadcasts, honest=excused):
                    reader.got |= late.messages
                if excused:
                    reader.since = self._world.now
                elif not late:
                    raise Violation(f"{name(host.key)} missed {note.broadcasts} broadcasts")
            elif isinstance(note, Sent):
                calls = self._unanswered[host, host.restarts]
                while calls and calls[0].number <= note.call:
                    payload = calls.popleft().payload
                    if note.committed and payload not in self._seen:
                        self._committed.add(payload)
            elif isinstance(note, Event) and note.kind == "joined":
                self._admitted.add(note.node)

    def outstanding(self) -> str | None:
        """What has yet to happen before every broadcast has reached every member."""
        if self._committed:
            return f"{len(self._committed)} committed broadcasts have reached nobody"
        for host in self._world.honest():
            if self._unanswered[host, host.restarts]:
                return f"a broadcast of {name(host.key)} is not committed"
            reader = self._readers[host, host.disks_lost]
            for message, (at, _) in self._first.items():
                if reader.since is not None and at > reader.since and message not in reader.got:
                    return f"{name(host.key)} has not delivered {_title(message)}"
        return None

    def _may_miss(self, host: Host, reader: _Reader) -> bool:
        """A node may be told of a gap if it was away for long, or while those who had it left."""
        if host.key in self.may_miss or 2 * host.absent >= self._world.timing.retention:
            return True
        since = reader.since or 0
        lacked = [
            at for each, (at, _) in self._first.items() if at > since and each not in reader.got
        ]
        if not (host.absent and lacked):
            return False
        holders = {
            other.key
            for other in self._world.honest()
            if other is not host
            and (joined := self._readers[other, other.disks_lost].since) is not None
            and joined < min(lacked)
        }
        store = host.core.roster_store
        rosters = (roster for cluster in store.clusters() for roster in store.rosters(cluster))
        return all(roster.among(holders) < roster.majority for roster in rosters)

    def _overtaken(self, host: Host, reader: _Reader, count: int, *, honest: bool) -> _Post | None:
        """A run of `count` that has come after one under its sender's next admission.

        An honest sender names its last batch when it joins again, so that later runs wait for it.
        So only a liar's counts, unless `honest`.
        """
        hosts = self._world.hosts
        posts = [post for post in _held_posts(host) if honest or not hosts[post.sender].honest]
        delivered = [post for post in posts if post.messages <= reader.got]
        for post in posts:
            if 0 < len(post.messages - reader.got) == count and any(
                later.sender == post.sender and later.incarnation > post.incarnation
                for later in delivered
            ):
                return post
        return None

    def _on_message(self, host: Host, reader: _Reader, message: Message) -> None:
        self.delivered += 1
        if message not in self._first:
            self._first[message] = _FirstDelivery(self._world.now, self._on_first(message))
        series = message.sender, self._first[message].numbering
        if message.seq <= (last := reader.last.get(series, 0)):
            raise Violation(f"{name(host.key)} delivered {_title(message)} after {last}")
        # Across admissions, a broadcast is known to be too late only when it comes.
        if message.seq > last + 1 and message.sender not in self._admitted:
            skipped_at = self._numbered.get((*series, message.seq - 1), 0)
            if reader.since is not None and skipped_at > reader.since:
                raise Violation(
                    f"{name(host.key)} skipped to {_title(message)}, and told of no gap"
                )
        reader.last[series] = message.seq
        reader.got.add(message)

    def _on_first(self, message: Message) -> int:
        """Check a message that nobody has delivered yet. Returns the numbering that it is in."""
        sender = message.sender
        if self._world.hosts[bytes.fromhex(sender)].honest:
            numbering = self._disk_of.pop((sender, message.payload), None)
            if numbering is None:
                raise Violation(f"{_title(message)} is forged, or repeats an earlier broadcast")
        else:
            # A liar may use a number again under a new admission. All must then deliver both.
            numbering = len(self._first) if sender in self._admitted else 0
        if (sender, numbering, message.seq) in self._numbered:
            raise Violation(f"honest nodes delivered different messages as {_title(message)}")
        self._numbered[sender, numbering, message.seq] = self._world.now
        self._seen.add(message.payload)
        self._committed.discard(message.payload)
        return numbering


def _held_posts(host: Host) -> Iterator[_Post]:
    streams = host.core.apps[BroadcastApp].delivery_log.streams.values()
    for batch in (unpack(Batch, held.data) for each in streams for held in each.held.values()):
        posted = {a.key: a for a in batch.announcements if a.kind == AnnouncementKind.POSTED}
        for sender, first, body in batch.posts:
            if sender in posted and (incarnation := posted[sender].incarnation):
                run = enumerate(unpack(Body, body).messages, first)
                messages = {Message(sender.hex(), topic, seq, data) for seq, (topic, data) in run}
                yield _Post(sender, incarnation, messages)


def _title(message: Message) -> str:
    return f"{message.seq} of {message.sender[:8]}"
