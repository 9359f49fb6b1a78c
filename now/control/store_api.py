"""The routes of the store, of locks and of recovery."""

import asyncio

from aiohttp import web

from now.apps.recovery.app import Options
from now.apps.recovery.state import Recovery
from now.control import bodies, replies, site
from now.control.bodies import Json
from now.control.routes import Route, call, stream
from now.control.streaming import Streams
from now.errors import Error
from now.node.lock import Lock
from now.node.node import Node
from now.node.subscription import Feed
from transport.codec import pack, unpack


class StoreApi:
    def __init__(self, node: Node, streams: Streams) -> None:
        self._node = node
        self._streams = streams

    def routes(self) -> list[Route]:
        return [
            call("/v1/kv/get", bodies.Get, self._get, replies.Found),
            call("/v1/kv/put", bodies.Put, self._put, replies.Revision),
            call("/v1/kv/delete", bodies.Delete, self._delete, replies.Deleted),
            call("/v1/kv/list", bodies.List, self._list, replies.Entries),
            stream("/v1/kv/watch", bodies.Watch, self._watch, replies.EntryLine),
            stream("/v1/lock", bodies.Lock, self._lock, replies.AcquiredLine, replies.LostLine),
            call("/v1/recover/plan", bodies.PlanRecovery, self._plan, replies.Plan),
            call("/v1/recover", bodies.Recover, self._recover),
        ]

    async def _get(self, body: bodies.Get) -> Json:
        """Read a key."""
        entry = await self._node.kv.get(body.key, timeout=body.timeout)
        return {"entry": entry and bodies.entry(entry)}

    async def _put(self, body: bodies.Put) -> Json:
        """Set a key."""
        terms = body.if_revision, body.owned, body.ephemeral
        revision = await self._node.kv.put(body.key, body.data(), *terms, timeout=body.timeout)
        return {"revision": revision}

    async def _delete(self, body: bodies.Delete) -> Json:
        """Delete a key."""
        deleted = await self._node.kv.delete(body.key, body.if_revision, timeout=body.timeout)
        return {"deleted": deleted}

    async def _list(self, body: bodies.List) -> Json:
        """The entries under a prefix, as of one revision."""
        revision, entries = await self._node.kv._list(body.prefix, body.timeout)
        return {"revision": revision, "entries": [bodies.entry(each) for each in entries or ()]}

    async def _watch(self, request: web.Request, query: bodies.Watch) -> web.StreamResponse:
        """The present entries under a prefix, and then every change."""
        watch = self._node.kv.watch(query.prefix, query.after, timeout=query.timeout)
        return await self._streams.serve(
            request, watch, lambda entry: {"type": "entry", **bodies.entry(entry)}, query.heartbeat
        )

    async def _lock(self, request: web.Request, body: bodies.Lock) -> web.StreamResponse:
        """Wait for a lock, and hold it until the client hangs up or it is lost."""
        lines = Feed[Json](max_items=2, max_bytes=0)
        lock, subscription = self._node.lock(body.name, timeout=body.timeout), lines.subscribe()
        holding = asyncio.create_task(_hold(lock, lines))
        try:
            return await self._streams.serve(request, subscription, dict, body.heartbeat)
        finally:
            holding.cancel()
            await asyncio.wait([holding])

    async def _plan(self, body: bodies.PlanRecovery) -> Json:
        """Find out what a recovery would restore. The authority then signs `plan`."""
        options = Options(body.trust, body.discard, body.force)
        plan, report = await self._node._plan_recovery(options, body.timeout)
        return {"plan": pack(plan).hex(), **bodies.salvaged(report)}

    async def _recover(self, body: bodies.Recover) -> None:
        """Carry out the last plan, which the authority has signed."""
        try:
            recovery = unpack(Recovery, bytes.fromhex(body.recovery))
        except ValueError as error:
            raise site.Invalid(
                f"recovery: expected what `now recover --sign` prints: {error}"
            ) from None
        await self._node._submit_recovery(recovery, body.timeout)


async def _hold(lock: Lock, lines: Feed[Json]) -> None:
    try:
        async with lock:
            lines.publish({"type": "acquired", "token": lock.token})
            await lock.lost()
            lines.publish({"type": "lost"})
    except Error as error:
        lines.publish({"type": "error", "error": site.kind_of(error)[1], "message": str(error)})
    finally:
        lines.end(None)
