"""The layout of wire version 4. Once that is released, a change here needs a new version."""

from pathlib import Path
from typing import get_args, get_type_hints

import now.core  # noqa: F401 - declares every message
from now.cluster.log import Block
from now.cluster.roster import Handover
from now.cluster.wire import items, messages
from now.membership.founding import Founder
from now.membership.state import _Snapshot
from now.membership.stream import Batch, Body

GOLDEN = Path(__file__).with_name("wire-4.txt")


def layouts(kind, found):
    if hasattr(kind, "_fields"):
        found.add(f"{kind.__name__}({', '.join(kind._fields)})")
    for part in get_type_hints(kind).values() if hasattr(kind, "_fields") else get_args(kind):
        layouts(part, found)
    return found


def describe():
    lines, found = [], set()
    for space, codec in (("message", messages), ("item", items)):
        for tag, kind in sorted(codec._kinds.items()):
            lines.append(f"{space} {tag} {kind.__name__}")
            layouts(kind, found)
    for packed in (Block, Handover, Founder, _Snapshot, Batch, Body):
        layouts(packed, found)
    return lines + sorted(found)


def test_tags_and_field_orders_are_those_of_version_4():
    assert describe() == GOLDEN.read_text().splitlines()
