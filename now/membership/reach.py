"""The rosters that one seed leads to: those that it names, and those that their members name.

A roster is added on the word of more than `f` members of one that is already here. So if the seed
is honest every roster is genuine, though it may have ended. If the seed lies any may be made up,
and the memory and the traffic that it can cause are bounded all the same.
"""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from now.runtime.roster import Roster
from now.runtime.wire import digest
from over import Dice
from transport.codec import pack

MAX_ROSTERS = 512
MAX_SEATS = 16_384
"""In all the rosters together."""
REQUESTS_PER_TICK = 16
# Answers may take longer than a tick, so those of the last few rosters asked still count.
_OPEN_TALLIES = 10

Named = Mapping[bytes, Roster]
"""Rosters by their digests."""


def by_digest(*rosters: Roster) -> Named:
    return {digest(pack(roster)): roster for roster in rosters}


@dataclass(slots=True)
class _Entry:
    digest: bytes
    roster: Roster
    asked: bool = False


@dataclass(slots=True)
class _Tally:
    """What the members of one roster have named."""

    f: int
    silent: set[bytes]
    votes: Counter[bytes] = field(default_factory=Counter)


class Reach:
    """A breadth-first search of the overlay from one seed, in bounded room."""

    def __init__(self) -> None:
        self._entries: dict[bytes, _Entry] = {}  # By cluster. The last to be named comes last.
        self._seats = 0
        self._tallies: deque[_Tally] = deque(maxlen=_OPEN_TALLIES)
        self._addresses: list[str] = []  # Of members that are yet to be asked.

    def rosters(self) -> Named:
        """The latest of each cluster."""
        return {entry.digest: entry.roster for entry in self._entries.values()}

    def add(self, named: Named) -> None:
        for name, roster in named.items():
            entry = self._entries.pop(roster.cluster, None)
            if entry is None or roster.epoch > entry.roster.epoch:
                self._seats += roster.size - (entry.roster.size if entry else 0)
                entry = _Entry(name, roster)
            self._entries[roster.cluster] = entry
        while len(self._entries) > MAX_ROSTERS or self._seats > MAX_SEATS:
            self._seats -= self._entries.pop(next(iter(self._entries))).roster.size

    def hear(self, sender: bytes, named: Named) -> None:
        """Count what a node has named, once for each roster in which it was asked."""
        for tally in self._tallies:
            if sender in tally.silent:
                tally.silent.remove(sender)
                tally.votes.update(named.keys())
                self.add({name: named[name] for name in named if tally.votes[name] > tally.f})

    def widen(self, dice: Dice, shared: Counter[bytes]) -> list[str]:
        """The addresses to ask in this tick. `shared` counts the seeds of each cluster.

        Clusters that more seeds lead to come first. Searches that have met then go on together,
        and one that holds an older epoch than another asks for the new one.
        """
        if self._entries and not self._addresses:
            entries = dice.shuffled(self._entries.values())
            if all(entry.asked for entry in entries):  # Answers get lost, and rosters change.
                for entry in entries:
                    entry.asked = False
            chosen = max(entries, key=lambda entry: (not entry.asked, shared[entry.roster.cluster]))
            chosen.asked = True
            self._tallies.append(_Tally(chosen.roster.f, set(chosen.roster.keys)))
            self._addresses = list(chosen.roster.addresses)
        addresses = self._addresses[:REQUESTS_PER_TICK]
        del self._addresses[:REQUESTS_PER_TICK]
        return addresses
