"""The decided names, which the arbiter replicates. The first proposal that it logs for a name wins.

The founders' coin picks the arbiter, and it is never merged away, so these records never change
clusters. Values are forgotten when room runs out, but never that a name was decided.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from now.apps.agree.records import ClusterProposal, NameDecision, NameLookup, Subject, Verdict
from now.apps.fingerprints import Fingerprints, fingerprint, split_fingerprints
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.state import State
from transport.codec import pack

MAX_NAMES = 65_536
MAX_KEPT = 4096
MAX_KEPT_BYTES = 2**20
CLAIM_SHARE = 16
"""A node may win names while it has fewer than one in this many of those that are left."""


class SavedNames(NamedTuple):
    decisions: tuple[NameDecision, ...] = ()
    forgotten: bytes = b""
    claims: tuple[tuple[bytes, int], ...] = ()


@dataclass(slots=True)
class Names(AppState):
    """Empty in every cluster but the arbiter."""

    saved_as = SavedNames
    snapshot_fields = (2, 3, 4)

    decisions: dict[Subject, NameDecision] = field(default_factory=dict)
    forgotten: Fingerprints = field(default_factory=dict)
    """Names whose values are no longer kept."""
    claims: dict[bytes, int] = field(default_factory=dict)
    """How many names each node has won."""

    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(ClusterProposal, is_open, decide), rule(NameLookup, is_decided, look_up)]

    def save(self, state: State) -> SavedNames:
        return self.saved()

    def saved(self) -> SavedNames:
        decisions, claims = tuple(self.decisions.values()), tuple(self.claims.items())
        return SavedNames(decisions, b"".join(self.forgotten), claims)

    @classmethod
    def restore(cls, saved: SavedNames) -> Self:
        decisions = {decision.subject: decision for decision in saved.decisions}
        return cls(decisions, split_fingerprints(saved.forgotten), dict(saved.claims))

    def has(self, subject: Subject) -> bool:
        return subject in self.decisions or fingerprint(pack(subject)) in self.forgotten


def is_open(state: State, item: ClusterProposal) -> bool:
    return state.acting_arbiter == state.cluster and not state.app(Names).has(item.subject)


def decide(state: State, item: ClusterProposal, effects: Effects) -> None:
    names, subject, claimant = state.app(Names), item.subject, item.claimant
    state.arbiter = state.cluster
    left = MAX_NAMES - len(names.decisions) - len(names.forgotten)
    if names.claims.get(claimant, 0) * CLAIM_SHARE >= left:
        effects.publish(NameDecision(subject, Verdict.REFUSED, None, claimant))
        return
    if claimant:
        names.claims[claimant] = names.claims.get(claimant, 0) + 1
    names.decisions[subject] = NameDecision(subject, Verdict.DECIDED, item.value, claimant)
    effects.publish(names.decisions[subject])
    make_room(names)


def is_decided(state: State, item: NameLookup) -> bool:
    return state.acting_arbiter == state.cluster and state.app(Names).has(item.subject)


def look_up(state: State, item: NameLookup, effects: Effects) -> None:
    kept = state.app(Names).decisions.get(item.subject)
    effects.publish(kept or NameDecision(item.subject, Verdict.FORGOTTEN))


def weight(decision: NameDecision) -> int:
    """The room that a decision takes, such that one bound covers both number and bytes."""
    size = len(decision.value) if isinstance(decision.value, bytes) else 0
    return max(MAX_KEPT_BYTES // MAX_KEPT, size + len(decision.subject.name.encode()))


def make_room(names: Names) -> None:
    """Whoever holds the most loses its oldest, so that nobody can push out the others' values."""
    held: Counter[bytes] = Counter()
    for decision in names.decisions.values():
        held[decision.claimant] += weight(decision)
    while held.total() > MAX_KEPT_BYTES:
        greediest = max(held, key=held.__getitem__)
        oldest = next(each for each in names.decisions.values() if each.claimant == greediest)
        held[greediest] -= weight(names.decisions.pop(oldest.subject))
        names.forgotten[fingerprint(pack(oldest.subject))] = None
