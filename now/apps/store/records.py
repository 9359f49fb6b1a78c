"""The store's operations, rows and items."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.records import Incarnation
from now.runtime.wire import MAX_NAME, Address, Count, Digest, Key, Signature, digest, items
from transport.codec import pack, unpack

MAX_KEY = MAX_NAME
"""In characters."""
MAX_VALUE = 2**16
MAX_OPERATIONS = 256
"""In one write."""
MAX_WRITE_BYTES = 2**18
MAX_UPDATE_BYTES = 2**20
OPERATION_BYTES = 128
WRITE_BYTES = 4096
"""What an operation and a write count for besides their bytes."""
CAPACITY = 24 * 2**20
RESERVE = 8 * 2**20
GUARANTEED = 4096
"""What each writer may have out of the reserve, however much the others have taken."""
MAX_LOCKS = 256
"""One writer's places in queues."""
ENTRY_BYTES = 256
"""What an entry counts for besides its key and value."""
LOCKS = "\0"
"""Keys that start with this are places in the queues of locks. Users' keys cannot."""
GENERATION = 2**40
"""After each recovery, revisions and the numbers of updates go on from the next multiple."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A key of the store, as one change has left it."""

    key: str
    value: bytes | None
    """None only in a watch, where it means that the key was deleted."""
    revision: int
    """Of that change. Each change to any key has the next."""
    writer: str
    """The id of the node that made it."""
    owned: bool = False
    ephemeral: bool = False


class Mode(IntEnum):
    """A key's mode can rise, and falls only with its deletion."""

    SHARED = 0
    OWNED = 1
    EPHEMERAL = 2


class Operation(NamedTuple):
    key: Annotated[str, Field(max_length=MAX_KEY + 32)]
    value: Annotated[bytes, Field(max_length=MAX_VALUE)] | None
    """None deletes the key."""
    if_revision: Count | None = None
    mode: Mode = Mode.SHARED

    @property
    def size(self) -> int:
        """The most that it takes of a write."""
        return 4 * len(self.key) + len(self.value or b"") + 32


class Operations(NamedTuple):
    operations: Annotated[tuple[Operation, ...], Field(min_length=1, max_length=MAX_OPERATIONS)]


class Status(IntEnum):
    DONE = 0
    ABSENT = 1
    """There was nothing to delete."""
    CONFLICT = 2
    NOT_OWNER = 3
    OVER_QUOTA = 4


class Outcome(NamedTuple):
    status: Status
    revision: Count
    """The key's, afterwards. It is 0 if the key is absent."""


Outcomes = Annotated[bytes, Field(max_length=16 * MAX_OPERATIONS)]
"""Those of one write, packed. Only its writer unpacks them."""


class Write(NamedTuple):
    """Some operations of one node. A session takes each number once, and in order."""

    writer: Key
    session: Count
    seq: Count
    operations: Annotated[bytes, Field(max_length=MAX_WRITE_BYTES)]
    signature: Signature = bytes(64)

    @property
    def signed(self) -> bytes:
        return pack((self.session, self.seq, digest(self.operations)))

    def cost(self, count: int) -> int:
        """With so many operations."""
        return len(self.operations) + count * OPERATION_BYTES + WRITE_BYTES

    def unpacked(self) -> tuple[Operation, ...]:
        return unpack(Operations, self.operations).operations


class NoticeKind(IntEnum):
    OPEN = 0
    CLOSE = 1
    RECOVERED = 2
    """The rows are from before a recovery. Only the state machine itself gives this notice."""


@items.tag(60)
class Notice(NamedTuple):
    """What the arbiter's members have witnessed of a session. The next update acts on it."""

    kind: NoticeKind
    key: Key
    incarnation: Incarnation
    run: Count
    """Counts the sessions that the node has asked for."""
    address: Address = ""


class Contents(NamedTuple):
    """All that an update depends on besides the rows."""

    notices: tuple[Notice, ...]
    writes: tuple[Write, ...]
    banned: tuple[Key, ...]
    """Owners that no longer count, of keys that these writes change."""


@items.tag(61)
class Update(NamedTuple):
    """One step of the store. A block holds at most one."""

    number: Count
    root: Digest
    """Of the rows afterwards."""
    notices: Count
    """How many it has taken from the head's queue."""
    contents: Annotated[bytes, Field(max_length=MAX_UPDATE_BYTES)]


# The rows. The first letter of a row's name gives its type.


class Stored(NamedTuple):
    """`k`, and the key."""

    value: bytes
    revision: Count
    writer: Key
    mode: Mode


class Account(NamedTuple):
    """`a`, and a writer's id."""

    used: Count = 0
    ephemeral: Count = 0
    """How many of its keys are."""
    locks: Count = 0


class Session(NamedTuple):
    """`s` and a writer's id, or `c` and the id once it is closed."""

    incarnation: Incarnation
    run: Count
    id: Count
    """The number of the update that opened it. No write to another session is good in this one."""
    address: Address
    seq: Count = 0
    outcomes: Outcomes = b""
    """Of write number `seq`, for a writer that has missed them."""


class Change(NamedTuple):
    key: str
    value: bytes | None
    revision: Count
    writer: Key
    mode: Mode

    def entry(self) -> Entry:
        owned, ephemeral = self.mode >= Mode.OWNED, self.mode == Mode.EPHEMERAL
        return Entry(self.key, self.value, self.revision, self.writer.hex(), owned, ephemeral)


class History(NamedTuple):
    """`h`, and the revision of the last of these changes."""

    changes: Annotated[tuple[Change, ...], Field(min_length=1)]


class Totals(NamedTuple):
    """`t`."""

    number: Count = 0
    revision: Count = 0
    used: Count = 0
    sessions: Count = 0
    closed: Count = 0
    history_bytes: Count = 0
    forgotten: Count = 0
    """The history has all changes after this revision."""


ROWS: dict[str, type] = {
    "k": Stored,
    "a": Account,
    "s": Session,
    "c": Session,
    "h": History,
    "t": Totals,
}


def history_name(revision: int) -> str:
    return f"h{revision:016x}"
