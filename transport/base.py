"""`Transport`: the contract and the shared logic. A subclass only listens and connects."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable

from transport.address import Address, dialable
from transport.channel import Channel, Wire
from transport.dialer import Dialer
from transport.failures import explain
from transport.identity import Admission, Certificate, Identity
from transport.limits import Limits
from transport.session import Answerer, Credentials
from transport.switchboard import PacketHandler, Switchboard


class Transport(ABC):
    """Carries packets between the admitted nodes of one network.

    A packet arrives whole, at most once, with its sender's authenticated key, and in order with
    the others on its connection. It may not arrive at all: the caller resends what matters.
    A transport is started once, and used only from the thread of the loop that started it.

    The constructor raises `AdmissionError` if this node itself is not admitted.
    """

    _board: Switchboard
    _dialer: Dialer

    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        certificate: Certificate | None,
        limits: Limits,
    ) -> None:
        self._credentials = Credentials(identity, admission, certificate)
        self._limits = limits
        self._address: str | None = None
        self._started = False
        self._stopped = False  # no more packets in or out
        self._aborted = False  # no more channels either
        self._waits: set[asyncio.Timeout] = set()

    @property
    def address(self) -> str:
        """The address that peers should dial. It is known once `start` has returned."""
        if self._address is None:
            raise RuntimeError("the transport has not started")
        return self._address

    @property
    def limits(self) -> Limits:
        return self._limits

    @property
    def congested(self) -> bool:
        """Whether a live peer's backlog is over `Limits.high_water`, so new work should wait."""
        return self._started and any(channel.live for channel in self._board.backed_up)

    async def start(self, on_packet: PacketHandler) -> None:
        """Listen, and call `on_packet(peer_key, packet)` for each packet that arrives.

        The callback may use the transport, and is never called from within one of its methods.
        What it raises goes to the loop's exception handler.
        """
        if self._started or self._stopped:
            raise RuntimeError("a transport can be started only once")
        self._board = Switchboard(self._credentials.key, self._limits, on_packet)
        self._dialer = Dialer(self._limits, self._attempt)
        self._started = True
        try:
            try:
                async with self._until_aborted():
                    self._address = await self._listen()
            except TimeoutError:
                if not self._aborted:
                    raise
            if self._stopped:
                raise RuntimeError("the transport was closed while it started")
        except BaseException:
            self.abort()
            raise

    def send(self, peer: bytes | None, address: str | None, packet: bytes) -> bool:
        """Queue a packet for `peer`, and dial `address` if there is no channel to it.

        With no `peer`, it goes to whichever admitted node answers at `address`, and the nodes of a
        name take turns. With no `address`, it goes only over an existing channel.

        False means that it was dropped: the queue is full, there is no channel and no usable
        address, `peer` is this node, or the transport is closed.
        """
        if len(packet) > self._limits.max_packet:
            raise ValueError(f"{len(packet)} bytes is over max_packet, {self._limits.max_packet}")
        if self._stopped:
            return False
        if not self._started:
            raise RuntimeError("the transport has not started")
        if peer is None:
            if address is None:
                raise ValueError("a packet needs a peer or an address")
            return self._send_to_whoever(address, packet)
        if channel := self._board.current.get(peer):
            return channel.send(packet)
        if address is None or peer == self._credentials.key:
            return False
        return self._dialer.send(peer, address, packet)

    def pass_over(self, address: str) -> None:  # noqa: B027 - only names have several nodes
        """The node that answers at `address` is of no use, so give another there its turn."""

    def failure(self, address: str) -> str | None:
        """Why the last dial of `address` failed, with the remedy, in words for an operator.

        None means that it succeeded, or that none has ended. Probes do not count.
        """
        return self._dialer.failure(address) if self._started else None

    async def probe(self, address: str, *, tell_twin: bool = False) -> Answerer:
        """Find out who listens at `address`, or raise `OSError` with the reason.

        It makes one attempt, within `Limits.handshake_timeout`, and opens no channel on either
        side. It works before `start` too. Of the answers at a name's several addresses, `TWIN`
        comes before `ITSELF`, and that before `OTHER`. With `tell_twin`, a twin learns of this one.
        """
        endpoint = dialable(address)
        if endpoint is None:
            raise OSError(f"{address[:300]!r} cannot be dialled: give a host and its port")
        try:
            async with self._until_aborted():
                return await self._probe(endpoint, tell_twin)
        except OSError as error:
            raise OSError("the transport is closed" if self._aborted else explain(error)) from None

    def on_twin(self, callback: Callable[[], object]) -> None:
        """Have this called whenever a probe with `tell_twin` proves to hold this node's key."""
        self._credentials.on_twin = callback

    def pause_reading(self, peer: bytes | None = None) -> None:
        """Stop calling `on_packet` from this moment, for one peer or for all.

        Packets back up towards their senders.
        """
        if not self._stopped:
            self._running_board().paused.add(peer)

    def resume_reading(self, peer: bytes | None = None) -> None:
        """Undo the `pause_reading` that had the same argument."""
        if not self._stopped:
            self._running_board().resume(peer)

    async def close(self) -> None:
        """Stop delivering, flush for up to `Limits.close_timeout`, and release everything."""
        self._stopped = True
        if not self._started:
            self.abort()
            return
        self._board.stop_delivering()
        self._stop_listening()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._limits.close_timeout):
                    await self._dialer.finish()
                    await self._board.finish()
        finally:
            self.abort()
        await self._dialer.wait_closed()
        await self._wait_closed()

    def abort(self) -> None:
        """Stop at once, as a crash would. A later `close` waits until all is released."""
        self._stopped = self._aborted = True
        while self._waits:
            self._waits.pop().reschedule(0)
        if self._started:
            self._stop_listening()
            self._dialer.abort()
            self._board.abort()

    def _running_board(self) -> Switchboard:
        if not self._started:
            raise RuntimeError("the transport has not started")
        return self._board

    def _adopt(self, wire: Wire, peer: bytes, dialled: str | None) -> Channel:
        """Take over an authenticated wire. `dialled` is its address, if this side connected."""
        channel = self._board.add(wire, peer, dialled)
        self._dialer.hand_over(channel, dialled)
        return channel

    @contextlib.asynccontextmanager
    async def _until_aborted(self) -> AsyncIterator[None]:
        """Interrupt the block with `TimeoutError` if the transport is aborted, or has been."""
        if self._aborted:
            raise TimeoutError
        async with asyncio.timeout(None) as wait:
            self._waits.add(wait)
            try:
                yield
            finally:
                self._waits.discard(wait)

    async def _attempt(self, endpoint: Address, dialled: str, expected: bytes | None) -> None:
        async with asyncio.timeout(self._limits.handshake_timeout):
            await self._connect(endpoint, dialled, expected)

    def _send_to_whoever(self, address: str, packet: bytes) -> bool:
        if channel := self._channel_at(address):
            return channel.send(packet)
        return self._dialer.send(None, address, packet)

    def _channel_at(self, address: str) -> Channel | None:
        return self._board.current.get(self._board.answering.get(address, b""))

    async def _probe(self, endpoint: Address, tell_twin: bool) -> Answerer:
        """Say who answers, or raise `OSError`, within `Limits.handshake_timeout`."""
        raise OSError(f"{type(self).__name__} cannot probe {endpoint}")

    @abstractmethod
    async def _listen(self) -> str:
        """Begin to accept connections, and return the address to advertise."""

    @abstractmethod
    async def _connect(self, endpoint: Address, dialled: str, expected: bytes | None) -> None:
        """Make one attempt to connect, authenticate and `_adopt`. Raise `OSError` if it fails.

        Adopting cancels the task that runs this, so it need not return on success.
        """

    @abstractmethod
    def _stop_listening(self) -> None:
        """Refuse new connections and incoming handshakes. It may be called more than once."""

    @abstractmethod
    async def _wait_closed(self) -> None:
        """Wait until the aborted connections have released what they hold."""
