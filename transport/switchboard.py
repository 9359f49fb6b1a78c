"""Tracks a transport's open channels, and picks the one that carries packets to each peer.

A second connection with a peer means that both dialled at once, or that the first is dead and this
side has not noticed. The two look alike, so both sides always send on their newest channel. They
may disagree on which that is, so only the side with the lower key closes the older one. The other
keeps it as a spare for `Limits.linger`, and falls back on it if its own choice is closed.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from transport.budget import Budget
from transport.channel import Channel, Wire
from transport.limits import Limits
from transport.log import RationedLog, log

PacketHandler = Callable[[bytes, bytes], object]

# The current channel, a spare, and one that is finishing.
_CHANNELS_PER_PEER = 3
_ADDRESSES_PER_PEER = 8


@dataclass(slots=True)
class _Peer:
    channels: list[Channel] = field(default_factory=list)  # oldest first
    addresses: list[str] = field(default_factory=list)  # where it has answered our dials


class Switchboard:
    """The open channels of one transport, by peer, and the budgets and pauses that they share."""

    def __init__(self, key: bytes, limits: Limits, on_packet: PacketHandler) -> None:
        self.loop = asyncio.get_running_loop()
        self.limits = limits
        self.log = RationedLog()
        self.paused: set[bytes | None] = set()  # None stands for all
        self.sending: Budget[Channel] = Budget(max(limits.max_sending, limits.max_backlog))
        self.receiving: Budget[Channel] = Budget(max(limits.max_receiving, limits.max_packet))
        self.current: dict[bytes, Channel] = {}
        self.answering: dict[str, bytes] = {}
        self.backed_up: set[Channel] = set()
        self._key = key
        self._on_packet: PacketHandler | None = on_packet
        self._peers: dict[bytes, _Peer] = {}
        self._held: dict[Channel, None] = {}  # an ordered set
        self._release_due = False
        self._emptied = asyncio.Event()

    def add(self, wire: Wire, key: bytes, dialled: str | None) -> Channel:
        """Make a channel of a wire whose other end has proved to be `key`."""
        if key not in self._peers and len(self._peers) >= self.limits.max_peers:
            self._drop_quietest()
        channel = Channel(self, wire, key)
        peer = self._peers.setdefault(key, _Peer())
        peer.channels.append(channel)
        previous = self.current.get(key)
        self.current[key] = channel
        if previous is not None:
            if self._key < key:
                previous.finish()
            else:
                previous.allow_silence(self.limits.linger)
        if len(peer.channels) > _CHANNELS_PER_PEER:
            peer.channels[0].abort()
        if dialled is not None:
            if dialled not in peer.addresses:
                peer.addresses.append(dialled)
            if len(peer.addresses) > _ADDRESSES_PER_PEER:
                self._forget_address(peer.addresses.pop(0), key)
            self.answering[dialled] = key
        log.debug("channel opened", peer=key.hex(), dialled=dialled)
        return channel

    def update(self, channel: Channel) -> None:
        """Take note that a channel has begun to finish, or has closed."""
        key = channel.peer
        peer = self._peers[key]
        if self.current.get(key) is channel:
            del self.current[key]
            if spares := [other for other in peer.channels if not other.finishing]:
                self.current[key] = spares[-1]
                spares[-1].allow_silence(self.limits.idle_timeout)
        if not channel.closed:
            return
        log.debug("channel closed", peer=key.hex())
        self.backed_up.discard(channel)
        self._held.pop(channel, None)
        peer.channels.remove(channel)
        if not peer.channels:
            self._forget(key)

    def deliver(self, peer: bytes, packet: bytes) -> None:
        if self._on_packet is None:
            return
        try:
            self._on_packet(peer, packet)
        except Exception as error:  # noqa: BLE001 - the caller's bug: report it, keep the channel
            self.loop.call_exception_handler({"message": "on_packet raised", "exception": error})

    def hold(self, channel: Channel) -> None:
        """Release a channel in a later turn of the loop, once its peer is not paused."""
        self._held[channel] = None
        if not self.paused & {None, channel.peer}:
            self._release_soon()

    def resume(self, peer: bytes | None) -> None:
        self.paused.discard(peer)
        self._release_soon()

    def stop_delivering(self) -> None:
        """Discard packets from now on. Reading goes on, so that channels can finish."""
        self._on_packet = None
        self.paused.clear()
        self._release_soon()

    async def finish(self) -> None:
        for channel in self._channels():
            channel.finish()
        while self._peers:
            self._emptied.clear()
            await self._emptied.wait()

    def abort(self) -> None:
        for channel in self._channels():
            channel.abort()

    def _channels(self) -> list[Channel]:
        return [channel for peer in self._peers.values() for channel in peer.channels]

    def _release_soon(self) -> None:
        if self._held and not self._release_due:
            self._release_due = True
            self.loop.call_soon(self._release)

    def _release(self) -> None:
        self._release_due = False
        # A channel that is held again goes to the back, so a flood from one peer starves no other.
        for channel in list(self._held):
            if channel in self._held and not self.paused & {None, channel.peer}:
                del self._held[channel]
                channel.release()

    def _drop_quietest(self) -> None:
        quietest = min(
            self._peers.values(),
            key=lambda peer: max(channel.last_active for channel in peer.channels),
        )
        for channel in quietest.channels.copy():
            channel.abort()

    def _forget(self, key: bytes) -> None:
        for address in self._peers.pop(key).addresses:
            self._forget_address(address, key)
        if not self._peers:
            self._emptied.set()

    def _forget_address(self, address: str, key: bytes) -> None:
        if self.answering.get(address) == key:
            del self.answering[address]
