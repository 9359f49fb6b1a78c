"""A simulated world with every checker attached. Scenarios and tests start from it."""

from now.runtime.settings import Params, Timing
from now.sim.checks import Stall, Violation, rest
from now.sim.checks.applications import Applications
from now.sim.checks.delivery import Delivery
from now.sim.checks.history import History
from now.sim.checks.progress import Progress
from now.sim.checks.rate_limits import RateLimits
from now.sim.checks.traffic import Traffic
from now.sim.world import NetworkConditions, World


class Run:
    """The checkers observe each turn, and `settle` adds those that need a network at rest."""

    def __init__(
        self,
        seed: int,
        params: Params,
        timing: Timing | None = None,
        *,
        traffic: bool = True,
        disks: bool = True,
    ) -> None:
        self.world = World(seed, params, timing, disks=disks)
        self.history = History(self.world)
        self.delivery = Delivery(self.world)
        self.applications = Applications(self.world, self.history)
        self.progress = Progress(self.world, self.history)
        self.rate_limits = RateLimits(self.world, self.history)
        self.figures: dict[str, float] = {}
        self.excused: set[bytes] = set()
        """Honest nodes that the scenario has made unresponsive."""
        if traffic:
            self.world.observers.append(Traffic(self.world, self.history))
        self.world.observers += [self.history, self.delivery, self.applications]
        self.world.observers += [self.progress, self.rate_limits]

    def settle(self, limit: int = 180_000, *, check_walks: bool = True) -> None:
        """Heal the network, demand that it comes to rest, and check it there."""
        world = self.world
        world.conditions, world.scheduler, world.message_filter = NetworkConditions(), None, None
        if not world.run_until(lambda: self._unfinished() is None, limit, every=250):
            raise Stall(f"no rest after {limit // 1000} s: {self._unfinished()}")
        states = rest.clusters(world)
        self.history.check_rosters()
        self.history.check_evictions(self.excused)
        self.history.check_shuffling(states)
        if check_walks:
            error = rest.check_overlay(states)
            self.figures["walk_error"] = max(error, self.figures.get("walk_error", 0))

    def linger(self) -> None:
        """Rest until nodes have forgotten what they no longer need, and check that they have."""
        timing, merged = self.world.timing, self.history.counts["merged"]
        self.world.run(timing.linger + 15 * timing.beat)
        self.settle()
        try:
            held = rest.check_views(self.world)
        except Violation:
            if self.history.counts["merged"] == merged:
                raise
            self.linger()  # A liar's rejoining has ended a cluster too lately to be forgotten.
            return
        self.figures["rosters_held"] = max(held, self.figures.get("rosters_held", 0))

    def _unfinished(self) -> str | None:
        return (
            rest.outstanding(self.world)
            or self.delivery.outstanding()
            or self.applications.outstanding()
        )
