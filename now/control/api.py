"""The routes under /v1/. Each is one call of `Node`, so the API adds no behaviour of its own."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from aiohttp import web

from now.apps.sample.peer import Peer
from now.control import bodies
from now.control.bodies import Json
from now.errors import Gap, Stopped
from now.node.node import Node
from now.node.subscription import Subscription

_T = TypeVar("_T")
_B = TypeVar("_B", bound=bodies.Body)


class Api:
    """The handlers for one node, and the streams and leaves that they have under way."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._streams: set[Subscription[Any]] = set()
        self._leaves: set[asyncio.Task[None]] = set()

    def install(self, app: web.Application) -> None:
        app.add_routes(
            [
                web.get("/v1/status", self._status),
                web.get("/v1/messages", self._messages, allow_head=False),
                web.get("/v1/events", self._events, allow_head=False),
                web.get("/v1/aggregates", self._aggregates, allow_head=False),
                _call("/v1/broadcast", bodies.Broadcast, self._broadcast),
                _call("/v1/sample", bodies.Sample, self._sample),
                _call("/v1/send", bodies.Send, self._send),
                _call("/v1/random", bodies.Call, self._random),
                _call("/v1/agree", bodies.Agree, self._agree),
                _call("/v1/claim", bodies.Claim, self._claim),
                _call("/v1/contribute", bodies.Contribute, self._contribute),
                _call("/v1/aggregate", bodies.Combine, self._aggregate),
                _call("/v1/revoke", bodies.Revoke, self._revoke),
                _call("/v1/leave", bodies.Call, self._leave),
            ]
        )
        app.on_shutdown.append(self._end_streams)
        app.on_cleanup.append(self._end_leaves)

    def status(self) -> Json:
        return bodies.status(self._node.status()) | {"tags": dict(self._node._config.tags)}

    async def _status(self, request: web.Request) -> web.Response:
        bodies.check_query(request)
        return web.json_response(self.status())

    async def _messages(self, request: web.Request) -> web.StreamResponse:
        bodies.check_query(request, "topic")
        subscription = self._node.subscribe(request.query.get("topic", ""))
        return await self._stream(request, subscription, "message", bodies.message)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        bodies.check_query(request)
        return await self._stream(request, self._node.events(), "event", bodies.event)

    async def _aggregates(self, request: web.Request) -> web.StreamResponse:
        bodies.check_query(request)
        return await self._stream(request, self._node.aggregates(), "aggregate", bodies.aggregate)

    async def _broadcast(self, body: bodies.Broadcast) -> None:
        await self._node.broadcast(body.data(), body.topic, timeout=body.timeout)

    async def _sample(self, body: bodies.Sample) -> Json:
        peers = await self._node.sample(body.count, timeout=body.timeout)
        return {"peers": [bodies.peer(peer) for peer in peers]}

    async def _send(self, body: bodies.Send) -> None:
        peer = Peer(body.peer.id, body.peer.address)
        await self._node.send(peer, body.data(), body.topic, timeout=body.timeout)

    async def _random(self, body: bodies.Call) -> Json:
        return {"random": (await self._node.random(timeout=body.timeout)).hex()}

    async def _agree(self, body: bodies.Agree) -> Json:
        value = await self._node.agree(body.name, body.proposal(), timeout=body.timeout)
        return bodies.decision(value)

    async def _claim(self, body: bodies.Claim) -> Json:
        return bodies.decision(await self._node.claim(body.name, body.data(), timeout=body.timeout))

    async def _contribute(self, body: bodies.Contribute) -> None:
        self._node.contribute(body.name, body.value, body.private)

    async def _aggregate(self, body: bodies.Combine) -> Json:
        result = await self._node.aggregate(
            body.name,
            low=body.low,
            high=body.high,
            method=body.method,
            r=body.r,
            timeout=body.timeout,
        )
        return bodies.aggregate(result)

    async def _revoke(self, body: bodies.Revoke) -> None:
        await self._node.revoke(body.decoded(), timeout=body.timeout)

    async def _leave(self, body: bodies.Call) -> None:
        """Leave in a task of its own, so that a client that hangs up does not cut it short."""
        task = asyncio.create_task(self._node.leave(timeout=body.timeout))
        self._leaves.add(task)
        await asyncio.wait([task])
        self._leaves.discard(task)
        task.result()

    async def _stream(
        self,
        request: web.Request,
        subscription: Subscription[_T],
        kind: str,
        render: Callable[[_T], Json],
    ) -> web.StreamResponse:
        """Stream JSON lines. Writes wait for the client, so a slow one gets a gap."""
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})

        async def write(line: Json) -> None:
            await response.write(json.dumps(line).encode() + b"\n")

        async with subscription:
            self._streams.add(subscription)
            try:
                with contextlib.suppress(ConnectionError):
                    await response.prepare(request)
                    while True:
                        try:
                            async for item in subscription:
                                await write({"type": kind, **render(item)})
                            break
                        except Gap as gap:
                            await write({"type": "gap", "missed": gap.missed})
                        except Stopped as end:
                            await write({"type": "error", "error": "stopped", "message": str(end)})
                            break
            finally:
                self._streams.discard(subscription)
        return response

    async def _end_streams(self, _: web.Application) -> None:
        """Close the streams of a running node. A stopped node's drain and end by themselves."""
        if not self._node._meters.stopped:
            for subscription in list(self._streams):
                await subscription.__aexit__()

    async def _end_leaves(self, _: web.Application) -> None:
        for task in self._leaves:
            task.cancel()
        await asyncio.gather(*self._leaves, return_exceptions=True)


def _call(path: str, body: type[_B], act: Callable[[_B], Awaitable[Json | None]]) -> web.RouteDef:
    async def handle(request: web.Request) -> web.Response:
        return web.json_response(await act(await body.of(request)) or {})

    return web.post(path, handle)
