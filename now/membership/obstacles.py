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
        self._foreign_at: int | None = None

    def on_foreign(self) -> None:
        self._foreign_at = self._ctx.now

    def warnings(self) -> tuple[str, ...]:
        at = self._foreign_at
        if at is None or self._ctx.now - at > self._ctx.timing.retention:
            return ()
        return (
            "it has been called by a node of another network of the same name; on each node of"
            " the one that was founded by mistake, delete state.db and set `seeds` to the other",
        )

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
        if replica.healthy and not replica.working:
            return (
                "the rest of the network: none of its cluster's neighbours works; mend the links"
                " to them, or start their members"
            )
        reason = f"a quorum: {missing} of its cluster's {roster.size} members are silent"
        if roster.size - missing >= roster.quorum:
            return f"{reason}, and others do not vote; look at the status and log of each"
        return f"{reason}; {_START_THEM}"
