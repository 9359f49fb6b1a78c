"""Checks that each cluster has one log and really shuffles, and that no honest node is blamed."""

from collections import Counter, defaultdict
from collections.abc import Callable

from now.cluster.log import Block
from now.cluster.votes import Decided
from now.core import Output
from now.machine import exchange
from now.machine.incarnations import Drop
from now.machine.leave import Evict, Leave
from now.machine.records import NO_ID, Hop, Incarnation, Member, Offer, Purpose
from now.machine.state import State
from now.machine.two_phase import Expire
from now.runtime.notes import Event
from now.runtime.recovered import Path
from now.runtime.roster import Roster
from now.runtime.wire import digest, items
from now.sim.checks import AssumptionBroken, Stall, Violation, name
from now.sim.world import Host, World
from transport.codec import pack, unpack


class History:
    """Compares the blocks, coins and snapshots that honest nodes store.

    It also keeps every roster and some counts, for the other checkers and the report.
    """

    def __init__(self, world: World) -> None:
        self.rosters: dict[tuple[bytes, int], Roster] = {}
        self.members: dict[bytes, dict[bytes, Member]] = {}
        """Of each cluster's latest epoch."""
        self.removed: set[tuple[bytes, Incarnation]] = set()
        """Admissions that have ended by a leave or an eviction."""
        self.counts: Counter[str] = Counter()
        self.exposure: Counter[tuple[int, int]] = Counter()
        """Blocks decided, by the size of the roster and the number of its faulty members."""
        self.blamed: Counter[str] = Counter()
        """What honest nodes have held against faulty ones."""
        self.on_item: list[Callable[[bytes, object], None]] = []
        """Told each committed item once, with its cluster."""
        self._world = world
        self._agreed: dict[Path, bytes] = {}
        self._next_height: dict[tuple[bytes, int, Path], int] = {}  # By key, disk and log.
        self._moves: dict[tuple[bytes, Incarnation], int] = {}
        self._departed: defaultdict[bytes, list[tuple[int, Member]]] = defaultdict(list)
        self._churned_at: dict[bytes, int] = {}
        self._swaps: defaultdict[bytes, dict[bytes, int]] = defaultdict(dict)
        self._offers: defaultdict[tuple[bytes, int], list[Offer]] = defaultdict(list)
        self._seated: Counter[bytes] = Counter()  # By the walk that brought them.
        self._removals: defaultdict[tuple[bytes, int], set[bytes]] = defaultdict(set)
        self._evictions = 0
        self._rejoined: set[bytes] = set()
        self._events: set[Event] = set()

    def observe(self, host: Host, output: Output) -> None:
        if not host.honest:
            return
        for path, value in output.writes:
            if value is None:
                self._next_height.pop((host.key, host.disks_lost, path), None)
            elif path[-1] in ("block", "coin", "snapshot"):
                self._compare(host, path, value)
        if (evidence := host.core.lifecycle.restart_check.evidence) and not host.restored:
            raise Violation(f"{name(host.key)} takes a sound state for old: {evidence.reason}")
        for peer, reason in output.faults:
            if self._world.hosts[peer].honest:
                raise Violation(f"{name(host.key)} blamed honest {name(peer)}: {reason}")
            self.counts["faults"] += 1
            self.blamed[reason.partition(":")[0]] += 1
        if ("attempt",) in dict(output.writes) and host.core.lifecycle.record:
            self._rejoined.add(host.key)
        for note in output.notes:
            if isinstance(note, Event) and note.kind != "moved" and note not in self._events:
                self._events.add(note)
                self.counts[note.kind] += 1
                accused = note.kind == "misbehaved" and bytes.fromhex(note.node or "")
                if accused and self._world.hosts[accused].honest:
                    raise Violation(f"honest {name(accused)} was banned as a liar")

    def check_evictions(self, excused: set[bytes]) -> None:
        """Only nodes that were faulty, down, paused or `excused` have lost their seats."""
        hosts = self._world.hosts.values()
        excused = excused | {h.key for h in hosts if h.crashed or h.restarts or h.absent}
        for event in self._events:
            if event.kind == "failed" and event.node:
                host = self._world.hosts[bytes.fromhex(event.node)]
                if host.honest and host.key not in excused:
                    raise Violation(f"honest, responsive {name(host.key)} was evicted")
        if lost := self._rejoined - excused:
            raise Stall(f"{name(min(lost))} lost track of its seat, and joined again")

    def check_rosters(self) -> None:
        """No honest node has been made to believe in a roster of the coalition's making."""
        for host in self._world.honest():
            roster_store = host.core.roster_store
            for roster in (
                r for cluster in roster_store.clusters() for r in roster_store.rosters(cluster)
            ):
                if self.rosters.get(roster.epoch_id, roster) != roster or (
                    roster.among(self._world.coalition) == roster.size
                ):
                    raise Violation(f"{name(host.key)} believes in a false roster")

    def check_shuffling(self, states: dict[bytes, State]) -> None:
        """At rest, each cluster has made a whole exchange since its last join or leave.

        By the paper's rule that is a walk for each member, which may end where it began. By the
        grouped rule, half of the members have been swapped.
        """
        for cluster, departed in self._departed.items():
            for height, member in departed:
                # A swap in the same block may have moved the member before its leave could count.
                if self._moves[member.key, member.incarnation] == member.moves:
                    self._churned_at[cluster] = max(height, self._churned_at.get(cluster, 0))
        for cluster, height in self._churned_at.items():
            state = states.get(cluster)
            if not (state and state.neighbors):
                continue
            walks = [walk for walk, since in self._swaps[cluster].items() if since >= height]
            if state.params.exchange == "paper":
                swaps, due = len(walks), state.params.min_size
            else:
                swaps, due = sum(self._seated[walk] for walk in walks), (state.size + 1) // 2
            if swaps < due:
                raise Violation(f"{name(cluster)} made {swaps} swaps after a join or leave")
        self._departed.clear()
        self._churned_at.clear()
        self._swaps.clear()
        self._seated.clear()

    def _compare(self, host: Host, path: Path, value: bytes) -> None:
        decided = unpack(Decided, value) if path[-1] == "block" else None
        if decided:
            log = host.key, host.disks_lost, (decided.cluster, decided.epoch)
            expected = self._next_height.get(log, decided.height)
            if decided.height != expected:
                raise Violation(f"{name(host.key)} applied block {decided.height}, not {expected}")
            self._next_height[log] = expected + 1
            # Heights run on across epochs, so two epochs may not both claim one.
            path, value = (decided.cluster, decided.height), pack((decided.epoch, decided.block))
        known = self._agreed.get(path)
        if known is None:
            self._agreed[path] = digest(value)
            if decided:
                self._on_block(decided)
            elif path[-1] == "snapshot":
                self._on_epoch(State.restore(value))
        elif known != digest(value):
            raise Violation(f"honest nodes disagree on {path}")

    def _on_block(self, decided: Decided) -> None:
        self.counts["blocks"] += 1
        if decided.cluster == NO_ID:
            return
        roster = self.rosters[decided.cluster, decided.epoch]
        self.exposure[roster.size, roster.among(self._world.coalition)] += 1
        for item in map(items.decode, unpack(Block, decided.block).items):
            if isinstance(item, Hop) and item.purpose == Purpose.EXCHANGE:
                self._swaps[item.origin.cluster][item.walk] = item.since
            elif isinstance(item, Offer) and item.members:
                self._offers[decided.cluster, decided.height].append(item)
            self.counts["expired"] += isinstance(item, Expire)
            self._evictions += isinstance(item, Evict | Drop)
            if isinstance(item, Leave | Evict):
                self._removals[decided.cluster, decided.height].add(item.key)
            for listener in self.on_item:
                listener(decided.cluster, item)

    def _on_epoch(self, state: State) -> None:
        roster = self.rosters[state.roster.epoch_id] = state.roster
        self.counts["epochs"] += 1
        faulty = sum(not self._world.hosts[key].honest for key in roster.keys)
        if faulty > roster.f:
            raise AssumptionBroken(f"{faulty} of {roster.size} in {name(state.cluster)} are faulty")
        if (unshuffled := exchange.backlog(state)) > exchange.max_backlog(state) + self._evictions:
            raise Violation(f"{unshuffled} joins and leaves share one exchange")
        # A faulty proposer may log a leave that is long past, so only those count that took effect.
        before, self.members[state.cluster] = self.members.get(state.cluster, {}), state.members
        for key in self._removals.pop((state.cluster, state.height), ()):
            if key in before and key not in state.members:
                self._departed[state.cluster].append((state.height, before[key]))
                self.removed.add((key, before[key].incarnation))
        for offer in self._offers.pop((state.cluster, state.height), ()):
            self._seated[offer.walk] += sum(_was_taken(each, state) for each in offer.members)
        for member in state.members.values():
            admission = member.key, member.incarnation
            if admission not in self._moves and roster.epoch:
                self._churned_at[state.cluster] = state.height
            self._moves[admission] = max(member.moves, self._moves.get(admission, 0))
        if not state.neighbors:
            self._departed.pop(state.cluster, None)
            self._churned_at.pop(state.cluster, None)


def _was_taken(offered: Member, state: State) -> bool:
    """Whether it has a seat here now, or would have if its key had not been admitted again."""
    seated = state.members.get(offered.key)
    return seated is not None and (
        seated == offered.moved() or seated.incarnation > offered.incarnation
    )
