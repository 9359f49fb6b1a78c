"""A listening socket that can be closed at any moment.

`asyncio.Server` cannot: it abandons a socket that it accepted in the turn before it closed.
"""

import asyncio
import errno
import socket
from collections.abc import Callable
from functools import partial
from typing import Self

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
    def open(cls, hosts: list[str], port: int, factory: Callable[[], asyncio.Protocol]) -> Self:
        """Bind one socket, at the first of these numeric hosts that is this machine's.

        IPv4 comes first. There is only one, so that a name still has only one port.
        """
        *others, last = sorted(hosts, key=lambda host: ":" in host)
        for host in others:
            try:
                return cls(_bind(host, port), factory)
            except OSError as error:
                if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise
        return cls(_bind(last, port), factory)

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
            task.add_done_callback(partial(self._attached, sock))

    def _attached(self, sock: socket.socket, task: asyncio.Task[None]) -> None:
        self._attaching.discard(task)
        if task.cancelled():  # It may not have begun.
            sock.close()

    async def _attach(self, sock: socket.socket) -> None:
        protocol = self._factory()
        try:
            await self._loop.connect_accepted_socket(lambda: protocol, sock)
        except OSError:
            sock.close()
        except asyncio.CancelledError:
            # uvloop has closed the stream without a word, even if the protocol already has it.
            protocol.connection_lost(None)
            raise


def _bind(host: str, port: int) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    family, *_, address = found[0]
    return socket.create_server(
        address,
        family=family,
        backlog=socket.SOMAXCONN,
        dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
    )
