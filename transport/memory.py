"""A transport within one process and one loop.

It shares admission, queues, framing and dialling with TCP, and leaves out sockets and encryption.
"""

import asyncio
import errno
import itertools

from transport import failures
from transport.address import Address, advertisable
from transport.base import Transport
from transport.channel import Channel
from transport.identity import Admission, AdmissionError, Certificate, Identity
from transport.limits import DEFAULT_LIMITS, Limits
from transport.session import Answerer


class MemoryNetwork:
    """The address space in which memory transports find each other."""

    def __init__(self) -> None:
        self._listeners: dict[Address, MemoryTransport] = {}
        self._ports = itertools.cycle(range(1, 65_536))

    def _bind(self, address: Address, listener: "MemoryTransport") -> Address:
        for port in [address.port] if address.port else itertools.islice(self._ports, 65_535):
            bound = Address(address.host, port)
            if bound not in self._listeners:
                self._listeners[bound] = listener
                return bound
        raise OSError(errno.EADDRINUSE, f"{address} is already in use")


class MemoryTransport(Transport):
    """A transport that reaches the others of its `MemoryNetwork`, with no sockets.

    `listen` is any `host:port`, where port 0 picks a free one. The default is `memory:0`.
    """

    def __init__(
        self,
        network: MemoryNetwork,
        identity: Identity,
        admission: Admission,
        certificate: Certificate | None,
        *,
        listen: str | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        super().__init__(identity, admission, certificate, limits)
        self._network = network
        self._endpoint = advertisable(listen or "memory:0")

    async def _listen(self) -> str:
        self._endpoint = self._network._bind(self._endpoint, self)
        return str(self._endpoint)

    async def _connect(self, endpoint: Address, dialled: str, expected: bytes | None) -> None:
        listener = self._find(endpoint)
        ours, theirs = self._credentials, listener._credentials
        try:
            ours.check(theirs.key, theirs.certificate, expected, theirs.static.public)
        except AdmissionError as error:
            raise ConnectionError(str(error)) from None
        try:
            theirs.check(ours.key, ours.certificate, None)
        except AdmissionError as error:
            listener._board.log.info("connection dropped", reason=str(error))
            raise ConnectionError(failures.NOT_ACCEPTED) from None
        near, far = _Pipe(), _Pipe()
        near.other, far.other = far, near
        near.channel = self._adopt(near, theirs.key, dialled)
        far.channel = listener._adopt(far, ours.key, None)

    async def _probe(self, endpoint: Address, tell_twin: bool) -> Answerer:
        theirs = self._find(endpoint)._credentials
        try:
            found = self._credentials.identify(theirs.key, theirs.certificate, theirs.static.public)
        except AdmissionError as error:
            raise ConnectionError(str(error)) from None
        if tell_twin and found is Answerer.TWIN:
            theirs.on_twin()
        return found

    def _find(self, endpoint: Address) -> "MemoryTransport":
        listener = self._network._listeners.get(endpoint)
        if listener is None:
            raise ConnectionRefusedError(f"nothing listens on {endpoint}")
        if listener._credentials.admission.network != self._credentials.admission.network:
            raise ConnectionError(failures.OTHER_NETWORK)
        return listener

    def _stop_listening(self) -> None:
        if self._network._listeners.get(self._endpoint) is self:
            del self._network._listeners[self._endpoint]

    async def _wait_closed(self) -> None:
        # One turn, in which the other ends learn that this one has gone.
        await asyncio.sleep(0)


class _Pipe:
    """One end of a wire. It has no buffer: a write lands in the other end's channel."""

    other: "_Pipe"
    channel: Channel

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._paused = False
        self._closed = False

    def write(self, data: bytes) -> None:
        self.other.channel.wire_received(data)

    def pause_reading(self) -> None:
        if not self._paused:
            self._paused = True
            self.other.channel.wire_blocked()

    def resume_reading(self) -> None:
        self._paused = False
        if self.other._closed:
            self.channel.abort()
        else:
            self.other.channel.wire_unblocked()

    def close(self) -> None:
        self.channel.abort()

    def abort(self) -> None:
        self._closed = True
        self._loop.call_soon(self.other._hung_up)

    def _hung_up(self) -> None:
        # As with a socket, a paused reader first gets what was written before the end.
        if not self._paused:
            self.channel.abort()
