"""The `timeout=` of every call that waits. Its error says what the call was waiting for."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from now.errors import Timeout


@asynccontextmanager
async def within(timeout: float | None, explain: Callable[[], str]) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but raises a `Timeout` that says what was still to happen."""
    limit = asyncio.timeout(timeout)
    try:
        async with limit:
            yield
    except TimeoutError:
        if not limit.expired():
            raise
        raise Timeout(f"after {timeout:g} s, {explain()}") from None
