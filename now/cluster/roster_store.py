"""The store of rosters that a node has verified. The majority rule counts senders against them.

A roster gets here from the node's own replicated state, from a cluster that it believes, or by a
certificate from the roster before it. A cluster is forgotten once it has long been unneeded.

A node keeps the certificates of its own past epochs for much longer. Each names the members to ask
for the next, so whoever has been cut off can follow a cluster through any change of members.
"""

from collections.abc import Callable, Container, Mapping
from typing import Annotated, NamedTuple

from pydantic import Field

from now.runtime.backlog import Backlog
from now.runtime.context import Context
from now.runtime.roster import Certified, EpochId, Handover, Roster
from now.runtime.wire import Count, Id, messages
from transport.codec import pack, unpack

_CHAIN = 16
MAX_EPOCHS = 512
_ARCHIVED = 512


@messages.tag(20)
class Handovers(NamedTuple):
    """The certificates that end consecutive epochs of a cluster."""

    chain: Annotated[tuple[Certified, ...], Field(max_length=_CHAIN)]


@messages.tag(21)
class AskHandovers(NamedTuple):
    """Asks for the certificates that end `epoch` and those after it."""

    cluster: Id
    epoch: Count


class Ending(NamedTuple):
    """How an epoch ended, and when this node learnt of it."""

    handover: Handover
    certified: Certified
    at: int


class _Archived(NamedTuple):
    number: int
    """Gives the archive its order again after a restart."""
    certified: Certified


class _Lineage:
    """The rosters and endings of one cluster, by epoch."""

    __slots__ = ("asked_at", "changed_at", "endings", "latest", "needed_at", "passed_at", "rosters")

    def __init__(self, roster: Roster, now: int) -> None:
        self.rosters: dict[int, Roster] = {}
        self.endings: dict[int, Ending] = {}
        self.latest = roster
        self.needed_at = now
        self.changed_at = now
        self.asked_at: dict[bytes, int] = {}
        self.passed_at: dict[int, int] = {}
        """For each roster but the latest: since when a later one has been known."""

    def ended_before(self, epoch: int, time: int) -> bool:
        ending = self.endings.get(epoch)
        return (ending.at if ending else self.passed_at.get(epoch, time)) < time


class RosterStore:
    """Holds verified rosters, follows them by handover certificates, and serves those to peers."""

    def __init__(self, ctx: Context) -> None:
        self.watchers: list[Callable[[bytes], None]] = []
        """Told the cluster, whenever one of its rosters or certificates is learnt."""
        self._ctx = ctx
        self._lineages: dict[bytes, _Lineage] = {}
        self._changed: dict[bytes, None] = {}
        self._archive: dict[EpochId, _Archived] = {}  # The oldest is first.
        self._archived = 0
        ctx.on(Handovers, self._on_handovers)
        ctx.on(AskHandovers, lambda sender, ask: self.serve(sender, ask.cluster, ask.epoch))

    def resume(self) -> None:
        recovered = self._ctx.recovered
        for _, data in sorted(recovered.take("roster").items()):
            self.trust(unpack(Roster, data))
        for data in recovered.take("ending").values():
            certified = unpack(Certified, data)
            self.record(unpack(Handover, certified.handover), certified)
        archive = [unpack(_Archived, data) for data in recovered.take("archive").values()]
        for entry in sorted(archive):
            self._archive[entry.certified.epoch_id] = entry
            self._archived = entry.number

    def clusters(self) -> list[bytes]:
        return list(self._lineages)

    def rosters_held(self) -> int:
        return sum(len(lineage.rosters) for lineage in self._lineages.values())

    def roster(self, cluster: bytes, epoch: int) -> Roster | None:
        lineage = self._lineages.get(cluster)
        return lineage.rosters.get(epoch) if lineage else None

    def speaker(self, cluster: bytes, epoch: int, within: int | None = None) -> Roster | None:
        """A roster that may still speak for its cluster. Older ones only verify their handovers.

        It may for `linger` after its end, or for the time given.
        """
        lineage, since = self._lineages.get(cluster), within or self._ctx.timing.linger
        if lineage is None or lineage.ended_before(epoch, self._ctx.now - since):
            return None
        return lineage.rosters.get(epoch)

    def recent_members(self, cluster: bytes, within: int | None = None) -> dict[bytes, str]:
        """The addresses, by key, of a cluster's members now and lately: by default, in a beat.

        Just after a handover, this node's fellow members may still be sending to the roster before.
        If that one is included, at least one roster hears a majority of them.
        """
        members: dict[bytes, str] = {}
        lately = within or self._ctx.patience(self._ctx.timing.beat)
        roster = self.speaker(cluster, latest.epoch) if (latest := self.latest(cluster)) else None
        while roster:
            members = dict(roster.peers()) | members
            roster = self.speaker(cluster, roster.epoch - 1, within=lately)
        return members

    def rosters(self, cluster: bytes) -> list[Roster]:
        """The rosters that may still speak for a cluster."""
        speakers = (self.speaker(cluster, epoch) for epoch in self._lineages[cluster].rosters)
        return [roster for roster in speakers if roster]

    def replay(self, cluster: bytes, early: Backlog[EpochId]) -> None:
        """Hand on the messages that have waited for a roster of this cluster that is now known."""
        lineage = self._lineages.get(cluster)
        for epoch in list(lineage.rosters) if early and lineage else ():
            for sender, message in early.release((cluster, epoch)):
                self._ctx.handle(sender, message)

    def names(self, key: bytes) -> bool:
        """Whether any roster that this node holds has this member."""
        return key in self._ctx.named

    def latest(self, cluster: bytes) -> Roster | None:
        lineage = self._lineages.get(cluster)
        return lineage.latest if lineage else None

    def ending(self, cluster: bytes, epoch: int) -> Ending | None:
        lineage = self._lineages.get(cluster)
        return lineage.endings.get(epoch) if lineage else None

    def dissolved(self, cluster: bytes) -> bool:
        lineage = self._lineages.get(cluster)
        return lineage is not None and lineage.latest.epoch in lineage.endings

    def trust(self, roster: Roster) -> None:
        """Take a roster that the caller has verified."""
        lineage = self._lineages.get(roster.cluster)
        if lineage is None:
            lineage = self._lineages[roster.cluster] = _Lineage(roster, self._ctx.now)
        lineage.needed_at = self._ctx.now
        if roster.epoch not in lineage.rosters:
            lineage.rosters[roster.epoch] = roster
            self._ctx.named.update(roster.keys)
            self._ctx.persist_later(("roster", roster.cluster, roster.epoch), pack(roster))
            if roster.epoch < lineage.latest.epoch:
                lineage.passed_at[roster.epoch] = lineage.changed_at
            elif roster.epoch > lineage.latest.epoch:
                lineage.passed_at[lineage.latest.epoch] = self._ctx.now
                lineage.latest, lineage.changed_at = roster, self._ctx.now
            self._announce(roster.cluster)

    def clear(self, but: Container[bytes] = ()) -> None:
        for cluster in [cluster for cluster in self._lineages if cluster not in but]:
            self._forget(cluster)

    def verify(self, roster: Roster, certified: Certified) -> Handover | None:
        """The handover in a certificate, if a quorum of `roster` signed it."""
        if certified.epoch_id != roster.epoch_id:
            return None
        known = self.ending(roster.cluster, roster.epoch)
        if known and known.certified.handover == certified.handover:
            return known.handover
        if not self._ctx.verify_quorum(
            roster, b"handover", certified.handover, certified.signatures
        ):
            return None
        handover = unpack(Handover, certified.handover)
        if handover.epoch_id != roster.epoch_id:
            return None
        self.record(handover, certified)
        return handover

    def record(self, handover: Handover, certified: Certified) -> None:
        """Take a certificate that the caller has verified."""
        lineage = self._lineages.get(handover.cluster)
        if lineage and handover.epoch not in lineage.endings:
            lineage.endings[handover.epoch] = Ending(handover, certified, self._ctx.now)
            self._ctx.persist_later(("ending", *certified.epoch_id), pack(certified))
            if next_roster := handover.next_roster:
                needed_at = lineage.needed_at
                self.trust(next_roster)
                lineage.needed_at = needed_at  # Hearing of a cluster does not keep it in the store.
            elif handover.merged_into:  # It may be the only cluster that a cut-off node can reach.
                self.trust(handover.merged_into)
            self._announce(handover.cluster)

    def archive(self, certified: Certified) -> None:
        """Keep the certificate that ends one of this node's own epochs."""
        if certified.epoch_id not in self._archive:
            self._archived += 1
            entry = self._archive[certified.epoch_id] = _Archived(self._archived, certified)
            # Its signers may be about to leave, and then nobody could make it again.
            self._ctx.persist(("archive", *certified.epoch_id), pack(entry))
        if len(self._archive) > _ARCHIVED:
            oldest = next(iter(self._archive))
            del self._archive[oldest]
            self._ctx.persist_later(("archive", *oldest), None)

    def chain(self, cluster: bytes, epoch: int) -> list[Certified]:
        chain: list[Certified] = []
        while len(chain) < _CHAIN and (ending := self.ending(cluster, epoch + len(chain))):
            chain.append(ending.certified)
        return chain

    def reach(self, roster: Roster) -> int:
        """The last epoch that the certificates held here lead to from `roster`."""
        epoch = roster.epoch
        while (ending := self.ending(roster.cluster, epoch)) and ending.handover.next_roster:
            epoch += 1
        return epoch

    def serve(self, peer: bytes, cluster: bytes, epoch: int) -> None:
        chain = self.chain(cluster, epoch)
        while len(chain) < _CHAIN and (entry := self._archive.get((cluster, epoch + len(chain)))):
            chain.append(entry.certified)
        if chain:
            self._ctx.reply(peer, Handovers(tuple(chain)))

    def ask(self, roster: Roster) -> None:
        """Ask one of a roster's members, at random, what has become of it."""
        peer = roster.peer(self._ctx.dice.below(roster.size))
        self._ctx.send(*peer, AskHandovers(roster.cluster, roster.epoch))

    def ask_several(self, roster: Roster) -> None:
        """Ask `f + 1`, so that one is honest."""
        peers = self._ctx.dice.shuffled(roster.peers())[: roster.f + 1]
        self._ctx.multicast(peers, AskHandovers(roster.cluster, roster.epoch))

    def compare(self, peer: bytes, cluster: bytes, epoch: int) -> None:
        """If a peer names an unknown epoch, ask it for the certificates that lead there."""
        lineage = self._lineages.get(cluster)
        if lineage is None or epoch in lineage.rosters:
            return
        known = max((known for known in lineage.rosters if known < epoch), default=None)
        if known is None or not self._ask_peer(peer, cluster, known):
            return
        if peer not in (roster := lineage.rosters[known]).keys:
            self.ask(roster)  # One who came later may not have the first of them.

    def sweep(self, needed: Mapping[bytes, int], *, keep_clusters: bool = False) -> None:
        """Forget what is unused for `linger`. `needed` has each cluster's oldest epoch in use."""
        before = self._ctx.now - self._ctx.timing.linger
        for cluster, lineage in list(self._lineages.items()):
            if cluster in needed:
                lineage.needed_at = self._ctx.now
            elif lineage.needed_at < before and not keep_clusters:
                self._forget(cluster)
                continue
            if len(lineage.rosters) == 1:
                continue
            keep = min(needed.get(cluster, lineage.latest.epoch), lineage.latest.epoch)
            for epoch in list(lineage.rosters):
                stale = epoch < keep and lineage.ended_before(epoch, before)
                if stale or epoch < lineage.latest.epoch - MAX_EPOCHS:
                    self._forget(cluster, epoch)

    def _ask_peer(self, peer: bytes, cluster: bytes, epoch: int) -> bool:
        """Ask up to `f + 1` peers at once, since `f` of them may never answer."""
        ctx, lineage = self._ctx, self._lineages[cluster]
        recently = ctx.now - ctx.patience(ctx.timing.grace)
        lineage.asked_at = {key: at for key, at in lineage.asked_at.items() if at > recently}
        if peer in lineage.asked_at or len(lineage.asked_at) > lineage.latest.f:
            return False
        lineage.asked_at[peer] = ctx.now
        ctx.reply(peer, AskHandovers(cluster, epoch))
        return True

    def _forget(self, cluster: bytes, *epoch: int) -> None:
        """Forget one epoch of a cluster, or all of them if none is given."""
        lineage, named = self._lineages[cluster], self._ctx.named
        for each in epoch or list(lineage.rosters):
            lineage.endings.pop(each, None)
            lineage.passed_at.pop(each, None)
            for key in lineage.rosters.pop(each).keys:
                named[key] -= 1
                if not named[key]:
                    del named[key]
        if not epoch:
            del self._lineages[cluster]
        for kind in ("roster", "ending"):
            self._ctx.persist_later((kind, cluster, *epoch), None)

    def _on_handovers(self, sender: bytes, message: Handovers) -> None:
        last = message.chain[-1] if len(message.chain) == _CHAIN else None
        is_news = last and not self.ending(*last.epoch_id)
        for certified in message.chain:
            roster = self.roster(certified.cluster, certified.epoch)
            if roster is None:
                self.compare(sender, certified.cluster, certified.epoch)
            elif not self.verify(roster, certified):
                self._ctx.blame(sender, "sent a false handover certificate")
                return
        if last and (roster := self.roster(*last.epoch_id)):  # A full chain may go on.
            if is_news:  # Those in `asked_at` were asked for what is now here.
                self._lineages[last.cluster].asked_at.clear()
            self._ask_peer(sender, last.cluster, self.reach(roster))

    def _announce(self, cluster: bytes) -> None:
        self._changed[cluster] = None
        self._ctx.soon(self._tell_watchers)

    def _tell_watchers(self) -> None:
        changed, self._changed = self._changed, {}
        for cluster in changed:
            for watcher in self.watchers:
                watcher(cluster)
