"""The announcements that users hear of, as `Event`s."""

from now.machine.batch import Announcement, AnnouncementKind
from now.machine.records import BanCause
from now.runtime.notes import Event, EventKind, Peer, Reason

_EVENTS: dict[AnnouncementKind, EventKind] = {
    AnnouncementKind.JOINED: "joined",
    AnnouncementKind.LEFT: "left",
    AnnouncementKind.FAILED: "failed",
    AnnouncementKind.SPLIT: "split",
    AnnouncementKind.MERGED: "merged",
    AnnouncementKind.MISBEHAVED: "misbehaved",
}
_REASONS: dict[BanCause | None, Reason] = {
    None: "silent",
    BanCause.REVOKED: "revoked",
    BanCause.MISBEHAVED: "misbehaved",
}


def events_of(origin: bytes, announcement: Announcement) -> list[Event]:
    kind, profile = _EVENTS.get(announcement.kind), announcement.profile
    if not (kind or profile):
        return []
    cluster, node = origin.hex(), announcement.key.hex()
    if kind and not node:
        return [Event(kind, cluster, other=announcement.other.hex())]
    peer = Peer(node, profile.address, dict(profile.tags)) if profile else None
    reason = _REASONS[profile.banned] if profile and kind == "failed" else None
    events = [Event(kind, cluster, node, peer=peer, reason=reason)] if kind else []
    if profile and profile.changed:
        events.append(Event("updated", cluster, node, peer=peer))
    return events
