"""A subscription as a response of JSON lines, which outlasts a proxy's buffers and time-outs."""

import asyncio
import contextlib
import json
from collections.abc import Callable
from typing import Any, TypeVar

from aiohttp import web

from now.control import site
from now.control.bodies import Json
from now.errors import Error, Gap
from now.node.subscription import Subscription

_T = TypeVar("_T")

NDJSON = "application/x-ndjson"
CURSOR = "Now-Cursor"


class Streams:
    """The streams that are open."""

    def __init__(self) -> None:
        self._open: set[Subscription[Any]] = set()

    async def serve(
        self,
        request: web.Request,
        subscription: Subscription[_T],
        render: Callable[[_T], Json],
        heartbeat: float,
    ) -> web.StreamResponse:
        """Writes wait for the client, so a slow one gets a gap."""
        async with subscription:
            self._open.add(subscription)
            # Without the second header, nginx holds back lines until it has some kilobytes.
            headers = {"Content-Type": NDJSON, "X-Accel-Buffering": "no"}
            if subscription.cursor:
                headers[CURSOR] = subscription.cursor
            response = web.StreamResponse(headers=headers)
            try:
                with contextlib.suppress(ConnectionError):
                    await response.prepare(request)
                    await _write_all(response, subscription, render, heartbeat)
            finally:
                self._open.discard(subscription)
        return response

    async def close(self) -> None:
        for subscription in list(self._open):
            await subscription.__aexit__()


async def _write_all(
    response: web.StreamResponse,
    subscription: Subscription[_T],
    render: Callable[[_T], Json],
    heartbeat: float,
) -> None:
    async def write(line: Json) -> None:
        await response.write(json.dumps(line).encode() + b"\n")

    while True:
        try:
            # A write that this interrupts has been buffered, and only waits for the client.
            async with asyncio.timeout(heartbeat):
                async for item in subscription:
                    await write(render(item))
            return
        except Gap as gap:
            await write({"type": "gap", "missed": gap.missed})
        except Error as error:
            await write({"type": "error", "error": site.kind_of(error)[1], "message": str(error)})
            return
        except TimeoutError:
            await write({"type": "heartbeat", "cursor": subscription.cursor})
