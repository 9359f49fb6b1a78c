"""The one cluster that decides names: the first plea that it logs for a name wins.

The founders' coin picks the arbiter, and it is never merged away, so the role and its records never
change hands. Values are forgotten when room runs out, but never that a name was decided.
"""

from collections import Counter

from now.machine.duties.books import FINGERPRINT, Books
from now.machine.duties.records import (
    DECIDED,
    FORGOTTEN,
    REFUSED,
    ClusterProposal,
    NameDecision,
    NameLookup,
    Subject,
)
from now.machine.state import Effects, State
from now.runtime.wire import digest
from transport.codec import pack

MAX_NAMES = 65_536
MAX_KEPT = 4096
MAX_KEPT_BYTES = 2**20
CLAIM_SHARE = 16
"""A node may win names while it has fewer than one in this many of those that are left."""


def arbiter_of(state: State) -> bytes | None:
    """A network that was founded without one gets one if it is ever a single cluster."""
    return state.books.arbiter or (None if state.links else state.cluster)


def applicable(state: State, item: ClusterProposal | NameLookup) -> bool:
    books = state.books
    decided = item.subject in books.decisions or _fingerprint(item.subject) in books.forgotten
    return arbiter_of(state) == state.cluster and decided == isinstance(item, NameLookup)


def apply(state: State, item: ClusterProposal | NameLookup, effects: Effects) -> None:
    books, subject = state.books, item.subject
    books.arbiter = state.cluster
    if isinstance(item, NameLookup):
        effects.announce(books.decisions.get(subject) or NameDecision(subject, FORGOTTEN))
        return
    left = MAX_NAMES - len(books.decisions) - len(books.forgotten)
    if books.claims.get(item.claimant, 0) * CLAIM_SHARE >= left:
        effects.announce(NameDecision(subject, REFUSED, None, item.claimant))
        return
    if item.claimant:
        books.claims[item.claimant] = books.claims.get(item.claimant, 0) + 1
    decision = books.decisions[subject] = NameDecision(subject, DECIDED, item.value, item.claimant)
    effects.announce(decision)
    _make_room(books)


def weight(decision: NameDecision) -> int:
    """The room that it takes, such that one bound covers both number and bytes."""
    size = len(decision.value) if isinstance(decision.value, bytes) else 0
    return max(MAX_KEPT_BYTES // MAX_KEPT, size + len(decision.subject.name.encode()))


def _make_room(books: Books) -> None:
    """Whoever holds the most loses its oldest, so that nobody can push out the others' values."""
    held: Counter[bytes] = Counter()
    for decision in books.decisions.values():
        held[decision.claimant] += weight(decision)
    while held.total() > MAX_KEPT_BYTES:
        greediest = max(held, key=held.__getitem__)
        oldest = next(each for each in books.decisions.values() if each.claimant == greediest)
        held[greediest] -= weight(books.decisions.pop(oldest.subject))
        books.forgotten[_fingerprint(oldest.subject)] = None


def _fingerprint(subject: Subject) -> bytes:
    return digest(pack(subject))[:FINGERPRINT]
