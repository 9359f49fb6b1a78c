"""The items and cluster messages of NOW-Agree."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.wire import Name, items

MAX_VALUE = 4096

Value = bool | Annotated[bytes, Field(max_length=MAX_VALUE)] | None


class Subject(NamedTuple):
    """A name. Claims have their own, or one faulty node could decide what others `agree` on."""

    claimed: bool
    name: Name


class Verdict(IntEnum):
    """Of two for one name, the lesser says more."""

    DECIDED = 0
    FORGOTTEN = 1
    """It was decided, but its value is no longer kept."""
    REFUSED = 2
    """The claimant, or the network, has no names left."""


@items.tag(40)
class ClusterProposal(NamedTuple):
    """A value for the arbiter to decide, unless it has decided."""

    subject: Subject
    value: Value
    claimant: bytes = b""


@items.tag(41)
class NameLookup(NamedTuple):
    """Asks the arbiter to announce again what it has decided."""

    subject: Subject


@items.tag(42)
class NameDecision(NamedTuple):
    subject: Subject
    verdict: Verdict
    value: Value = None
    claimant: bytes = b""
