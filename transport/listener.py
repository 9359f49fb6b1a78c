"""A listening socket that can be closed at any moment.

`asyncio.Server` cannot: it abandons a socket that it accepted in the turn before it closed.
"""

import asyncio
import socket
from collections.abc import Callable
from typing import Self

from transport.address import Address
from transport.log import RationedLog

_ACCEPTS_PER_TURN = 64
_PAUSE_AFTER_ERROR = 0.1


class Listener:
    """Accepts TCP connections, and gives each a protocol from `factory`."""

    def __init__(self, sock: socket.socket, factory: Callable[[], asyncio.Protocol]) -> None:
        _host, port, *_ = sock.getsockname()
        self.port: int = port
        self._loop = asyncio.get_running_loop()
        self._socket = sock
        self._factory = factory
        self._attaching: set[asyncio.Task[None]] = set()
        self._closed = False
        self._log = RationedLog()
        sock.setblocking(False)
        self._watch()

    @classmethod
    async def open(cls, endpoint: Address, factory: Callable[[], asyncio.Protocol]) -> Self:
        """Bind one socket, IPv4 by preference, so that a name still has only one port."""
        stream = socket.SOCK_STREAM
        try:
            found = socket.getaddrinfo(*endpoint, type=stream, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:
            found = await asyncio.get_running_loop().getaddrinfo(*endpoint, type=stream)
        candidates = [(family, address) for family, *_, address in found]
        ipv4 = [(family, address) for family, address in candidates if family == socket.AF_INET]
        family, address = next(iter(ipv4 or candidates))
        sock = socket.create_server(
            address,
            family=family,
            backlog=socket.SOMAXCONN,
            dualstack_ipv6=endpoint.host == "::" and socket.has_dualstack_ipv6(),
        )
        return cls(sock, factory)

    def close(self) -> None:
        """Free the port now. Sockets that are already accepted still get their protocol."""
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    async def wait_closed(self) -> None:
        if self._attaching:
            await asyncio.wait(self._attaching)

    def _watch(self) -> None:
        if not self._closed:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, _remote = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                # Most likely out of descriptors. The socket stays readable, so do not spin on it.
                self._log.info("cannot accept", reason=str(error))
                self._loop.remove_reader(self._socket.fileno())
                self._loop.call_later(_PAUSE_AFTER_ERROR, self._watch)
                return
            task = self._loop.create_task(self._attach(sock))
            self._attaching.add(task)
            task.add_done_callback(self._attaching.discard)

    async def _attach(self, sock: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._factory, sock)
        except OSError:
            sock.close()
