"""Keys that may have no seat: caught lying, or revoked. `now.membership.bans` checks the proofs."""

from operator import countOf
from typing import NamedTuple

from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.records import BanCause
from now.machine.seats import expel
from now.machine.state import State
from now.runtime.wire import Key, items

MAX_BANNED = 4096
"""For each cause."""


@items.tag(26)
class Ban(NamedTuple):
    """Keeps a key out for good."""

    key: Key
    cause: BanCause
    announce: bool
    """Its witnesses have seen the proof, and have not heard it from another cluster."""


@items.tag(18)
class BanList(NamedTuple):
    """The keys that a cluster has banned, for a neighbour that missed the announcements."""

    banned: tuple[tuple[Key, BanCause], ...]


def may_ban(state: State, item: Ban) -> bool:
    return item.key not in state.banned and countOf(state.banned.values(), item.cause) < MAX_BANNED


def ban(state: State, item: Ban, effects: Effects) -> None:
    state.banned[item.key] = item.cause
    if item.announce:
        effects.announce(AnnouncementKind(item.cause), item.key)


def expel_banned(state: State, effects: Effects) -> None:
    if not state.banned:
        return
    for member in [member for member in state.free() if member.key in state.banned]:
        effects.announce_member(AnnouncementKind.FAILED, member, banned=state.banned[member.key])
        expel(state, member, effects)
    effects.dismiss(state.drop_joiners(lambda joiner: joiner.key in state.banned))
