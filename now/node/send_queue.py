"""The queue of calls to `broadcast`. It keeps their order, and applies backpressure."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import NamedTuple

from now.apps.body import MAX_TOPIC
from now.errors import LimitError
from now.machine.batch import MAX_PAYLOAD
from now.runtime.notes import Sent

# About what a call costs in memory besides its payload, so that empty ones are bounded too.
_OVERHEAD = 256

Receipt = asyncio.Future[bool]
"""True once committed. False if the node lost its seat or stopped, so that it will never know."""


class _Waiting(NamedTuple):
    topic: str
    payload: bytes


class _Submitted(NamedTuple):
    call: int
    """The core's number for the call, which a `Sent` note answers."""
    size: int
    receipt: Receipt


class SendQueue:
    """Hands calls to the core in their order, while the core holds less than `max_bytes`."""

    def __init__(self, max_bytes: int) -> None:
        self.waiting: OrderedDict[Receipt, _Waiting] = OrderedDict()
        """Calls that the core has not seen. Their callers may still withdraw them."""
        self._max_bytes = max_bytes
        self._bytes = 0
        self._submitted: deque[_Submitted] = deque()

    def add(self, topic: str, payload: bytes) -> Receipt:
        receipt: Receipt = asyncio.get_running_loop().create_future()
        self.waiting[receipt] = _Waiting(topic, payload)
        return receipt

    def submit(self, broadcast: Callable[[str, bytes], int]) -> None:
        while self.waiting and self._bytes < self._max_bytes:
            receipt, (topic, payload) = self.waiting.popitem(last=False)
            if not receipt.cancelled():
                size = len(topic) + len(payload) + _OVERHEAD
                self._bytes += size
                self._submitted.append(_Submitted(broadcast(topic, payload), size, receipt))

    def settle(self, sent: Sent) -> None:
        while self._submitted and self._submitted[0].call <= sent.call:
            oldest = self._submitted.popleft()
            self._bytes -= oldest.size
            if not oldest.receipt.done():
                oldest.receipt.set_result(sent.committed)

    def abandon(self) -> None:
        for receipt in (*(call.receipt for call in self._submitted), *self.waiting):
            if not receipt.done():
                receipt.set_result(False)
        self._submitted.clear()
        self.waiting.clear()


def check_topic(topic: str) -> None:
    check_text("topic", topic, MAX_TOPIC)


def check_text(what: str, text: str, limit: int) -> None:
    if not isinstance(text, str):
        raise TypeError(f"a {what} is str, not {type(text).__name__}")
    if len(text) > limit:
        raise LimitError(f"a {what} is at most {limit} characters, not {len(text)}")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise LimitError(f"a {what} must be valid Unicode, not {text!r}") from None


def check_payload(payload: bytes) -> None:
    if not isinstance(payload, bytes):
        raise TypeError(f"a payload is bytes, not {type(payload).__name__}")
    if len(payload) > MAX_PAYLOAD:
        raise LimitError(
            f"a payload is at most {MAX_PAYLOAD} bytes, not {len(payload)}; send it in parts"
        )


def check_integer(what: str, number: int, low: int, high: int) -> None:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{what} is int, not {type(number).__name__}")
    if not low <= number <= high:
        shown = number if number.bit_length() < 256 else "a number this large"
        raise LimitError(f"{what} must be from {low} to {high}, not {shown}")
