"""Checks the rate limits: the work that one member causes stays within the documented rates.

It reads the blocks that honest members decide, and so trusts none of the protocol's own counters.
"""

import gc
import sys
from types import FunctionType, MethodType, ModuleType

from now.apps.agree.records import NameLookup
from now.apps.broadcast.submissions import BROADCAST, MESSAGE_BYTES, RUN_BYTES, Submit
from now.apps.sample.app import WALKERS
from now.apps.sample.walks import SampleRequest
from now.cluster.log import Block
from now.cluster.roster_store import RosterStore
from now.cluster.votes import Decided
from now.core import Output
from now.machine.join import Join
from now.membership.admission_limits import ADMISSIONS, LONE_COST
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import items
from now.sim.checks import Violation, name
from now.sim.checks.history import History
from now.sim.world import Host, World
from transport.codec import unpack

_MIB = 2**20

WALKERS_A_REQUEST = 128
MEMPOOL_BYTES = 4 * _MIB
"""What one sender's unbelieved items may take in a member's mempool."""

_HONEST_MEMPOOL_BYTES = _MIB
_BULKY = _MIB // 8
_LOOKUP_BEATS = 10
_SHARED = type | ModuleType | FunctionType | MethodType | Context | RosterStore


class RateLimits:
    """Keeps a leaky bucket for each limit, and measures mempools after large packets from liars."""

    def __init__(self, world: World, history: History) -> None:
        self._world = world
        self._history = history
        self._heights: dict[bytes, int] = {}
        self._buckets: dict[tuple[object, ...], tuple[float, int]] = {}  # Level and time.
        self._lookups: dict[tuple[Roster, NameLookup], int] = {}
        self._started: dict[tuple[Host, int], int] = {}  # When each began with an empty disk.
        self._first_admitted: dict[bytes, int] = {}
        self._measure_at: dict[bytes, int] = {}  # When to measure these nodes' mempools.

    def observe(self, host: Host, output: Output) -> None:
        world = self._world
        if not host.honest:
            for peer, _, data in output.packets:
                if peer and len(data) > _BULKY:
                    self._measure_at.setdefault(peer, world.now + world.timing.beat // 2)
            return
        self._started.setdefault((host, host.disks_lost), world.now)
        for path, value in output.writes:
            if value and path[-1] == "block":
                cluster, _, height, _ = path
                assert isinstance(cluster, bytes) and isinstance(height, int)
                if height > self._heights.get(cluster, 0):
                    self._heights[cluster] = height
                    self._on_block(unpack(Decided, value), output)
        if self._measure_at.get(host.key, world.now) < world.now:
            del self._measure_at[host.key]
            self._measure_mempools(host)

    def _on_block(self, decided: Decided, output: Output) -> None:
        roster = self._history.rosters.get((decided.cluster, decided.epoch))
        if roster is None:  # A block of the founding.
            return
        block = unpack(Block, decided.block)
        logged = list(map(items.decode, block.items))
        senders = [item.sender for item in logged if isinstance(item, Submit)]
        if len(set(block.items)) < len(block.items) or len(set(senders)) < len(senders):
            raise Violation(f"a block of {name(roster.cluster)} repeats an item or a sender")
        key, _ = roster.peer(decided.height + decided.proof.round)
        proposer = self._world.hosts[key]
        for item in logged:
            if isinstance(item, Join):
                self._on_join(roster, item)
            elif isinstance(item, SampleRequest):
                self._on_sample_request(roster, item)
            elif isinstance(item, Submit) and proposer.honest:
                self._on_run(roster, item)
            elif isinstance(item, NameLookup):
                self._on_lookup(roster, item)
        drawn = any(path[-1] == "coin" for path, _ in output.writes)
        if not (block.items or block.dealings or drawn or self._is_wanted(roster)):
            self._on_empty(roster)

    def _on_join(self, roster: Roster, join: Join) -> None:
        # Each cluster may admit the key before it has heard that the others have.
        burst = ADMISSIONS.burst + len({cluster for cluster, _ in self._history.rosters}) - 1
        # A node that came later has heard of none, and with the liars one witness is enough.
        first = self._first_admitted.setdefault(join.key, self._world.now)
        burst += ADMISSIONS.burst * sum(started > first for started in self._started.values())
        rate = ADMISSIONS.refill / (2 * self._world.timing.join)
        states = [each.state for each in self._world.replicas()]
        linked = any(state.links for state in states if state.cluster == roster.cluster)
        if self._overflows(("admissions", join.key), 1 if linked else LONE_COST, burst, rate):
            raise Violation(f"{name(join.key)} is admitted more often than allowed")

    def _on_sample_request(self, roster: Roster, request: SampleRequest) -> None:
        # Each member may grant a burst before it has seen what the others have granted.
        burst, rate = WALKERS.burst * roster.size, WALKERS.refill / self._world.timing.beat
        bucket = "walkers", *self._stay(roster, request.key)
        if request.walkers > WALKERS_A_REQUEST or self._overflows(
            bucket, request.walkers, burst, rate
        ):
            raise Violation(f"{name(request.key)} starts more walkers than allowed")

    def _on_run(self, roster: Roster, run: Submit) -> None:
        cost = len(run.body) + (run.last - run.first + 1) * MESSAGE_BYTES + RUN_BYTES
        # Members commit a run at different times, so they may differ by a beat on what it has left.
        burst = BROADCAST.burst + BROADCAST.refill
        rate = BROADCAST.refill / self._world.timing.beat
        if self._overflows(("bytes", *self._stay(roster, run.sender)), cost, burst, rate):
            raise Violation(f"{name(run.sender)} broadcasts more than allowed")

    def _on_lookup(self, roster: Roster, lookup: NameLookup) -> None:
        """It is the one item that takes effect as often as it is logged."""
        now, last = self._world.now, self._lookups.get((roster, lookup))
        if last is not None and now - last < _LOOKUP_BEATS * self._world.timing.beat:
            raise Violation(f"a block of {name(roster.cluster)} repeats an item of an earlier one")
        self._lookups[roster, lookup] = now

    def _on_empty(self, roster: Roster) -> None:
        # Members' beats are not in step, so one beat's worth may follow at once on another's.
        burst, rate = 2 * (roster.f + 1) + 1, (roster.f + 1) / self._world.timing.beat
        if self._overflows(("blocks", roster.cluster), 1, burst, rate):
            raise Violation(f"{name(roster.cluster)} decides more empty blocks than allowed")

    def _is_wanted(self, roster: Roster) -> bool:
        """Whether an honest member has work, which the proposer may not have had, or left out."""
        hosts = (host for key in roster.keys if (host := self._world.hosts[key]).honest)
        return any(
            replica.has_work() or replica.wants_coin()
            for host in hosts
            for replica in host.core.lifecycle.replicas.live
            if host.running and replica.roster.cluster == roster.cluster
        )

    def _stay(self, roster: Roster, key: bytes) -> tuple[bytes, bytes, int]:
        """Names a member's unbroken stay in a cluster. Each begins with a full allowance."""
        cluster, epoch = roster.epoch_id
        while (before := self._history.rosters.get((cluster, epoch - 1))) and key in before.keys:
            epoch -= 1
        return key, cluster, epoch

    def _overflows(self, bucket: tuple[object, ...], cost: float, burst: int, rate: float) -> bool:
        """A leaky bucket. `rate` is for each millisecond."""
        now = self._world.now
        level, at = self._buckets.get(bucket, (0, now))
        level = max(0, level - rate * (now - at)) + cost
        self._buckets[bucket] = level, now
        return level > burst

    def _measure_mempools(self, host: Host) -> None:
        liars = sum(not each.honest for each in self._world.hosts.values())
        limit = liars * MEMPOOL_BYTES + _HONEST_MEMPOOL_BYTES
        if any(
            _is_larger_than(replica.mempool, limit) for replica in host.core.lifecycle.replicas.live
        ):
            raise Violation(f"the mempool of {name(host.key)} takes over {limit // _MIB} MiB")


def _is_larger_than(root: object, limit: int) -> bool:
    """By the memory of all that `root` holds, without the parts of the node that it only calls."""
    seen, stack = set[int](), [root]
    while stack and limit >= 0:
        each = stack.pop()
        if not isinstance(each, _SHARED) and id(each) not in seen:
            seen.add(id(each))
            limit -= sys.getsizeof(each)
            stack += gc.get_referents(each)
    return limit < 0
