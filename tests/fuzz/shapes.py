"""The wire's types, read from the product's own declarations, so that new ones are covered too."""

import importlib
import re
from enum import IntEnum
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

import now.core
from now.machine.snapshot import saved_apps
from now.runtime.wire import items, messages

PROTOCOL = ("apps", "membership", "machine", "cluster", "crypto", "runtime")
"""The packages of `now` that run inside a core."""

_UNPACKED = r"\b(?:unpack|decoded|row_of|tree\.get)\(\s*(_?[A-Z]\w+|tuple\[.+?\]),"

MESSAGES = [kind for _, kind in sorted(messages._kinds.items())]
ITEMS = [kind for _, kind in sorted(items._kinds.items())]


def _packed():
    root, found = Path(now.__file__).parents[1], {}
    for package in PROTOCOL:
        for path in sorted(root.glob(f"now/{package}/**/[!_]*.py")):
            module = importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts))
            for name in re.findall(_UNPACKED, path.read_text()):
                if not re.search("kind|object", name):  # Or its callers name the types.
                    found[eval(name, vars(module))] = None
    # A tuple of fixed length packs as a class with those fields does, which the rest can handle.
    rows = [get_args(kind) for kind in found if get_origin(kind) and ... not in get_args(kind)]
    return [kind for kind in found if hasattr(kind, "_fields")] + [
        NamedTuple("Row", [(f"part{place}", part) for place, part in enumerate(row)])
        for row in rows
    ]


PACKED = _packed()
"""Every type that the protocol unpacks from bytes without a tag, be they a peer's or the disk's."""


class Shape(NamedTuple):
    form: str
    """`record`, `row` (a tuple of fixed length), `list`, `union`, `literal`, or a simple type.

    A `plain` is a record that is read as bare tuples.
    """
    kind: object
    parts: tuple = ()
    low: int | None = None
    high: int | None = None
    """Inclusive bounds on a number or a length."""


@cache
def shape_of(kind):
    if kind == tuple[Any, ...]:  # `SavedState.apps`, which is checked when it is restored.
        return Shape("plain", tuple, (shape_of(saved_apps()),))
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        shape = shape_of(args[0])
        for limit in (limit for field in args[1:] for limit in getattr(field, "metadata", ())):
            for name, side, step in _LIMITS:
                if hasattr(limit, name):
                    shape = shape._replace(**{side: getattr(limit, name) + step})
        if shape.form == "literal":  # Part of an enum.
            return Shape("literal", tuple(each for each in shape.kind if each >= shape.low))
        return shape
    if origin in (Union, UnionType):
        return Shape("union", kind, tuple(map(shape_of, args)))
    if origin is Literal:
        return Shape("literal", args)
    if origin is tuple and args[-1] is ...:
        return Shape("list", tuple, (shape_of(args[0]),))
    if origin is tuple:
        return Shape("row", tuple, tuple(map(shape_of, args)))
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind, include_extras=True)
        return Shape("record", kind, tuple(shape_of(hints[name]) for name in kind._fields))
    if issubclass(kind, IntEnum):
        return Shape("literal", tuple(kind))
    if kind is int:
        return Shape("int", int, (), -(2**63), 2**64 - 1)  # What msgpack can carry.
    if kind in (bool, bytes, str, NoneType):
        return Shape(kind.__name__, kind)
    raise TypeError(f"{kind} is not a type of the wire")


_LIMITS = [
    ("ge", "low", 0),
    ("gt", "low", 1),
    ("min_length", "low", 0),
    ("le", "high", 0),
    ("lt", "high", -1),
    ("max_length", "high", 0),
]


def fits(shape, value):
    """A second opinion on the codec's validation, which shares no code with it."""
    form, kind, parts, low, high = shape
    if form == "union":
        return any(fits(part, value) for part in parts)
    if form == "literal":
        return any(type(value) is type(choice) and value == choice for choice in kind)
    if type(value) is not kind:
        return False
    if form in ("record", "row"):
        return len(value) == len(parts) and all(map(fits, parts, value))
    size = value if form == "int" else len(value) if form in ("list", "bytes", "str") else 0
    if (low is not None and size < low) or (high is not None and size > high):
        return False
    return form != "list" or all(fits(parts[0], each) for each in value)
