"""The shapes of the API's replies, for its OpenAPI description. `bodies` makes the replies."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from now.apps.aggregate.result import MethodName
from now.core import NodeState
from now.runtime.notes import EventKind, Reason


class Reply(BaseModel):
    model_config = ConfigDict(defer_build=True)


class Nothing(Reply):
    pass


class Failure(Reply):
    error: str
    message: str
    revision: int | None = None


class Tags(Reply):
    tags: dict[str, str]


class Status(Tags):
    id: str
    state: NodeState
    address: str
    cluster: str | None
    epoch: int
    members: list[str]
    neighbors: list[str]
    tolerates: int
    waiting_for: str | None
    busy: bool
    decides_names: bool
    ready: bool
    warnings: list[str]


class Peer(Tags):
    id: str
    address: str


class Peers(Reply):
    peers: list[Peer]


class Members(Reply):
    members: list[Peer]
    complete: bool


class Random(Reply):
    random: str


class Decision(Reply):
    value: bool | str | None
    value_base64: str | None


class Aggregate(Reply):
    name: str
    method: MethodName
    low: int
    high: int
    sum: int | float
    count: int | float
    mean: float | None
    min: int | None
    max: int | None
    error: float
    complete: bool
    clusters: int
    absent: int
    unreached: int
    dormant: int


class Entry(Reply):
    key: str
    value: str | None
    value_base64: str | None
    revision: int
    writer: str
    owned: bool
    ephemeral: bool


class Found(Reply):
    entry: Entry | None


class Revision(Reply):
    revision: int


class Deleted(Reply):
    deleted: bool


class Entries(Revision):
    entries: list[Entry]


class Plan(Revision):
    plan: str
    holders: list[str]
    names: int
    asked: int
    silent: list[str]
    losses: list[str]


# The lines of streams.


class MessageLine(Reply):
    type: Literal["message"]
    sender: str
    topic: str
    seq: int
    direct: bool
    payload: str | None
    payload_base64: str
    cursor: str


class EventLine(Reply):
    type: Literal["event"]
    kind: EventKind
    cluster: str
    node: str | None
    other: str | None
    peer: Peer | None
    reason: Reason | None
    cursor: str


class AggregateLine(Aggregate):
    type: Literal["aggregate"]


class EntryLine(Entry):
    type: Literal["entry"]


class AcquiredLine(Reply):
    type: Literal["acquired"]
    token: int


class LostLine(Reply):
    type: Literal["lost"]


class HeartbeatLine(Reply):
    type: Literal["heartbeat"]
    cursor: str | None


class GapLine(Reply):
    type: Literal["gap"]
    missed: int


class ErrorLine(Reply):
    type: Literal["error"]
    error: str
    message: str


IN_ANY_STREAM: tuple[type[BaseModel], ...] = (HeartbeatLine, GapLine, ErrorLine)
