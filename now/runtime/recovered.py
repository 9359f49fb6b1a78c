"""What a node had stored when it started. Each part of the protocol takes its own share, once."""

from collections.abc import Mapping

Path = tuple[bytes | int | str, ...]
"""Starts with the name of a kind of record, or with the cluster and epoch of a log."""

Records = dict[Path, bytes]


class Recovered:
    def __init__(self, stored: Mapping[Path, bytes]) -> None:
        self._shares: dict[Path, Records] = {}
        for path, value in stored.items():
            cut = 1 if isinstance(path[0], str) else 2
            self._shares.setdefault(path[:cut], {})[path[cut:]] = value

    def take(self, *prefix: bytes | int | str) -> Records:
        """The records of one kind or one log, by the rest of their paths."""
        return self._shares.pop(prefix, {})

    def value(self, kind: str) -> bytes | None:
        """Take the only record of a kind."""
        return self.take(kind).get(())

    def peek(self, *prefix: bytes | int | str) -> Records:
        return self._shares.get(prefix, {})

    def snapshots(self) -> list[bytes]:
        """With which the logs that are not taken yet began."""
        return [share["snapshot",] for share in self._shares.values() if ("snapshot",) in share]
