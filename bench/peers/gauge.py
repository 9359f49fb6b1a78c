"""The machine's speed, which on a shared host drifts more than most of what is measured."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from transport.identity import Identity, verify

_CHECKS = 20
_PAUSE_SECONDS = 0.2


@contextlib.asynccontextmanager
async def gauge() -> AsyncIterator[list[float]]:
    """Collects the microseconds of CPU that a fixed piece of work takes: one signature check.

    It takes about a hundredth of a core.
    """
    identity, times = Identity.generate(), list[float]()
    signature = identity.sign(b"", b"", b"")

    async def measure() -> None:
        while True:
            began = time.thread_time()
            for _ in range(_CHECKS):
                verify(identity.key, b"", b"", b"", signature)
            times.append(1e6 * (time.thread_time() - began) / _CHECKS)
            await asyncio.sleep(_PAUSE_SECONDS)

    task = asyncio.create_task(measure())
    try:
        yield times
    finally:
        task.cancel()
