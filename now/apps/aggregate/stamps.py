"""Sets of aggregations in bounded room. When one is full, it forgets its oldest stamps."""

Stamps = tuple[int, ...]
"""Sorted. The first is a floor: every stamp up to it counts as included."""


def includes(stamps: Stamps, stamp: int) -> bool:
    """Whether the stamp has been added, or may have been."""
    return bool(stamps) and (stamp <= stamps[0] or stamp in stamps)


def lists(stamps: Stamps, stamp: int) -> bool:
    """Whether the stamp has certainly been added."""
    return stamp in stamps[1:]


def including(stamps: Stamps, stamp: int, room: int) -> Stamps:
    return stamps if includes(stamps, stamp) else tuple(sorted((*(stamps or [0]), stamp)))[-room:]
