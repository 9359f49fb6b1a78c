"""Bounds the incoming handshakes in number and time, since their callers are unauthenticated."""

import asyncio
from ipaddress import IPv6Address
from typing import Generic, NamedTuple, Protocol, TypeVar

from transport.limits import Limits


class Caller(Protocol):
    def fail(self, reason: str) -> None:
        """Hang up, and call `Handshakes.end`."""


_Caller = TypeVar("_Caller", bound=Caller)


class _InFlight(NamedTuple):
    source: str
    timer: asyncio.TimerHandle


class Handshakes(Generic[_Caller]):
    """The incoming handshakes in flight, grouped by where they come from."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._callers: dict[_Caller, _InFlight] = {}
        self._by_source: dict[str, list[_Caller]] = {}  # oldest first

    def callers(self) -> list[_Caller]:
        return list(self._callers)

    def begin(self, caller: _Caller, host: str) -> None:
        if len(self._callers) >= self._limits.max_handshakes:
            # The busiest source pays, so that a flood cannot push out a slow caller elsewhere.
            oldest, *_ = max(self._by_source.values(), key=len)
            oldest.fail("too many handshakes in flight")
        timer = asyncio.get_running_loop().call_later(
            self._limits.handshake_timeout, caller.fail, "the handshake timed out"
        )
        source = source_of(host)
        self._callers[caller] = _InFlight(source, timer)
        self._by_source.setdefault(source, []).append(caller)

    def end(self, caller: _Caller) -> None:
        if entry := self._callers.pop(caller, None):
            entry.timer.cancel()
            source = entry.source
            self._by_source[source].remove(caller)
            if not self._by_source[source]:
                del self._by_source[source]


def source_of(host: str) -> str:
    """What one party is taken to hold: an IPv4 address, or the /64 of an IPv6 one."""
    if ":" not in host:
        return host
    ip = IPv6Address(host)
    return str(ip.ipv4_mapped or ip.packed[:8].hex())
