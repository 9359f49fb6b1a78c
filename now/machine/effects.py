"""What one block gives rise to besides the new state. Each member then does its part of that."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from now.machine.batch import Announcement, AnnouncementKind, Post, Profile
from now.machine.records import NO_ID, BanCause, BatchId, Hop, Incarnation, Member, Referral, Return
from now.machine.state import State
from now.runtime.roster import Roster
from now.runtime.wire import items


@dataclass(slots=True)
class Effects:
    """Collected while a block is applied, and used once it is complete."""

    # For the relay to send.
    messages: list[tuple[bytes, object]] = field(default_factory=list)
    """Cluster messages, each with the cluster that is to hear it."""
    hops: list[Hop] = field(default_factory=list)
    returns: list[Return] = field(default_factory=list)
    referrals: list[Referral] = field(default_factory=list)

    # For the members concerned.
    departures: list[tuple[Member, Roster | None]] = field(default_factory=list)
    """A record as it is to be, and the cluster that is to seat it. A referral follows for None."""
    released: list[Member] = field(default_factory=list)
    """Members that were on offer, and stay after all."""
    removed: list[Member] = field(default_factory=list)

    # For the block's batch.
    posts: list[Post] = field(default_factory=list)
    after: list[BatchId] = field(default_factory=list)
    announcements: list[Announcement] = field(default_factory=list)

    outputs: list[object] = field(default_factory=list)
    """What applications' replicated states hand to those applications at each member."""

    # For the rest of this block.
    seated: list[Member] = field(default_factory=list)
    """These may not move on in the same block: only a certificate can tell them where they are."""
    roster_changed: bool = False
    exchange_began: bool = False
    exchange_ended: bool = False
    roll_call: bool = False
    sibling: State | None = None
    """The cluster that has split off."""

    def announce(
        self,
        kind: AnnouncementKind,
        key: bytes = b"",
        incarnation: Incarnation | None = None,
        other: bytes = NO_ID,
    ) -> None:
        """Tell every node of the network."""
        self.announcements.append(Announcement(kind, key, incarnation, other))

    def announce_member(
        self,
        kind: AnnouncementKind,
        member: Member,
        *,
        changed: bool = False,
        banned: BanCause | None = None,
    ) -> None:
        profile = Profile(member.address, member.revision, member.tags, changed, banned)
        self.announcements.append(
            Announcement(kind, member.key, member.incarnation, NO_ID, profile)
        )

    def dismiss(self, members: Iterable[Member]) -> None:
        for member in members:
            self.announce(AnnouncementKind.DISMISSED, member.key, member.incarnation)

    def publish(self, item: object) -> None:
        """Announce an application's item."""
        self.announce(AnnouncementKind.APP, items.encode(item))
