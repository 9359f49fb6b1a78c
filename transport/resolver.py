"""Looks up names in threads of its own, so that a slow name delays neither others nor an exit.

A lookup cannot be interrupted. The loop's own `getaddrinfo` shares a few threads, in which lookups
that nobody waits for any more stay queued, and the process waits for them when it exits.
"""

import asyncio
import codecs
import contextlib
import socket
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto

from transport.address import is_numeric
from transport.limits import Limits

_MAX_HOSTS = 256
_SLOW_SECONDS = 1.0

# `getaddrinfo` would import this at its first call, when there may be no descriptor to spare.
codecs.lookup("idna")


class _Pace(Enum):
    """How a name's last lookup went. Each pace has its own `Limits.max_lookups` threads."""

    UNKNOWN = auto()
    QUICK = auto()
    SLOW = auto()


@dataclass(slots=True)
class _Name:
    text: str
    pace: _Pace = _Pace.UNKNOWN
    running: bool = False
    waiters: set[asyncio.Future[list[str]]] = field(default_factory=set)
    hosts: list[str] = field(default_factory=list)
    keep_until: float = 0.0


class Resolver:
    """One lookup at a time for each name, which all who ask for that name share."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._names: dict[str, _Name] = {}  # by when first asked for, or last looked up
        self._threads: Counter[_Pace] = Counter()

    async def resolve(self, host: str) -> list[str]:
        """Return the numeric addresses of `host`, at least one, or raise `OSError`."""
        if is_numeric(host):
            return [host]
        name = self._names.get(host) or self._add(host)
        if name.hosts and time.monotonic() < name.keep_until:
            return name.hosts.copy()
        waiter: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        name.waiters.add(waiter)
        try:
            if not name.running and self._threads[name.pace] < self._limits.max_lookups:
                self._start(name)
            return (await waiter).copy()
        finally:
            name.waiters.discard(waiter)

    def _add(self, host: str) -> _Name:
        if len(self._names) >= 2 * self._limits.max_dials:
            idle = (each for each in self._names.values() if not (each.running or each.waiters))
            if oldest := next(idle, None):
                del self._names[oldest.text]
        name = self._names[host] = _Name(host)
        return name

    def _start(self, name: _Name) -> None:
        loop, began = asyncio.get_running_loop(), time.monotonic()

        def work() -> None:
            outcome = _look_up(name.text)
            with contextlib.suppress(RuntimeError):  # The loop has been closed.
                loop.call_soon_threadsafe(self._finish, name, outcome, time.monotonic() - began)

        name.running = True
        self._threads[name.pace] += 1
        try:
            threading.Thread(target=work, name="transport-lookup", daemon=True).start()
        except RuntimeError:
            error = OSError("cannot start a thread to look up the name: raise the limit on tasks")
            loop.call_soon(self._finish, name, error, 0.0)

    def _finish(self, name: _Name, outcome: list[str] | OSError, took: float) -> None:
        freed = name.pace
        self._threads[freed] -= 1
        name.running = False
        name.pace = _Pace.QUICK if took < _SLOW_SECONDS else _Pace.SLOW
        name.hosts = [] if isinstance(outcome, OSError) else outcome
        # The attempt that asked may have run out of time, so the answer must last until the next.
        name.keep_until = time.monotonic() + took + 2 * self._limits.max_backoff
        self._names[name.text] = self._names.pop(name.text)
        waiters, name.waiters = name.waiters, set()
        for waiter in (each for each in waiters if not each.done()):
            if isinstance(outcome, OSError):
                waiter.set_exception(outcome)
            else:
                waiter.set_result(outcome)
        self._start_next(freed)

    def _start_next(self, pace: _Pace) -> None:
        # Of unknown names the latest goes first, so that it never waits behind a backlog.
        names = self._names.values()
        for name in reversed(names) if pace is _Pace.UNKNOWN else names:
            if name.waiters and not name.running and name.pace is pace:
                self._start(name)
                return


def _look_up(name: str) -> list[str] | OSError:
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except OSError as error:
        return error
    except UnicodeError:
        found = []
    # A link-local IPv6 address is of no use without its interface, which comes last.
    hosts = (f"{at[0]}%{at[-1]}" if len(at) == 4 and at[-1] else str(at[0]) for *_, at in found)
    unique = list(dict.fromkeys(hosts))[:_MAX_HOSTS]
    return unique or socket.gaierror(socket.EAI_NONAME, "it has no address")
