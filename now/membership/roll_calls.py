"""When a cluster announces all its incarnations again, and what that says of the arbiter.

No cluster can know which announcements it has missed, so each calls its roll from time to time. Two
seats of one key are then found whatever went before. The interval grows with the network, so that a
node hears only a few roll calls in each `linger`. A gap, or a link that wakes, brings one at once.

A roll call also shows that the arbiter works, or that one of its neighbours has found that it does
not. Such a neighbour calls more often, and adds its own roster. The arbiter's members hear that in
their seats elsewhere, and so find it again when nobody has the certificates that lead to it.
"""

from collections.abc import Callable

from now.machine.batch import Announcement, AnnouncementKind
from now.machine.incarnations import RollCall
from now.machine.records import NO_ID
from now.membership.replica import Replica
from now.runtime.context import Context


class RollCalls:
    """When each cluster was last heard from, and when this node's own is due to call its roll."""

    def __init__(self, ctx: Context, clusters: Callable[[], int]) -> None:
        """`clusters` estimates how many there are."""
        self._ctx = ctx
        self._clusters = clusters
        self._started_at = 0
        self._gap_at = -1
        self._heard_at: dict[bytes, int] = {}
        self._reports: dict[bytes, bytes] = {}  # By cluster: the arbiter, which is dormant there.

    @property
    def interval(self) -> int:
        """Each cluster calls its roll after its own share of this, from a half to the whole."""
        return self._ctx.timing.linger * max(4, self._clusters()) // 2

    def start(self) -> None:
        self._started_at = self._ctx.now

    def heard_at(self, cluster: bytes) -> int:
        return self._heard_at.get(cluster, self._started_at)

    def on_announcement(self, origin: bytes, announcement: Announcement) -> None:
        if announcement.kind == AnnouncementKind.SPLIT:
            self._heard_at[announcement.other] = self._ctx.now
        elif announcement.kind == AnnouncementKind.MERGED:
            self._heard_at.pop(origin, None)
            self._reports.pop(origin, None)
        elif announcement.kind == AnnouncementKind.ROLL_CALL:
            self._heard_at[origin] = self._ctx.now
            self._reports = {by: of for by, of in self._reports.items() if origin not in (by, of)}
            if announcement.other != NO_ID:
                self._reports[origin] = announcement.other

    def on_call(self, cluster: bytes) -> None:
        """This node's cluster has called its roll. Its delivery may take long."""
        self._heard_at[cluster] = self._ctx.now

    def on_gap(self) -> None:
        self._gap_at = self._ctx.now

    def audit(self, replica: Replica) -> None:
        state = replica.state
        last, share = self.heard_at(state.cluster), (256 + state.cluster[0]) / 512
        seeking = state.arbiter in state.dormant
        interval = self._ctx.timing.linger // 2 if seeking else self.interval
        due = self._gap_at > last or self._ctx.now - last >= share * interval
        if due and (state.neighbors or seeking) and not state.closed:
            replica.mempool.witness(RollCall(state.roll_calls))

    def reaches_arbiter(self, replica: Replica) -> bool:
        """Whether the arbiter works and can be reached from here, as far as the node knows."""
        state, arbiter = replica.state, replica.state.acting_arbiter
        if arbiter is None or arbiter in state.dormant or not replica.healthy:
            return False
        if arbiter == state.cluster or arbiter in state.neighbors:
            return True
        return not self._reports and self._ctx.now - self.heard_at(arbiter) < 2 * self.interval
