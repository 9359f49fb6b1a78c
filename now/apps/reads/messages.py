"""The messages of reads and downloads."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, items, messages

MAX_READS = 256
"""That a member holds for one node."""
MAX_MORE = 8
MAX_DIGESTS = 1024
INLINE_BYTES = 1024
REPLY_BYTES = 2**18
"""A reply to a fetch ends with the blob that takes it past this."""
HOLD_BEATS = 10


@messages.tag(77)
class Read(NamedTuple):
    id: Id
    cluster: Id
    epoch: Count
    """The latest that the sender knows of."""
    question: Annotated[bytes, Field(max_length=2048)]
    """An encoded item."""
    more: Annotated[int, Field(ge=0, le=MAX_MORE)]
    """Also answer so many of the next changes. Members at different heights then come to match."""


@messages.tag(78)
class Reading(NamedTuple):
    """One member's answer. Those of one epoch match if their versions and digests do."""

    id: Id
    epoch: Count
    version: Count
    digest: Digest
    data: Annotated[bytes, Field(max_length=INLINE_BYTES)]
    """Empty if it is to be fetched."""


@messages.tag(79)
class Fetch(NamedTuple):
    id: Id
    digests: Annotated[tuple[Digest, ...], Field(max_length=MAX_DIGESTS)]


@messages.tag(80)
class Blobs(NamedTuple):
    """As many of them as the sender has, and as fit."""

    id: Id
    blobs: Annotated[tuple[bytes, ...], Field(max_length=MAX_DIGESTS)]


@items.tag(58)
class AskContacts(NamedTuple):
    """The question by which a node finds a cluster. Its answer is `Contacts`."""


Contacts = tuple[Roster, ...]


@items.tag(70)
class AskEpoch(NamedTuple):
    """Its answer is empty, and shows only that the asker knows the cluster's roster."""
