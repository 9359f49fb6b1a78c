"""The package's logger, and a rate limit so that a faulty peer cannot flood the log."""

import structlog

from now.runtime.context import Fault
from transport.log import logfmt_logger

log = logfmt_logger("now")

_WINDOW_MS = 10_000
_PEERS_PER_WINDOW = 16
_REASON_LENGTH = 200


class FaultLog:
    """Logs a peer's first fault in each window, for a few peers, and counts the rest."""

    def __init__(self, logger: structlog.stdlib.BoundLogger) -> None:
        self._log = logger
        self._window_ends = 0
        self._named: set[bytes] = set()
        self._unlogged = 0

    def record(self, now: int, fault: Fault) -> bool:
        """Returns whether the fault was logged."""
        if now >= self._window_ends:
            self._window_ends = now + _WINDOW_MS
            self._named.clear()
        if fault.peer in self._named or len(self._named) >= _PEERS_PER_WINDOW:
            self._unlogged += 1
            return False
        self._named.add(fault.peer)
        # The reason may quote the peer, which must not get control codes onto a terminal.
        reason = fault.reason[:_REASON_LENGTH].encode("unicode_escape").decode()
        self._log.warning(
            "peer misbehaved", peer=fault.peer.hex(), reason=reason, unlogged=self._unlogged
        )
        self._unlogged = 0
        return True
