"""A cluster's replicated log for one epoch. It feeds every member's state machine the same input.

Each height runs `Consensus` on a block, applies it, and opens a coin (randNum) if the state machine
needs one. When the epoch has ended, the log still serves its blocks to members that lag.

While all is well, a height's first proposer is its *collector*: members send it their votes and
their shares of the coin, and it passes on as many as are needed. A member that waits for longer
than `resend` sends its own to all, and those who have finished answer it. So a faulty collector
delays only its own heights.

A log that is *held* applies the blocks that others have decided, and keeps all else for later.
"""

from itertools import islice
from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from now.cluster.consensus import Consensus
from now.cluster.evidence import EvidencePool
from now.cluster.rand_num import Deal, Dealings, Dealt, Opening, Reveal, Supply, Toss
from now.cluster.votes import PRECOMMIT, Decided, NewRound, Polka, Proposal, Slot, Vote, Votes
from now.runtime.backlog import Backlog
from now.runtime.context import BLOCK_ANSWERS, Context, Repeater, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Count, Id, digest, messages
from now.runtime.writes import SHARED_BYTES, with_payloads
from transport.codec import Malformed, pack, unpack

MAX_ITEMS = 1024
MAX_ITEM_BYTES = 3 * 2**20
"""For all the items of a block together. The rest of a block's room is for dealings."""

_CATCH_UP_BLOCKS = 8
_CATCH_UP_BYTES = 4 * 2**20
_SEARCHED_BLOCKS = 64  # For a member's last vote.
_OFFERED_BYTES = 2**16  # Blocks up to this size are offered to a member that lags.


class Block(NamedTuple):
    """The value that consensus decides: items to apply, and perhaps dealings for more coins."""

    items: Annotated[tuple[bytes, ...], Field(max_length=MAX_ITEMS)]
    dealings: Dealings | None


@messages.tag(5)
class Behind(NamedTuple):
    """Asks for the blocks from `height` on."""

    cluster: Id
    epoch: Count
    height: Count


LogMessage = Proposal | Vote | Votes | NewRound | Polka | Decided | Behind | Deal | Dealt | Reveal


class Machine(Protocol):
    """The replicated state machine. Its last four methods must depend on blocks and coins alone."""

    def has_work(self) -> bool: ...

    def propose(self) -> list[bytes]: ...

    def validate(self, items: tuple[bytes, ...]) -> bool | None:
        """None means that this node cannot tell yet. Call `Log.poke` when that may have changed."""

    def is_silent(self, key: bytes) -> bool: ...

    def payload(self, item: bytes) -> bytes:
        """The part of a valid item that the machine goes on to store too, if any."""

    def apply(self, items: tuple[bytes, ...]) -> None: ...

    def wants_coin(self) -> bool: ...

    def draw(self, coin: bytes) -> None: ...

    def finish(self) -> None:
        """The block is complete. The machine stops the log if this ends the epoch."""


class _Entry(NamedTuple):
    decided: Decided
    toss: Toss | None
    committed_at: int
    answered: set[tuple[bytes, type]] | None
    """Those who have fallen back on votes or shares. None if this node has sent its own to all."""


class Log:
    """One member's copy of the log, and the `Host` of its consensus.

    A height goes through `commit`, then `_on_reveal` if it needs a coin, then `_next_height`.
    Messages for later heights wait in a backlog.
    """

    def __init__(
        self, ctx: Context, roster: Roster, height: int, machine: Machine, *, held: bool = False
    ) -> None:
        self.roster = roster
        self.held = held
        self.height = height
        """Of the first block that is not complete."""
        self.stopped = False
        self._ctx = ctx
        self._machine = machine
        self._entries: dict[int, _Entry] = {}
        self._early: Backlog[int] = Backlog(ctx.named)
        self._consensus = Consensus(ctx, self, height)
        # The founders' log, whose cluster id is all zeros, collects no evidence.
        self._evidence = EvidencePool(ctx, roster) if any(roster.cluster) else None
        self._past = ctx.recovered.take(roster.cluster, roster.epoch)
        self._resumed_at = height
        self._stored_votes: list[Vote] = []  # Of that height, as is the lock.
        self._stored_lock: Polka | None = None
        self._opening: Opening | None = None
        self._supply = self._new_supply()
        self.collector = roster.peer(height)
        """A member that has lately worked: the proposer of the last block."""
        self._coin_resender = Repeater(ctx, self._resend_coin, BLOCK_ANSWERS)
        self._lagging = Timer()
        self._ahead: set[bytes] = set()  # Members that have claimed a greater height.
        self._quiet_until = 0

    @property
    def busy(self) -> bool:
        return not self.stopped and (self.held or self._consensus.active or bool(self._opening))

    @property
    def elapsed(self) -> int:
        """How long this node has been at work on the present height."""
        return self._ctx.now - self._consensus.since if self._consensus.active else 0

    def proposers(self) -> list[tuple[bytes, str]]:
        """Whom to tell of new work: the next two, since the first may already have proposed."""
        first = self.height + (self._opening is not None)
        return list(dict(map(self.roster.peer, (first, first + 1))).items())

    def poke(self) -> None:
        """The machine may have work, or may now be able to validate a proposal."""
        self._ctx.soon(self._check_for_work)

    def stop(self) -> None:
        self.stopped = True
        self._consensus.stop()
        self._supply.stop()
        self._coin_resender.close()
        self._lagging.cancel()
        self._early = Backlog(self._ctx.named)

    def close(self) -> None:
        """Break the reference cycles of a log that has stopped, so that it is freed at once."""
        self._consensus.close()
        del self._machine, self._supply

    def resume(self) -> None:
        """Apply the blocks that were stored before a restart, and resume the undecided height."""
        past = self._past
        while not (self.stopped or self._opening) and (block := past.get((self.height, "block"))):
            self.commit(unpack(Decided, block), linear=False)
            if self._opening and (shares := past.get((self.height, "shares"))):
                self._on_reveal(self._ctx.key, self._opening.toss, unpack(Reveal, shares))
        prefix, lock = (self.height, "vote"), past.get((self.height, "lock"))
        self._stored_votes = [unpack(Vote, v) for path, v in past.items() if path[:2] == prefix]
        self._stored_lock = unpack(Polka, lock) if lock else None
        self._resumed_at, self._past = self.height, {}
        if not self.held:
            self._resume_consensus()

    def release(self) -> None:
        """Have a log that was held take its part."""
        self.held = False
        self._resume_consensus()
        self._supply.release()
        self._ctx.soon(self._replay)
        self.poke()

    def last_vote(self, key: bytes) -> Vote | None:
        """The latest that this node holds of a member. Its signature may not have been checked."""
        voter = self.roster.keys.index(key)
        votes = self._evidence.votes_of(voter) if self._evidence else []
        for decided, *_ in islice(reversed(self._entries.values()), _SEARCHED_BLOCKS):
            if signature := dict(decided.proof.signatures).get(voter):
                step = decided.proof.round, PRECOMMIT
                votes.append(Vote(*decided.slot, *step, digest(decided.block), voter, signature))
                break
        return max(votes, default=None)

    def has_forgotten(self, vote: Vote) -> bool:
        """Whether this node has cast this vote since it stored what a held log began with."""
        ctx, first = self._ctx, Slot(*self.roster.epoch_id, self._resumed_at)
        later = vote[:2] == first[:2] and vote.height >= first.height
        unknown = vote.signed not in (each.signed for each in self._stored_votes)
        suspect = self.held and later and unknown
        return suspect and ctx.verify(ctx.key, b"vote", vote.signed, vote.signature)

    def discover(self, roster: Roster) -> None:
        """Fill in more of the founders, whose number alone is known from the start."""
        self.roster = self._supply.roster = roster
        self._supply.resend()
        self.poke()

    def receive(self, sender: bytes, message: LogMessage) -> None:
        if sender not in self.roster.keys:
            return
        if self._evidence and isinstance(message, Vote | NewRound):
            for vote in [message] if isinstance(message, Vote) else message.votes():
                self._evidence.see(sender, vote, self.height, self._consensus.round)
        if isinstance(message, Vote | Reveal) and (entry := self._entries.get(message.height)):
            self._answer(sender, message, entry)
        if isinstance(message, Behind):
            self.serve(sender, message.height)
        elif self.stopped:
            return
        elif message.height > self.height:
            self._hold(sender, message)
        elif isinstance(message, Deal | Dealt):
            self._on_dealing(self.roster.keys.index(sender), message)
        elif message.height < self.height:
            return
        elif self._opening:
            if isinstance(message, Reveal):
                self._on_reveal(sender, self._opening.toss, message)
        elif isinstance(message, Decided):
            self._consensus.on_decided(message)
        elif self.held:
            self._hold(sender, message)
        elif isinstance(message, Vote):
            self._consensus.on_vote(sender, message)
        elif isinstance(message, Votes):
            self._consensus.on_votes(sender, message)
        elif isinstance(message, Proposal):
            self._consensus.on_proposal(sender, message)
        elif isinstance(message, NewRound):
            self._consensus.on_new_round(sender, message)
        elif isinstance(message, Polka):
            self._consensus.on_polka(message)
        else:
            self._hold(sender, message)

    def serve(self, peer: bytes, height: int) -> None:
        """Send a member the blocks from `height` on."""
        for entry in self._since(height):
            self._ctx.reply(peer, entry.decided)
            if entry.toss:
                self._ctx.reply(peer, Reveal(*entry.decided.slot, entry.toss.shares()))

    def compare(self, peer: bytes, height: int) -> None:
        """A member lacks the blocks from `height` on. Small ones that it should have are offered.

        Large ones it has to ask for, or all who see that it lags would swamp it.
        """
        ctx, entries = self._ctx, self._since(height)
        overdue = entries and ctx.now - entries[0].committed_at >= ctx.patience(ctx.timing.resend)
        if overdue and sum(len(entry.decided.block) for entry in entries) <= _OFFERED_BYTES:
            self.serve(peer, height)
        elif height > self.height and not self.stopped:
            self._ahead.add(peer)
            self._watch_lag()

    def propose(self) -> bytes:
        items, room = [], MAX_ITEM_BYTES
        for item in self._machine.propose()[:MAX_ITEMS]:
            room -= len(item)
            if room < 0:
                break
            items.append(item)
        return pack(Block(tuple(items), self._supply.proposal()))

    def validate(self, block: bytes) -> bool | None:
        try:
            items, dealings = unpack(Block, block)
            if sum(map(len, items)) > MAX_ITEM_BYTES or len(set(items)) < len(items):
                return False
            return self._machine.validate(items) and (not dealings or self._supply.valid(dealings))
        except Malformed:
            return False

    def is_silent(self, key: bytes) -> bool:
        return self._machine.is_silent(key)

    def payloads(self, block: bytes) -> list[bytes]:
        items = unpack(Block, block).items if len(block) >= SHARED_BYTES else ()
        return [self._machine.payload(item) for item in items if len(item) >= SHARED_BYTES]

    def commit(self, decided: Decided, *, linear: bool) -> None:
        """Store and apply a decided block, then reveal shares of a coin if it needs one."""
        stored = with_payloads(pack(decided), self.payloads(decided.block))
        self._ctx.persist((*decided.slot, "block"), stored)
        if self._evidence:
            self._evidence.decided(decided)
        block = unpack(Block, decided.block)
        if block.dealings:
            self._supply.fix(block.dealings)
        self._machine.apply(block.items)
        self._ctx.blocks += 1
        self.collector = self.roster.peer(self.height + decided.proof.round)
        answered = set[tuple[bytes, type]]() if linear else None
        if not (self._supply.left and self._machine.wants_coin()):
            self._entries[self.height] = _Entry(decided, None, self._ctx.now, answered)
            # One faulty member's vote can start a height, so allow it one empty block a beat.
            if not (block.items or block.dealings):
                self._quiet_until = self._ctx.now + self._ctx.timing.beat
            self._next_height()
            return
        toss, reveal = self._opening = self._supply.toss(self.height)
        self._entries[self.height] = _Entry(decided, toss, self._ctx.now, answered)
        few = dict([self.collector, (self._ctx.key, "")])
        self._ctx.multicast(few.items() if linear else self.roster.peers(), reveal)
        self._coin_resender.stop()
        self._coin_resender.start()
        self._ctx.soon(self._replay)

    def catch_up(self, ahead: list[bytes]) -> None:
        peers = [
            (key, address)
            for key, address in self.roster.peers()
            if key != self._ctx.key and address and (key in ahead or not ahead)
        ]
        if peers:
            behind = Behind(self.roster.cluster, self.roster.epoch, self.height)
            self._ctx.send(*self._ctx.dice.choice(peers), behind)

    def on_receipts(self) -> None:
        if not self._consensus.active:
            self.poke()

    def _answer(self, sender: bytes, message: Vote | Reveal, entry: _Entry) -> None:
        """Tell a member that has fallen back, once, what the collector has told this one."""
        decided, asker = entry.decided, (sender, type(message))
        if entry.answered is None or asker in entry.answered or sender == self._ctx.key:
            return
        if self.roster.peer(decided.height)[0] in (sender, self._ctx.key):
            return
        entry.answered.add(asker)
        if isinstance(message, Vote):
            block_id, signatures = digest(decided.block), decided.proof.signatures
            self._ctx.reply(sender, Votes(*decided.slot, PRECOMMIT, block_id, signatures))
        elif entry.toss:
            self._ctx.reply(sender, Reveal(*decided.slot, entry.toss.shares()))

    def _resume_consensus(self) -> None:
        if self.height == self._resumed_at and not (self.stopped or self._opening):
            self._consensus.resume(self._stored_votes, self._stored_lock)
        self._stored_votes, self._stored_lock = [], None

    def _new_supply(self) -> Supply:
        return Supply(self._ctx, self.roster, self.height, self, self._past)

    def _since(self, height: int) -> list[_Entry]:
        entries, room = [], _CATCH_UP_BYTES
        for number in range(height, height + _CATCH_UP_BLOCKS):
            entry = self._entries.get(number)
            if entry is None or room < 0:
                break
            room -= len(entry.decided.block)
            entries.append(entry)
        return entries

    def _check_for_work(self) -> None:
        """Start consensus if there is something to decide, or advance it if it is running."""
        if self.stopped or self._opening or self.held:
            return
        if wants_coin := self._machine.wants_coin():
            self._coin_resender.start()
        if self._consensus.active:
            self._consensus.advance()
        elif self._machine.has_work() or (
            wants_coin and (self._supply.left or self._supply.proposal())
        ):
            self._consensus.activate()

    def _on_dealing(self, member: int, message: Deal | Dealt) -> None:
        if message.height != self._supply.height:
            return
        if isinstance(message, Deal):
            self._supply.on_deal(member, message)
        else:
            self._supply.on_receipt(member, message.receipt)

    def _on_reveal(self, sender: bytes, toss: Toss, reveal: Reveal) -> None:
        if not all(toss.add(dealer, member, share) for dealer, member, share in reveal.shares):
            self._ctx.blame(sender, "revealed a false share")
        if coin := toss.outcome():
            self._opening, opened = None, reveal._replace(shares=toss.shares())
            if self.collector[0] == self._ctx.key:
                self._ctx.multicast(self.roster.peers(), opened)
            self._ctx.persist((*reveal.slot, "shares"), pack(opened))
            self._ctx.persist((*reveal.slot, "coin"), coin)
            self._machine.draw(coin)
            self._next_height(used_up=not self._supply.left)

    def _next_height(self, *, used_up: bool = False) -> None:
        """Tendermint's L52-54. `used_up` means that this block took the supply's last coin."""
        self.height += 1
        self._lagging.cancel()
        self._ahead.clear()
        if self._entries[self.height - 1].toss:
            self._coin_resender.stop()
        self._machine.finish()
        if self.stopped:
            return
        if used_up:
            self._supply = self._new_supply()
        self._supply.send_receipt()
        self._consensus = Consensus(self._ctx, self, self.height, self._quiet_until)
        self._early.release(self.height - 1)
        self._ctx.soon(self._replay)
        self.poke()

    def _hold(self, sender: bytes, message: LogMessage) -> None:
        self._early.hold(message.height, sender, message, self._ctx.now)
        self._watch_lag()

    def _replay(self) -> None:
        for sender, message in self._early.release(self.height):
            self._ctx.handle(sender, message)
        self._watch_lag()

    def _watch_lag(self) -> None:
        """Ask to catch up if others stay ahead for a while. Most lags end sooner."""
        ctx = self._ctx
        if (self._early or self._ahead) and not self._lagging.pending:
            delay = ctx.patience(ctx.timing.grace if self._early else ctx.timing.resend)
            self._lagging = ctx.after(delay, self._ask_those_ahead)

    def _ask_those_ahead(self) -> None:
        self.catch_up([*self._early.senders(), *self._ahead])

    def _resend_coin(self) -> None:
        if self._opening:
            self._ctx.multicast(self.roster.peers(), self._opening.reveal)
        elif not self._supply.left and self._machine.wants_coin():
            self._supply.resend()
        else:
            self._coin_resender.stop()
            return
        self.catch_up([])  # The rest may be through, and founders have no heartbeats to show it.
