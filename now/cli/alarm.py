"""A time-out for blocking code, such as a read from a stream. It uses SIGALRM."""

import contextlib
import signal
from collections.abc import Iterator
from typing import NoReturn

_LONGEST_SECONDS = 10**8  # The most that every system's timer takes.


class AlarmExpired(BaseException):
    """The time is up. It is no `Exception`, so that it gets past code that handles errors."""


@contextlib.contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    def ring(*_: object) -> NoReturn:
        raise AlarmExpired

    previous = signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, min(seconds or 0, _LONGEST_SECONDS))
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
