"""Gives each node behind a name its turn at the packets that are sent there with no `peer`.

A node that answers the handshake may be of no use to the sender, so it must not keep the name. But
one that replies must keep it for a while: the sender may need several answers from the same node.
So a turn ends when the sender says so, or the node leaves a packet without a reply for
`Limits.reply_timeout`. Any packet passes for a reply, so turns also have a length, which doubles
each time that one is used up.

The next node is dialled in the background. Until it has answered, packets go to the present one.
"""

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field

from transport.address import Address
from transport.channel import Channel
from transport.limits import Limits
from transport.resolver import Resolver

Reach = Callable[[list[str], str], Awaitable[None]]
"""Opens a channel at one of these hosts of this address, in bounded time, or raises `OSError`."""

# In units of `Limits.reply_timeout`.
_FIRST_TURN = 2
_LONGEST_TURN = 16


@dataclass(slots=True)
class _Turn:
    host: str = ""
    began: float | None = None
    """When its first packet was sent."""
    length: int = _FIRST_TURN
    served: set[str] = field(default_factory=set)
    """The hosts that have had a turn in this round."""
    watcher: asyncio.Task[None] | None = None
    moving: bool = False


class Rotation:
    """Whose turn it is at each name that has been dialled."""

    def __init__(self, limits: Limits, resolver: Resolver, reach: Reach) -> None:
        self._limits = limits
        self._resolver = resolver
        self._reach = reach
        self._turns: dict[str, _Turn] = {}  # by address, the least recently used first
        self._watchers: set[asyncio.Task[None]] = set()

    def reached(self, address: str, host: str) -> None:
        """A dial of a name has opened a channel at `host`, whose turn it now is."""
        turn = self._turns[address] = self._turns.pop(address, _Turn())
        turn.host, turn.began = host, None
        if len(self._turns) > self._limits.max_peers:
            oldest = self._turns.pop(next(iter(self._turns)))
            if oldest.watcher:
                oldest.watcher.cancel()

    def sent(self, address: str, channel: Channel) -> None:
        """A packet for whoever is at `address` has gone to this channel."""
        if (turn := self._turns.pop(address, None)) is None:
            return
        self._turns[address] = turn
        if turn.began is None:
            turn.began = asyncio.get_running_loop().time()
        if turn.watcher is None or turn.watcher.done():
            self._start(turn, self._watch(address, turn, channel, channel.reads))

    def end_turn(self, address: str) -> None:
        if (turn := self._turns.get(address)) and not turn.moving:
            if turn.watcher:
                turn.watcher.cancel()
            turn.moving = True
            self._start(turn, self._end_turn(address, turn))

    def stop(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()

    async def wait_closed(self) -> None:
        if self._watchers:
            await asyncio.wait(self._watchers)

    def _start(self, turn: _Turn, work: Coroutine[None, None, None]) -> None:
        turn.watcher = asyncio.get_running_loop().create_task(work)
        self._watchers.add(turn.watcher)
        turn.watcher.add_done_callback(self._watchers.discard)

    async def _watch(self, address: str, turn: _Turn, channel: Channel, reads: int) -> None:
        timeout = self._limits.reply_timeout
        await asyncio.sleep(timeout)
        if turn.began is None:  # A dial has begun another turn meanwhile.
            return
        if channel.reads > reads:
            if asyncio.get_running_loop().time() - turn.began < turn.length * timeout:
                return
            turn.length = min(2 * turn.length, _LONGEST_TURN)
        await self._end_turn(address, turn)

    async def _end_turn(self, address: str, turn: _Turn) -> None:
        turn.began, turn.moving = None, True
        with contextlib.suppress(OSError):
            await self._move_on(address, turn)
        turn.moving = False

    async def _move_on(self, address: str, turn: _Turn) -> None:
        async with asyncio.timeout(self._limits.handshake_timeout):
            others = await self._resolver.resolve(Address.parse(address).host)
        turn.served = {*turn.served, turn.host}.intersection(others)
        random.shuffle(others)
        # Those that are due race only each other, or a far node would always lose to a near one.
        if due := [host for host in others if host not in turn.served]:
            with contextlib.suppress(OSError):
                await self._reach(due, address)
                return
        again = [host for host in others if host in turn.served and host != turn.host]
        turn.served.clear()
        if again:
            await self._reach(again, address)
