"""A recovery in the replicated state. Every cluster logs it, and the one that it names goes first.

That cluster collects the names, in parts, and then becomes the arbiter and tells the rest. Each of
them repeats the news with its roll calls, for clusters that were away. The old arbiter, if it ever
works again, logs it like any other, and so gives up its names and its store.
"""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

from pydantic import Field

from now.apps.agree.names import Names, SavedNames
from now.apps.reads.app import decoded
from now.apps.store.head import Head
from now.machine.app_state import AppState, Rule, rule
from now.machine.effects import Effects
from now.machine.records import NO_ID
from now.machine.state import State
from now.runtime.roster import Roster
from now.runtime.wire import Address, Count, Digest, Id, Key, Signature, digest, items
from transport.codec import pack
from transport.identity import Authority

PURPOSE = b"recovery"
PART_BYTES = 2**17
MAX_SOURCES = 16
MAX_REPLACED = 32
MAX_GENERATION = 4095

Rank = tuple[Count, Id]
NEVER: Rank = 0, NO_ID


class Plan(NamedTuple):
    """What the authority signs."""

    generation: Annotated[int, Field(ge=1, le=MAX_GENERATION)]
    """Counts the network's recoveries."""
    roster: Roster
    """Of the new arbiter."""
    founded: Rank
    """Of the last recovery that began with a new cluster, since none worked."""
    forced: bool
    """Otherwise the new arbiter's members take it only while they cannot reach the old one."""
    root: Digest
    """Of the copy of the store."""
    sources: Annotated[tuple[tuple[Key, Address], ...], Field(max_length=MAX_SOURCES)]
    """Nodes that have it."""
    names: Annotated[tuple[Digest, ...], Field(max_length=64)]
    """The digests of the parts of a packed `SavedNames`."""
    replaced: Annotated[tuple[Id, ...], Field(max_length=MAX_REPLACED)]
    """The latest arbiters that recoveries have given up."""
    genesis: Id | None = None
    """That of the network in which it is good."""

    @property
    def rank(self) -> Rank:
        """Of two, the greater stands."""
        return self.generation, self.roster.cluster

    @property
    def founds(self) -> bool:
        return self.founded == self.rank


@items.tag(68)
class Recovery(NamedTuple):
    plan: Plan
    signature: Signature

    @property
    def signed(self) -> bytes:
        return pack(self.plan)


def founding_of(recovery: Recovery | None) -> Rank:
    """Clusters that differ in this are not of one overlay."""
    return recovery.plan.founded if recovery else NEVER


def sign(authority: Authority, plan: Plan) -> Recovery:
    signature = authority.identity.sign(authority.admission.network, PURPOSE, pack(plan))
    return Recovery(plan, signature)


@items.tag(69)
class NamesPart(NamedTuple):
    generation: Count
    data: Annotated[bytes, Field(max_length=PART_BYTES)]


class SavedRecoveries(NamedTuple):
    latest: Recovery | None = None
    pending: Recovery | None = None
    parts: tuple[bytes, ...] = ()


@dataclass(slots=True)
class Recoveries(AppState):
    saved_as = SavedRecoveries
    snapshot_fields = (16, 17, 18)

    latest: Recovery | None = None
    pending: Recovery | None = None
    """It names this cluster, which lacks some parts of its names."""
    parts: list[bytes] = field(default_factory=list)

    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(Recovery, is_later, begin), rule(NamesPart, is_next_part, add_part)]

    def save(self, state: State) -> SavedRecoveries:
        return SavedRecoveries(self.latest, self.pending, tuple(self.parts))

    @classmethod
    def restore(cls, saved: SavedRecoveries) -> Self:
        return cls(saved.latest, saved.pending, list(saved.parts))

    def follow_up(self, state: State, effects: Effects) -> None:
        if self.latest and effects.roll_call:
            effects.publish(self.latest)

    def split(self) -> Self:
        return type(self)(self.latest)


def genesis_of(state: State) -> bytes | None:
    """The network's first arbiter. It is None in one that had none before its first recovery."""
    latest = state.app(Recoveries).latest
    return latest.plan.genesis if latest else state.arbiter


def is_later(state: State, item: Recovery) -> bool:
    known, plan = state.app(Recoveries), item.plan
    if known.latest and known.latest.plan.rank >= plan.rank:
        return False
    return plan.roster.cluster != state.cluster or (known.pending != item and _may_take(state))


def begin(state: State, item: Recovery, effects: Effects) -> None:
    known = state.app(Recoveries)
    if item.plan.roster.cluster == state.cluster:
        known.pending, known.parts = item, []
    else:
        _take_effect(state, item, SavedNames(), effects)
        state.app(Head).clear()


def is_next_part(state: State, item: NamesPart) -> bool:
    known = state.app(Recoveries)
    plan = known.pending.plan if known.pending else None
    if plan is None or plan.generation != item.generation or not _may_take(state):
        return False
    return plan.names[len(known.parts) :][:1] == (digest(item.data),)


def add_part(state: State, item: NamesPart, effects: Effects) -> None:
    known = state.app(Recoveries)
    known.parts.append(item.data)
    if (recovery := known.pending) and len(known.parts) == len(recovery.plan.names):
        names = decoded(SavedNames, b"".join(known.parts)) or SavedNames()
        _take_effect(state, recovery, names, effects)
        state.app(Head).recover(recovery.plan.generation, recovery.plan.root)


def _may_take(state: State) -> bool:
    """The arbiter is never merged away."""
    return not (state.closed or state.merging_away)


def _take_effect(state: State, item: Recovery, names: SavedNames, effects: Effects) -> None:
    known = state.app(Recoveries)
    known.latest = item
    if known.pending and known.pending.plan.rank <= item.plan.rank:
        known.pending, known.parts = None, []
    state.arbiter, state.absorbing = item.plan.roster.cluster, False
    state.apps = {**state.apps, Names: Names.restore(names)}
    effects.roll_call = True
