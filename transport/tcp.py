"""The transport over TCP: a `Session` between each socket and its `Channel`."""

import asyncio
import contextlib
import random
import socket
from functools import partial
from typing import cast

from transport import failures
from transport.address import Address, advertisable
from transport.base import Transport
from transport.channel import Channel
from transport.handshakes import Handshakes
from transport.identity import Admission, Certificate, Identity
from transport.limits import DEFAULT_LIMITS, Limits
from transport.listener import Listener
from transport.race import race
from transport.resolver import Resolver
from transport.rotation import Rotation
from transport.session import WIRE_VERSION, Answerer, Session, SessionError


class TcpTransport(Transport):
    """The transport over TCP, encrypted with Noise.

    It listens on `listen`, and tells peers `advertise`, which defaults to the same.

    Port 0 in `listen` picks a free port, and in `advertise` stands for the port listened on.
    """

    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        certificate: Certificate | None,
        *,
        listen: str = "127.0.0.1:0",
        advertise: str | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        super().__init__(identity, admission, certificate, limits)
        self._endpoint = Address.parse(listen)
        self._advertise = advertisable(advertise or listen)
        self._listener: Listener | None = None
        self._connections: set[_Connection] = set()
        self._incoming: Handshakes[_Connection] = Handshakes(limits)
        self._resolver = Resolver(limits)
        self._rotation = Rotation(limits, self._resolver, self._reach_next)

    def pass_over(self, address: str) -> None:
        if not self._stopped:
            self._rotation.end_turn(address)

    async def _listen(self) -> str:
        self._listener = Listener.open(
            await self._resolver.resolve(self._endpoint.host),
            self._endpoint.port,
            lambda: _Connection(self, Session(self._credentials, initiator=False), None),
        )
        return str(Address(self._advertise.host, self._advertise.port or self._listener.port))

    def _send_to_whoever(self, address: str, packet: bytes) -> bool:
        if channel := self._channel_at(address):
            self._rotation.sent(address, channel)
        return super()._send_to_whoever(address, packet)

    async def _attempt(self, endpoint: Address, dialled: str, expected: bytes | None) -> None:
        # `_connect` keeps the time itself, so that it can say which step has run out of it.
        await self._connect(endpoint, dialled, expected)

    async def _connect(self, endpoint: Address, dialled: str, expected: bytes | None) -> None:
        deadline = self._deadline()
        hosts = await self._resolve(endpoint.host, deadline)
        if expected is None:
            random.shuffle(hosts)  # Or one node would be every newcomer's seed.
        await race(hosts, partial(self._open, dialled, expected), deadline)

    async def _reach_next(self, hosts: list[str], dialled: str) -> None:
        await race(hosts, partial(self._open, dialled, None), self._deadline())

    async def _open(self, dialled: str, expected: bytes | None, host: str) -> None:
        name, port = Address.parse(dialled)
        session = Session(self._credentials, initiator=True, expected=expected)
        try:
            await self._shake(Address(host, port), dialled, session)
        finally:
            if session.peer is not None and host != name:
                self._rotation.reached(dialled, host)

    async def _probe(self, endpoint: Address, tell_twin: bool) -> Answerer:
        deadline = self._deadline()
        answers: set[Answerer | None] = set()
        errors: dict[str, OSError] = {}

        async def ask(host: str) -> None:
            session = Session(self._credentials, initiator=True, probing=True, tell_twin=tell_twin)
            try:
                async with asyncio.timeout_at(deadline):
                    await self._shake(Address(host, endpoint.port), str(endpoint), session)
            except OSError as error:
                errors[host] = error
            answers.add(session.answerer)
            if session.answerer is Answerer.TWIN:
                for task in set(tasks) - {asyncio.current_task()}:
                    task.cancel()

        hosts = await self._resolve(endpoint.host, deadline)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(ask(host)) for host in hosts]
        for answer in (Answerer.TWIN, Answerer.ITSELF, Answerer.OTHER):
            if answer in answers:
                return answer
        raise failures.combine(errors)

    def _deadline(self) -> float:
        return asyncio.get_running_loop().time() + self._limits.handshake_timeout

    async def _resolve(self, host: str, deadline: float) -> list[str]:
        try:
            async with asyncio.timeout_at(deadline):
                return await self._resolver.resolve(host)
        except TimeoutError:
            raise OSError(failures.SLOW_LOOKUP) from None

    async def _shake(self, endpoint: Address, dialled: str, session: Session) -> None:
        """Connect to a numeric address, and return once `session` knows who is there."""
        connection = _Connection(self, session, dialled)
        try:
            await asyncio.get_running_loop().create_connection(lambda: connection, *endpoint)
            connection.begin()
            await connection.settled.wait()
            if session.peer is None and session.answerer is None:
                raise ConnectionError(connection.failure)
        finally:
            # Success may end here too, since adopting a channel cancels the dials that wait for it.
            if session.peer is None:
                connection.abort()

    def _stop_listening(self) -> None:
        self._rotation.stop()
        if self._listener is not None:
            self._listener.close()
        for connection in self._incoming.callers():
            connection.abort()

    async def _wait_closed(self) -> None:
        await self._rotation.wait_closed()
        if self._listener is not None:
            await self._listener.wait_closed()
        while self._connections:
            await next(iter(self._connections)).ended.wait()


class _Connection(asyncio.Protocol):
    """One socket: the protocol of an asyncio stream below, and the wire of a channel above."""

    def __init__(self, owner: TcpTransport, session: Session, dialled: str | None) -> None:
        self.settled = asyncio.Event()  # The handshake is over, one way or the other.
        self.ended = asyncio.Event()
        self.failure = failures.hung_up(WIRE_VERSION)
        self._owner = owner
        self._session = session
        self._dialled = dialled
        self._aborted = False
        self._paused = False  # by the channel
        self._catch_up_due = False
        self._stream: asyncio.Transport | None = None
        self._channel: Channel | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        if self._dialled is None:
            self.begin()

    def begin(self) -> None:
        """Take charge of the socket.

        A dial does so only once `create_connection` has returned. Cancelled before that, the loop
        closes the socket itself, and uvloop then never calls `connection_lost`.
        """
        if self._stream is None:
            return
        self._owner._connections.add(self)
        _tune(self._stream, self._owner._limits.dead_timeout)
        if self._dialled is not None:
            self._write(self._session.take_handshake())
        elif self._owner._stopped:
            self.abort()
        else:
            # A socket that has been reset has no peer any more.
            host, *_ = self._stream.get_extra_info("peername") or [""]
            self._owner._incoming.begin(self, host)

    def data_received(self, data: bytes) -> None:
        # An aborted transport's dials take a turn to unwind, and must not succeed meanwhile.
        if self._aborted or (self._channel is None and self._owner._aborted):
            return
        try:
            plaintext = self._session.receive(data)
        except SessionError as error:
            self.fail(str(error))
            return
        if self._channel is None:
            self._write(self._session.take_handshake())
            if self._session.answerer is not None:
                self.abort()
            if self._session.peer is None:
                return
            self._owner._incoming.end(self)
            self._channel = self._owner._adopt(self, self._session.peer, self._dialled)
            self.settled.set()
        if plaintext:
            self._channel.wire_received(plaintext)
        if self._session.behind:
            self._regulate()

    def pause_writing(self) -> None:
        if self._channel is not None:
            self._channel.wire_blocked()

    def resume_writing(self) -> None:
        if self._channel is not None:
            self._channel.wire_unblocked()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stream = None
        self._owner._connections.discard(self)
        self._owner._incoming.end(self)
        if self._channel is not None:
            self._channel.abort()
            self._channel = None
        self.settled.set()
        self.ended.set()

    def fail(self, reason: str) -> None:
        self.failure = reason
        # The dialer reports its own failed handshakes, and without repeating itself.
        if self._stream is not None and (self._channel is not None or self._dialled is None):
            remote = self._stream.get_extra_info("peername")
            self._owner._board.log.info("connection dropped", remote=remote, reason=reason)
        if self._channel is not None and self._dialled is not None:
            self._owner._dialer.note_failure(self._dialled, reason)
        if last_words := self._session.take_handshake():
            self._aborted = True
            self._write(last_words)
            self._owner._incoming.end(self)
            self.close()
        else:
            (self._channel or self).abort()

    def write(self, data: bytes) -> None:
        self._write(self._session.seal(data))

    def pause_reading(self) -> None:
        self._paused = True
        self._regulate()

    def resume_reading(self) -> None:
        self._paused = False
        self._regulate()

    def close(self) -> None:
        if stream := self._open_stream():
            stream.close()

    def abort(self) -> None:
        self._aborted = True
        self._owner._incoming.end(self)
        if self._stream is not None:
            self._stream.abort()

    def _regulate(self) -> None:
        """Read from the socket only when all that came from it has been taken."""
        if (stream := self._open_stream()) is None:
            return
        if not (self._paused or self._session.behind):
            stream.resume_reading()
            return
        stream.pause_reading()
        if not (self._paused or self._catch_up_due):
            self._catch_up_due = True
            asyncio.get_running_loop().call_soon(self._catch_up)

    def _catch_up(self) -> None:
        self._catch_up_due = False
        if self._open_stream() and not self._paused:
            self.data_received(b"")
            self._regulate()

    def _write(self, data: bytes) -> None:
        if data and (stream := self._open_stream()):
            stream.write(data)

    def _open_stream(self) -> asyncio.Transport | None:
        # uvloop raises when a closed stream is used, and it closes before `connection_lost`.
        return None if self._stream is None or self._stream.is_closing() else self._stream


def _tune(stream: asyncio.Transport, dead_timeout: float) -> None:
    sock = stream.get_extra_info("socket")
    if sock is None:
        return
    with contextlib.suppress(OSError):  # the peer may have reset the connection already
        # asyncio sets this only on sockets made with an explicit protocol, which ours is not.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Left alone, TCP retransmits to a vanished host for about a quarter of an hour.
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            milliseconds = int(min(dead_timeout * 1000, 2**31 - 1))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
