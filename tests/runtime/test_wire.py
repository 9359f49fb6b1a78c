"""The layout of wire version 5. Once that is released, a change here needs a new version.

The golden file has a line for each tag and each packed record: its fields in order, with their
types, limits and defaults. It names no class, since none is sent. To write it again, run this file.
"""

import re
from enum import IntEnum
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin, get_type_hints

import now.core  # noqa: F401 - declares every message
from now.apps.body import Body
from now.cluster.log import Block
from now.machine.batch import Batch
from now.machine.snapshot import SavedState, saved_apps
from now.membership.discovery import Founder
from now.runtime.roster import Handover
from now.runtime.wire import items, messages
from transport.codec import pack

GOLDEN = Path(__file__).with_name("wire-5.txt")
PACKED = {
    "block": Block,
    "handover": Handover,
    "founder": Founder,
    "snapshot": SavedState,
    "batch": Batch,
    "body": Body,
}
LIMITS = {"ge": ">=", "le": "<=", "lt": "<", "min_length": "len>=", "max_length": "len<="}


def number(n):
    return f"2**{n.bit_length() - 1}" if n > 4096 and n.bit_count() == 1 else f"{n:d}"


def limited(text, limits):
    return text + "".join(
        f" {sign}{number(limits[key])}" for key, sign in LIMITS.items() if key in limits
    )


def shape(kind, limits=()):
    origin, parts, limits = get_origin(kind), get_args(kind), dict(limits)
    if origin is Annotated:
        rules = [rule for info in parts[1:] for rule in getattr(info, "metadata", ())]
        found = {key: getattr(r, key) for r in rules for key in LIMITS if hasattr(r, key)}
        return shape(parts[0], found | limits)
    if origin in (Union, UnionType):
        return " | ".join(map(shape, parts))
    if origin is Literal:
        return " | ".join(map(repr, parts))
    if origin is tuple:
        inner = ", ".join("..." if part is ... else shape(part) for part in parts)
        return limited(f"[{inner}]", limits)
    if hasattr(kind, "_fields"):
        return f"[{', '.join(fields(kind))}]"
    if issubclass(kind, IntEnum):
        assert len(kind) == max(kind) - min(kind) + 1, "a range cannot describe an enum with holes"
        return limited("int", {"ge": min(kind), "le": max(kind)} | limits)
    return "nil" if kind is NoneType else limited(kind.__name__, limits)


def fields(kind):
    hints, defaults = get_type_hints(kind, include_extras=True), kind._field_defaults
    if kind is SavedState:  # Its applications' fields are those of the registered ones.
        hints["apps"], defaults = saved_apps(), defaults | {"apps": saved_apps()()}
    return [
        f"{name}: {shape(hints[name])}"
        + (f" = {pack(defaults[name]).hex()}" if name in defaults else "")
        for name in kind._fields
    ]


def describe():
    tagged = {
        f"{space} {tag}": kind
        for space, codec in (("message", messages), ("item", items))
        for tag, kind in sorted(codec._kinds.items())
    }
    return [f"{name} {shape(kind)}" for name, kind in (tagged | PACKED).items()]


def unnamed(lines):
    return [re.sub(r"\w+: ", "", line) for line in lines]


def test_tags_types_limits_and_defaults_are_those_of_version_5():
    assert unnamed(describe()) == unnamed(GOLDEN.read_text().splitlines())


def test_no_two_fields_of_one_type_have_changed_places():
    """This also fails if a field has only been renamed. Then write the golden file again."""
    assert describe() == GOLDEN.read_text().splitlines()


if __name__ == "__main__":
    GOLDEN.write_text("\n".join(describe()) + "\n")
