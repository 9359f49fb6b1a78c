"""The announcements that users hear of, as `Event`s."""

from now.machine.batch import Announcement, AnnouncementKind
from now.runtime.notes import Event, EventKind

_EVENTS: dict[AnnouncementKind, EventKind] = {
    AnnouncementKind.JOINED: "joined",
    AnnouncementKind.LEFT: "left",
    AnnouncementKind.FAILED: "failed",
    AnnouncementKind.SPLIT: "split",
    AnnouncementKind.MERGED: "merged",
    AnnouncementKind.MISBEHAVED: "misbehaved",
}


def event_of(origin: bytes, announcement: Announcement) -> Event | None:
    if (kind := _EVENTS.get(announcement.kind)) is None:
        return None
    if announcement.key:
        return Event(kind, origin.hex(), node=announcement.key.hex())
    return Event(kind, origin.hex(), other=announcement.other.hex())
