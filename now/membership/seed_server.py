"""A node's part as a seed: it names its cluster to whoever is looking for one, or says why not."""

from collections.abc import Callable

from now.cluster.roster_store import RosterStore
from now.membership.admissions import Admissions
from now.membership.bans import Bans
from now.membership.bootstrap import MAX_NEIGHBORS, SeedExcuse, SeedRefusal, SeedReply, SeedRequest
from now.membership.replica import Replica
from now.membership.replicas import Replicas
from now.runtime.context import Context


class SeedServer:
    """Answers every `SeedRequest`."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        replicas: Replicas,
        admissions: Admissions,
        bans: Bans,
        current: Callable[[], Replica | None],
        has_had_seat: Callable[[], bool],
    ) -> None:
        self._ctx = ctx
        self._roster_store = roster_store
        self._replicas = replicas
        self._admissions = admissions
        self._bans = bans
        self._current = current
        self._has_had_seat = has_had_seat
        ctx.on(SeedRequest, lambda sender, ask: ctx.reply(sender, self._answer(sender, ask)))

    def _answer(self, sender: bytes, request: SeedRequest) -> SeedReply | SeedExcuse | SeedRefusal:
        if sender in self._bans.banned:
            return SeedRefusal(request.challenge)
        current, log = self._current(), self._replicas.founding
        # While the founders' log is kept, a founder that it names can learn its seat from it.
        if request.founder and log is not None and sender in log.roster.keys:
            return SeedExcuse(request.challenge, member=False)
        if current is None or not current.working or current.log.held:
            return SeedExcuse(request.challenge, self._has_had_seat())
        known = map(self._roster_store.latest, current.relay.neighbors[:MAX_NEIGHBORS])
        attempt, neighbors = self._admissions.attempt(sender), tuple(filter(None, known))
        return SeedReply(request.challenge, current.roster, attempt, neighbors)
