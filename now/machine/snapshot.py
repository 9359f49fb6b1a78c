"""The format of a snapshot: a cluster's state at the start of an epoch, as bytes.

A handover certificate holds the digest of these bytes. So blocks that were stored under an earlier
version must replay to exactly the bytes that were certified then.
"""

from collections import namedtuple
from functools import cache
from typing import Annotated, Any, NamedTuple, get_type_hints

from pydantic import BeforeValidator

from now.machine.app_state import REGISTERED, AppState, AppStates
from now.machine.records import (
    BanCause,
    Decision,
    Hop,
    Link,
    Member,
    OutboxEntry,
    Prepared,
    Walk,
    WalkRequest,
)
from now.runtime.roster import Roster
from now.runtime.settings import Params
from transport.codec import pack, validate

VERSION = 4
"""Of the snapshot, and of the rules by which blocks are applied."""
LEGACY_VERSION = 3


def _with_exchange(fields: object) -> object:
    if isinstance(fields, tuple) and len(fields) == LEGACY_FIELDS[Params]:
        return (*fields, "paper")
    return fields


StoredParams = Annotated[Params, BeforeValidator(_with_exchange)]
"""As a field of a record. One from before there was a choice of exchange means the paper's."""


class SavedState(NamedTuple):
    """See `State` for what the fields mean."""

    version: int
    params: StoredParams
    cluster: bytes
    epoch: int
    height: int
    members: tuple[Member, ...]
    links: tuple[Link, ...]
    departing: tuple[bytes, ...]
    contacts: tuple[Roster, ...]
    queued: tuple[WalkRequest, ...]
    walks: tuple[Walk, ...]
    arrivals: tuple[Hop, ...]
    prepared: tuple[Prepared, ...]
    outbox: tuple[OutboxEntry, ...]
    waiting: tuple[Member, ...]
    recent: tuple[bytes, ...]
    unshuffled: int
    exchange_due: bool
    cascading: bool
    closed: bool
    batches: int
    broadcasts: int
    banned: tuple[tuple[bytes, BanCause], ...]
    dormant: tuple[tuple[bytes, int], ...]
    wakes: int
    has_non_neighbors: bool
    merged_into: Roster | None = None
    passed_links: tuple[bytes, ...] = ()
    apps: tuple[Any, ...] = ()
    """A `saved_apps()`."""
    shuffling: int = 0
    exchange_ended: bool = False
    roll_calls: int = 0


class SavedArbiter(NamedTuple):
    """Fields 0 and 1 of `SavedState.apps`."""

    arbiter: bytes | None = None
    absorbing: bool = False


# How many fields each record has, by version.
_STATE_FIELDS = {2: 28, 3: 29}
_MEMBER_FIELDS = {2: 7, 3: 10}
_APP_FIELDS = {3: 12, 4: 13}
LEGACY_FIELDS: dict[type, int] = {Params: 3, Hop: 9, Decision: 6}


def saved_apps() -> Any:
    """The type of `SavedState.apps`: one record with the fields of all registered applications."""
    return _merged(tuple((kind.saved_as, kind.snapshot_fields) for kind in REGISTERED))


def save_apps(
    arbiter: SavedArbiter, saved: dict[type[AppState], tuple[Any, ...]]
) -> tuple[Any, ...]:
    """Later applications' fields are left out while they are unused, so they change no digest."""
    by_number: dict[int, Any] = dict(enumerate(arbiter))
    for kind, values in saved.items():
        by_number.update(zip(kind.snapshot_fields, values, strict=True))
    fields, unused = [by_number[number] for number in sorted(by_number)], saved_apps()()
    while len(fields) > _APP_FIELDS[VERSION] and fields[-1] == unused[len(fields) - 1]:
        fields.pop()
    return tuple(fields)


def restore_apps(apps: tuple[Any, ...]) -> tuple[SavedArbiter, AppStates]:
    fields = validate(saved_apps(), apps)
    return SavedArbiter(fields.field0, fields.field1), {
        kind: kind.restore(kind.saved_as(*(fields[number] for number in kind.snapshot_fields)))
        for kind in REGISTERED
    }


def encode(saved: SavedState) -> bytes:
    if saved.version == VERSION:
        return pack(saved)
    # Version 3 added the applications' fields, and was written only once they were in use.
    apps = saved.apps[: _APP_FIELDS[3]]
    version = 2 if apps == saved_apps()()[: _APP_FIELDS[3]] else 3
    fields = saved._replace(version=version, apps=apps)[: _STATE_FIELDS[version]]
    return pack(_as_of(version, fields))


@cache
def _merged(records: tuple[tuple[Any, tuple[int, ...]], ...]) -> Any:
    fields: dict[int, tuple[Any, Any]] = {}
    for record, numbers in ((SavedArbiter, (0, 1)), *records):
        types = get_type_hints(record, include_extras=True)
        for number, name in zip(numbers, record._fields, strict=True):
            if number in fields:
                raise ValueError(
                    f"{record.__name__}.{name}: snapshot field {number} is taken;"
                    f" the next free one is {max(fields) + 1}"
                )
            fields[number] = types[name], record._field_defaults[name]
    if free := set(range(len(fields))).difference(fields):
        raise ValueError(f"snapshot fields have no gaps, and number {min(free)} is free")
    names = [f"field{number}" for number in range(len(fields))]
    kinds, defaults = zip(*(fields[number] for number in range(len(fields))), strict=True)
    merged: Any = namedtuple("SavedApps", names, defaults=defaults)  # type: ignore[misc]
    merged.__annotations__ = dict(zip(names, kinds, strict=True))
    return merged


def _as_of(version: int, value: object) -> object:
    if isinstance(value, Member):
        # Version 2 was written with the fields of version 3 too, if they were in use.
        return value[: _MEMBER_FIELDS[3 if any(value[_MEMBER_FIELDS[2] :]) else version]]
    if isinstance(value, tuple):
        value = value[: LEGACY_FIELDS.get(type(value))]
        return tuple(_as_of(version, each) for each in value)
    return value
