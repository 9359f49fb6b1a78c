"""After a restart, a node asks its roster whether its key has gone further than its stored state.

A directory that was restored from a backup looks sound from within. A node that went on from it
could contradict votes and broadcasts that it no longer knows of, and would be banned. So its logs
are *held*: they apply decided blocks, but the node neither votes, deals nor broadcasts until a
quorum of a present roster has answered, and it has caught up with them. Tendermint's
`double_sign_check_height` has the same aim.

The state is out of date if any member shows a vote or a run with this node's signature that the
node has not stored, or if more than `f` have seen a broadcast that it has not sent. So `f` members
can neither make it give up a sound state nor keep it waiting. What no honest member among those who
answer has seen goes unnoticed, and the node then counts as one of the `f`.

Such a node joins afresh, if its cluster has a quorum without it. If not, that would end the cluster
for good. So it waits for `suspect`, and votes again once the heights that it has voted in are
decided. It then asks for a new incarnation, since it has forgotten what it did under the last.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from now.cluster.evidence import Statement
from now.cluster.log import Log
from now.cluster.votes import Vote
from now.membership.hooks import Listener
from now.membership.replicas import Replicas
from now.runtime.context import Context, Repeater, Timer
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
    """What the sender has from the node that asks, under the nonce that it has named."""

    cluster: Id
    epoch: Count
    challenge: Id
    height: Count | None
    """That of the sender's log. None if the epoch is over there."""
    voting: bool
    """Whether that log is neither over nor held."""
    vote: Vote | None = None
    """The latest of this epoch."""
    run: Statement | None = None
    """The latest, committed or not."""
    seq: Count = 0
    """The greatest number of a committed broadcast."""


@dataclass(slots=True)
class Evidence:
    """That the state is out of date."""

    reason: str
    since: int
    seq: int = 0
    """The greatest number of a forgotten broadcast."""


class RestartCheck:
    """Releases each held log once a quorum of its roster has answered, and answers others."""

    def __init__(
        self,
        ctx: Context,
        replicas: Replicas,
        listener: Listener,
        doubted: Callable[[Log], bool],
        supersede: Callable[[], None],
    ) -> None:
        """A log is also held while it is `doubted`. `supersede` asks for a new incarnation."""
        self.pending = False
        """From a restart until a roster has answered. Seats taken meanwhile are held too."""
        self.evidence: Evidence | None = None
        self.out_of_date: str | None = None
        """The reason, once the node is to stop, and never start from this state again."""
        self.went_on = False
        """Whether it has gone on from such a state, since its cluster needed it."""
        self._ctx = ctx
        self._replicas = replicas
        self._listener = listener
        self._doubted = doubted
        self._supersede = supersede
        self._nonce = b""
        self._challenge = b""
        self._answers: dict[EpochId, dict[bytes, Signed]] = {}
        self._answered: Counter[bytes] = Counter()
        self._voted_at: Counter[bytes] = Counter()  # The last forgotten vote's height, by cluster.
        self._grace = Timer()
        self._resender = Repeater(ctx, self._resend)
        ctx.on(AskSigned, self._on_ask)
        ctx.on(Signed, self._on_signed)

    def start(self, nonce: bytes) -> None:
        self.pending, self._nonce, self._challenge = True, nonce, self._ctx.dice.token(ID_SIZE)

    def review(self) -> None:
        """Ask the roster of each log that is newly held, and act on the answers so far."""
        if self.pending and self._listener.has_forgotten_broadcasts():
            self._find("its cluster has committed later broadcasts of this node")
        for log in self._held():
            if log.roster.epoch_id not in self._answers:
                self._answers[log.roster.epoch_id] = {}
                self._resender.stop()
                self._resender.start()
                self._grace.cancel()
                self._grace = self._ctx.after(self._ctx.timing.grace, self.review)
                self._ask(log, self.unanswered(log))
            self._judge(log)
        if self.evidence and all(map(self._replicas.is_past, self._replicas.live)):
            self.out_of_date = self.evidence.reason

    def beat(self) -> None:
        self._answered.clear()
        for name in [name for name in self._answers if not self._replicas.log(name)]:
            del self._answers[name]
        self.review()

    def unanswered(self, log: Log) -> list[tuple[bytes, str]]:
        """The members whose answer the node waits for, or has yet to catch up with."""
        answers = self._answers.get(log.roster.epoch_id, {}).items()
        level = {key for key, each in answers if each.height and each.height <= log.height}
        return [peer for peer in log.roster.peers() if peer[0] not in level]

    def _held(self) -> list[Log]:
        return [replica.log for replica in self._replicas.live if replica.log.held]

    def _ask(self, log: Log, peers: list[tuple[bytes, str]]) -> None:
        self._ctx.multicast(peers, AskSigned(*log.roster.epoch_id, self._nonce, self._challenge))

    def _resend(self) -> None:
        if not self._held():
            self._resender.stop()
        for log in self._held():
            self._ask(log, list(log.roster.peers()) if self.evidence else self.unanswered(log))

    def _on_ask(self, sender: bytes, ask: AskSigned) -> None:
        name = ask.cluster, ask.epoch
        if (log := self._replicas.log(name)) is None:
            self._replicas.defer(name, sender, ask)
        elif sender in log.roster.keys and self._answered[sender] < _ANSWERS_PER_BEAT:
            self._answered[sender] += 1
            height, voting = (None, False) if log.stopped else (log.height, not log.held)
            vote, (run, seq) = log.last_vote(sender), self._listener.last_heard(sender, ask.nonce)
            self._ctx.reply(sender, Signed(*name, ask.challenge, height, voting, vote, run, seq))
            unheard = sender != self._ctx.key and sender not in self._answers.get(name, ())
            if unheard and log in self._held():  # It may have been down when it was asked.
                self._ask(log, [log.roster.peer(log.roster.keys.index(sender))])

    def _on_signed(self, sender: bytes, signed: Signed) -> None:
        name, member = (signed.cluster, signed.epoch), f"member {sender.hex()[:8]}"
        log, answers = self._replicas.log(name), self._answers.get(name)
        if not (log and log.held and sender in log.roster.keys):
            return
        if answers is None or signed.challenge != self._challenge:
            return
        if log.stopped and not self.pending:  # An epoch that ended while it was held stays so.
            return
        if signed.vote and log.has_forgotten(signed.vote):
            self._find(f"{member} has a later vote of this node")
            self._voted_at[signed.cluster] = max(signed.vote.height, self._voted_at[signed.cluster])
        if signed.run and (seq := self._listener.forgotten_in(signed.run)):
            self._find(f"{member} has a later broadcast of this node", seq)
        # Its first answer is as good as any, and a busy cluster would always be further on.
        first = answers.get(sender, signed)
        answers[sender] = signed._replace(height=signed.height and (first.height or signed.height))
        seqs, f = sorted((each.seq for each in answers.values()), reverse=True), log.roster.f
        if len(seqs) > f and seqs[f] > self._listener.last_sent()[0]:
            self._find("its cluster has delivered later broadcasts of this node", seqs[f])
        if not log.stopped and (signed.height is None or signed.height > log.height):
            log.catch_up([sender])
        self.review()

    def _find(self, reason: str, seq: int = 0) -> None:
        self.evidence = self.evidence or Evidence(reason, self._ctx.now)
        self.evidence.seq = max(self.evidence.seq, seq)

    def _judge(self, log: Log) -> None:
        ctx, roster, evidence = self._ctx, log.roster, self.evidence
        if evidence:
            if (
                sum(each.voting for each in self._answers[roster.epoch_id].values())
                >= roster.quorum
            ):
                self.out_of_date = evidence.reason
            if self.out_of_date or ctx.now - evidence.since < ctx.timing.suspect:
                return
        missing = len(self.unanswered(log))
        # Only two proposers hold a run at first, so those beyond a quorum get a moment too.
        if roster.size - missing < roster.quorum or (missing and self._grace.pending):
            return
        if log.height <= self._voted_at[roster.cluster] or self._doubted(log):
            return
        if evidence:
            self._listener.skip_broadcasts(evidence.seq)
            self._supersede()
            self.evidence, self.went_on = None, True
        self.pending = False
        log.release()
        self._listener.on_change()
