"""How a worker reports deliveries to the benchmark.

GossipSub's worker runs in another environment, so only the standard library is used here.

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
        self._waiting: dict[int, set[int]] = {}

    def add(self, node: int, since: int = 0) -> None:
        """Expect a node to get the broadcasts from this number on."""
        self._since[node] = since

    def remove(self, node: int) -> None:
        del self._since[node]
        for number in list(self._waiting):
            self._strike(number, node)

    def hear(self, node: int, data: bytes) -> None:
        number = int.from_bytes(data[:_NUMBER], "big")
        if self._since.get(node, number + 1) <= number:
            if number not in self._waiting:
                self._waiting[number] = {n for n, since in self._since.items() if since <= number}
            self._strike(number, node)

    def flush(self) -> None:
        if self.finished:
            say(None, self.finished)
            self.finished = []

    def _strike(self, number: int, node: int) -> None:
        waiting = self._waiting[number]
        waiting.discard(node)
        if not waiting:
            del self._waiting[number]
            self.finished.append((number, time.monotonic()))
