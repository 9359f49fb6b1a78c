"""Sets of short digests, for a replicated state that must remember many things in little room."""

from now.runtime.wire import digest

_SIZE = 12

Fingerprints = dict[bytes, None]
"""The oldest comes first. A snapshot holds them joined together."""


def fingerprint(data: bytes) -> bytes:
    return digest(data)[:_SIZE]


def split_fingerprints(joined: bytes) -> Fingerprints:
    return {joined[at : at + _SIZE]: None for at in range(0, len(joined), _SIZE)}
