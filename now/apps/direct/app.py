"""`send`: messages from one node to another, over their own encrypted channel.

One run is in flight to each peer, and is repeated until the peer has it. The peer stores the number
of the last run that it took before it says so, and so takes none twice, however late it comes.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.body import BODY_ROOM, MAX_POST_MESSAGES, Body, room_for
from now.apps.context import App, AppContext
from now.errors import Error
from now.machine.batch import MAX_POST_BYTES
from now.runtime.context import Timer
from now.runtime.notes import Message
from now.runtime.wire import ID_SIZE, Count, Id, messages
from transport.codec import pack, unpack

_OVERHEAD = 256
_SENDER_BYTES = 16 * 2**20  # In a beat.
_SESSIONS = 4
_SENDERS = 65_536
_STORED = "whisper"  # The kind of stored record that holds the last runs taken from a sender.


@messages.tag(75)
class DirectMessage(NamedTuple):
    session: Id
    """Drawn at each start of the sender."""
    run: Count
    body: Annotated[bytes, Field(max_length=MAX_POST_BYTES)]


@messages.tag(76)
class DirectAck(NamedTuple):
    session: Id
    run: Count


class _Unsent(NamedTuple):
    call: int
    address: str
    topic: str
    payload: bytes


@dataclass(slots=True)
class _Queue:
    """The messages for one peer."""

    waiting: deque[_Unsent] = field(default_factory=deque)
    in_flight: list[_Unsent] = field(default_factory=list)
    run: int = 0
    timer: Timer = field(default_factory=Timer)


class DirectApp(App):
    """Sends and receives direct messages, each once and in order."""

    members_only = (DirectMessage,)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self._session = b""
        self._runs = 0
        self._queues: dict[bytes, _Queue] = {}
        self._taken: dict[bytes, dict[bytes, int]] = {}  # The oldest comes first.
        self._spent: Counter[bytes] = Counter()
        self._ctx.on(DirectMessage, self._on_message)
        self._ctx.on(DirectAck, self._on_ack)

    def resume(self) -> None:
        for (sender,), data in self._ctx.recovered.take(_STORED).items():
            assert isinstance(sender, bytes)
            self._taken[sender] = dict(unpack(tuple[DirectAck, ...], data))

    def send(self, key: bytes, address: str, topic: str, payload: bytes) -> int:
        call = self._node.call()
        self._queues.setdefault(key, _Queue()).waiting.append(
            _Unsent(call, address, topic, payload)
        )
        self._ctx.soon(self._send_queued)
        return call

    def beat(self) -> None:
        self._spent.clear()
        while len(self._taken) > _SENDERS:
            sender = next(iter(self._taken))
            del self._taken[sender]
            self._ctx.persist((_STORED, sender), None)

    def _send_queued(self) -> None:
        for key, queue in list(self._queues.items()):
            if not queue.in_flight:
                self._send_run(key, queue)

    def _send_run(self, key: bytes, queue: _Queue) -> None:
        room = BODY_ROOM
        while queue.waiting and len(queue.in_flight) < MAX_POST_MESSAGES:
            unsent = queue.waiting[0]
            if unsent.call in self._node.open:
                room -= room_for(unsent.topic, unsent.payload)
                if room < 0:
                    break
                queue.in_flight.append(unsent)
            queue.waiting.popleft()
        if not queue.in_flight:
            del self._queues[key]
            return
        self._session = self._session or self._ctx.dice.token(ID_SIZE)
        self._runs = queue.run = self._runs + 1
        body = pack(Body(tuple((unsent.topic, unsent.payload) for unsent in queue.in_flight)))
        self._offer(key, DirectMessage(self._session, queue.run, body), self._ctx.now, 0)

    def _offer(self, key: bytes, message: DirectMessage, since: int, tries: int) -> None:
        ctx, queue = self._ctx, self._queues[key]
        address = queue.in_flight[-1].address
        if ctx.now - since < ctx.timing.join:
            ctx.send(key, address, message)
            delay = ctx.timing.resend << min(tries, 3)
            queue.timer = ctx.after(delay, lambda: self._offer(key, message, since, tries + 1))
            return
        cause = f"node {key.hex()[:8]} does not answer at {address!r}"
        for unsent in queue.in_flight:
            self._node.answer(unsent.call, Error(f"{cause}; it may or may not have the message"))
        for unsent in queue.waiting:
            self._node.answer(unsent.call, Error(f"{cause}; the message was not sent"))
        del self._queues[key]

    def _on_ack(self, sender: bytes, ack: DirectAck) -> None:
        queue = self._queues.get(sender)
        if queue and queue.in_flight and ack == (self._session, queue.run):
            queue.timer.cancel()
            for unsent in queue.in_flight:
                self._node.answer(unsent.call, None)
            queue.in_flight = []
            self._send_run(sender, queue)

    def _on_message(self, sender: bytes, message: DirectMessage) -> None:
        runs = self._taken.get(sender, {})
        if message.run > runs.get(message.session, 0):
            if self._spent[sender] > _SENDER_BYTES:
                return
            run = unpack(Body, message.body).messages
            self._spent[sender] += len(message.body) + _OVERHEAD * len(run)
            for topic, payload in run:
                self._node.note(Message(sender.hex(), topic, 0, payload, direct=True))
            runs = dict([*(runs | {message.session: message.run}).items()][-_SESSIONS:])
            self._taken.pop(sender, None)
            self._taken[sender] = runs
            self._ctx.persist((_STORED, sender), pack(tuple(runs.items())))
        self._ctx.reply(sender, DirectAck(message.session, message.run))
