"""Users' messages as they travel: several from one sender, packed together in a *run*."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.batch import MAX_PAYLOAD, MAX_POST_BYTES

MAX_TOPIC = 255
"""In characters."""
MAX_POST_MESSAGES = 4096

_FRAMING = 16
BODY_ROOM = MAX_POST_BYTES - _FRAMING

Topic = Annotated[str, Field(max_length=MAX_TOPIC)]
Payload = Annotated[bytes, Field(max_length=MAX_PAYLOAD)]


class Body(NamedTuple):
    messages: Annotated[
        tuple[tuple[Topic, Payload], ...], Field(min_length=1, max_length=MAX_POST_MESSAGES)
    ]


def room_for(topic: str, payload: bytes) -> int:
    """The most of `BODY_ROOM` that a message can take."""
    return len(payload) + 4 * len(topic) + _FRAMING
