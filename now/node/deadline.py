"""The `timeout=` of every call that waits. Its error says what the call was waiting for."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from now.errors import LimitError, Timeout

# A century. Longer ones never run out either, and may be too large for the loop's arithmetic.
_LONGEST_SECONDS = 100 * 365 * 86_400


@asynccontextmanager
async def within(timeout: float | None, explain: Callable[[], str]) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but raises a `Timeout` that says what was still to happen."""
    if timeout is not None:
        if isinstance(timeout, float) and math.isnan(timeout):  # It would disorder all timers.
            raise LimitError("timeout is a number of seconds or None, not nan")
        timeout = max(0, min(timeout, _LONGEST_SECONDS))
    limit = asyncio.timeout(timeout)
    try:
        async with limit:
            yield
    except TimeoutError:
        if not limit.expired():
            raise
        raise Timeout(f"after {timeout:g} s, {explain()}") from None
