"""The delivery audit: checks what real nodes delivered against what they were asked to broadcast.

The demo and the endurance run each record a `History` for every node, and judge the run here.
`violations` checks safety, so anything that it finds is final. `omissions` checks liveness, so a
caller waits for it to come back empty.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from now.runtime.notes import Message


class BroadcastId(NamedTuple):
    sender: str
    seq: int

    @classmethod
    def of(cls, message: Message) -> "BroadcastId":
        return cls(message.sender, message.seq)

    def __str__(self) -> str:
        return f"broadcast {self.seq} of node {self.sender[:8]}"


@dataclass(slots=True)
class Call:
    """One call to `broadcast`. All times in this module are read from one clock."""

    payload: bytes
    """The payload, or a fingerprint of it if deliveries are recorded in the same way."""
    made: float
    committed: float = math.inf


@dataclass(slots=True)
class History:
    """What one node sent and delivered, over all its restarts."""

    id: str
    honest: bool = True
    joined: float = math.inf
    """When it was seen to be a member."""
    until: float = math.inf
    """When it was about to leave or be crashed. It need not deliver what was committed later."""
    calls: list[Call] = field(default_factory=list)
    """In the order in which they were made. Unless `may_lose_calls`, the nth has `seq` n."""
    may_lose_calls: bool = False
    """Whether a kill or an eviction may drop a call before it is committed. A delivery is then
    matched to its call by the payload, so no two calls may have the same."""
    delivered: list[Message] = field(default_factory=list)
    excused: set[BroadcastId] = field(default_factory=set)
    """Deliveries that a kill caught after the store had counted them, and before they were read."""
    gaps: int = 0
    """How often its subscription raised `Gap`."""
    accused: set[str] = field(default_factory=set)
    """The nodes named in the `misbehaved` events that it reported."""


class _Content(NamedTuple):
    topic: str
    payload: bytes


_Versions = Mapping[int, set[_Content]]
"""For each `seq` of one sender, every content that an honest node delivered under it."""


class _Due(NamedTuple):
    """A call that is known to have been committed, so that nodes have to deliver it."""

    call: Call
    broadcast: BroadcastId | None
    """None if its `seq` is unknown, because no node has delivered it."""
    label: str


def violations(histories: Collection[History]) -> list[str]:
    """What honest nodes have done and must never do. Waiting cannot repair any of it."""
    by_id = {history.id: history for history in histories}
    faulty = {history.id for history in histories if not history.honest}
    honest = [history for history in histories if history.honest]
    lossy = {history.id for history in histories if history.may_lose_calls}
    found = [problem for history in honest for problem in _out_of_order(history, lossy)]
    for sender, versions in _versions_by_sender(histories).items():
        found += (
            f"honest nodes delivered different bytes as {BroadcastId(sender, seq)}"
            for seq, contents in versions.items()
            if len(contents) > 1
        )
        if sender not in faulty:  # A faulty node may say what it likes in its own name.
            found += _not_as_called(by_id.get(sender, History(sender)), versions)
    accused = {node for history in honest for node in history.accused} - faulty
    return found + [f"honest node {node[:8]} was said to misbehave" for node in sorted(accused)]


def omissions(histories: Collection[History], of: Collection[str] | None = None) -> list[str]:
    """What honest nodes, or those named in `of`, must deliver and have not so far.

    A node must deliver each broadcast that was made after it joined and committed before its
    `until`, unless it is `excused`. One that stays to the end must also deliver any that another
    honest node did, even if the call never returned: a faulty or killed sender may not hear of it.
    """
    versions = _versions_by_sender(histories)
    all_due = [due for sender in histories for due in _due(sender, versions.get(sender.id, {}))]
    found = []
    for node in (h for h in histories if h.honest and (of is None or h.id in of)):
        held = node.excused.union(map(BroadcastId.of, node.delivered))
        lacking = [
            due.label
            for due in all_due
            if node.joined <= due.call.made and due.call.committed <= node.until
            if due.broadcast not in held
        ]
        if lacking:
            more = f" and {len(lacking) - 1} more" if len(lacking) > 1 else ""
            found.append(f"node {node.id[:8]} has not delivered {lacking[0]}{more}")
    return found


def lost_to_kills(histories: Collection[History]) -> int:
    """Count the `excused` deliveries that indeed never reached their reader."""
    return sum(len(h.excused.difference(map(BroadcastId.of, h.delivered))) for h in histories)


def _versions_by_sender(histories: Collection[History]) -> dict[str, _Versions]:
    versions: defaultdict[str, defaultdict[int, set[_Content]]]
    versions = defaultdict(lambda: defaultdict(set))
    for history in histories:
        if history.honest:
            for message in history.delivered:
                versions[message.sender][message.seq].add(_Content(message.topic, message.payload))
    return dict(versions)


def _out_of_order(history: History, lossy: Collection[str]) -> Iterator[str]:
    """Check that a node delivered each sender's broadcasts once, in order, and skipped none.

    The `lossy` senders are those that `may_lose_calls`. A hole in their numbers may be a dropped
    call or an excused delivery, so it is left to `omissions` to say whether anything is missing.
    """
    node = f"node {history.id[:8]}"
    if history.gaps:
        yield f"{node} fell behind, and was told of a gap"
    last: dict[str, int] = {}
    for message in history.delivered:
        previous = last.get(message.sender, message.seq - 1)
        skipped = message.seq > previous + 1 and message.sender not in lossy
        if message.seq <= previous or skipped:
            yield f"{node} delivered {BroadcastId.of(message)} after number {previous}"
        last[message.sender] = message.seq


def _not_as_called(sender: History, versions: _Versions) -> Iterator[str]:
    """Check that an honest sender's broadcasts are its calls, each once and in their order."""
    numbers = {call.payload: number for number, call in enumerate(sender.calls, 1)}
    seqs: defaultdict[int, set[int]] = defaultdict(set)  # By the number of the call.
    for seq, contents in versions.items():
        for content in contents:
            number = numbers.get(content.payload, 0) if sender.may_lose_calls else seq
            in_range = 1 <= number <= len(sender.calls)
            if in_range and sender.calls[number - 1].payload == content.payload:
                seqs[number].add(seq)
            else:
                yield f"{BroadcastId(sender.id, seq)} was forged"
    for number, given in seqs.items():
        if len(given) > 1:
            yield f"{_call_label(sender, number)} has {len(given)} seqs"
    for earlier, later in itertools.pairwise(sorted(seqs)):
        if min(seqs[later]) < max(seqs[earlier]):
            yield f"{_call_label(sender, later)} overtook its call {earlier}"


def _due(sender: History, versions: _Versions) -> Iterator[_Due]:
    """List the sender's calls that returned as committed, or that an honest node delivered."""
    unmatched = {content.payload: seq for seq, each in versions.items() for content in each}
    for number, call in enumerate(sender.calls, 1):
        seq = unmatched.pop(call.payload, None) if sender.may_lose_calls else number
        if call.committed < math.inf or seq in versions:
            broadcast = None if seq is None else BroadcastId(sender.id, seq)
            yield _Due(call, broadcast, str(broadcast or _call_label(sender, number)))
    if sender.may_lose_calls:
        # Histories are read one by one, so a delivery may be on record before its call is.
        for payload, seq in unmatched.items():
            broadcast = BroadcastId(sender.id, seq)
            yield _Due(Call(payload, made=math.inf), broadcast, str(broadcast))


def _call_label(sender: History, number: int) -> str:
    return f"call {number} of node {sender.id[:8]}"
