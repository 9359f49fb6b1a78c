"""Checks a history of calls to the store for linearizability (Herlihy and Wing).

In general that takes a search. Here a watch gives the one order of all changes, so it only has to
be verified. Each change must be the work of a call of its own, and obey that call's conditions.
Each call must then have a *point*, a revision at which its result was right, and no call's point
may come before that of a call that had returned when it began. Taking the least point that will do,
in the order of returns, finds such an order if there is one.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from now.apps.store.reader import Entries
from now.apps.store.records import Entry, Mode, Operation
from now.errors import Conflict, Error, NotOwner
from now.sim.checks import Violation


@dataclass(slots=True, eq=False)
class Call:
    """Times are places in the order of all beginnings and returns. Every put's value is unique."""

    node: str
    what: Operation | str
    """A write, or the key of a `get` or the prefix of a `list`."""
    began: int
    returned: int | None = None
    result: object = None

    def __str__(self) -> str:
        return f"{self.what!r:.120} at {self.node[:8]}, which gave {self.result!r:.200}"

    @property
    def is_settled(self) -> bool:
        """False if it has not returned, or has said that it may or may not have taken effect."""
        return self.returned is not None and type(self.result) is not Error


class _Log:
    def __init__(self, changes: list[Entry]) -> None:
        self.changes = changes
        self.by_key: defaultdict[str, list[Entry]] = defaultdict(list)
        for change in changes:
            self.by_key[change.key].append(change)

    def at(self, key: str, revision: int) -> Entry | None:
        changes = self.by_key.get(key, [])
        count = bisect_right(changes, revision, key=lambda change: change.revision)
        return changes[count - 1] if count and changes[count - 1].value is not None else None

    def points(self, key: str, floor: int) -> Iterable[int]:
        return [floor, *(c.revision for c in self.by_key.get(key, []) if c.revision > floor)]


def check(calls: list[Call], changes: list[Entry], has_lost_seat: Callable[[str], bool]) -> None:
    """`changes` are all, in order. Only a node that `has_lost_seat` may lose ephemeral keys."""
    log = _Log(changes)
    if [change.revision for change in changes] != sorted({each.revision for each in changes}):
        raise Violation("a watch gave changes twice, or out of order")
    causes: dict[int, Call] = {}  # By revision.
    _explain_puts(calls, log, causes)
    floors: list[tuple[int, int]] = [(-1, 0)]  # After each return, the greatest point so far.
    settled = [call for call in calls if call.is_settled]
    points: dict[Call, int] = {}
    for call in sorted(settled, key=lambda call: call.returned or 0):
        floor = floors[bisect_right(floors, call.began, key=lambda each: each[0]) - 1][1]
        if (point := _least_point(call, floor, log, causes)) is None:
            raise Violation(f"not linearizable: nothing from revision {floor} on explains {call}")
        points[call] = point
        floors.append((call.returned or 0, max(floors[-1][1], point)))
    _explain_other_deletes(calls, log, causes, has_lost_seat)
    for revision, cause in causes.items():
        seen_by = floors[
            min(bisect_right(floors, revision - 1, key=lambda e: e[1]), len(floors) - 1)
        ]
        if seen_by[1] >= revision and seen_by[0] < cause.began:
            raise Violation(f"not linearizable: revision {revision} was passed before {cause}")


def _explain_puts(calls: list[Call], log: _Log, causes: dict[int, Call]) -> None:
    unused = {c.what.value: c for c in calls if isinstance(c.what, Operation) and c.what.value}
    for change in log.changes:
        if change.value is None:
            continue
        call = unused.pop(change.value, None)
        if call is None or not _may_cause(call, change, log):
            raise Violation(
                f"revision {change.revision} is of no call, or of one that was made twice"
            )
        if call.is_settled and call.result != change.revision:
            raise Violation(f"revision {change.revision} is of {call}")
        causes[change.revision] = call


def _explain_other_deletes(
    calls: list[Call], log: _Log, causes: dict[int, Call], has_lost_seat: Callable[[str], bool]
) -> None:
    unsettled = [call for call in calls if not call.is_settled]
    for change in (change for change in log.changes if change.revision not in causes):
        before = log.at(change.key, change.revision - 1)
        if before and before.ephemeral and has_lost_seat(before.writer):
            continue
        if (call := next((c for c in unsettled if _may_cause(c, change, log)), None)) is None:
            raise Violation(f"no call deleted {change.key!r} at revision {change.revision}")
        unsettled.remove(call)
        causes[change.revision] = call


def _may_cause(call: Call, change: Entry, log: _Log) -> bool:
    operation, before = call.what, log.at(change.key, change.revision - 1)
    if not isinstance(operation, Operation) or operation[:2] != (change.key, change.value):
        return False
    if call.node != change.writer or _refusal(call, before) is not None:
        return False
    if change.value is None:
        return before is not None
    kept = before if before and before.writer == call.node else None
    ephemeral = operation.mode == Mode.EPHEMERAL or bool(kept and kept.ephemeral)
    owned = operation.mode != Mode.SHARED or bool(kept and kept.owned)
    return (change.owned, change.ephemeral) == (owned, ephemeral)


def _refusal(call: Call, entry: Entry | None) -> tuple[type, int] | None:
    assert isinstance(call.what, Operation)
    revision = entry.revision if entry else 0
    if call.what.if_revision not in (None, revision):
        return Conflict, revision
    return (NotOwner, 0) if entry and entry.owned and entry.writer != call.node else None


def _least_point(call: Call, floor: int, log: _Log, causes: dict[int, Call]) -> int | None:
    what, result = call.what, call.result
    if isinstance(what, str) and isinstance(result, Entries):
        keys = sorted(key for key in log.by_key if key.startswith(what))
        listed = [*filter(None, (log.at(key, result.revision) for key in keys))]
        return result.revision if result.revision >= floor and result.entries == listed else None
    if isinstance(what, str):
        return next((at for at in log.points(what, floor) if log.at(what, at) == result), None)
    if isinstance(result, Error) or result is False:
        fits = partial(_fails_so, call, log)
        return next(filter(fits, log.points(what.key, floor)), None)
    for change in log.by_key.get(what.key, []):
        free = causes.get(change.revision, call) is call
        if change.revision > floor and free and _may_cause(call, change, log):
            causes[change.revision] = call
            return change.revision
    return None


def _fails_so(call: Call, log: _Log, revision: int) -> bool:
    assert isinstance(call.what, Operation)
    entry, result = log.at(call.what.key, revision), call.result
    if result is False:
        return entry is None and _refusal(call, entry) is None
    return _refusal(call, entry) == (type(result), getattr(result, "revision", 0))
