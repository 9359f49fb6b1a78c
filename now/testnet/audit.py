"""The demo's verdict on broadcasts: a pure function of what was sent and what was delivered."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from now.runtime.notes import Message

_Name = tuple[str, int]
"""A broadcast's sender and `seq`."""


@dataclass(slots=True)
class Call:
    """One call to `broadcast`. All times here are read from one clock."""

    payload: bytes
    made: float
    committed: float = math.inf


@dataclass(slots=True)
class History:
    """What one node sent and delivered."""

    id: str
    honest: bool = True
    joined: float = math.inf
    """When it was seen to be a member."""
    until: float = math.inf
    """It answers for nothing that was committed later: it was about to leave, or to be crashed."""
    calls: list[Call] = field(default_factory=list)
    """In order, so that the first has `seq` 1."""
    delivered: list[Message] = field(default_factory=list)
    gaps: int = 0


def violations(histories: Collection[History]) -> list[str]:
    """What honest nodes delivered and must not have. Waiting cannot mend any of it."""
    senders = {history.id: history for history in histories}
    versions: defaultdict[_Name, set[tuple[str, bytes]]] = defaultdict(set)
    found: list[str] = []
    for history in histories:
        if history.honest:
            found += _disorder(history)
            for message in history.delivered:
                versions[message.sender, message.seq].add((message.topic, message.payload))
    for (sender, seq), contents in versions.items():
        if len(contents) > 1:
            found.append(f"honest nodes delivered different bytes as {_shown(sender, seq)}")
        if not all(_genuine(senders.get(sender), seq, payload) for _, payload in contents):
            found.append(f"{_shown(sender, seq)} was forged")
    return found


def omissions(histories: Collection[History], of: Collection[str] | None = None) -> list[str]:
    """What honest nodes, or those named in `of`, must deliver and have not so far.

    A node owes each broadcast that was made after it joined and committed before its `until`. One
    that stays to the end also owes any that another honest node delivered, committed or not: a
    liar may never hear that its own was.
    """
    held = {h.id: {(m.sender, m.seq) for m in h.delivered} for h in histories if h.honest}
    anywhere = set[_Name]().union(*held.values())
    calls = [
        ((history.id, seq), call)
        for history in histories
        for seq, call in enumerate(history.calls, 1)
        if call.committed < math.inf or (history.id, seq) in anywhere
    ]
    found = []
    for node in (h for h in histories if h.honest and (of is None or h.id in of)):
        lacking = [
            name
            for name, call in calls
            if node.joined <= call.made and call.committed <= node.until
            if name not in held[node.id]
        ]
        if lacking:
            more = f" and {len(lacking) - 1} more" if len(lacking) > 1 else ""
            found.append(f"node {node.id[:8]} has not delivered {_shown(*lacking[0])}{more}")
    return found


def _disorder(history: History) -> Iterator[str]:
    node = f"node {history.id[:8]}"
    if history.gaps:
        yield f"{node} fell behind, and was told of a gap"
    last: dict[str, int] = {}
    for message in history.delivered:
        previous = last.get(message.sender, message.seq - 1)
        if message.seq != previous + 1:
            yield f"{node} delivered {_shown(message.sender, message.seq)} after number {previous}"
        last[message.sender] = message.seq


def _genuine(sender: History | None, seq: int, payload: bytes) -> bool:
    """A liar may say what it likes in its own name."""
    if sender is None or not sender.honest:
        return sender is not None
    return 1 <= seq <= len(sender.calls) and sender.calls[seq - 1].payload == payload


def _shown(sender: str, seq: int) -> str:
    return f"broadcast {seq} of node {sender[:8]}"
