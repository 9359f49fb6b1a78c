"""NOW-Agree and `claim`, as the node that calls sees them.

A caller tells the members of its cluster its wish until it hears the arbiter's ruling. That comes
as a broadcast, or from more than `f` members that remember it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from now.apps.agree.proposals import MAX_WISHES, WISH_COST, Pleading, Wish
from now.apps.context import ALLOWANCE, Desk
from now.errors import Error, Forgotten, LimitError
from now.machine.duties import arbiter
from now.machine.duties.records import DECIDED, FORGOTTEN, REFUSED, Ruling, Subject
from now.membership.lifecycle import Tenancy
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import messages

_WISHES_A_BEAT = ALLOWANCE // WISH_COST // 2


@messages.tag(72)
class Known(NamedTuple):
    ruling: Ruling


@dataclass(slots=True)
class _Question:
    value: bool | bytes
    calls: list[int] = field(default_factory=list)
    tries: int = 0
    due: int = 0
    known: dict[bytes, Ruling] = field(default_factory=dict)


class Agreement:
    def __init__(self, ctx: Context, tenancy: Tenancy, desk: Desk) -> None:
        self._ctx = ctx
        self._tenancy = tenancy
        self._desk = desk
        self._pleading = Pleading(ctx, desk, lambda subject: self._settled(subject) is not None)
        self._questions: dict[Subject, _Question] = {}  # Whose turn is next comes first.
        self._rulings: dict[Subject, Ruling] = {}  # The oldest comes first.
        self._weight = 0
        self._wishes_this_beat = 0
        self._told: Roster | None = None
        ctx.on(Wish, self._on_wish)
        ctx.on(Known, self._on_known)

    def ask(self, subject: Subject, value: bool | bytes) -> int:
        """While a name is open, this node stays with the first value that it proposed."""
        if ruling := self._rulings.get(subject):
            self._desk.answer(call := self._desk.call(), _outcome(ruling))
            return call
        self._drop_cancelled()
        if subject not in self._questions and len(self._questions) >= MAX_WISHES:
            raise LimitError(f"at most {MAX_WISHES} names may be open at once; await some first")
        question = self._questions.setdefault(subject, _Question(value))
        question.calls.append(self._desk.call())
        self._ctx.soon(self.review)
        return question.calls[-1]

    def on_ruling(self, ruling: Ruling) -> None:
        subject = ruling.subject
        if ruling.outcome == REFUSED and ruling.claimant not in (b"", self._ctx.key):
            return
        known = self._rulings.get(subject)
        if known is None or ruling.outcome < known.outcome:
            self._rulings[subject] = ruling
            self._weight += arbiter.weight(ruling) - (arbiter.weight(known) if known else 0)
        if question := self._questions.pop(subject, None):
            for call in question.calls:
                self._desk.answer(call, _outcome(ruling))
        while self._weight > arbiter.MAX_KEPT_BYTES:
            self._weight -= arbiter.weight(self._rulings.pop(next(iter(self._rulings))))

    def beat(self) -> None:
        self._wishes_this_beat = 0
        self._pleading.beat()
        self._drop_cancelled()
        self.review()

    def review(self) -> None:
        ctx, home = self._ctx, self._tenancy.home
        if home is None or not self._questions:
            return
        if arbiter.arbiter_of(home.state) is None:
            for call in (call for question in self._questions.values() for call in question.calls):
                self._desk.answer(call, Error(_NO_ARBITER))
            return
        if self._told is None or self._told.keys != home.roster.keys:
            self._told = home.roster
            for question in self._questions.values():
                question.due = 0
        for subject, question in list(self._questions.items()):
            if question.due <= ctx.now and self._wishes_this_beat < _WISHES_A_BEAT:
                wish = Wish(home.roster.cluster, subject, question.value, question.tries > 0)
                ctx.multicast(home.roster.peers(), wish)
                self._wishes_this_beat += 1
                question.due = ctx.now + (ctx.timing.beat << min(question.tries, 2))
                question.tries += 1
                self._questions[subject] = self._questions.pop(subject)

    def _drop_cancelled(self) -> None:
        for subject, question in list(self._questions.items()):
            question.calls = [call for call in question.calls if call in self._desk.open]
            if not question.calls:
                del self._questions[subject]

    def _settled(self, subject: Subject) -> Ruling | None:
        ruling = self._rulings.get(subject)
        return ruling if ruling and ruling.outcome != REFUSED else None

    def _on_wish(self, sender: bytes, wish: Wish) -> None:
        seat = self._desk.shared_seat(wish.cluster, sender)
        if seat and self._desk.charge(sender, WISH_COST):
            if ruling := self._settled(wish.subject):
                self._ctx.reply(sender, Known(ruling))
            self._pleading.on_wish(seat, sender, wish)

    def _on_known(self, sender: bytes, message: Known) -> None:
        question, home = self._questions.get(message.ruling.subject), self._tenancy.home
        if question and home and sender in home.roster.keys:
            known, roster = question.known | {sender: message.ruling}, home.roster
            question.known = {key: known[key] for key in roster.keys if key in known}
            if list(question.known.values()).count(message.ruling) > roster.f:
                self.on_ruling(message.ruling)


_NO_ARBITER = (
    "this network was founded by a release without `agree`, and has no arbiter cluster;"
    " found it anew, or shrink it to one cluster and make the first call then"
)


def _outcome(ruling: Ruling) -> object:
    if ruling.outcome == DECIDED:
        return ruling.value
    name = ruling.subject.name
    if ruling.outcome == FORGOTTEN:
        return Forgotten(f"{name!r} was decided, but its value is no longer kept; use another name")
    whose = "this node has won its share of" if ruling.claimant else "the network has decided all"
    return LimitError(
        f"{name!r} is not decided: {whose} the {arbiter.MAX_NAMES} names there can be"
    )
