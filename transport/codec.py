"""Typed msgpack: the boundary at which a peer's bytes become values.

A schema is built from NamedTuples, tuples, bytes, int, `IntEnum`, bool, str, None, unions of those,
and `Annotated` limits. Nothing is coerced, and there are no maps, floats or extension types, so
equal values pack to equal bytes. The converse does not hold, since msgpack can spell a value in
several ways: sign and hash the bytes received. This module does no I/O.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar, cast

import msgpack
from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import SchemaValidator, core_schema

MAX_ARRAY = 65_536
MAX_BUNDLE = 4096
MAX_VALUES = 2**20
"""In one input, arrays included. One byte on the wire can become an object of fifty."""

# msgpack allocates an array at its declared length, so nested headers with nothing behind them cost
# memory quadratic in the input. Up to this size that is under 3 MB, and not worth a second pass.
_SMALL = 1024
_ARRAY_MARKERS = frozenset((*range(0x90, 0xA0), 0xDC, 0xDD))
_MAP_MARKERS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))

_T = TypeVar("_T")
_Message = TypeVar("_Message", bound=tuple[Any, ...])

_validators: dict[type, Callable[[object], Any]] = {}


class Malformed(ValueError):
    """Bytes that do not hold a value of the expected type."""


def pack(value: object) -> bytes:
    """Encode a value. A NamedTuple becomes an array of its fields."""
    return msgpack.packb(value)


def unpack(kind: type[_T], data: bytes) -> _T:
    """Decode one value of type `kind`, or raise `Malformed`."""
    return validate(kind, _parse(data))


class Codec:
    """A tagged union of NamedTuple classes. A message travels as `[tag, [fields...]]`."""

    def __init__(self) -> None:
        self._kinds: dict[int, type] = {}
        self._tags: dict[type, int] = {}

    def tag(self, number: int) -> Callable[[type[_Message]], type[_Message]]:
        """Return a class decorator that registers a message under `number`."""

        def register(kind: type[_Message]) -> type[_Message]:
            if number in self._kinds:
                raise ValueError(f"tag {number} belongs to {self._kinds[number].__name__}")
            if kind in self._tags:
                raise ValueError(f"{kind.__name__} already has tag {self._tags[kind]}")
            self._kinds[number] = kind
            self._tags[kind] = number
            return kind

        return register

    def tag_of(self, kind: type) -> int:
        return self._tags[kind]

    def encode(self, message: object) -> bytes:
        number = self._tags.get(type(message))
        if number is None:
            raise TypeError(f"{type(message).__name__} has no tag in this codec")
        return msgpack.packb((number, message))

    def decode(self, data: bytes) -> object:
        """Return an instance of a registered class, or raise `Malformed`."""
        return self._message(_parse(data))

    @staticmethod
    def bundle(encoded: Sequence[bytes]) -> bytes:
        """Encoded messages as one array. A reader takes up to `MAX_BUNDLE` of them."""
        return b"\xdc" + len(encoded).to_bytes(2, "big") + b"".join(encoded)

    def decode_bundle(self, data: bytes) -> list[object]:
        # The header alone settles both, before anything is built.
        if not data or data[0] not in _ARRAY_MARKERS:
            raise Malformed("not an array of messages")
        if data[0] >= 0xDC and int.from_bytes(data[1 : 3 if data[0] == 0xDC else 5]) > MAX_BUNDLE:
            raise Malformed(f"more than {MAX_BUNDLE} messages")
        values = cast(tuple[object, ...], _parse(data))
        return [self._message(value) for value in values]

    def _message(self, value: object) -> object:
        if type(value) is not tuple or len(value) != 2 or type(value[0]) is not int:
            raise Malformed("not a tagged message")
        kind = self._kinds.get(value[0])
        if kind is None:
            raise Malformed(f"unknown tag {value[0]}")
        return validate(kind, value[1])


def _parse(data: bytes) -> object:
    size = len(data)
    try:
        if size > _SMALL:
            # Skipping builds nothing, and fails unless every declared item is really there.
            scanner = msgpack.Unpacker(max_buffer_size=size)
            scanner.feed(data)
            scanner.skip()
            del scanner
        if size > MAX_VALUES:
            _count_values(data)
        return msgpack.unpackb(
            data,
            use_list=False,
            max_array_len=size if size < MAX_ARRAY else MAX_ARRAY,
            max_map_len=0,
            max_ext_len=0,
            object_hook=_refuse,
            ext_hook=_refuse,
        )
    except (ValueError, msgpack.UnpackException) as error:
        raise Malformed(f"bad msgpack: {str(error) or type(error).__name__}") from None


def _count_values(data: bytes) -> None:
    """Raise if `data`, which holds every value that it declares, has more than `MAX_VALUES`."""
    scanner = msgpack.Unpacker(max_buffer_size=len(data))
    scanner.feed(data)
    tell, skip = scanner.tell, scanner.skip
    declared, seen = 1, 0
    while seen < declared:
        seen += 1
        if (marker := data[tell()]) in _ARRAY_MARKERS:
            declared += scanner.read_array_header()
            if declared > MAX_VALUES:
                raise ValueError(f"more than {MAX_VALUES} values")
        elif marker in _MAP_MARKERS:
            _refuse()
        else:
            skip()


def _refuse(*_: object) -> NoReturn:
    raise ValueError("maps and extension types are not allowed")


def validate(kind: type[_T], value: object) -> _T:
    """Make a `kind` of plain tuples and values, as `unpack` does, or raise `Malformed`."""
    validator: Callable[[object], _T] = _validators.get(kind) or _build_validator(kind)
    try:
        return validator(value)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        path = ".".join(map(str, (getattr(kind, "__name__", "value"), *first["loc"])))
        raise Malformed(f"{path}: {first['msg']}") from None


def _build_validator(kind: type) -> Callable[[object], Any]:
    adapter: TypeAdapter[object] = TypeAdapter(kind, config=ConfigDict(strict=True))
    schema = cast(core_schema.CoreSchema, _harden(adapter.core_schema))
    _validators[kind] = SchemaValidator(schema, core_schema.CoreConfig(strict=True)).validate_python
    return _validators[kind]


def _harden(schema: object) -> object:
    """Copy a pydantic schema, so that it takes exactly what `pack` gives for its type."""
    if isinstance(schema, list):
        return [_harden(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    copy = {name: _harden(item) for name, item in schema.items()}
    if copy.get("type") == "tuple":
        # Otherwise every wrong item, one byte on the wire, gets an error object of its own.
        copy["fail_fast"] = True
    elif copy.get("type") == "literal":
        # Literals compare by equality, and 1 == 1.0 == True.
        return core_schema.no_info_before_validator_function(
            _exact_type(schema["expected"]), core_schema.literal_schema(schema["expected"])
        )
    elif copy.get("type") == "enum":
        # A member travels as its number, which strict mode refuses and lax mode reads too freely.
        name = cast(str | None, copy.pop("ref", None))
        steps = [core_schema.int_schema(strict=True), copy | {"strict": False}]
        return core_schema.chain_schema(cast(list[core_schema.CoreSchema], steps), ref=name)
    return copy


def _exact_type(choices: list[object]) -> Callable[[object], object]:
    kinds = {type(choice) for choice in choices}

    def check(value: object) -> object:
        if type(value) not in kinds:
            raise ValueError(f"expected one of {choices}")
        return value

    return check
