"""What a cluster tells the whole network: numbered batches of broadcasts and of news."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.records import NO_ID, REVOKED, BatchId, Incarnation
from now.runtime.wire import Count, Id, Key, Signature, digest, items
from transport.codec import pack

MAX_PAYLOAD = 2**20
MAX_TOPIC = 255
"""In characters."""
MAX_POST_MESSAGES = 4096
MAX_POST_BYTES = MAX_PAYLOAD + 2048

JOINED, LEFT, FAILED, SPLIT, MERGED, REFUTED = range(6)
ANNOUNCED = REVOKED + 1
# A roll call is one `ROLL_CALL`, and a `SEATED` for each ticket.
ROLL_CALL, SEATED = ANNOUNCED + 1, ANNOUNCED + 2
POSTED = ANNOUNCED + 3  # One for each post, with its sender's ticket.
SOUGHT = ANNOUNCED + 4  # With a roll call: a `RosterUpdate` for each dormant link to the arbiter.

Topic = Annotated[str, Field(max_length=MAX_TOPIC)]
Payload = Annotated[bytes, Field(max_length=MAX_PAYLOAD)]


class Body(NamedTuple):
    messages: Annotated[
        tuple[tuple[Topic, Payload], ...], Field(min_length=1, max_length=MAX_POST_MESSAGES)
    ]


@items.tag(30)
class Submit(NamedTuple):
    """A run of one sender's broadcasts, numbered `first` to `last`, under one signature."""

    sender: Key
    incarnation: Incarnation
    first: Count
    last: Count
    body: Annotated[bytes, Field(max_length=MAX_POST_BYTES)]
    signature: Signature = bytes(64)

    @property
    def signed(self) -> bytes:
        return pack((self.incarnation, self.first, self.last, digest(self.body)))


class Post(NamedTuple):
    """A committed `Submit`. The cluster has checked the signature, and vouches in its place."""

    sender: Key
    first: Count
    body: bytes


class Announcement(NamedTuple):
    kind: Annotated[int, Field(ge=JOINED, le=SOUGHT)]
    key: bytes = b""
    """The node concerned. For `ANNOUNCED` and `SOUGHT`, an encoded item."""
    incarnation: Incarnation | None = None
    other: Id = NO_ID
    """The cluster split off or merged into, a dormant arbiter, or the nonce of a post's sender."""


class Batch(NamedTuple):
    origin: Id
    number: Count
    """From 1, with no gaps."""
    total: Count
    """Broadcasts in this origin's batches so far, by which a node knows how many it has missed."""
    after: tuple[BatchId, ...]
    """Batches of other origins that hold earlier broadcasts of these senders."""
    posts: tuple[Post, ...]
    announcements: tuple[Announcement, ...]
