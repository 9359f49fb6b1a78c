"""Checks termination: on a calm network a height takes at most `f + 3` rounds, despite liars."""

from dataclasses import dataclass, field

from now.cluster.votes import PRECOMMIT, Vote
from now.core import Output
from now.runtime.roster import Roster
from now.sim.checks import Violation, name
from now.sim.checks.history import History
from now.sim.world import Host, World
from transport.codec import unpack

SPARE_ROUNDS = 3
"""Beyond one for each faulty proposer."""


@dataclass(slots=True)
class _Height:
    number: int
    fair: dict[int, bool] = field(default_factory=dict)
    """By round: whether it could be counted when it was first possible to enter it."""
    voted: set[int] = field(default_factory=set)
    counted: int = 0


class Progress:
    """Counts the rounds in which honest members vote.

    A round counts if it began on a calm network, its proposer is faulty or at its seat, and the
    faulty and the absent together are at most `f`. A round that never ends is a `Stall`.
    """

    def __init__(self, world: World, history: History) -> None:
        self.most = 0
        """The most rounds counted for one height."""
        self._world = world
        self._history = history
        self._open: dict[bytes, _Height] = {}  # By cluster.

    def observe(self, host: Host, output: Output) -> None:
        for path, value in output.writes if host.honest else ():
            match path:
                case (_, _, _, "vote", *_) if value:
                    self._on_vote(unpack(Vote, value))
                case (bytes(cluster), _, int(height), "block") if value:
                    self._height(cluster, height + 1)

    def _height(self, cluster: bytes, number: int) -> _Height | None:
        """None if it is decided."""
        if cluster not in self._open or self._open[cluster].number < number:
            self._open[cluster] = _Height(number)
        return self._open[cluster] if self._open[cluster].number == number else None

    def _on_vote(self, vote: Vote) -> None:
        roster, round = self._history.rosters.get((vote.cluster, vote.epoch)), vote.round
        if roster is None or (height := self._height(vote.cluster, vote.height)) is None:
            return
        if vote.kind == PRECOMMIT and round + 1 not in height.fair:
            height.fair[round + 1] = self._is_fair(roster, vote.height + round + 1, 0)
        if round in height.voted:
            return
        height.voted.add(round)
        # Nothing shows when the first round began, but it was at most a time-out ago.
        ago = 0 if round else self._world.timing.propose
        if height.fair.get(round, not round) and self._is_fair(roster, vote.height + round, ago):
            height.counted += 1
            self.most = max(self.most, height.counted)
        if height.counted > roster.f + SPARE_ROUNDS:
            raise Violation(
                f"height {vote.height} of {name(vote.cluster)} is undecided"
                f" after {height.counted - 1} rounds on a calm network"
            )

    def _is_fair(self, roster: Roster, turn: int, ago: int) -> bool:
        world = self._world
        if world.calm_since is None or world.calm_since > world.now - ago:
            return False
        hosts = [world.hosts[key] for key in roster.keys]
        absent = [host for host in hosts if host.honest and not self._is_seated(host, roster)]
        faulty = sum(not host.honest for host in hosts)
        return faulty + len(absent) <= roster.f and hosts[turn % roster.size] not in absent

    def _is_seated(self, host: Host, roster: Roster) -> bool:
        up = host.running and host.paused_until <= self._world.now
        up = up and (host.key, host.address) in roster.peers()
        return up and any(
            replica.roster.epoch_id == roster.epoch_id
            for replica in host.core.lifecycle.replicas.live
        )
