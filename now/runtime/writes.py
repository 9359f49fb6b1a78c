"""What the core asks its driver to store."""

from collections.abc import Iterable
from typing import NamedTuple

from now.runtime.recovered import Path

SHARED_BYTES = 1024
"""A payload under this size is cheaper to repeat than to give a row of its own."""


class Write(NamedTuple):
    """Store `value` at `path`. None deletes every path that starts with `path`."""

    path: Path
    value: bytes | None


class WithPayloads(bytes):
    """A value that names the parts which other values hold too, so that they are stored once."""

    payloads: list[bytes]
    """In the order in which they occur."""


def with_payloads(value: bytes, payloads: Iterable[bytes]) -> bytes:
    if not (large := [payload for payload in payloads if len(payload) >= SHARED_BYTES]):
        return value
    marked = WithPayloads(value)
    marked.payloads = large
    return marked
