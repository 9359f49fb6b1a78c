"""The records that a node had stored when it started. The protocol resumes from them."""

from collections.abc import Mapping

Path = tuple[bytes | int | str, ...]
"""Starts with the name of a kind of record, or with the cluster and epoch of a log."""

Records = dict[Path, bytes]


class Recovered:
    """Stored records, grouped by kind or by log. Each part of the protocol takes its own, once."""

    def __init__(self, stored: Mapping[Path, bytes]) -> None:
        self._groups: dict[Path, Records] = {}
        for path, value in stored.items():
            cut = 1 if isinstance(path[0], str) else 2
            self._groups.setdefault(path[:cut], {})[path[cut:]] = value

    def take(self, *prefix: bytes | int | str) -> Records:
        """The records of one kind or one log, by the rest of their paths."""
        return self._groups.pop(prefix, {})

    def value(self, kind: str) -> bytes | None:
        """Take the only record of a kind."""
        return self.take(kind).get(())

    def peek(self, *prefix: bytes | int | str) -> Records:
        return self._groups.get(prefix, {})

    def snapshots(self) -> list[bytes]:
        """The starting snapshot of each log that is not taken yet."""
        return [group["snapshot",] for group in self._groups.values() if ("snapshot",) in group]
