"""What each node sent and delivered over all its runs, and the verdict on that."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple


class Delivery(NamedTuple):
    sender: str
    seq: int
    run: int
    number: int
    checksum: int

    @property
    def call(self):
        return self.sender, self.run, self.number


@dataclass
class Record:
    id: str
    called: dict = field(default_factory=dict)
    """The checksum of each payload, by sender, run and number."""
    committed: set = field(default_factory=set)
    delivered: list = field(default_factory=list)
    in_hand: set = field(default_factory=set)
    """By sender and `seq`: what a kill caught between the store's last word and the reader."""
    gaps: int = 0


def violations(records):
    """What must never happen, however long one waits."""
    called = {call: checksum for record in records for call, checksum in record.called.items()}
    anywhere = {delivery for record in records for delivery in record.delivered}
    found = [f"{shown(d.call)} was forged" for d in anywhere if called.get(d.call) != d.checksum]
    for name, count in Counter(delivery[:2] for delivery in anywhere).items():
        if count > 1:
            found.append(f"node {name[0][:8]} has {count} broadcasts with seq {name[1]}")
    for call, count in Counter(delivery.call for delivery in anywhere).items():
        if count > 1:
            found.append(f"{shown(call)} has {count} seqs")
    for record in records:
        node, latest = f"node {record.id[:8]}", {}
        if record.gaps:
            found.append(f"{node} was told of a gap")
        for delivery in record.delivered:
            before = latest.get(delivery.sender)
            if before and (delivery.call <= before.call or delivery.seq <= before.seq):
                found.append(f"{node} delivered {shown(delivery.call)} again, or out of order")
            latest[delivery.sender] = delivery
    return found


def omissions(records):
    """Every node owes all that was committed or delivered anywhere, bar what a kill caught."""
    names = {d.call: d[:2] for record in records for d in record.delivered}
    owed = set(names).union(*(record.committed for record in records))
    found = []
    for record in records:
        missing = owed.difference(delivery.call for delivery in record.delivered)
        if lost := [call for call in missing if names.get(call) not in record.in_hand]:
            found.append(f"node {record.id[:8]} lacks {len(lost)}, such as {shown(min(lost))}")
    return found


def caught(records):
    """The deliveries that kills have cost."""
    return sum(len(r.in_hand.difference(d[:2] for d in r.delivered)) for r in records)


def shown(call):
    return "call {2} of node {0:.8} in its run {1}".format(*call)
