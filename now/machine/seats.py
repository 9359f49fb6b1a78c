"""Giving a member a seat and taking it away. Either ends the epoch with the block."""

from now.machine.effects import Effects
from now.machine.records import Member
from now.machine.state import State


def seat(state: State, member: Member, effects: Effects) -> None:
    held = state.members.get(member.key)
    if held and held.incarnation != member.incarnation:
        effects.dismiss([min(held, member, key=lambda each: each.rank)])
    if held is None or held.rank < member.rank:
        state.members[member.key] = member
        effects.seated.append(member)
        effects.roster_changed = True


def unseat(state: State, member: Member, effects: Effects) -> None:
    if state.members.get(member.key) == member:
        del state.members[member.key]
        effects.roster_changed = True


def expel(state: State, member: Member, effects: Effects) -> None:
    """Take a seat away at once, however many joins and leaves wait for the next exchange."""
    if state.members.get(member.key) == member:
        unseat(state, member, effects)
        effects.removed.append(member)
        state.exchange_due = True
