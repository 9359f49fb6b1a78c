"""The JSON of the HTTP API's requests and replies.

Keys are spelt out here, so that a rename in the library cannot change the API.
"""

import base64
import codecs
import re
from abc import abstractmethod
from collections.abc import Container
from typing import Annotated, Any, Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from now.apps.aggregate.result import Aggregate, MethodName
from now.apps.members.app import Members
from now.apps.recovery.plan import Salvaged
from now.apps.store.records import Entry
from now.config import files
from now.control.site import Invalid
from now.core import Status
from now.runtime.notes import Event, Message, Peer
from transport import Revocation
from transport.address import Address
from transport.codec import Malformed

Json = dict[str, Any]

_SHOWN = 3

Seconds = Annotated[float, Field(gt=0, le=1e6)]
Heartbeat = Annotated[float, Field(ge=0.1, le=3600)]


class Arguments(BaseModel):
    model_config = ConfigDict(defer_build=True)

    @classmethod
    @abstractmethod
    async def of(cls, request: web.Request) -> Self: ...


class Query(Arguments):
    """The parameters in the URL of a `GET`."""

    @classmethod
    async def of(cls, request: web.Request) -> Self:
        fields, query = cls.model_fields, request.query
        repeated = [name for name, field in fields.items() if field.annotation == list[str]]
        check_query(request, *fields, repeated=repeated)
        values = {name: query.getall(name) if name in repeated else query[name] for name in query}
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            raise Invalid(f"{problem['loc'][0]}: {problem['msg']}") from None


class FindMembers(Query):
    tag: list[str] = []
    timeout: Seconds = 60

    def tags(self) -> dict[str, str]:
        tags: dict[str, str] = {}
        for name, equals, value in (pair.partition("=") for pair in self.tag):
            if not equals or tags.setdefault(name, value) != value:
                raise Invalid(f"tag: give each name once, as NAME=VALUE, not {name[:80]!r}")
        return tags


class Stream(Query):
    heartbeat: Heartbeat = 15


class Resumable(Stream):
    after: str | None = None


class Messages(Resumable):
    topic: str = ""
    prefix: bool = False


class Watch(Stream):
    prefix: str = ""
    after: int | None = None
    timeout: Seconds = 60


class Body(Arguments):
    model_config = ConfigDict(strict=True, extra="forbid")

    @classmethod
    async def of(cls, request: web.Request) -> Self:
        """The body is JSON whatever its declared type, so that a plain `curl -d` works."""
        check_query(request)
        data = (await request.read()).removeprefix(codecs.BOM_UTF8)
        try:
            return cls.model_validate_json(data.strip() or b"{}")
        except ValidationError as error:
            problems = []
            for problem in error.errors()[:_SHOWN]:
                where = ".".join(map(str, problem["loc"]))[:80] or "the body"
                if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
                    problems.append(f"{where!r} is not one of {', '.join(cls.model_fields)}")
                else:
                    problems.append(f"{where}: {problem['msg'].removeprefix('Value error, ')}")
            raise Invalid("; ".join(problems)) from None


class Call(Body):
    timeout: Seconds | None = 60


class Broadcast(Call):
    payload: str | None = None
    payload_base64: str | None = None
    topic: str = ""

    def data(self) -> bytes:
        return _bytes("payload", self.payload, self.payload_base64)


class Addressee(Body):
    """The peer that a direct message is for. A unique prefix of a member's id will do."""

    model_config = ConfigDict(extra="ignore")

    id: str
    address: str | None = None

    @field_validator("id")
    @classmethod
    def _hex(cls, id: str) -> str:
        if not re.fullmatch("[0-9a-fA-F]{1,64}", id):
            raise ValueError(f"give a node's 64 hex digits, or the first of them, not {id!r:.80}")
        return id

    @field_validator("address")
    @classmethod
    def _well_formed(cls, address: str | None) -> str | None:
        if address is not None:
            Address.parse(address)
        return address


class Send(Broadcast):
    peer: Addressee


class Sample(Call):
    count: int = 1


class Claim(Call):
    name: str
    value: str | None = None
    value_base64: str | None = None

    def data(self) -> bytes:
        return _bytes("value", self.value, self.value_base64)


class Agree(Call):
    name: str
    value: bool | str | None = None
    value_base64: str | None = None

    def proposal(self) -> bool | bytes:
        if isinstance(self.value, bool) and self.value_base64 is None:
            return self.value
        return _bytes("value", self.value, self.value_base64)


class Contribute(Body):
    name: str
    value: int
    private: bool = False


class Combine(Call):
    name: str
    low: int
    high: int
    method: MethodName = "exact"
    r: int = 256


class Revoke(Call):
    revocation: str

    def decoded(self) -> Revocation:
        """The line that `now revoke` prints, or its hex alone."""
        if "revocation" in self.revocation:
            return files.parse_revocation(self.revocation.encode(), "revocation")
        try:
            return Revocation.decode(bytes.fromhex(self.revocation))
        except (Malformed, ValueError) as error:
            expected = "the line that `now revoke` prints, or the hex of a revocation"
            raise Invalid(f"revocation: expected {expected}: {error}") from None


class SetTags(Call):
    tags: dict[str, str] | None = None
    set: dict[str, str] = {}
    delete: list[str] = []


class Get(Call):
    key: str


class Delete(Get):
    if_revision: int | None = None


class Put(Delete):
    value: str | None = None
    value_base64: str | None = None
    owned: bool = False
    ephemeral: bool = False

    def data(self) -> bytes:
        return _bytes("value", self.value, self.value_base64)


class List(Call):
    prefix: str = ""


class Lock(Body):
    name: str
    timeout: Seconds | None = None
    heartbeat: Heartbeat = 15


class PlanRecovery(Call):
    trust: list[str] = []
    discard: bool = False
    force: bool = False


class Recover(Call):
    recovery: str


def check_query(request: web.Request, *known: str, repeated: Container[str] = ()) -> None:
    """Refuse unknown parameters. A misspelt `topic` would give a stream that stays silent."""
    for name in request.query:
        if name not in known:
            takes = ", ".join(known) or "no parameter in its URL"
            raise Invalid(f"this route takes {takes}, not {name[:80]!r}")
        if len(request.query.getall(name)) > 1 and name not in repeated:
            raise Invalid(f"give {name} once")


def status(value: Status) -> Json:
    place = "id", "state", "address", "cluster", "epoch", "members", "neighbors"
    health = "tolerates", "waiting_for", "busy", "decides_names", "ready", "warnings"
    return _fields(value, *place, *health)


def message_line(value: Message) -> Json:
    fields = _fields(value, "sender", "topic", "seq", "direct")
    payload = _text_and_base64("payload", value.payload)
    return {"type": "message", **fields, **payload, "cursor": value.cursor}


def event(value: Event) -> Json:
    fields = _fields(value, "kind", "cluster", "node", "other")
    return fields | {"peer": value.peer and peer(value.peer)} | _fields(value, "reason", "cursor")


def event_line(value: Event) -> Json:
    return {"type": "event", **event(value)}


def aggregate_line(value: Aggregate) -> Json:
    return {"type": "aggregate", **aggregate(value)}


def members(value: Members) -> Json:
    return {"members": [peer(each) for each in value], "complete": value.complete}


def entry(value: Entry) -> Json:
    facts = _fields(value, "revision", "writer", "owned", "ephemeral")
    return {"key": value.key, **decision(value.value), **facts}


def salvaged(value: Salvaged) -> Json:
    return _fields(value, "revision", "holders", "names", "asked", "silent", "losses")


def peer(value: Peer) -> Json:
    return _fields(value, "id", "address") | {"tags": dict(value.tags)}


def decision(value: bool | bytes | None) -> Json:
    if isinstance(value, bytes):
        return _text_and_base64("value", value)
    return {"value": value, "value_base64": None}


def aggregate(value: Aggregate) -> Json:
    terms = "name", "method", "low", "high"
    figures = "sum", "count", "mean", "min", "max", "error"
    coverage = "complete", "clusters", "absent", "unreached", "dormant"
    return _fields(value, *terms, *figures, *coverage)


def _fields(value: object, *names: str) -> Json:
    return {name: getattr(value, name) for name in names}


def _bytes(name: str, text: object, encoded: str | None) -> bytes:
    if isinstance(text, str) and encoded is None:
        return text.encode()
    if text is not None or encoded is None:
        raise Invalid(f"give exactly one of {name} and {name}_base64")
    try:
        return base64.b64decode("".join(encoded.split()), validate=True)  # `base64` wraps lines.
    except ValueError as error:
        raise Invalid(f"{name}_base64 is not standard base64: {error}") from None


def _text_and_base64(name: str, data: bytes) -> Json:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = None
    return {name: text, f"{name}_base64": base64.b64encode(data).decode()}
