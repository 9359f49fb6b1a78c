"""Bytes by their digests, for a short while and in bounded room."""

from collections import OrderedDict

_OVERHEAD = 256


class BlobCache:
    """The oldest give way."""

    def __init__(self, max_bytes: int) -> None:
        self._room = max_bytes
        self._blobs: OrderedDict[bytes, tuple[bytes, int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._blobs)

    def get(self, name: bytes) -> bytes | None:
        return found[0] if (found := self._blobs.get(name)) else None

    def put(self, name: bytes, blob: bytes, now: int) -> None:
        if self._blobs.pop(name, None) is None:
            self._room -= len(blob) + _OVERHEAD
        self._blobs[name] = blob, now
        while self._room < 0:
            self._drop_oldest()

    def expire(self, before: int) -> None:
        while self._blobs and next(iter(self._blobs.values()))[1] < before:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        _, (blob, _) = self._blobs.popitem(last=False)
        self._room += len(blob) + _OVERHEAD
