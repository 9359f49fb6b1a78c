"""The package's logger. It stays below WARNING, so it is silent until logging is configured."""

import logging
import time
from collections import Counter

import structlog

_WINDOW_SECONDS = 10
_LINES_PER_WINDOW = 20


def logfmt_logger(name: str) -> structlog.stdlib.BoundLogger:
    """A logger that writes logfmt to the standard library's logger of this name."""
    logger: structlog.stdlib.BoundLogger = structlog.wrap_logger(
        logging.getLogger(name),
        wrapper_class=structlog.stdlib.BoundLogger,
        processors=[
            structlog.stdlib.filter_by_level,
            structlog.processors.LogfmtRenderer(key_order=["event"]),
        ],
        cache_logger_on_first_use=True,
    )
    return logger


log = logfmt_logger("transport")


class RationedLog:
    """A rate-limited log for events that a peer can cause at will. It counts what it drops."""

    def __init__(self) -> None:
        self._window_ends = 0.0
        self._logged: Counter[str] = Counter()
        self._unlogged: Counter[str] = Counter()

    def info(self, event: str, **fields: object) -> None:
        if (now := time.monotonic()) >= self._window_ends:
            self._window_ends = now + _WINDOW_SECONDS
            self._logged.clear()
        if self._logged[event] >= _LINES_PER_WINDOW:
            self._unlogged[event] += 1
            return
        self._logged[event] += 1
        if unlogged := self._unlogged.pop(event, 0):
            fields["unlogged"] = unlogged
        log.info(event, **fields)
