"""Tries the addresses of a name side by side, so that a bad one hides none of the others."""

import asyncio
import random
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from transport.failures import combine

_MAX_HOSTS = 32
_HEAD_START = 0.25  # As in Happy Eyeballs, RFC 8305.


async def race(
    hosts: Sequence[str], attempt: Callable[[str], Awaitable[object]], deadline: float
) -> None:
    """Return once `attempt` succeeds for one host, or raise `OSError` with every reason.

    Each host starts when the one before has failed, or has had a short head start. Of very many,
    a random few are tried. `deadline` is in the loop's time.
    """
    errors: dict[str, OSError] = {}

    async def succeeds(host: str) -> bool:
        try:
            async with asyncio.timeout_at(deadline):
                await attempt(host)
        except OSError as error:
            errors[host] = error
            return False
        return True

    waiting = deque(hosts if len(hosts) <= _MAX_HOSTS else random.sample(hosts, _MAX_HOSTS))
    # Even the last host gets half of the time.
    head_start = min(_HEAD_START, (deadline - asyncio.get_running_loop().time()) / 2 / len(waiting))
    running: set[asyncio.Task[bool]] = set()
    async with asyncio.TaskGroup() as group:
        while waiting or running:
            if waiting:
                running.add(group.create_task(succeeds(waiting.popleft())))
            done, running = await asyncio.wait(
                running,
                timeout=head_start if waiting else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            if any(task.result() for task in done):
                for task in running:
                    task.cancel()
                return
    raise combine(errors)
