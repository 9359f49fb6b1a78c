"""How a worker reports deliveries to the benchmark.

Each line on stdin is `[id, method, *arguments]` in JSON, and each on stdout is `[id, result]`. The
id of a list of finished broadcasts is null.
"""

import json
import os
import sys
import time

_NUMBER = 4


def say(request: int | None, result: object) -> None:
    sys.stdout.write(json.dumps([request, result]) + "\n")
    sys.stdout.flush()


def payload(number: int, size: int) -> bytes:
    return number.to_bytes(_NUMBER, "big") + os.urandom(size - _NUMBER)


class Audience:
    """Tells when the last of this worker's subscribers has had a broadcast."""

    def __init__(self) -> None:
        self.finished: list[tuple[int, float]] = []
        self._since: dict[int, int] = {}
        self._latest = 0  # The greatest of those numbers.
        self._everyone = 0  # This and the next are sets of nodes, a bit for each.
        self._waiting: dict[bytes, int] = {}  # By the first bytes of the payload.
        self._others: dict[int, int] = {}  # For each node, all but that one.

    def add(self, node: int, since: int = 0) -> None:
        """Expect a node to get the broadcasts from this number on."""
        self._since[node], self._latest = since, max(self._latest, since)
        self._everyone |= 1 << node
        self._others[node] = ~(1 << node)

    def remove(self, node: int) -> None:
        for name in list(self._waiting):
            self.hear(node, name)
        del self._since[node], self._others[node]
        self._everyone &= ~(1 << node)

    def hear(self, node: int, data: bytes) -> bool:
        """Whether that was the last to have it, and nothing else waits for `flush`."""
        name = data[:_NUMBER]
        try:  # This runs for every delivery, and its time counts as the node's.
            waiting = self._waiting[name] = self._waiting[name] & self._others[node]
        except KeyError:
            number = int.from_bytes(name, "big")
            if number < self._since.get(node, number + 1):
                return False
            waiting = self._waiting[name] = self._expected(number) & self._others[node]
        if waiting:
            return False
        del self._waiting[name]
        self.finished.append((int.from_bytes(name, "big"), time.monotonic()))
        return len(self.finished) == 1

    def flush(self) -> None:
        if self.finished:
            say(None, self.finished)
            self.finished = []

    def _expected(self, number: int) -> int:
        if number >= self._latest:
            return self._everyone
        return sum(1 << node for node, since in self._since.items() if since <= number)
