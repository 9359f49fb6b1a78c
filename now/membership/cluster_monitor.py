"""Watching other clusters: whether they still work, and whether dormant ones work again.

Each beat a member sends a pulse to one member of one contact. If that is not answered well, it asks
all members of that contact until a majority says that the cluster works. A pulse also names both
epochs, so neighbours with nothing to say notice a handover that they have missed. And it shows who
is barred, for a cluster that was away when that was announced.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from now.cluster.mempool import Pool
from now.cluster.roster_store import Directory
from now.machine import deals
from now.machine.records import LINK, Sever, Wake
from now.machine.state import State
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, digest, messages

_PROBE_BEATS = 2


@messages.tag(43)
class Pulse(NamedTuple):
    cluster: Id
    epoch: Count
    target: Id
    known: Count
    """The target's epoch. In an answer, the latest that the sender's cluster can verify."""
    answer: bool
    """Asks for a pulse in return."""
    well: bool = False
    """The sender has a seat in `cluster`, and has a quorum there."""
    linked: bool = False
    """To `target`. A link that only one side has is of no use, and stays dormant."""
    barred: Digest = b""


@dataclass(slots=True)
class _Doubt:
    asked: bytes
    beats: int = 0
    well: set[bytes] = field(default_factory=set)


class Lookout:
    def __init__(self, ctx: Context, directory: Directory, pool: Pool, state: State) -> None:
        self._ctx = ctx
        self._directory = directory
        self._pool = pool
        self._state = state
        self._doubts: dict[bytes, _Doubt] = {}
        self._beats = ctx.dice.below(256)
        self._barred = 0, b""
        self._comparing = False
        self._puzzled_at: int | None = None

    @property
    def left_behind(self) -> bool:
        """Whether this cluster goes on alone, while one that it cannot verify asks after it."""
        state, at = self._state, self._puzzled_at
        lately = at is not None and self._ctx.now - at < self._ctx.timing.join
        return lately and bool(state.dormant) and not state.neighbors

    @property
    def barred(self) -> bytes:
        """A digest of the barred keys."""
        keys = self._state.barred
        if len(keys) != self._barred[0]:  # None is ever removed.
            self._barred = len(keys), digest(b"".join(sorted(keys)))[:8]
        return self._barred[1]

    def beat(self, *, well: bool) -> None:
        """Silence is counted in beats, and only while this node's own cluster works."""
        state, timing = self._state, self._ctx.timing
        self._beats += 1
        self._comparing = False
        for cluster, doubt in list(self._doubts.items()):
            doubt.beats += 1
            dormant = cluster in state.dormant
            overdue = doubt.beats > timing.join // timing.beat
            if (
                not well
                or cluster not in state.contacts
                or (dormant and (overdue or not doubt.well))
            ):
                del self._doubts[cluster]
            elif doubt.beats % _PROBE_BEATS == 0:
                self._probe(cluster)
                if overdue:
                    self._pool.witness(Sever(cluster, state.wakes))
        awake = [cluster for cluster in state.contacts if cluster not in state.dormant]
        for clusters in (awake, list(state.dormant)):
            if clusters:
                self.sample(clusters[self._beats % len(clusters)])

    def sample(self, cluster: bytes) -> None:
        if roster := self._directory.latest(cluster):
            key, address = roster.peer(self._ctx.dice.below(roster.size))
            self._doubts.setdefault(cluster, _Doubt(key))
            self._ctx.send(key, address, self._pulse(roster))

    def answer(self, sender: bytes, pulse: Pulse, *, well: bool) -> None:
        cluster, contacts = pulse.cluster, self._state.contacts
        known = self._directory.reach(contacts[cluster]) if cluster in contacts else pulse.epoch
        if known < pulse.epoch or cluster not in (*contacts, self._state.cluster):
            self._puzzled_at = self._ctx.now
        own, linked = self._state.roster[:2], self._is_linked(cluster)
        self._ctx.reply(sender, Pulse(*own, cluster, known, False, well, linked, self.barred))

    def on_pulse(self, sender: bytes, pulse: Pulse) -> None:
        cluster = pulse.cluster
        doubt, roster = self._doubts.get(cluster), self._directory.latest(cluster)
        if not (pulse.well and doubt and roster and sender in roster.keys):
            return
        dealing = cluster in deals.questions(self._state).values()
        if not (pulse.linked or dealing):
            return
        since = self._state.dormant.get(cluster)
        if since is not None and not self._is_mutual(pulse):
            return
        if since is not None and not doubt.well:
            self._probe(cluster)
        elif pulse.barred != self.barred and not self._comparing:
            self._comparing = True
            self._probe(cluster)  # All answer with their bars, and a majority is believed.
        doubt.well.add(sender)
        if roster.among(doubt.well) >= roster.majority:
            del self._doubts[cluster]
            if since is not None:
                self._pool.witness(Wake(cluster, since))
        elif since is None and sender == doubt.asked and doubt.beats < _PROBE_BEATS:
            del self._doubts[cluster]

    def _is_mutual(self, answer: Pulse) -> bool:
        """Whether each of the two clusters can verify the other."""
        contact = self._state.contacts.get(answer.cluster)
        verified = contact is not None and self._directory.reach(contact) >= answer.epoch
        return verified and answer.known >= self._state.roster.epoch

    def _is_linked(self, cluster: bytes) -> bool:
        state = self._state
        promised = any(promise.hop.origin.cluster == cluster for promise in state.promised(LINK))
        return promised or any(link.cluster == cluster for link in state.links.values())

    def _probe(self, cluster: bytes) -> None:
        if roster := self._directory.latest(cluster):
            self._ctx.multicast(roster.peers(), self._pulse(roster))

    def _pulse(self, roster: Roster) -> Pulse:
        return Pulse(*self._state.roster[:2], *roster[:2], answer=True, barred=self.barred)
