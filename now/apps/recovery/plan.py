"""Choosing what to restore from what the nodes say that they have.

No quorum of the old arbiter is left to vouch for anything. So a copy or a decision is believed if
more than `f` members of one roster have it, or a node that the authority trusts. Anything newer
that too few have is never dropped or taken in silence: the authority has to say which.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from now.apps.agree import names as decided
from now.apps.agree.names import Names, SavedNames
from now.apps.agree.records import NameDecision, Subject, Verdict
from now.apps.fingerprints import fingerprint, split_fingerprints
from now.apps.recovery.survey import Findings
from now.apps.store.tree import EMPTY
from now.errors import Error
from now.runtime.roster import Roster
from transport.codec import pack


@dataclass(frozen=True, slots=True)
class Salvaged:
    """What a recovery restores, and what it may lose."""

    revision: int
    """The store goes back to this one. It is 0 if no copy has survived."""
    holders: tuple[str, ...]
    """The nodes that have that copy."""
    names: int
    """How many stay decided."""
    asked: int
    silent: tuple[str, ...]
    """Nodes that did not answer, and may have more."""
    losses: tuple[str, ...]
    """In words."""


class Choice(NamedTuple):
    root: bytes
    holders: list[bytes]
    names: SavedNames
    report: Salvaged


class Judge(NamedTuple):
    rosters: list[Roster]
    trusted: Collection[bytes]

    def believes(self, witnesses: Collection[bytes]) -> bool:
        """Every roster may have `f` liars, so witnesses from different ones do not add up."""
        if any(key in self.trusted for key in witnesses):
            return True
        return any(roster.among(witnesses) > roster.f for roster in self.rosters)


def last_generation(findings: Findings, judge: Judge) -> int:
    told = {key: each.generation for key, each in findings.answers.items()}
    believed = (g for g in set(told.values()) if judge.believes({k for k in told if told[k] >= g}))
    return max(believed, default=0)


def choose(findings: Findings, judge: Judge, *, discard: bool) -> Choice:
    """Raises `Error` if something is in doubt, unless that is to be discarded."""
    asked, answers, *_ = findings
    copies: defaultdict[tuple[int, int, bytes], list[bytes]] = defaultdict(list)
    for key, each in answers.items():
        if each.root != EMPTY:
            copies[each.number, each.revision, each.root].append(key)
    best = max((copy for copy in copies if judge.believes(copies[copy])), default=(0, 0, EMPTY))
    doubts = [
        f"a later copy of the store, at revision {copy[1]}, which only {_ids(holders)} can show"
        for copy, holders in sorted(copies.items())
        if copy > best and copy[0] > best[0]
    ]
    names, doubted, witnesses = _choose_names(findings, judge)
    if doubted:
        doubts.append(f"{doubted} decided names, which only {_ids(witnesses)} can show")
    if doubts and not discard:
        raise Error(
            f"too few nodes vouch for {'; and for '.join(doubts)}. They may be lying."
            " Start more of the survivors, or trust one of these nodes, or discard that"
        )
    _, revision, root = best
    whole = [key for key, each in answers.items() if each.whole and each.names in findings.names]
    losses = [
        f"any change to the store after revision {revision}" if root else "all keys of the store",
        "all ephemeral keys and locks",
        "any name that was decided in the arbiter's last moments"
        if judge.believes(whole)
        else "any name that too few nodes remember: no state of the arbiter is vouched for",
        *doubts,
    ]
    report = Salvaged(
        revision=revision,
        holders=tuple(sorted(key.hex() for key in copies[best])),
        names=len(names.decisions) + len(split_fingerprints(names.forgotten)),
        asked=len(asked),
        silent=tuple(sorted(key.hex() for key in asked if key not in answers)),
        losses=tuple(losses),
    )
    return Choice(root, copies[best], names, report)


def _choose_names(findings: Findings, judge: Judge) -> tuple[SavedNames, int, set[bytes]]:
    """Those that are believed, how many are not, and who claims those."""
    values: defaultdict[NameDecision, set[bytes]] = defaultdict(set)
    taken: defaultdict[bytes, set[bytes]] = defaultdict(set)  # By fingerprint.
    for name, saved in findings.names.items():
        holders = [key for key, each in findings.answers.items() if each.names == name]
        for each in split_fingerprints(saved.forgotten):
            taken[each].update(holders)
        for decision in saved.decisions:
            taken[_fingerprint(decision.subject)].update(holders)
            if decision.verdict == Verdict.DECIDED:
                values[decision].update(holders)
    names, verdicts = Names(), cache(lambda witnesses: judge.believes(witnesses))

    def believes(witnesses: set[bytes]) -> bool:
        return verdicts(frozenset(witnesses))

    for decision in sorted(values, key=lambda each: len(values[each])):
        if believes(values[decision]):
            names.decisions[decision.subject] = decision
    names.claims = dict(Counter(d.claimant for d in names.decisions.values() if d.claimant))
    kept = set(map(_fingerprint, names.decisions))
    others = [each for each in taken if each not in kept]
    believed = [each for each in others if believes(taken[each])]
    names.forgotten = dict.fromkeys(believed[: decided.MAX_NAMES])
    decided.make_room(names)
    doubted = [taken[each] for each in others if not believes(taken[each])]
    return names.saved(), len(doubted), set().union(*doubted)


def _fingerprint(subject: Subject) -> bytes:
    return fingerprint(pack(subject))


def _ids(keys: Collection[bytes]) -> str:
    return ", ".join(sorted(key.hex()[:8] for key in keys))
