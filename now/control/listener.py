"""The socket of an HTTP server, and its connections.

aiohttp quotes a request that it cannot parse, both in its log and in its reply. The quote may hold
a token, so these connections say only what kind of error it was.
"""

import asyncio
import contextlib
import logging
import socket
import traceback
from collections.abc import AsyncIterator, Callable
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from now.errors import ConfigError
from now.node.log import log
from transport.address import Address
from transport.limits import DEFAULT_LIMITS
from transport.resolver import Resolver

_IDLE_SECONDS = 75
_SHUTDOWN_SECONDS = 0.5
_MALFORMED = (
    "the request is not valid HTTP; a header may be too long, or end in a carriage return, as a"
    " token does that comes from a file with Windows line endings"
)


@contextlib.asynccontextmanager
async def listening(app: web.Application, listen: str) -> AsyncIterator[str]:
    """Yields the URL at which this host reaches the application."""
    try:
        address = Address.parse(listen)
    except ValueError as error:
        raise ConfigError(f"the HTTP API cannot listen: {error}") from None
    app.middlewares.append(_unquoting_body_errors)
    # A client that hangs up withdraws its call or subscription.
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=_SHUTDOWN_SECONDS)
    await runner.setup()

    def connect() -> _Connection:
        assert runner.server
        return _Connection(runner.server, loop=asyncio.get_running_loop(), **_OPTIONS)

    try:
        try:
            server, local = await _bind(connect, address)
        except OSError as error:
            reason = error.strerror or error
            raise ConfigError(f"the HTTP API cannot listen on {listen}: {reason}") from error
        with contextlib.closing(server):
            yield f"http://{local}"
    finally:
        await runner.cleanup()


def _without_request(record: logging.LogRecord) -> bool:
    """A filter for aiohttp's log. Of an exception it keeps the type and place, but not the text."""
    if record.exc_info and (error := record.exc_info[1]):
        kind = type(error).__name__
        if isinstance(error, HttpProcessingError | web.RequestPayloadError):
            log.debug("malformed HTTP request", error=kind)  # Any stranger can send these.
        else:
            place = "".join(traceback.format_tb(error.__traceback__))
            log.error("HTTP connection failed", error=kind, traceback=place)
        return False
    return True


_log = logging.getLogger("now.http")
_log.addFilter(_without_request)
_OPTIONS: dict[str, Any] = {"logger": _log, "access_log": None, "keepalive_timeout": _IDLE_SECONDS}


@web.middleware
async def _unquoting_body_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Without its C extension, aiohttp raises the parser's error in whatever reads the body."""
    try:
        return await handler(request)
    except HttpProcessingError:
        raise web.RequestPayloadError from None


class _Connection(web.RequestHandler):
    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        return super().handle_error(request, status, exc, message and f"{_MALFORMED}\n")


async def _bind(
    connect: Callable[[], _Connection], address: Address
) -> tuple[asyncio.Server, Address]:
    """Also returns where this host reaches it. As for peers, `[::]` takes IPv4 as well."""
    loop = asyncio.get_running_loop()
    if address.host == "::" and socket.has_dualstack_ipv6():
        sock = socket.create_server(address, family=socket.AF_INET6, dualstack_ipv6=True)
        # A container may have IPv6 sockets, and yet no ::1.
        local = Address("127.0.0.1", sock.getsockname()[1])
        return await loop.create_server(connect, sock=sock), local
    hosts = await Resolver(DEFAULT_LIMITS).resolve(address.host)
    server = await loop.create_server(connect, hosts, address.port)
    host, port, *_ = server.sockets[0].getsockname()
    return server, Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
