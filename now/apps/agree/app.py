"""NOW-Agree and `claim`, as the node that calls sees them.

A caller repeats its proposal to the members of its cluster until it hears the arbiter's decision.
That comes as a broadcast, or from more than `f` members that remember it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from now.apps.agree import names
from now.apps.agree.names import Names
from now.apps.agree.proposals import MAX_PROPOSALS, PROPOSAL_COST, MemberProposal, Proposals
from now.apps.agree.records import NameDecision, Subject, Verdict
from now.apps.context import ALLOWANCE, App, AppContext
from now.errors import Error, Forgotten, LimitError
from now.runtime.roster import Roster
from now.runtime.wire import messages

_PROPOSALS_A_BEAT = ALLOWANCE // PROPOSAL_COST // 2


@messages.tag(72)
class KnownDecision(NamedTuple):
    """A member answers a proposal with the decision that it remembers."""

    decision: NameDecision


@dataclass(slots=True)
class _Question:
    """A name that this node waits for."""

    value: bool | bytes
    calls: list[int] = field(default_factory=list)
    tries: int = 0
    due: int = 0
    known: dict[bytes, NameDecision] = field(default_factory=dict)


class AgreeApp(App):
    """Keeps this node's open questions, and the decisions that it has lately heard."""

    replicated = Names
    members_only = (MemberProposal,)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self._proposals = Proposals(node, lambda subject: self._settled(subject) is not None)
        self._questions: dict[Subject, _Question] = {}  # Whose turn is next comes first.
        self._decisions: dict[Subject, NameDecision] = {}  # The oldest comes first.
        self._weight = 0
        self._proposals_this_beat = 0
        self._told: Roster | None = None
        self._ctx.on(MemberProposal, self._on_proposal)
        self._ctx.on(KnownDecision, self._on_known)
        node.on_decided(NameDecision, self._on_decision)

    def agree(self, subject: Subject, value: bool | bytes) -> int:
        """While a name is open, this node stays with the first value that it proposed."""
        if decision := self._decisions.get(subject):
            self._node.answer(call := self._node.call(), _result(decision))
            return call
        self._drop_cancelled()
        if subject not in self._questions and len(self._questions) >= MAX_PROPOSALS:
            raise LimitError(f"at most {MAX_PROPOSALS} names may be open at once; await some first")
        question = self._questions.setdefault(subject, _Question(value))
        question.calls.append(self._node.call())
        self._ctx.soon(self.review)
        return question.calls[-1]

    def decided(self) -> tuple[NameDecision, ...]:
        """The decisions that this node remembers."""
        return tuple(filter(None, map(self._settled, self._decisions)))

    def forget(self) -> None:
        """A recovery may have lost some of them."""
        self._decisions, self._weight = {}, 0

    def _on_decision(self, decision: NameDecision) -> None:
        subject = decision.subject
        if decision.verdict == Verdict.REFUSED and decision.claimant not in (b"", self._ctx.key):
            return
        known = self._decisions.get(subject)
        if known is None or decision.verdict < known.verdict:
            self._decisions[subject] = decision
            self._weight += names.weight(decision) - (names.weight(known) if known else 0)
        if question := self._questions.pop(subject, None):
            for call in question.calls:
                self._node.answer(call, _result(decision))
        while self._weight > names.MAX_KEPT_BYTES:
            self._weight -= names.weight(self._decisions.pop(next(iter(self._decisions))))

    def beat(self) -> None:
        self._proposals_this_beat = 0
        self._proposals.beat()
        self._drop_cancelled()
        self.review()

    def review(self) -> None:
        ctx, current = self._ctx, self._node.current
        if current is None or not self._questions:
            return
        if current.state.acting_arbiter is None:
            for call in (call for question in self._questions.values() for call in question.calls):
                self._node.answer(call, Error(NO_ARBITER))
            return
        if self._told is None or self._told.keys != current.roster.keys:
            self._told = current.roster
            for question in self._questions.values():
                question.due = 0
        for subject, question in list(self._questions.items()):
            if question.due <= ctx.now and self._proposals_this_beat < _PROPOSALS_A_BEAT:
                proposal = MemberProposal(
                    current.roster.cluster, subject, question.value, question.tries > 0
                )
                ctx.multicast(current.roster.peers(), proposal)
                self._proposals_this_beat += 1
                question.due = ctx.now + (ctx.timing.beat << min(question.tries, 2))
                question.tries += 1
                self._questions[subject] = self._questions.pop(subject)

    def _drop_cancelled(self) -> None:
        for subject, question in list(self._questions.items()):
            question.calls = [call for call in question.calls if call in self._node.open]
            if not question.calls:
                del self._questions[subject]

    def _settled(self, subject: Subject) -> NameDecision | None:
        decision = self._decisions.get(subject)
        return decision if decision and decision.verdict != Verdict.REFUSED else None

    def _on_proposal(self, sender: bytes, proposal: MemberProposal) -> None:
        replica = self._node.shared_replica(proposal.cluster, sender)
        if replica and self._node.charge(sender, PROPOSAL_COST):
            if decision := self._settled(proposal.subject):
                self._ctx.reply(sender, KnownDecision(decision))
            self._proposals.on_member_proposal(replica, sender, proposal)

    def _on_known(self, sender: bytes, message: KnownDecision) -> None:
        question, current = self._questions.get(message.decision.subject), self._node.current
        if question and current and sender in current.roster.keys:
            known, roster = question.known | {sender: message.decision}, current.roster
            question.known = {key: known[key] for key in roster.keys if key in known}
            if list(question.known.values()).count(message.decision) > roster.f:
                self._on_decision(message.decision)


NO_ARBITER = (
    "this network was founded by an early release, and has no arbiter cluster;"
    " found it anew, or shrink it to one cluster and make the first call then"
)


def _result(decision: NameDecision) -> object:
    if decision.verdict == Verdict.DECIDED:
        return decision.value
    name = decision.subject.name
    if decision.verdict == Verdict.FORGOTTEN:
        return Forgotten(f"{name!r} was decided, but its value is no longer kept; use another name")
    whose = "this node has won its share of" if decision.claimant else "the network has decided all"
    return LimitError(f"{name!r} is not decided: {whose} the {names.MAX_NAMES} names there can be")
