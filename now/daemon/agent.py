"""The `now run` process: one node and its HTTP API, until it leaves or a signal stops it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from now.config.config import Config
from now.control import token
from now.control.server import serve
from now.daemon import departure, endpoint, signals
from now.errors import Gap, OutOfDate, Stopped
from now.node.log import log
from now.node.node import Node
from now.node.subscription import Subscription
from now.runtime.notes import Event


class _RecordingNode(Node):
    """Records a leave before it begins, so that neither a crash nor a time-out undoes it."""

    async def leave(self, *, timeout: float | None = 60) -> None:
        assert self._config.directory
        await asyncio.to_thread(departure.record, Path(self._config.directory))
        await super().leave(timeout=timeout)


@contextlib.asynccontextmanager
async def serving(node: Node, config: Config) -> AsyncIterator[str]:
    """Serve the API of a node that is yet to start, and stop the node when the block ends."""
    assert config.directory
    directory = Path(config.directory)
    with endpoint.claim(directory) as publish, endpoint.recording_end(directory, node):
        departure.forget(directory)
        async with serve(node, token=token.ensure(directory), listen=config.api) as url:
            try:
                publish(url)
                yield url
            finally:
                await node.stop()


async def follow(events: Subscription[Event]) -> AsyncIterator[Event]:
    """Yield events, skipping gaps, until the node ends. Raises `Stopped` on a failure or ban."""
    while True:
        try:
            async for event in events:
                yield event
        except Gap:
            continue
        return


async def run(config: Config, *, stay_out: bool = False) -> None:
    """Return once the node has left, or a signal has stopped it. A second signal kills.

    With `stay_out`, a node that has left before does not join again until it is told to.
    """
    task = asyncio.create_task(_run_nodes(config, stay_out))
    signals.on_stop(task.cancel)
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
    log.info("stopped")


async def _run_nodes(config: Config, stay_out: bool) -> None:
    assert config.directory
    if stay_out:
        await departure.stay_out(Path(config.directory), config.api)
    try:
        await _run_node(config)
    except Stopped as stopped:
        if not isinstance(stopped.__cause__, OutOfDate):
            raise
        await _run_node(config)  # Its state is now empty, and so cannot be out of date again.


async def _run_node(config: Config) -> None:
    node = _RecordingNode(config)
    events = node.events()
    async with serving(node, config) as url:
        log.info("serving", api=url)
        try:
            await node.start()
        except Stopped as stopped:
            # Asked to leave before it had a seat. For any other cause the subscription raises.
            log.info("never became a member", reason=str(stopped))
        async for event in follow(events):
            if event.node != node.id:  # The node logs those itself.
                named = {"cluster": event.cluster, "peer": event.node, "other": event.other}
                log.info(event.kind, **{name: id for name, id in named.items() if id})
