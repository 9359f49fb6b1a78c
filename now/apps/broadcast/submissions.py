"""The first step of NOW-Broadcast: the sender's own cluster commits a run of its messages."""

from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.body import Body
from now.apps.broadcast.pacer import Pacer
from now.cluster.evidence import Conflict, Statement
from now.machine.app_state import AppState, Rule, rule
from now.machine.batch import MAX_POST_BYTES, AnnouncementKind, Post
from now.machine.effects import Effects
from now.machine.records import Incarnation
from now.machine.state import State
from now.membership.replica import Replica
from now.runtime.allowance import Allowance, Rate
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.wire import Count, Key, Signature, digest, items
from transport.codec import pack, unpack

BROADCAST = Rate(32 * 2**20, 16 * 2**20)
"""Bytes of one sender's broadcasts, by the beat."""
MESSAGE_BYTES = 64
RUN_BYTES = 16 * 2**10
"""What a message and a run count for besides their bytes: objects at each node, and a block."""
_BUSY = 8  # Messages in a run.


@items.tag(30)
class Submit(NamedTuple):
    """A run of one sender's broadcasts, numbered `first` to `last`, under one signature."""

    sender: Key
    incarnation: Incarnation
    first: Count
    last: Count
    body: Annotated[bytes, Field(max_length=MAX_POST_BYTES)]
    signature: Signature = bytes(64)

    @property
    def signed(self) -> bytes:
        return pack((self.incarnation, self.first, self.last, digest(self.body)))

    @property
    def start(self) -> tuple[Incarnation, int]:
        """An honest sender signs one run for each."""
        return self.incarnation, self.first

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    @property
    def busy(self) -> bool:
        """Whether its sender is likely to have more at once."""
        return self.size >= _BUSY

    @property
    def cost(self) -> int:
        return len(self.body) + self.size * MESSAGE_BYTES + RUN_BYTES

    def conflicts_with(self, other: "Submit") -> bool:
        return self.start == other.start and (self.last, self.body) != (other.last, other.body)


def is_next(state: State, submit: Submit) -> bool:
    held = state.holds(submit.sender, submit.incarnation)
    return held and submit.first == state.members[submit.sender].seq + 1


def post(state: State, submit: Submit, effects: Effects) -> None:
    """Put the run in the block's batch, after the batch that holds the sender's run before."""
    member = state.members[submit.sender]
    if member.last and member.last.origin != state.cluster:
        effects.after.append(member.last)
    state.members[member.key] = member._replace(seq=submit.last, last=state.next_batch)
    state.broadcasts += submit.size
    effects.posts.append(Post(member.key, submit.first, submit.body))
    if not state.legacy:
        effects.announce(AnnouncementKind.POSTED, member.key, member.incarnation, member.nonce)


class BroadcastState(AppState):
    @classmethod
    def rules(cls) -> list[Rule]:
        return [rule(Submit, is_next, post)]


class _Held(NamedTuple):
    submit: Submit
    data: bytes


class Submissions:
    """One replica's `SignedItems` for broadcast: the latest run of each member.

    The pacer and a sender's allowance decide only when this node proposes a run, and never whether
    it is valid.

    On a slow network the proposer waits for the next runs of `busy` senders, or every other block
    would go without them. It waits for no longer than twice what the last block took, so a liar can
    at most cut the rate to a third.
    """

    def __init__(self, ctx: Context, allowance: Allowance, pacer: Pacer, replica: Replica) -> None:
        self._ctx = ctx
        self._allowance = allowance
        self._pacer = pacer
        self._replica = replica
        self._held: dict[bytes, _Held] = {}  # The one that has waited longest comes first.
        self._throttle = Timer()
        self._busy: set[bytes] = set()
        self._gathering = Timer()

    def signer(self, submit: Submit) -> bytes:
        return submit.sender

    def payload(self, submit: Submit) -> bytes:
        return submit.body

    def add(self, submit: Submit, data: bytes) -> None:
        if self._replica.retired_at is not None or submit.sender not in self._replica.roster.keys:
            return
        held = self._held.get(submit.sender)
        later = held is None or held.submit.start < submit.start
        if not (later or (held and held.submit.conflicts_with(submit))):
            return
        if not self._verify(submit):
            self._ctx.blame(submit.sender, "sent a false broadcast")
        elif later:
            self._held.pop(submit.sender, None)
            self._held[submit.sender] = _Held(submit, data)
            self._busy.discard(submit.sender)
            self._replica.poke()

    def statement(self, sender: bytes) -> Statement | None:
        held = self._held.get(sender)
        return (held.submit.signed, held.submit.signature) if held else None

    def has_work(self) -> bool:
        return bool(self.ready())

    def ready(self) -> list[bytes]:
        if self._busy and self._gathering.pending:
            return []
        return [held.data for held in self._held.values() if self._is_due(held.submit)]

    def is_genuine(self, submit: Submit, data: bytes) -> bool:
        held = self._held.get(submit.sender)
        return (held is not None and held.data == data) or self._verify(submit)

    def on_commit(self, submit: Submit) -> None:
        ctx, held = self._ctx, self._held.get(submit.sender)
        if self._replica.replaying:
            return
        self._allowance.charge(submit.sender, submit.cost)
        wait = min(ctx.leisure(2), 2 * self._replica.log.elapsed)
        if submit.busy and wait and not (held and held.submit.start > submit.start):
            if not self._gathering.pending:
                self._busy.clear()
                self._gathering = ctx.after(wait, self._replica.poke)
            self._busy.add(submit.sender)

    def enter(self, roster: Roster) -> None:
        self._held = {key: held for key, held in self._held.items() if key in roster.keys}

    def stop(self) -> None:
        self._held.clear()
        self._throttle.cancel()
        self._gathering.cancel()

    def _is_due(self, submit: Submit) -> bool:
        if not (is_next(self._replica.state, submit) and self._pacer.allows()):
            return False
        wait = self._allowance.wait(submit.sender, submit.cost)
        if wait and not self._throttle.pending:
            self._throttle = self._ctx.after(min(wait, self._ctx.timing.grace), self._replica.poke)
        return not wait

    def _verify(self, submit: Submit) -> bool:
        """A run that conflicts with the one held here is genuine too. It gets its sender banned."""
        if submit.size != len(unpack(Body, submit.body).messages) or not self._ctx.verify(
            submit.sender, b"broadcast", submit.signed, submit.signature
        ):
            return False
        held = self._held.get(submit.sender)
        if held and held.submit.conflicts_with(submit):
            one, other = ((each.signed, each.signature) for each in (held.submit, submit))
            self._ctx.reply(self._ctx.key, Conflict(submit.sender, "broadcast", one, other))
        return True
