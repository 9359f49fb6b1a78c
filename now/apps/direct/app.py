"""`send`: messages from one node to another, over their own encrypted channel.

One run is in flight to each peer, and is repeated until the peer has it. The peer stores the number
of the last run that it took before it says so, and so takes none twice, however late it comes.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.context import AppContext
from now.errors import Error
from now.machine.batch import MAX_POST_BYTES, MAX_POST_MESSAGES, Body
from now.runtime.context import Context, Timer
from now.runtime.notes import Message
from now.runtime.wire import ID_SIZE, Count, Id, messages
from transport.codec import pack, unpack

_FRAMING = 16
_OVERHEAD = 256
_SENDER_BYTES = 16 * 2**20  # In a beat.
_SESSIONS = 4
_SENDERS = 65_536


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
class _Line:
    queue: deque[_Unsent] = field(default_factory=deque)
    flying: list[_Unsent] = field(default_factory=list)
    run: int = 0
    timer: Timer = field(default_factory=Timer)


class DirectMessages:
    def __init__(self, ctx: Context, app_ctx: AppContext) -> None:
        self._ctx = ctx
        self._app_ctx = app_ctx
        self._session = b""
        self._runs = 0
        self._lines: dict[bytes, _Line] = {}
        self._taken: dict[bytes, dict[bytes, int]] = {}  # The oldest comes first.
        self._spent: Counter[bytes] = Counter()
        ctx.on(DirectMessage, self._on_direct)
        ctx.on(DirectAck, self._on_heard)

    def resume(self) -> None:
        for (sender,), data in self._ctx.recovered.take("whisper").items():
            assert isinstance(sender, bytes)
            self._taken[sender] = dict(unpack(tuple[DirectAck, ...], data))

    def send(self, key: bytes, address: str, topic: str, payload: bytes) -> int:
        call = self._app_ctx.call()
        self._lines.setdefault(key, _Line()).queue.append(_Unsent(call, address, topic, payload))
        self._ctx.soon(self._pump)
        return call

    def beat(self) -> None:
        self._spent.clear()
        while len(self._taken) > _SENDERS:
            sender = next(iter(self._taken))
            del self._taken[sender]
            self._ctx.persist(("whisper", sender), None)

    def _pump(self) -> None:
        for key, line in list(self._lines.items()):
            if not line.flying:
                self._launch(key, line)

    def _launch(self, key: bytes, line: _Line) -> None:
        room = MAX_POST_BYTES - _FRAMING
        while line.queue and len(line.flying) < MAX_POST_MESSAGES:
            unsent = line.queue[0]
            if unsent.call in self._app_ctx.open:
                room -= len(unsent.payload) + 4 * len(unsent.topic) + _FRAMING
                if room < 0:
                    break
                line.flying.append(unsent)
            line.queue.popleft()
        if not line.flying:
            del self._lines[key]
            return
        self._session = self._session or self._ctx.dice.token(ID_SIZE)
        self._runs = line.run = self._runs + 1
        body = pack(Body(tuple(unsent[2:] for unsent in line.flying)))
        self._offer(key, DirectMessage(self._session, line.run, body), self._ctx.now, 0)

    def _offer(self, key: bytes, direct: DirectMessage, since: int, tries: int) -> None:
        ctx, line = self._ctx, self._lines[key]
        address = line.flying[-1].address
        if ctx.now - since < ctx.timing.join:
            ctx.send(key, address, direct)
            delay = ctx.timing.resend << min(tries, 3)
            line.timer = ctx.after(delay, lambda: self._offer(key, direct, since, tries + 1))
            return
        cause = f"node {key.hex()[:8]} does not answer at {address!r}"
        for unsent in line.flying:
            self._app_ctx.answer(unsent.call, Error(f"{cause}; it may or may not have the message"))
        for unsent in line.queue:
            self._app_ctx.answer(unsent.call, Error(f"{cause}; the message was not sent"))
        del self._lines[key]

    def _on_heard(self, sender: bytes, heard: DirectAck) -> None:
        line = self._lines.get(sender)
        if line and line.flying and heard == (self._session, line.run):
            line.timer.cancel()
            for unsent in line.flying:
                self._app_ctx.answer(unsent.call, None)
            line.flying = []
            self._launch(sender, line)

    def _on_direct(self, sender: bytes, direct: DirectMessage) -> None:
        runs = self._taken.get(sender, {})
        if direct.run > runs.get(direct.session, 0):
            if self._spent[sender] > _SENDER_BYTES:
                return
            run = unpack(Body, direct.body).messages
            self._spent[sender] += len(direct.body) + _OVERHEAD * len(run)
            for topic, payload in run:
                self._app_ctx.note(Message(sender.hex(), topic, 0, payload, direct=True))
            runs = dict([*(runs | {direct.session: direct.run}).items()][-_SESSIONS:])
            self._taken.pop(sender, None)
            self._taken[sender] = runs
            self._ctx.persist(("whisper", sender), pack(tuple(runs.items())))
        self._ctx.reply(sender, DirectAck(*direct[:2]))
