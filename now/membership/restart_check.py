"""After a restart, a node asks its roster whether its key has gone further than its stored state.

A directory that was restored from a backup looks sound from within. A node that went on from it
could contradict votes and broadcasts that it no longer knows of, and would be banned. So its logs
are *held*: they apply decided blocks, but the node neither votes, deals nor broadcasts until a
quorum of a present roster has answered. Tendermint's `double_sign_check_height` has the same aim.

The state is out of date if any member shows a vote with this node's signature that the node has not
stored, or if more than `f` have seen a broadcast that it has not sent. So `f` members can neither
make it give up a sound state nor keep it waiting. What no honest member among those who answer has
seen goes unnoticed, and the node then counts as one of the `f`.
"""

from collections import Counter
from typing import NamedTuple

from now.cluster.log import Log
from now.cluster.votes import Vote
from now.membership.hooks import Listener
from now.membership.replicas import Replicas
from now.runtime.context import Context, Repeater
from now.runtime.roster import EpochId
from now.runtime.wire import ID_SIZE, Count, Id, messages

_ANSWERS_PER_BEAT = 4  # For one member.


@messages.tag(55)
class AskSigned(NamedTuple):
    """Asks what the sender's key has signed."""

    cluster: Id
    epoch: Count
    nonce: Id
    challenge: Id


@messages.tag(56)
class Signed(NamedTuple):
    cluster: Id
    epoch: Count
    challenge: Id
    present: bool
    """Whether this epoch is still under way at the sender."""
    vote: Vote | None
    """The latest of the epoch that it holds from the node that asks."""
    seq: Count
    """The greatest number of a broadcast that it knows that node to have sent, under that nonce."""


class RestartCheck:
    """Releases each held log once a quorum of its roster has answered, and answers others."""

    def __init__(self, ctx: Context, replicas: Replicas, listener: Listener) -> None:
        self.pending = False
        """From a restart until a roster has answered. Seats taken meanwhile are held too."""
        self.out_of_date: str | None = None
        """How the node knows that. It must then stop, and never start from this state again."""
        self._ctx = ctx
        self._replicas = replicas
        self._listener = listener
        self._nonce = b""
        self._challenge = b""
        self._answers: dict[EpochId, dict[bytes, Signed]] = {}
        self._answered: Counter[bytes] = Counter()
        self._resender = Repeater(ctx, self._resend)
        ctx.on(AskSigned, self._on_ask)
        ctx.on(Signed, self._on_signed)

    def start(self, nonce: bytes) -> None:
        self.pending, self._nonce, self._challenge = True, nonce, self._ctx.dice.token(ID_SIZE)

    def review(self) -> None:
        """Ask the roster of each log that is newly held."""
        if self.pending and self._listener.has_forgotten_broadcasts():
            self.out_of_date = "its cluster has committed later broadcasts of this node"
        for log in self._held():
            if log.roster.epoch_id not in self._answers:
                self._answers[log.roster.epoch_id] = {}
                self._resender.stop()
                self._resender.start()
                self._ask(log)

    def beat(self) -> None:
        self._answered.clear()
        for name in [name for name in self._answers if not self._replicas.log(name)]:
            del self._answers[name]

    def unanswered(self, log: Log) -> list[tuple[bytes, str]]:
        answers = self._answers.get(log.roster.epoch_id, {})
        return [
            (key, address)
            for key, address in log.roster.peers()
            if not (key in answers and answers[key].present)
        ]

    def _held(self) -> list[Log]:
        return [replica.log for replica in self._replicas.live if replica.log.held]

    def _ask(self, log: Log, only: bytes | None = None) -> None:
        peers = [peer for peer in self.unanswered(log) if only in (None, peer[0])]
        self._ctx.multicast(peers, AskSigned(*log.roster.epoch_id, self._nonce, self._challenge))

    def _resend(self) -> None:
        if not self._held():
            self._resender.stop()
        for log in self._held():
            self._ask(log)

    def _on_ask(self, sender: bytes, ask: AskSigned) -> None:
        name = ask.cluster, ask.epoch
        if (log := self._replicas.log(name)) is None:
            self._replicas.defer(name, sender, ask)
        elif sender in log.roster.keys and self._answered[sender] < _ANSWERS_PER_BEAT:
            self._answered[sender] += 1
            vote, seq = log.last_vote(sender), self._listener.last_heard(sender, ask.nonce)
            self._ctx.reply(sender, Signed(*name, ask.challenge, not log.stopped, vote, seq))
            if log in self._held() and sender != self._ctx.key:  # It was down when it was asked.
                self._ask(log, only=sender)

    def _on_signed(self, sender: bytes, signed: Signed) -> None:
        name = signed.cluster, signed.epoch
        log, answers = self._replicas.log(name), self._answers.get(name)
        if not log or answers is None or signed.challenge != self._challenge:
            return
        if sender not in log.roster.keys:
            return
        answers[sender] = signed
        present = sum(each.present for each in answers.values())
        last_seq, _ = self._listener.last_sent()
        if signed.vote and log.has_forgotten(signed.vote):
            self.out_of_date = f"member {sender.hex()[:8]} has a later vote of this node"
        elif sum(each.seq > last_seq for each in answers.values()) > log.roster.f:
            self.out_of_date = "its cluster has delivered later broadcasts of this node"
        elif present >= log.roster.quorum and log in self._held() and not self.out_of_date:
            self.pending = False
            log.release()
            self._listener.on_change()
