"""Watching other clusters: whether they still work, and whether dormant ones work again.

Every few beats a member probes one member of one contact. Without a healthy answer, it asks all
members of that contact until a majority says that the cluster works. A probe also names both
epochs, so neighbours with nothing to say notice a handover that they have missed. And it shows who
is banned, for a cluster that was away when that was announced.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from now.cluster.mempool import Mempool
from now.cluster.roster_store import RosterStore
from now.machine.dormancy import Suspend, Wake
from now.machine.records import Purpose
from now.machine.state import State
from now.machine.two_phase import awaited_acks
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, digest, messages

_PROBE_BEATS = 2
_SAMPLE_BEATS = 4


@messages.tag(43)
class Probe(NamedTuple):
    cluster: Id
    epoch: Count
    target: Id
    known: Count
    """The target's epoch. In an answer, the latest that the sender's cluster can verify."""
    answer: bool
    """Asks for a probe in return."""
    healthy: bool = False
    """The sender has a seat in `cluster`, and has a quorum there."""
    linked: bool = False
    """The sender has a link to `target`. One that only one side has stays dormant."""
    banned: Digest = b""


@dataclass(slots=True)
class _Doubt:
    """A contact that has been probed, and has not yet shown that it works."""

    asked: bytes
    beats: int = 0
    probed: int = 0
    """The beat at which all its members were last asked."""
    healthy: set[bytes] = field(default_factory=set)


class ClusterMonitor:
    """Probes a cluster's contacts, and witnesses `Suspend` and `Wake` for them."""

    def __init__(
        self, ctx: Context, roster_store: RosterStore, mempool: Mempool, state: State
    ) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._mempool = mempool
        self._state = state
        self._doubts: dict[bytes, _Doubt] = {}
        self._beats = ctx.dice.below(256)
        self._bans_digested = 0
        self._bans_digest = b""
        self._comparing = False
        self._unverified_at: int | None = None

    @property
    def left_behind(self) -> bool:
        """Whether this cluster goes on alone, while one that it cannot verify asks after it."""
        state, at = self._state, self._unverified_at
        lately = at is not None and self._ctx.now - at < self._ctx.timing.join
        return lately and bool(state.dormant) and not state.neighbors

    @property
    def banned(self) -> bytes:
        """A digest of the banned keys."""
        keys = self._state.banned
        if len(keys) != self._bans_digested:  # None is ever removed.
            self._bans_digested = len(keys)
            self._bans_digest = digest(b"".join(sorted(keys)))[:8]
        return self._bans_digest

    def beat(self, *, healthy: bool) -> None:
        """Silence is counted in beats, and only while this node's own cluster works."""
        state, timing = self._state, self._ctx.timing
        self._beats += 1
        self._comparing = False
        for cluster, doubt in list(self._doubts.items()):
            doubt.beats += 1
            dormant = cluster in state.dormant
            overdue = doubt.beats > timing.join // timing.beat
            if (
                not healthy
                or cluster not in state.contacts
                or (dormant and (overdue or not doubt.healthy))
                or not (dormant or doubt.probed or self._is_member(doubt.asked, cluster))
            ):
                del self._doubts[cluster]
            elif doubt.beats - doubt.probed >= self._ctx.beats(_PROBE_BEATS * timing.beat):
                doubt.probed = doubt.beats
                self._probe_all(cluster)
                if overdue:
                    self._mempool.witness(Suspend(cluster, state.wakes))
        awake = [cluster for cluster in state.contacts if cluster not in state.dormant]
        if awake and self._beats % _SAMPLE_BEATS == 0:
            self.sample(awake[self._beats // _SAMPLE_BEATS % len(awake)])
        if dormant_ones := list(state.dormant):
            self.sample(dormant_ones[self._beats % len(dormant_ones)])

    def sample(self, cluster: bytes) -> None:
        """Probe one random member of a cluster."""
        if roster := self._roster_store.latest(cluster):
            key, address = roster.peer(self._ctx.dice.below(roster.size))
            self._doubts.setdefault(cluster, _Doubt(key))
            self._ctx.send(key, address, self._probe(roster))

    def answer(self, sender: bytes, probe: Probe, *, healthy: bool) -> None:
        cluster, contacts = probe.cluster, self._state.contacts
        known = self._roster_store.reach(contacts[cluster]) if cluster in contacts else probe.epoch
        if known < probe.epoch or cluster not in (*contacts, self._state.cluster):
            self._unverified_at = self._ctx.now
        own, linked = self._state.roster.epoch_id, self._is_linked(cluster)
        self._ctx.reply(sender, Probe(*own, cluster, known, False, healthy, linked, self.banned))

    def on_probe(self, sender: bytes, probe: Probe) -> None:
        cluster = probe.cluster
        doubt, roster = self._doubts.get(cluster), self._roster_store.latest(cluster)
        if not (probe.healthy and doubt and roster and sender in roster.keys):
            return
        if not (probe.linked or cluster in awaited_acks(self._state).values()):
            return
        since = self._state.dormant.get(cluster)
        if since is not None and not self._is_mutual(probe):
            return
        if since is not None and not doubt.healthy:
            self._probe_all(cluster)
        elif probe.banned != self.banned and not self._comparing:
            self._comparing = True
            self._probe_all(cluster)  # All answer with their bans, and a majority is believed.
        doubt.healthy.add(sender)
        if roster.among(doubt.healthy) >= roster.majority:
            del self._doubts[cluster]
            if since is not None:
                self._mempool.witness(Wake(cluster, since))
        elif since is None and sender == doubt.asked and not doubt.probed:
            del self._doubts[cluster]

    def _is_member(self, key: bytes, cluster: bytes) -> bool:
        """If a cluster has meanwhile moved the member that was asked, it works."""
        roster = self._roster_store.latest(cluster)
        return roster is None or key in roster.keys

    def _is_mutual(self, answer: Probe) -> bool:
        """Whether each of the two clusters can verify the other."""
        contact = self._state.contacts.get(answer.cluster)
        verified = contact is not None and self._roster_store.reach(contact) >= answer.epoch
        return verified and answer.known >= self._state.roster.epoch

    def _is_linked(self, cluster: bytes) -> bool:
        state = self._state
        coming = any(
            each.hop.origin.cluster == cluster for each in state.prepared_for(Purpose.LINK)
        )
        return coming or any(link.cluster == cluster for link in state.links.values())

    def _probe_all(self, cluster: bytes) -> None:
        if roster := self._roster_store.latest(cluster):
            self._ctx.multicast(roster.peers(), self._probe(roster))

    def _probe(self, roster: Roster) -> Probe:
        own = self._state.roster
        return Probe(*own.epoch_id, *roster.epoch_id, answer=True, banned=self.banned)
