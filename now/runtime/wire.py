"""The two message spaces, and the field types that bound what a peer can put in them.

Each message is declared, with its tag, in the module that handles it.
docs/design/protocol.md lists them.
"""

from hashlib import blake2b
from typing import Annotated, NamedTuple

from pydantic import Field

from transport.codec import Codec
from transport.identity import Key, Signature

__all__ = [
    "MAX_MEMBERS",
    "Address",
    "Count",
    "Digest",
    "Genesis",
    "Id",
    "Index",
    "Key",
    "Name",
    "Signature",
    "Signatures",
    "digest",
    "items",
    "messages",
]

messages = Codec()
"""What one node sends to another."""

items = Codec()
"""What a cluster says to another, or puts in a block. These travel as bytes inside messages."""

ID_SIZE = 8
MAX_MEMBERS = 256
MAX_NAME = 255
"""In characters."""

Id = Annotated[bytes, Field(min_length=ID_SIZE, max_length=ID_SIZE)]
"""Names a cluster, a walk or a transaction. Coins draw them, so nobody can force a collision."""

Digest = Annotated[bytes, Field(max_length=32)]
Address = Annotated[str, Field(max_length=300)]
Name = Annotated[str, Field(max_length=MAX_NAME)]
"""What users call something that the network decides or counts."""
Count = Annotated[int, Field(ge=0, lt=2**62)]
Index = Annotated[int, Field(ge=0, lt=MAX_MEMBERS)]
Signatures = Annotated[tuple[tuple[Index, Signature], ...], Field(max_length=MAX_MEMBERS)]


@messages.tag(57)
class Genesis(NamedTuple):
    """Heads each packet of a node that has had a seat, so that networks of one name never mix.

    It guards against accidents only: a faulty node may name any, or none.
    """

    id: Id
    """That of the network's first arbiter, which the founders' coin drew."""


def digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=32).digest()
