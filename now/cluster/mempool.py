"""The mempool of items that carry no proof. It lets members validate them in a block all the same.

A member *witnesses* an item when it has its own reason to believe it: a majority of another cluster
said so, a node asked over its authenticated channel, a time-out passed. Members then spread belief
as in Bracha's broadcast. More than `f` echoes include an honest one, so they are a reason too. A
proposer takes an item only after a quorum's echoes, when every honest member is sure to believe it.
So nobody can get a false item into a block, or spoil one by showing an item to the proposer alone.

A member first echoes to the next proposers alone, since nearly always all have witnessed the item.
If it applies and is not logged within `resend`, the member falls back, and echoes to all.

An item that is not believed is kept as bytes, and its echoes are charged to their senders. A sender
that has no room left loses its own oldest echo.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.cluster.log import Log
from now.cluster.roster_store import RosterStore
from now.cluster.sending import ClusterMessage
from now.runtime.context import BLOCK_ANSWERS, Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, digest, items, messages

_ECHOES = 256
_SENDER_BYTES = 4 * 2**20
_OVERHEAD = 768
_ANSWERS = 2 * BLOCK_ANSWERS  # An item may just miss a block.
_GATHER_BEATS = 2
_REPEAT_BEATS = 2
_KEEP_BEATS = 30
_PROPOSE_BEATS = _KEEP_BEATS - 3  # No item is proposed that others may be about to forget.


@messages.tag(31)
class Echo(NamedTuple):
    """The digests of items that the sender believes."""

    cluster: Id
    epoch: Count
    items: Annotated[tuple[Digest, ...], Field(max_length=_ECHOES)]


@messages.tag(32)
class ItemEcho(NamedTuple):
    """An echo with the item itself, for members that may not have seen it."""

    cluster: Id
    epoch: Count
    speaker: Count
    """The epoch in which the sender is a member."""
    item: ClusterMessage


class _Entry:
    """What this node knows of one item. `voters` have echoed it, and `beats` is its age."""

    __slots__ = (
        "beats",
        "believed",
        "data",
        "item",
        "logged",
        "logged_in",
        "renewed",
        "silent",
        "since",
        "told",
        "voters",
        "witnessed",
    )

    def __init__(self) -> None:
        self.data: bytes | None = None
        self.item: object = None
        self.voters: set[bytes] = set()
        self.witnessed = False
        self.renewed = False
        self.believed = False
        self.logged = False
        self.logged_in = 0
        self.beats = 0
        self.silent = 0  # Beats at which it has applied, since this node last echoed it.
        self.told: set[bytes] = set()  # The proposers that it has echoed it to.
        self.since: int | None = None  # When it first did so while the item applied.


class _Unbelieved:
    """The room charged to one sender, for its echoes of items that are not believed yet."""

    __slots__ = ("sizes", "total")

    def __init__(self) -> None:
        self.sizes: dict[bytes, int] = {}  # By digest. The oldest comes first.
        self.total = 0


class Mempool:
    """One member's pending items, by digest. It lasts from epoch to epoch.

    An item is echoed by others, then believed, then ready to propose, then logged in a block.
    """

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        roster: Roster,
        applicable: Callable[[object], bool],
        is_repeat: Callable[[object], bool],
        on_belief: Callable[[object], None],
        on_change: Callable[[], None],
        log: Callable[[], Log],
    ) -> None:
        """`is_repeat` knows of items that were logged before this node had its seat."""
        self._ctx = ctx
        self._roster_store = roster_store
        self._roster = roster
        self._applicable = applicable
        self._is_repeat = is_repeat
        self._on_belief = on_belief
        self._on_change = on_change
        self._log = log
        self._entries: dict[bytes, _Entry] = {}
        self._open: dict[bytes, _Entry] = {}  # Believed, at hand, and not logged.
        self._unbelieved: dict[bytes, _Unbelieved] = {}
        self._echoing: dict[bytes, _Entry] = {}  # Believed, and not yet echoed to all.
        self._fallback = Timer()
        self._next_roster: Roster | None = None
        self._retired = False

    def witness(self, item: object, *, renewed: bool = False) -> None:
        """Believe and echo an item, for a reason of this node's own.

        If it is `renewed`, every later roster gets that reason too, and need not be shown the item.
        """
        data = items.encode(item)
        item_id = digest(data)
        entry = self._entries.setdefault(item_id, _Entry())
        entry.data, entry.item, entry.witnessed = data, item, True
        entry.renewed = renewed
        self._believe(item_id, entry)

    def on_echo(self, sender: bytes, echo: Echo) -> None:
        if sender in self._roster.keys:
            for item_id in echo.items:
                self._reopen_if_echoed(sender, item_id, echo.epoch)
                self._count_echo(sender, self._roster, item_id, None)

    def on_item_echo(self, sender: bytes, echo: ItemEcho) -> None:
        roster = self._roster_store.speaker(echo.cluster, echo.speaker)
        if roster and sender in roster.keys:
            self._count_echo(sender, roster, digest(echo.item), echo.item)

    def believes(self, data: bytes) -> bool:
        entry = self._entries.get(digest(data))
        return entry is not None and entry.believed

    def has_logged(self, data: bytes) -> bool:
        entry = self._entries.get(digest(data))
        return entry is not None and entry.logged

    def is_open(self, data: bytes) -> bool:
        """Whether the item is believed, and waits for a block."""
        return digest(data) in self._open

    def open_items(self) -> list[object]:
        return [entry.item for entry in self._open.values()]

    def ready(self, *, gather: bool = True) -> list[bytes]:
        """The items to propose: those that a quorum has echoed, and that apply.

        Renewed ones are witnessed together, to share an exchange. To `gather` them, each waits a
        moment for those that are on their way to a quorum.
        """
        roster, ready, gathering = self._roster, list[_Entry](), False
        for entry in self._open.values():
            echoes = roster.among(entry.voters)
            if echoes > roster.f and entry.beats < _PROPOSE_BEATS and self._applicable(entry.item):
                if echoes >= roster.quorum:
                    ready.append(entry)
                else:
                    gathering |= gather and entry.renewed
        return [
            entry.data
            for entry in ready
            if entry.data and not (gathering and entry.renewed and entry.beats < _GATHER_BEATS)
        ]

    def logged(self, data: bytes) -> None:
        """Note that an item is in a committed block. Only its digest is kept."""
        item_id = digest(data)
        entry = self._entries.setdefault(item_id, _Entry())
        self._refund_voters(item_id, entry)
        entry.believed = entry.logged = True
        entry.data, entry.item, entry.beats = None, None, 0
        entry.logged_in, entry.voters = self._roster.epoch, set()
        self._open.pop(item_id, None)
        self._echoing.pop(item_id, None)

    def send_echoes(self) -> None:
        """Echo what applies to the proposers that lack it, or to all if it is overdue.

        A renewed item that waits for room goes to the proposers too, or the first block with room
        would come before its echoes.
        """
        if not self._echoing:
            return
        ctx, log = self._ctx, self._log()
        echoes = {peer: list[bytes]() for peer in log.proposers()}
        overdue, dues = [], []
        for item_id, entry in list(self._echoing.items()):
            if entry.item is None or self._applicable(entry.item):
                if entry.since is None:
                    entry.since, entry.beats, entry.silent = ctx.now, 0, 0
                # Blocks that are under way may hold it up, or hold it already.
                held_up = log.busy or entry.told - {key for key, _ in echoes}
                due = entry.since + ctx.patience(ctx.timing.resend, _ANSWERS if held_up else 1)
                if due <= ctx.now:
                    overdue.append(item_id)
                    del self._echoing[item_id]
                    continue
                dues.append(due)
            elif not entry.renewed:
                continue
            for (key, _), item_ids in echoes.items():
                if key not in entry.told:
                    entry.told.add(key)
                    item_ids.append(item_id)
        for peer, item_ids in echoes.items():
            self._echo([peer], item_ids)
        self._echo(list(self._roster.peers()), overdue)
        self._fallback.cancel()
        if dues:
            self._fallback = ctx.after(min(dues) - ctx.now, self.send_echoes)

    def echo_to_all(self, witnessed: Iterable[object]) -> None:
        self._echo(list(self._roster.peers()), [digest(items.encode(item)) for item in witnessed])

    def hand_over(self, next_roster: Roster) -> None:
        """Go on in the next roster, and show its newcomers what is not logged yet."""
        newcomers = next_roster.newcomers(self._roster)
        for entry in self._unlogged().values():
            self._echo_item(next_roster, newcomers, entry)
        self._roster = next_roster
        self._echo(newcomers, [item_id for item_id, each in self._open.items() if each.renewed])

    def retire(self, next_roster: Roster | None) -> None:
        """This node is not in the next roster. Pass on what is not logged, now and from now on."""
        self._echoing.clear()
        self._fallback.cancel()
        self._retired, self._next_roster = True, next_roster
        for item_id, entry in self._unlogged().items():
            self._believe(item_id, entry)

    def close(self) -> None:
        """Let go of the owner, so that both are freed without the cycle collector."""
        self._open.clear()
        del self._applicable, self._on_belief, self._on_change, self._log

    def beat(self) -> None:
        """Repeat what is waiting, and forget what is old: its source asks again if it must."""
        every = self._ctx.beats(_REPEAT_BEATS * self._ctx.timing.beat, _ANSWERS)
        for item_id, entry in list(self._entries.items()):
            entry.beats += 1
            if entry.renewed and entry.beats == _GATHER_BEATS:
                self._on_change()
            if entry.beats > _KEEP_BEATS:
                self._refund_voters(item_id, entry)
                del self._entries[item_id]
                self._open.pop(item_id, None)
                self._echoing.pop(item_id, None)
            elif item_id in self._open and self._applicable(entry.item):
                entry.silent += 1
                if entry.silent >= every:
                    entry.silent = 0
                    self._echo_item(self._roster, self._roster.peers(), entry)

    def _unlogged(self) -> dict[bytes, _Entry]:
        """The open items to pass on to the next roster.

        Passing an item on resets its age. So that one which never applies does not live for ever,
        only its witnesses pass it on.
        """
        return {
            item_id: entry
            for item_id, entry in self._open.items()
            if not entry.renewed and (entry.witnessed or self._applicable(entry.item))
        }

    def _reopen_if_echoed(self, sender: bytes, item_id: bytes, epoch: int) -> None:
        """Reopen an item of an earlier epoch once more than `f` members have echoed it again.

        Newcomers cannot know what earlier epochs logged, and may witness it afresh. An honest
        proposer then proposes it, so those who do know must not refuse it.
        """
        entry, roster = self._entries.get(item_id), self._roster
        if entry and entry.logged and entry.logged_in < epoch <= roster.epoch and not self._retired:
            entry.voters.add(sender)
            if roster.among(entry.voters) > roster.f:
                entry.logged, entry.beats = False, 0

    def _count_echo(
        self, sender: bytes, roster: Roster, item_id: bytes, data: bytes | None
    ) -> None:
        entry = self._entries.get(item_id) or self._entries.setdefault(item_id, _Entry())
        if entry.logged:
            return
        brought = data if entry.data is None else None
        entry.data = entry.data or data
        if sender not in entry.voters:
            entry.voters.add(sender)
            if len(entry.voters) == self._roster.quorum:
                entry.beats = 0  # Now all believe it, so all forget it at about the same time.
        if item_id in self._open:
            if len(entry.voters) >= self._roster.quorum:
                self._on_change()
        elif entry.believed or roster.among(entry.voters) > roster.f:
            self._believe(item_id, entry)
        else:
            self._charge(sender, item_id, len(brought or b""))

    def _charge(self, sender: bytes, item_id: bytes, size: int) -> None:
        held = self._unbelieved.get(sender) or self._unbelieved.setdefault(sender, _Unbelieved())
        size += 0 if item_id in held.sizes else _OVERHEAD
        held.sizes[item_id] = held.sizes.get(item_id, 0) + size
        held.total += size
        while held.total > _SENDER_BYTES:
            oldest = next(iter(held.sizes))
            entry = self._entries[oldest]
            if self._refund(sender, oldest) > _OVERHEAD:
                entry.data = None
            entry.voters.remove(sender)
            if not entry.voters:
                del self._entries[oldest]

    def _refund_voters(self, item_id: bytes, entry: _Entry) -> None:
        """Give back the room charged for an entry that is about to be believed or forgotten."""
        for voter in () if entry.believed else entry.voters:
            self._refund(voter, item_id)

    def _refund(self, sender: bytes, item_id: bytes) -> int:
        held = self._unbelieved.get(sender)
        if held is None:
            return 0
        size = held.sizes.pop(item_id, 0)
        held.total -= size
        if not held.sizes:
            del self._unbelieved[sender]
        return size

    def _believe(self, item_id: bytes, entry: _Entry) -> None:
        if entry.logged:
            entry.data = entry.item = None
            return
        if entry.data and entry.item is None:
            entry.item = items.decode(entry.data)
        if entry.data and self._is_repeat(entry.item):
            # Left open, it would pass from roster to roster until the state had forgotten it.
            self.logged(entry.data)
            return
        if not entry.believed:
            self._refund_voters(item_id, entry)
            entry.believed, entry.beats, entry.silent = True, 0, 0
            if not self._retired:
                self._echoing[item_id] = entry
                self._ctx.soon(self.send_echoes)
        if self._retired:
            if entry.data:
                if (roster := self._next_roster) and not entry.renewed:
                    self._echo_item(roster, roster.peers(), entry)
                self.logged(entry.data)
            return
        if entry.data and item_id not in self._open:
            self._open[item_id] = entry
            self._on_belief(entry.item)
        self._on_change()

    def _echo_item(self, roster: Roster, peers: Iterable[tuple[bytes, str]], entry: _Entry) -> None:
        if entry.data:
            self._ctx.multicast(
                peers, ItemEcho(roster.cluster, roster.epoch, self._roster.epoch, entry.data)
            )

    def _echo(self, peers: list[tuple[bytes, str]], item_ids: list[bytes]) -> None:
        for start in range(0, len(item_ids), _ECHOES):
            some = tuple(item_ids[start : start + _ECHOES])
            self._ctx.multicast(peers, Echo(*self._roster.epoch_id, some))
