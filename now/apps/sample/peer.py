"""What a sample gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Peer:
    """A member, with the tags of its configuration. A faulty one chooses its address and tags."""

    id: str
    address: str
    tags: Mapping[str, str] = field(default_factory=dict, hash=False)
