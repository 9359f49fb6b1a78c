"""What a cluster tells the whole network: numbered batches, at most one for each block.

A batch holds members' posts and the cluster's own announcements. NOW-Broadcast spreads it.
"""

from enum import IntEnum
from typing import NamedTuple

from now.machine.records import NO_ID, BanCause, BatchId, Incarnation, Tags
from now.runtime.wire import Address, Count, Id, Key
from transport.codec import pack

MAX_PAYLOAD = 2**20
MAX_POST_BYTES = MAX_PAYLOAD + 2048


class Post(NamedTuple):
    """A run of one member's broadcasts. Its cluster has checked the signature."""

    sender: Key
    first: Count
    body: bytes


class AnnouncementKind(IntEnum):
    JOINED = 0
    LEFT = 1
    FAILED = 2
    SPLIT = 3
    MERGED = 4
    REFUTED = 5
    """This incarnation is seated, whatever was said of a lesser one."""
    MISBEHAVED = BanCause.MISBEHAVED
    REVOKED = BanCause.REVOKED
    APP = 8
    """An application's own item."""
    ROLL_CALL = 9
    SEATED = 10
    """With a roll call, one for each incarnation."""
    POSTED = 11
    """One for each post, with its sender's incarnation."""
    ROSTER_UPDATE = 12
    """With a roll call, a `RosterUpdate` for each dormant link to the arbiter."""
    UPDATED = 13
    """A member has changed its tags."""
    DISMISSED = 14
    """A record has gone without a leave or an eviction: it was superseded, or never got a seat."""
    OUTAGE = 15
    """A contact has become dormant, or has woken. Its members went, or came, unannounced."""


class Profile(NamedTuple):
    """What an announcement of a member says about it, for events and lists of members."""

    address: Address
    revision: Count
    tags: Tags
    changed: bool = False
    """Its address or tags were different before. In a join, that is its own word."""
    banned: BanCause | None = None


class Announcement(NamedTuple):
    kind: AnnouncementKind
    key: bytes = b""
    """The node concerned. For `APP` and `ROSTER_UPDATE`, an encoded item."""
    incarnation: Incarnation | None = None
    other: Id = NO_ID
    """The cluster split off or merged into, a dormant arbiter, or the nonce of a post's sender."""
    profile: Profile | None = None
    """None from a cluster that is still under the rules of an earlier version."""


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

    def encode(self) -> bytes:
        """With no profile, an announcement has the bytes that earlier versions have stored."""
        announcements = [each if each.profile else each[:-1] for each in self.announcements]
        return pack((*self[:-1], announcements))

    @property
    def final(self) -> bool:
        """Whether the origin has been merged away, and this is its last."""
        return any(each.kind == AnnouncementKind.MERGED for each in self.announcements)
