"""The routes under /v1/. Each is one call of `Node`, so the API adds no behaviour of its own."""

import asyncio

from aiohttp import web

from now.control import bodies, openapi, replies
from now.control.bodies import Json
from now.control.routes import Route, call, stream
from now.control.site import Invalid
from now.control.store_api import StoreApi
from now.control.streaming import Streams
from now.node.node import Node
from now.runtime.notes import Peer


class Api:
    """The handlers for one node, and the streams and leaves that they have under way."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._streams = Streams()
        self._leaves: set[asyncio.Task[None]] = set()

    def routes(self) -> list[Route]:
        return [
            call("/v1/status", bodies.Query, self._status, replies.Status),
            call("/v1/members", bodies.FindMembers, self._members, replies.Members),
            call("/v1/tags", bodies.Query, self._tags, replies.Tags),
            call("/v1/tags", bodies.SetTags, self._set_tags, replies.Tags),
            stream("/v1/messages", bodies.Messages, self._messages, replies.MessageLine),
            stream("/v1/events", bodies.Resumable, self._events, replies.EventLine),
            stream("/v1/aggregates", bodies.Stream, self._aggregates, replies.AggregateLine),
            call("/v1/broadcast", bodies.Broadcast, self._broadcast),
            call("/v1/sample", bodies.Sample, self._sample, replies.Peers),
            call("/v1/send", bodies.Send, self._send),
            call("/v1/random", bodies.Call, self._random, replies.Random),
            call("/v1/agree", bodies.Agree, self._agree, replies.Decision),
            call("/v1/claim", bodies.Claim, self._claim, replies.Decision),
            call("/v1/contribute", bodies.Contribute, self._contribute),
            call("/v1/aggregate", bodies.Combine, self._aggregate, replies.Aggregate),
            *StoreApi(self._node, self._streams).routes(),
            call("/v1/revoke", bodies.Revoke, self._revoke),
            call("/v1/leave", bodies.Call, self._leave),
            call("/v1/openapi.json", bodies.Query, self._description),
        ]

    def install(self, app: web.Application) -> None:
        app.add_routes(route.definition() for route in self.routes())
        app.on_shutdown.append(self._end_streams)
        app.on_cleanup.append(self._end_leaves)

    def status(self) -> Json:
        return bodies.status(self._node.status()) | {"tags": dict(self._node.tags)}

    async def _status(self, _: bodies.Query) -> Json:
        """The node's view of its cluster."""
        return self.status()

    async def _description(self, _: bodies.Query) -> Json:
        """This description."""
        return openapi.describe(self.routes())

    async def _members(self, query: bodies.FindMembers) -> Json:
        """Every live member, or those that have all the tags given as NAME=VALUE."""
        return bodies.members(await self._node.members(query.tags(), timeout=query.timeout))

    async def _tags(self, _: bodies.Query) -> Json:
        """The node's tags."""
        return {"tags": dict(self._node.tags)}

    async def _set_tags(self, body: bodies.SetTags) -> Json:
        """Replace the node's tags, or set and delete some of them."""
        tags = {**(self._node.tags if body.tags is None else body.tags), **body.set}
        tags = {name: value for name, value in tags.items() if name not in body.delete}
        await self._node.set_tags(tags, timeout=body.timeout)
        return {"tags": tags}

    async def _messages(self, request: web.Request, query: bodies.Messages) -> web.StreamResponse:
        """The messages on a topic."""
        inbox = self._node.subscribe(query.topic, after=query.after, prefix=query.prefix)
        return await self._streams.serve(request, inbox, bodies.message_line, query.heartbeat)

    async def _events(self, request: web.Request, query: bodies.Resumable) -> web.StreamResponse:
        """The changes of membership."""
        events = self._node.events(after=query.after)
        return await self._streams.serve(request, events, bodies.event_line, query.heartbeat)

    async def _aggregates(self, request: web.Request, query: bodies.Stream) -> web.StreamResponse:
        """The result of every aggregate, whoever asked for it."""
        results = self._node.aggregates()
        return await self._streams.serve(request, results, bodies.aggregate_line, query.heartbeat)

    async def _broadcast(self, body: bodies.Broadcast) -> None:
        """Send a message to every member."""
        await self._node.broadcast(body.data(), body.topic, timeout=body.timeout)

    async def _sample(self, body: bodies.Sample) -> Json:
        """Pick members at random."""
        peers = await self._node.sample(body.count, timeout=body.timeout)
        return {"peers": [bodies.peer(peer) for peer in peers]}

    async def _send(self, body: bodies.Send) -> None:
        """Send a message to one member."""
        id, address = body.peer.id.lower(), body.peer.address
        if address and len(id) == 64:
            peer = Peer(id, address)
        else:
            members = await self._node.members(timeout=body.timeout)
            if not (found := [each for each in members if each.id.startswith(id)]):
                raise Invalid(f"no live member has an id that starts with {id}")
            if len(found) > 1:
                raise Invalid(f"the ids of {len(found)} members start with {id}; give more of it")
            peer = Peer(found[0].id, address or found[0].address)
        await self._node.send(peer, body.data(), body.topic, timeout=body.timeout)

    async def _random(self, body: bodies.Call) -> Json:
        """32 bytes from the cluster's coin, in hex."""
        return {"random": (await self._node.random(timeout=body.timeout)).hex()}

    async def _agree(self, body: bodies.Agree) -> Json:
        """Propose a value, and get the network's one decision."""
        value = await self._node.agree(body.name, body.proposal(), timeout=body.timeout)
        return bodies.decision(value)

    async def _claim(self, body: bodies.Claim) -> Json:
        """Get the first value that any member claimed for a name."""
        return bodies.decision(await self._node.claim(body.name, body.data(), timeout=body.timeout))

    async def _contribute(self, body: bodies.Contribute) -> None:
        """Set the node's input to aggregates of a name."""
        self._node.contribute(body.name, body.value, body.private)

    async def _aggregate(self, body: bodies.Combine) -> Json:
        """Combine all members' inputs to a name."""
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
        """Have the network ban a key that the authority has revoked."""
        await self._node.revoke(body.decoded(), timeout=body.timeout)

    async def _leave(self, body: bodies.Call) -> None:
        """Give up the node's seat, and stop it."""
        # In a task of its own, so that a client that hangs up does not cut it short.
        task = asyncio.create_task(self._node.leave(timeout=body.timeout))
        self._leaves.add(task)
        await asyncio.wait([task])
        self._leaves.discard(task)
        task.result()

    async def _end_streams(self, _: web.Application) -> None:
        """Close the streams of a running node. A stopped node's drain and end by themselves."""
        if not self._node._meters.stopped:
            await self._streams.close()

    async def _end_leaves(self, _: web.Application) -> None:
        for task in self._leaves:
            task.cancel()
        await asyncio.gather(*self._leaves, return_exceptions=True)
