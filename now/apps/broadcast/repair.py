"""Repair: a node fetches the batches that were not pushed to it.

It learns of one from a later batch, from `anti_entropy`, or from a *hint*, which a member sends to
its counterparts when it cannot push. It then asks a whole roster, accepts the digest for which a
majority vouches, and takes the bytes from one member. It hints at the batch in turn, on every link,
so a dead cluster cuts nobody off. Nodes fetch for themselves, so moving loses them nothing.
"""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.broadcast.delivery_log import WINDOW, DeliveryLog, Held, Position
from now.apps.context import AppContext
from now.machine.batch import Batch
from now.machine.records import BatchId
from now.runtime.context import BLOCK_ANSWERS, Timer
from now.runtime.generations import Generations
from now.runtime.roster import Roster
from now.runtime.wire import Count, Digest, Id, digest, messages
from transport.codec import unpack

_BATCH_IDS = 1024
_BODY_BYTES = 4 * 2**20
_WANT_BEATS = 10  # A want is kept for at least this long after it was last answered.
_WANTS = 4096  # Kept for one peer in that time.
_RUMOURS = 8  # Unknown origins fetched on one peer's word.
_UNVOUCHED_BYTES = 16 * 2**20  # Held from one peer.
_TRIES_UNANSWERED = 4
_TRIES_BEFORE_GAP = 10
_TRIES = 12
_ROSTERS = 8


@messages.tag(60)
class Have(NamedTuple):
    """A hint: the sender, a member of this roster, has accepted these batches."""

    cluster: Id
    epoch: Count
    batch_ids: Annotated[tuple[BatchId, ...], Field(max_length=_BATCH_IDS)]


@messages.tag(61)
class Want(NamedTuple):
    """Asks for vouches, now or as soon as the peer has accepted the batches."""

    origin: Id
    first: Count
    last: Count
    bodies: bool


@messages.tag(62)
class Vouch(NamedTuple):
    """The digests of batches that the sender has accepted, and their bytes if asked for."""

    origin: Id
    first: Count
    digests: Annotated[tuple[Digest, ...], Field(max_length=WINDOW)]
    bodies: Annotated[tuple[bytes, ...], Field(max_length=WINDOW)]


@messages.tag(63)
class Pruned(NamedTuple):
    """The peer cannot serve the batches up to this one."""

    floor: Position


class Hint(NamedTuple):
    """A member that has a batch, and the roster that may vouch for it."""

    roster: Roster
    member: bytes


class _Need:
    """The fetching of one origin's missing batches."""

    __slots__ = (
        "asked",
        "bodies",
        "due",
        "floors",
        "hint",
        "last",
        "skipped",
        "source",
        "target",
        "timer",
        "tries",
        "vouches",
    )

    def __init__(self) -> None:
        self.target = 0
        """The highest batch that is known to exist."""
        self.due = 0
        """The highest that a push should have brought by now."""
        self.last = 0
        """The highest batch that has been asked for."""
        self.hint: Hint | None = None
        self.tries = 0
        self.timer = Timer()
        self.asked: list[Roster] = []
        self.source = b""
        """The member that has been asked for the bytes."""
        self.vouches: dict[int, dict[bytes, bytes]] = {}
        """For each batch, the digest that each member has named."""
        self.bodies: dict[int, Held] = {}
        self.floors: dict[bytes, Position] = {}
        """How far each member says that it has pruned."""
        self.skipped = False
        """Pruned batches have been skipped, and none has come since."""


class Repair:
    """Fetches the batches that this node lacks, hints at them, and serves those that it holds."""

    def __init__(
        self,
        node: AppContext,
        on_batch: Callable[[Batch, bytes], None],
        on_missed: Callable[[int], None],
    ) -> None:
        ctx = self._ctx = node.ctx
        self.delivery_log = DeliveryLog(ctx, on_batch, on_missed, self.fetch)
        self._node = node
        self._roster_store = node.roster_store
        self._needs: dict[bytes, _Need] = {}
        self._wants: Generations[bytes, dict[bytes, Want]] = Generations()  # By origin, and peer.
        self._spent: Counter[bytes] = Counter()
        self._beats = 0
        self._rumours: dict[bytes, bytes] = {}
        self._hints: dict[tuple[Roster, bytes], dict[bytes, int]] = {}
        ctx.on(Have, self._on_have)
        ctx.on(Want, self._on_want)
        ctx.on(Vouch, self._on_vouch)
        ctx.on(Pruned, self._on_pruned)

    def accept(self, batch: Batch, held: Held) -> None:
        """Take a batch that is known to be genuine."""
        self.delivery_log.accept(batch, held)
        for wants in (self._wants.young, self._wants.old):
            waiting = wants.get(batch.origin, {})
            for peer in [peer for peer, want in waiting.items() if want.first <= batch.number]:
                self._answer(peer, waiting.pop(peer))

    def hint(self, speaker: Roster, batch_id: BatchId, but: bytes = b"") -> None:
        """Tell this node's counterparts of a batch, in every cluster of the audience `but` one."""
        self._hints.setdefault((speaker, but), {})[batch_id.origin] = batch_id.number
        self._ctx.soon(self._send_hints)

    def audience(self, cluster: bytes) -> list[bytes]:
        """Its neighbours, and after a merge the cluster whose members it has unseated.

        They are in no cluster now, and in a small network there may be nobody else to tell.
        """
        replica = self._node.replica(cluster)
        into = replica.state.merged_into if replica else None
        return self._node.neighbors(cluster) + ([into.cluster] if into else [])

    def fetch(self, batch_id: BatchId, hint: Hint | None = None, *, at_once: bool = False) -> None:
        """Fetch an origin's batches up to this one, first from the roster and member in `hint`.

        Unless `at_once`, they may be on their way, and get a moment to come.
        """
        origin, number = batch_id
        if not self.delivery_log.started or number <= self.delivery_log.accepted(origin):
            return
        need = self._needs.get(origin)
        if need is None:
            if hint and origin not in self.delivery_log.streams:
                if list(self._rumours.values()).count(hint.member) >= _RUMOURS:
                    return
                self._rumours[origin] = hint.member
            need = self._needs[origin] = _Need()
        need.target = max(need.target, number)
        need.hint = need.hint or hint
        if at_once:
            if not need.tries:
                need.timer.cancel()
                need.hint = hint
            need.due = max(need.due, number)
        if not need.timer.pending:
            self._ctx.soon(self._ask_all)

    def beat(self) -> None:
        self._beats += 1
        if self._beats % _WANT_BEATS == 0:
            self._wants.age()
            self._spent.clear()
        self.delivery_log.beat()

    def _send_hints(self) -> None:
        hints, self._hints = self._hints, {}
        store, own = self._roster_store, self._ctx.key
        for (speaker, but), numbers in hints.items():
            index = speaker.keys.index(own)
            # The next member of this cluster, in case its counterparts are faulty or have moved.
            peers = [speaker.peer(index + 1)]
            for cluster in self.audience(speaker.cluster):
                if cluster != but:
                    peers += list(store.recent_members(cluster).items())[index :: speaker.size]
            batch_ids = [BatchId(*batch_id) for batch_id in numbers.items()]
            for start in range(0, len(batch_ids), _BATCH_IDS):
                some = tuple(batch_ids[start : start + _BATCH_IDS])
                self._ctx.multicast(peers, Have(*speaker.epoch_id, some))

    def _on_have(self, sender: bytes, have: Have) -> None:
        lacking = [
            batch_id
            for batch_id in have.batch_ids
            if batch_id.number > self.delivery_log.accepted(batch_id.origin)
        ]
        if lacking and (latest := self._roster_store.latest(have.cluster)):
            self._roster_store.compare(sender, have.cluster, have.epoch)
            roster = self._roster_store.speaker(have.cluster, have.epoch) or latest
            for batch_id in lacking if sender in roster.keys else ():
                self.fetch(batch_id, Hint(roster, sender), at_once=True)

    def _on_want(self, sender: bytes, want: Want) -> None:
        if want.first <= want.last < want.first + WINDOW:
            for wants in (self._wants.young, self._wants.old):
                wants.get(want.origin, {}).pop(sender, None)
            self._answer(sender, want)
        else:
            self._ctx.blame(sender, "asked for too many batches")

    def _answer(self, peer: bytes, want: Want) -> None:
        stream = self.delivery_log.streams.get(want.origin)
        run: list[Held] = []
        room = _BODY_BYTES
        while stream and want.first + len(run) <= want.last:
            held = stream.held.get(want.first + len(run))
            if held is None:
                break
            room -= len(held.data) if want.bodies else 0
            if run and room < 0:
                break
            run.append(held)
        if run:
            bodies = tuple(held.data for held in run) if want.bodies else ()
            digests = tuple(held.digest for held in run)
            self._ctx.reply(peer, Vouch(want.origin, want.first, digests, bodies))
        first = want.first + len(run)
        if first > want.last or room < 0:
            return
        if stream and first <= stream.floor.number:
            self._ctx.reply(peer, Pruned(stream.floor))
            return
        if not run:  # Only a want that got no answer at all counts against the peer.
            self._spent[peer] += 1
        if self._spent[peer] <= _WANTS:
            self._wants.young.setdefault(want.origin, {})[peer] = want._replace(first=first)

    def _ask_all(self) -> None:
        for origin, need in list(self._needs.items()):
            if not need.timer.pending:
                self._ask(origin, need)

    def _ask(self, origin: bytes, need: _Need) -> None:
        ctx, delivery_log = self._ctx, self.delivery_log
        if need.tries >= _TRIES_BEFORE_GAP:
            self._skip_pruned(need, origin)
        first = delivery_log.accepted(origin) + 1
        limit = _TRIES if need.vouches or need.floors else _TRIES_UNANSWERED
        if first > need.target or need.tries >= limit or not self._roster_store.clusters():
            del self._needs[origin]  # `anti_entropy` brings it back if it is real.
            self._rumours.pop(origin, None)
            return
        if first > need.due:
            self._await(origin, need)
            return
        delay = ctx.patience(ctx.timing.resend // 2 << min(need.tries // 2, 3))
        need.timer = ctx.after(delay, lambda: self._ask(origin, need))
        need.tries += 1
        need.last = min(need.due, delivery_log.horizon(origin))
        if first > need.last:
            return
        if need.hint and need.tries == 1:
            rosters, need.source = [need.hint.roster], need.hint.member
        else:
            # Nodes that joined after a batch cannot vouch for it, so past rosters are asked too.
            known = [*filter(None, map(self._roster_store.rosters, self._roster_store.clusters()))]
            if not known:
                return
            # Under churn those are much of the network, so each try asks twice as many as the last.
            *past, latest = sorted(ctx.dice.choice(known), key=lambda roster: roster.epoch)
            count = min(1 << max(0, need.tries - 2), _ROSTERS)
            rosters = [latest, *ctx.dice.shuffled(past)][:count]
            need.source = ctx.dice.choice(list(need.vouches.get(first) or rosters[0].keys))
        need.hint = None
        need.bodies = {first: need.bodies[first]} if first in need.bodies else {}
        need.asked = [*(r for r in need.asked if r not in rosters), *rosters][-8 * _ROSTERS :]
        peers = {key: address for roster in rosters for key, address in roster.peers()}
        self._request(origin, need, peers)

    def _await(self, origin: bytes, need: _Need) -> None:
        """Give pushes a moment to bring what is known to exist."""
        ctx, target = self._ctx, need.target

        def overdue() -> None:
            need.due = max(need.due, target)
            self._ask(origin, need)

        need.tries = 0
        need.vouches.clear()
        need.bodies.clear()
        need.timer = ctx.after(ctx.patience(ctx.timing.resend // 2, BLOCK_ANSWERS), overdue)

    def _request(self, origin: bytes, need: _Need, peers: dict[bytes, str]) -> None:
        ctx = self._ctx
        peers.pop(ctx.key, None)
        want = Want(origin, self.delivery_log.accepted(origin) + 1, need.last, True)
        if address := peers.pop(need.source, None):
            ctx.send(need.source, address, want)
        else:
            ctx.reply(need.source, want)
        ctx.multicast(peers.items(), want._replace(bodies=False))

    def _on_vouch(self, sender: bytes, vouch: Vouch) -> None:
        need = self._needs.get(vouch.origin)
        if need is None:
            return
        wanted = range(self.delivery_log.accepted(vouch.origin) + 1, need.last + 1)
        if any(sender in roster.keys for roster in need.asked):
            for number, vouched in enumerate(vouch.digests, vouch.first):
                if number in wanted:
                    need.vouches.setdefault(number, {})[sender] = vouched
        if sender == need.source and self._unvouched(sender) < _UNVOUCHED_BYTES:
            for number, data in enumerate(vouch.bodies, vouch.first):
                if number in wanted:
                    need.bodies[number] = Held(data, digest(data))
        self._collect(vouch.origin, need)

    def _unvouched(self, peer: bytes) -> int:
        needs = (need for need in self._needs.values() if need.source == peer)
        return sum(len(held.data) for need in needs for held in need.bodies.values())

    def _collect(self, origin: bytes, need: _Need) -> None:
        current = self._node.current
        while held := need.bodies.get(number := self.delivery_log.accepted(origin) + 1):
            vouches = need.vouches.get(number, {})
            voters = [peer for peer, vouched in vouches.items() if vouched == held.digest]
            roster = next((r for r in need.asked if r.among(voters) >= r.majority), None)
            if roster is None:
                return
            del need.bodies[number], need.vouches[number]
            need.tries, need.skipped = 0, False
            self.accept(unpack(Batch, held.data), held)
            if current:
                self.hint(current.roster, BatchId(origin, number), but=roster.cluster)
            if self.delivery_log.accepted(origin) >= need.last:
                need.timer.cancel()
                need.vouches.clear()
                need.asked, need.hint = [roster], need.hint or Hint(roster, need.source)
                self._ask(origin, need)
                return

    def _on_pruned(self, sender: bytes, pruned: Pruned) -> None:
        need = self._needs.get(pruned.floor.origin)
        if need and any(sender in roster.keys for roster in need.asked):
            need.floors[sender] = pruned.floor
            # Others go on pruning, so a node that waited before each skip would never catch up.
            if need.skipped and self._skip_pruned(need, pruned.floor.origin):
                need.timer.cancel()
                self._ask(pruned.floor.origin, need)

    def _skip_pruned(self, need: _Need, origin: bytes) -> bool:
        """Skip the batches that a majority of one roster, and so an honest node, has pruned."""
        accepted = self.delivery_log.accepted(origin)
        for roster in need.asked:
            floors = [need.floors[key] for key in roster.keys if key in need.floors]
            if len(floors) >= roster.majority:
                number = sorted(floor.number for floor in floors)[-roster.majority]
                total = sorted(floor.total for floor in floors)[-roster.majority]
                if number > self.delivery_log.accepted(origin):
                    self.delivery_log.skip(Position(origin, number, total))
                    need.tries, need.skipped = 0, True
                    need.vouches.clear()
                    need.bodies.clear()
        return self.delivery_log.accepted(origin) > accepted
