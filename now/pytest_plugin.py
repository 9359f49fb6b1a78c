"""The `now_testnet` fixture. pytest finds it by `now_over_pytest`, or by `-p now.pytest_plugin`.

The fixture is synchronous, so it depends on no one way of running async tests, nor on the scope of
their loop. Each network lives in a task on the loop that asked for it. If that loop outlasts the
fixture, the fixture cancels the task; if it ends first, its runner has done so.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import pytest

import now  # Its names load on first use, so a test run that needs no network pays nothing.


@pytest.fixture
def now_testnet() -> Iterator[Callable[..., Awaitable[now.Testnet]]]:
    """`await now_testnet(...)` starts a `now.Testnet` with those arguments, until the test ends."""
    with testnets() as start:
        yield start


@contextlib.contextmanager
def testnets() -> Iterator[Callable[..., Awaitable[now.Testnet]]]:
    """Give a function that starts networks, and stop those when the block ends."""
    with contextlib.ExitStack() as networks:

        async def start(*args: Any, **settings: Any) -> now.Testnet:
            network = now.Testnet(*args, **settings)
            await network.__aenter__()
            keeping = asyncio.Event()
            networks.callback(_stop, asyncio.create_task(_keep(network, keeping)))
            await keeping.wait()  # A task that is cancelled before its first step never cleans up.
            return network

        yield start


async def _keep(network: now.Testnet, keeping: asyncio.Event) -> Exception | None:
    """Returns a node's failure. Raised here, it would also fail the runner that ends the loop."""
    keeping.set()
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.Future()
    try:
        await network.__aexit__(None)
    except now.Error as error:
        return error
    return None


def _stop(keeper: asyncio.Task[Exception | None]) -> None:
    """Raises if a node of the network has failed."""
    if not keeper.done():
        keeper.cancel()
        keeper.get_loop().run_until_complete(keeper)
    if failure := keeper.result():
        raise failure
