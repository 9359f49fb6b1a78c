"""Building a list: a node reads every cluster, going from neighbour to neighbour.

Members move meanwhile, so one pass can miss a node that leaves a cluster before it is read, for one
that has been read. The census therefore makes two or more, as in the *double collect* of an atomic
snapshot. At the moment between two passes, each member is in some cluster's hands. So it is in that
cluster's answer in one of them, or in one of its rosters in between, which the node has verified on
its way. The census ends once each of those is accounted for. Announcements tell the rest.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from now.apps.context import AppContext
from now.apps.members.table import Listing, Table
from now.apps.reads.app import Answered, Pending, ReadsApp, decoded
from now.apps.reads.server import NotYet, Response
from now.machine.records import Member
from now.membership.replica import Replica
from now.runtime.context import Timer
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, Key, items
from transport.codec import pack

_AT_ONCE = 16


@items.tag(59)
class AskRecords(NamedTuple):
    """Its answer is `Records`, and the version is the number of the cluster's last batch."""

    batches: Count
    """The asker has delivered so many, and needs an answer that is no older."""


class Records(NamedTuple):
    held: tuple[Listing, ...]
    """Members and joiners that no other cluster can have taken yet."""
    moving: tuple[Key, ...]
    """On offer or given away. They may since have left from their next seats."""
    neighbors: tuple[Roster, ...]
    dormant: tuple[Id, ...]


def records(replica: Replica, question: AskRecords) -> Response | NotYet:
    state = replica.state
    if state.batches < question.batches:
        return NotYet()
    given = [member for entry in state.outbox.values() for member in entry.decision.members]
    moving = [*filter(state.frozen, state.members.values()), *given]
    linked = {link.cluster for link in state.links.values()}
    answer = Records(
        held=tuple(map(listing_of, (*state.free(), *state.joiners()))),
        moving=tuple(member.key for member in moving),
        neighbors=tuple(state.contacts[id] for id in state.neighbors if id in state.contacts),
        dormant=tuple(sorted(linked.intersection(state.dormant))),
    )
    return Response(state.batches, pack(answer))


def listing_of(member: Member) -> Listing:
    return Listing(member.key, member.incarnation, member.revision, member.address, member.tags)


class _Seen(NamedTuple):
    epoch: int
    batches: int
    moving: tuple[bytes, ...]
    dormant: tuple[bytes, ...]


class Census:
    """Fills a table, which its owner gives every announcement from the start."""

    def __init__(self, node: AppContext, on_done: Callable[[], None]) -> None:
        self.table = Table()
        self.done = False
        self.complete = False
        """Whether every cluster that is linked to another has answered."""
        self._node = node
        self._reads = node.app(ReadsApp)
        self._on_done = on_done
        self._before: dict[bytes, _Seen] = {}
        self._seen: dict[bytes, _Seen] = {}
        self._named: set[bytes] = set()
        self._queue: deque[bytes] = deque()
        self._asking: dict[bytes, Pending] = {}
        self._timer = Timer()
        self._start_pass()

    def cancel(self) -> None:
        self._timer.cancel()
        while self._asking:
            self._reads.cancel(self._asking.popitem()[1])

    def beat(self) -> None:
        if any(map(self._node.roster_store.dissolved, self._asking)):
            self._start_pass()

    def _start_pass(self) -> None:
        ctx, current = self._node.ctx, self._node.current
        self.cancel()
        if current is None or self._node.delivered(current.roster.cluster) is None:
            self._timer = ctx.after(ctx.timing.grace, self._start_pass)
            return
        self._seen, self._named = {}, {current.roster.cluster}
        self._queue = deque(self._named)
        self._ask_next()

    def _ask_next(self) -> None:
        ctx = self._node.ctx
        while self._queue and len(self._asking) < _AT_ONCE:
            cluster = self._queue.popleft()
            question = AskRecords(self._node.delivered(cluster) or 0)
            target = partial(bytes, cluster)
            self._asking[cluster] = self._reads.read(target, question, self._on_answer)
        self._timer.cancel()  # If a cluster is silent, its neighbours come to call it dormant.
        self._timer = ctx.after(ctx.patience(ctx.timing.join), self._start_pass)

    def _on_answer(self, answered: Answered) -> None:
        store, cluster = self._node.roster_store, answered.roster.cluster
        if (found := decoded(Records, answered.data)) is None:
            return
        del self._asking[cluster]
        for listing in found.held:
            self.table.add(listing)
        epoch = answered.roster.epoch
        self._seen[cluster] = _Seen(epoch, answered.version, found.moving, found.dormant)
        for roster in found.neighbors:
            if roster.cluster not in self._named and roster.well_formed:
                self._named.add(roster.cluster)
                self._queue.append(roster.cluster)
                # To skip ahead would leave out the rosters in between.
                if roster.cluster not in self._before or not store.latest(roster.cluster):
                    store.trust(roster)
        if self._asking or self._queue:
            self._ask_next()
        else:
            self._end_pass()

    def _end_pass(self) -> None:
        ctx, before, seen = self._node.ctx, self._before, self._seen
        self._timer.cancel()
        self._before = seen
        if not before:
            self._start_pass()
        elif before.keys() == seen.keys() and all(self._is_settled(id, before[id]) for id in seen):
            self.table.drop_announced({id: each.batches for id, each in before.items()})
            dormant = {id for each in seen.values() for id in each.dormant}
            self.complete = not dormant.difference(seen, self._node.replaced)
            self.done, self._before, self._seen, self._named = True, {}, {}, set()
            self._on_done()
        else:
            self._timer = ctx.after(ctx.patience(ctx.timing.grace), self._start_pass)

    def _is_settled(self, cluster: bytes, before: _Seen) -> bool:
        """Whether all are accounted for whom this cluster has had since the pass before."""
        node, seen = self._node, self._seen[cluster]
        keys = {*before.moving, *seen.moving}
        for epoch in range(before.epoch, seen.epoch + 1):
            if (roster := node.roster_store.roster(cluster, epoch)) is None:
                return False
            keys.update(roster.keys)
        heard = (node.delivered(cluster) or 0) >= before.batches
        return heard and all(map(self.table.accounts_for, keys))
