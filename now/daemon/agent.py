"""The `now run` process: one node and its HTTP API, until it leaves or a signal stops it."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator
from pathlib import Path

from now.config.config import Config
from now.control import token
from now.control.server import serve
from now.daemon import endpoint
from now.errors import Gap, Stopped
from now.node.log import log
from now.node.node import Node
from now.node.subscription import Subscription
from now.runtime.notes import Event

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextlib.asynccontextmanager
async def serving(node: Node, config: Config) -> AsyncIterator[str]:
    """Serve the API of a node that is yet to start, and stop the node when the block ends."""
    assert config.directory
    directory = Path(config.directory)
    with endpoint.claim(directory) as publish:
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


async def run(config: Config) -> None:
    """Return once the node has left, or a signal has stopped it. A second signal kills."""
    loop, task = asyncio.get_running_loop(), asyncio.create_task(_run_node(config))

    def interrupt(caught: signal.Signals) -> None:
        log.info("stopping", signal=caught.name)
        for number in _SIGNALS:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        task.cancel()

    for number in _SIGNALS:
        loop.add_signal_handler(number, interrupt, number)
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
    log.info("stopped")


async def _run_node(config: Config) -> None:
    node = Node(config)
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
