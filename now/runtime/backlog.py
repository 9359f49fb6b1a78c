"""A buffer for messages that came too early. It is bounded, so that a flood cannot fill memory."""

from collections.abc import Container, Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from now.runtime.wire import messages

_K = TypeVar("_K", bound=Hashable)

_SENDER_BYTES = 12 * 2**20
_TOTAL_BYTES = 96 * 2**20
_OVERHEAD = 2048  # Charged for each message, so that the byte bounds limit their number too.


class _Held(NamedTuple):
    sender: bytes
    data: bytes
    size: int


class Backlog(Generic[_K]):
    """Holds messages by what they wait for, such as a height.

    What does not fit is dropped, since every message that matters is sent again.
    """

    def __init__(self, named: Container[bytes]) -> None:
        """Strangers cannot crowd out the `named` keys."""
        self._named = named
        # Encoded, because a message can take fourteen times as much memory as an object.
        self._held: dict[_K, list[_Held]] = {}
        self._since: dict[_K, int] = {}
        self._used: dict[bytes, int] = {}
        self._total = 0

    def __bool__(self) -> bool:
        return bool(self._held)

    def hold(self, awaited: _K, sender: bytes, message: object, now: int) -> None:
        data = messages.encode(message)
        size = len(data) + _OVERHEAD
        used = self._used.get(sender, 0) + size
        if used <= _SENDER_BYTES and (self._total + size <= _TOTAL_BYTES or sender in self._named):
            self._used[sender] = used
            self._total += size
            self._held.setdefault(awaited, []).append(_Held(sender, data, size))
            self._since.setdefault(awaited, now)

    def release(self, awaited: _K) -> Iterator[tuple[bytes, object]]:
        held = self._held.pop(awaited, [])
        self._since.pop(awaited, None)
        for each in held:
            self._total -= each.size
            self._used[each.sender] -= each.size
            if not self._used[each.sender]:
                del self._used[each.sender]
        return ((each.sender, messages.decode(each.data)) for each in held)

    def senders(self) -> list[bytes]:
        return list(self._used)

    def expire(self, before: int) -> None:
        for awaited in [awaited for awaited, since in self._since.items() if since < before]:
            self.release(awaited)
