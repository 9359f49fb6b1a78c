"""Checks the store, its watches and its locks, and lists of members, by what callers get."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from now.apps.members.app import Members, MembersApp
from now.apps.store.app import StoreApp
from now.apps.store.locks import Lock
from now.apps.store.reader import Entries
from now.apps.store.records import Entry, Operation
from now.core import Output
from now.runtime.notes import Answer, Peer
from now.sim.checks import Stall, Violation, linearizability, name, rest
from now.sim.checks.linearizability import Call
from now.sim.world import Host, World


@dataclass(slots=True, eq=False)
class _Watch:
    host: Host
    prefix: str
    changes: list[Entry] = field(default_factory=list)
    through: int = 0
    restarts: int = -1


@dataclass(slots=True, eq=False)
class Turn:
    """One node's turn at the lock."""

    host: Host
    restarts: int
    lock: Lock


class Store:
    """Makes the calls itself. Their keys start with `k`, and faulty nodes write others."""

    def __init__(self, world: World) -> None:
        self.counts: Counter[str] = Counter()
        self.calls: list[Call] = []
        self.turns: list[Turn] = []
        """Those that are waiting, or held."""
        self.seen: dict[str, int] = {}
        """For each key, some revision that a caller has learnt."""
        self.disturbed: set[bytes] = set()
        """Nodes that may have lost their seats, or been out of the arbiter's reach for long."""
        self._world = world
        self._times = itertools.count()
        self._open: dict[tuple[Host, int, int], tuple[str, Callable[[Any], None]]] = {}
        self._watches: list[_Watch] = []
        self._last_token = 0
        world.observers.append(self)

    def write(self, host: Host, operation: Operation) -> int:
        kind = "delete" if operation.value is None else "put"
        return self._record(host, kind, operation, host.core.apps[StoreApp].write(operation))

    def get(self, host: Host, key: str) -> int:
        return self._record(host, "get", key, host.core.apps[StoreApp].reader.get(key))

    def list_keys(self, host: Host, prefix: str) -> int:
        return self._record(host, "list", prefix, host.core.apps[StoreApp].reader.list(prefix))

    def cancel(self, host: Host, call: int) -> None:
        host.core.apps.context.open.discard(call)
        if self._open.pop((host, host.restarts, call), None):
            self.counts["cancelled"] += 1

    def watch(self, host: Host, prefix: str) -> _Watch:
        """From the first revision, and again after each restart from where it was."""
        self._watches.append(watch := _Watch(host, prefix))
        self._follow(watch)
        return watch

    def lock(self, host: Host) -> None:
        turn = Turn(host, host.restarts, host.core.apps[StoreApp].lock("lock"))
        self.turns.append(turn)
        self._expect(host, turn.lock.acquire(), "lock", partial(self._on_token, turn))

    def release(self, turn: Turn) -> None:
        self.turns.remove(turn)
        if turn.host.running and turn.host.restarts == turn.restarts:
            self.cancel(turn.host, turn.lock._call)
            self._expect(turn.host, turn.lock.release(), "release", lambda _: None)

    def members(self, host: Host, on_list: Callable[[Members], None] = lambda _: None) -> None:
        world, began = self._world, self._world.members()
        steady = [each for each in began if not each.seeds]  # They were there from the start.

        def check(members: Members) -> None:
            listed = {bytes.fromhex(peer.id): peer for peer in members}
            if made_up := listed.keys() - world.hosts.keys():
                raise Violation(f"{name(host.key)} lists {name(min(made_up))}, which is no node")
            for each in steady if members.complete else ():
                if each.key not in listed and not self._has_lost_seat(each.key.hex()):
                    raise Violation(f"{name(host.key)} does not list {name(each.key)}")
            on_list(members)

        self._expect(host, host.core.apps[MembersApp].members(), "members", check)

    def observe(self, host: Host, output: Output) -> None:
        for note in output.notes:
            if isinstance(note, Answer) and (
                found := self._open.pop((host, host.restarts, note.call), None)
            ):
                kind, on_result = found
                self.counts[kind] += 1
                on_result(note.result)
        for watch in self._watches:
            if watch.host is host and watch.restarts != host.restarts:
                self._follow(watch)

    def outstanding(self) -> str | None:
        for (host, restarts, _), (kind, _) in self._open.items():
            if host.running and host.restarts == restarts and kind != "changes":
                return f"a call of {kind} at {name(host.key)} has no answer"
        return None

    def check(self) -> None:
        """Once the network is at rest, and every call has been answered."""
        world = self._world
        self._check_lists()
        reader = world.members()[0]
        self.list_keys(reader, "k")
        self._wait(self.outstanding)
        listed = self.calls[-1].result
        assert isinstance(listed, Entries)
        whole = self.watch(reader, "k")
        self._wait(partial(self._lagging_watch, listed))
        linearizability.check(self.calls, whole.changes, self._has_lost_seat)
        for watch in self._watches:
            due = [c for c in whole.changes if c.key.startswith(watch.prefix)]
            due = [c for c in due if watch.host.running or c.revision <= watch.through]
            if watch.changes != due:
                raise Violation(f"a watch at {name(watch.host.key)} missed or made up a change")
        for entry in listed.entries or ():
            if entry.ephemeral and not world.hosts[bytes.fromhex(entry.writer)].running:
                raise Violation(f"ephemeral {entry.key!r} has outlasted its creator")

    def _check_lists(self) -> None:
        states = rest.clusters(self._world).values()
        records = sorted(member for state in states for member in state.members.values())
        truth = [Peer(each.key.hex(), each.address, dict(each.tags)) for each in records]

        def check(host: Host, members: Members) -> None:
            if members != truth:
                wrong = [
                    peer for peer in (*members, *truth) if (peer in members) != (peer in truth)
                ]
                raise Violation(f"at rest, the list of {name(host.key)} is wrong about {wrong[0]}")

        for host in self._world.members():
            self.members(host, partial(check, host))
        self._wait(self.outstanding)

    def _lagging_watch(self, listed: Entries) -> str | None:
        whole = self._watches[-1]
        state = {change.key: change for change in whole.changes}
        if (
            sorted(c.revision for c in state.values() if c.value)
            != sorted(entry.revision for entry in listed.entries or ())
            or whole.through == 0 < listed.revision
        ):
            return "a watch from the start does not come to the present entries"
        for watch in self._watches:
            due = sum(change.key.startswith(watch.prefix) for change in whole.changes)
            if watch.host.running and len(watch.changes) < due:
                return f"a watch at {name(watch.host.key)} lacks changes"
        return None

    def _wait(self, reason: Callable[[], str | None]) -> None:
        if not self._world.run_until(lambda: reason() is None, 60_000):
            raise Stall(reason())

    def _has_lost_seat(self, id: str) -> bool:
        host = self._world.hosts[bytes.fromhex(id)]
        gone = host.leaving or host.crashed or not host.running or not host.honest
        return gone or host.key in self.disturbed or host.absent > 0 or host.disks_lost > 0

    def _expect(self, host: Host, call: int, kind: str, on_result: Callable[[Any], None]) -> None:
        self._open[host, host.restarts, call] = kind, on_result
        self._world.wake(host)

    def _record(self, host: Host, kind: str, what: Operation | str, number: int) -> int:
        self.calls.append(call := Call(host.key.hex(), what, next(self._times)))

        def on_result(result: object) -> None:
            call.returned, call.result = next(self._times), result
            if isinstance(result, Entry):
                self.seen[result.key] = result.revision
            elif isinstance(what, Operation) and type(result) is int:
                self.seen[what.key] = result

        self._expect(host, number, kind, on_result)
        return number

    def _follow(self, watch: _Watch) -> None:
        def on_changes(found: Entries) -> None:
            if found.entries is None:
                raise Violation(f"a watch at {name(watch.host.key)} got a gap with no cause")
            watch.changes += found.entries
            watch.through = found.revision
            self._follow(watch)

        host = watch.host
        wait, watch.restarts = watch.restarts == host.restarts, host.restarts
        call = host.core.apps[StoreApp].reader.changes(watch.prefix, watch.through, wait=wait)
        self._expect(host, call, "changes", on_changes)

    def _on_token(self, turn: Turn, token: int) -> None:
        """A node that has lost its seat may learn of its turn only after that has passed."""
        if token <= self._last_token and not self._has_lost_seat(turn.host.key.hex()):
            raise Violation(f"{name(turn.host.key)} got token {token} after {self._last_token}")
        for other in self.turns:
            holds = other is not turn and other.lock.token and not other.lock.is_lost
            stale = min(turn, other, key=lambda each: each.lock.token).host
            if (
                holds
                and other.host.restarts == other.restarts
                and not self._has_lost_seat(stale.key.hex())
            ):
                raise Violation(f"{name(turn.host.key)} and {name(other.host.key)} hold one lock")
        self._last_token = max(token, self._last_token)
