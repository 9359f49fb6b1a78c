"""What keeps a node from working, in words for its operator. No decision reads these."""

from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context

_START_THEM = "start those that are down, at their old addresses and with their directories"


class Obstacles:
    """Gives the cause and the remedy for a node that has no seat, or no working cluster."""

    def __init__(self, ctx: Context, lifecycle: Lifecycle) -> None:
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._foreign: bytes | None = None  # The first.
        self._foreign_at = 0

    def on_foreign(self, peer: bytes) -> None:
        if peer not in self._lifecycle.bans.banned:
            self._foreign, self._foreign_at = self._foreign or peer, self._ctx.now

    def warnings(self) -> list[str]:
        warnings = []
        if self._foreign and self._ctx.now - self._foreign_at <= self._ctx.timing.retention:
            warnings.append(
                f"node {self._foreign.hex()[:8]} says that it is in another network of the same"
                " name; if its status agrees, find out which of the two was founded by mistake"
            )
        if self._lifecycle.restart_check.went_on:
            warnings.append(
                "its state was out of date, but it has gone on, since its cluster has no quorum"
                " without it; do not rely on cursors from before"
            )
        return warnings

    def waiting_for(self) -> str:
        current = self._lifecycle.current
        cause = self._of_cluster(current) if current else self._lifecycle.waiting_for()
        return "; ".join([cause, *self._lifecycle.joiner.bootstrap.excuses()])

    def unheard(self) -> list[str]:
        """The addresses of the members and seeds that the node waits for. Its driver knows more."""
        current = self._lifecycle.current
        members = [address for _, address in self._missing(current)] if current else []
        return list(dict.fromkeys(members + self._lifecycle.joiner.bootstrap.unheard()))

    def _missing(self, replica: Replica) -> list[tuple[bytes, str]]:
        if replica.log.held:
            return self._lifecycle.restart_check.unanswered(replica.log)
        silent = replica.detector.silent()
        return [peer for peer in replica.roster.peers() if peer[0] in silent]

    def _of_cluster(self, replica: Replica) -> str:
        roster, missing = replica.roster, len(self._missing(replica))
        if evidence := self._lifecycle.restart_check.evidence:
            return (
                f"a quorum without it, since its state is out of date ({evidence.reason});"
                f" put its latest directory back, or {_START_THEM}; failing both, see `now recover`"
            )
        if replica.log.held and roster.size == 1:
            if self._lifecycle.joiner.bootstrap.overtaken_at is not None:
                return "its seeds' cluster: it was alone, but they say that the network has grown"
            return "its seeds: it was alone, and goes on unless one says that the network has grown"
        if replica.healthy and not replica.working:
            return (
                "the rest of the network: none of its cluster's neighbours works; mend the links"
                " to them, or start their members"
            )
        reason = f"a quorum: {missing} of its cluster's {roster.size} members are silent"
        if roster.size - missing >= roster.quorum:
            return f"{reason}, and others do not vote; look at the status and log of each"
        return f"{reason}; {_START_THEM}"
