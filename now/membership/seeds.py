"""What a node's seeds agree on, so that a lying minority of them cannot capture it.

A roster is believed when more than half of the seeds lead to exactly that roster. Unless most seeds
lie, one of those is honest, and the roster is genuine. Seeds that are far apart in the overlay have
no roster in common at first, so the `Reach` of each is widened until they do.

Seeds count by key. An address counts for the key that last answered its challenge, and one that
has not answered counts as a seed of its own. Seeds that are down must not keep a node out, so once
`suspect` has passed since the first answer, only those that have answered count. One that has
answered goes on counting, so that a liar gains nothing by outlasting it.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

from now.membership.reach import Named, Reach
from now.runtime.context import Context
from now.runtime.roster import Roster
from now.runtime.wire import ID_SIZE


class Excuse(Enum):
    """Why a seed that is up leads nowhere. It counts as silent, and this is for the operator."""

    NO_MEMBER = "is no member yet; start the founders, or name a member in `seeds`"
    STALLED = "has no working cluster; start the members that are down"
    FOREIGN = (
        "is in another network of the same name, which was founded apart from this node's;"
        " correct `seeds`, or to join that one, stop this node and delete its state.db"
    )


@dataclass(slots=True)
class _Answer:
    at: int
    roster: Roster | None = None
    """The seed's own, or None if it has refused this node."""
    attempt: int = 0
    reach: Reach = field(default_factory=Reach)


class Seeds:
    """The answers of a node's seeds in one search, and the roster that most of them lead to."""

    def __init__(self, ctx: Context, addresses: list[str], strict: Callable[[], bool]) -> None:
        """While `strict`, a majority is one of all seeds, however long some have been silent."""
        others = [address for address in dict.fromkeys(addresses) if address != ctx.address]
        self.addresses = {ctx.dice.token(ID_SIZE): address for address in others}
        """By the challenge that only the node at that address is sent."""
        self._ctx = ctx
        self._members: dict[bytes, bytes] = {}  # By challenge.
        self._excuses: dict[bytes, Excuse] = {}  # By challenge.
        self._keys: dict[bytes, bytes] = {}  # By challenge.
        self._answers: dict[bytes, _Answer] = {}  # By key.
        self._first_answer: int | None = None
        self._strict = strict

    def reset(self) -> None:
        self._members.clear()
        self._excuses.clear()
        self._keys.clear()
        self._answers.clear()
        self._first_answer = None

    @property
    def most_answered(self) -> bool:
        return len(self._answers) >= self._majority

    @property
    def most_refuse(self) -> bool:
        refusals = sum(answer.roster is None for answer in self._answers.values())
        return refusals > len(self._answers) - refusals + len(self._silent)

    @property
    def members(self) -> int:
        """How many seeds say that they have had a seat."""
        return len(set(self._members.values()))

    @property
    def unheard(self) -> list[str]:
        """The addresses from which there has been no word at all."""
        heard = self._keys.keys() | self._excuses.keys()
        return [each for challenge, each in self.addresses.items() if challenge not in heard]

    def excuses(self) -> list[str]:
        by_excuse: dict[Excuse, list[str]] = {}
        for challenge, excuse in self._excuses.items():
            by_excuse.setdefault(excuse, []).append(self.addresses[challenge])
        return [f"the seed at {', '.join(at)} {excuse.value}" for excuse, at in by_excuse.items()]

    def waiting_for(self) -> str:
        silent = ", ".join(self._silent)
        if not self._answers:
            return f"a member to answer at {silent}"
        if not self.most_answered:
            return f"more of its seeds to answer: there is silence at {silent}"
        if self._believed():
            wait = "a cluster that it knows, or all of its seeds, to answer"
        else:
            answered = ", ".join(
                each for each in self.addresses.values() if each not in self._silent
            )
            wait = f"most of its seeds to agree on a roster: those at {answered} disagree"
        return f"{wait}, and there is silence at {silent}" if silent else wait

    def on_reply(
        self, challenge: bytes, sender: bytes, roster: Roster, attempt: int, named: Named
    ) -> None:
        """A seed has answered with its own roster, which is among those `named`."""
        answer = self._answer(challenge, sender)
        answer.roster, answer.attempt = roster, attempt
        answer.reach.add(named)
        self._members[challenge] = sender

    def on_excuse(self, challenge: bytes, sender: bytes, excuse: Excuse) -> None:
        if challenge not in self._keys:
            self._excuses[challenge] = excuse
        if excuse is not Excuse.NO_MEMBER:
            self._members[challenge] = sender

    def on_refusal(self, challenge: bytes, sender: bytes) -> None:
        """A seed that refuses has answered, and leads nowhere."""
        self._answer(challenge, sender)
        self._answers[sender] = _Answer(self._ctx.now)

    def hear(self, sender: bytes, named: Named) -> None:
        """Any node has named these rosters. That counts only if `widen` has asked it."""
        for answer in self._answers.values():
            answer.reach.hear(sender, named)

    def widen(self) -> list[str]:
        """The addresses to ask in this tick, while enough seeds answer but do not agree."""
        if not self.most_answered or self._believed():
            return []
        reaches = [answer.reach for answer in self._answers.values()]
        shared = Counter(each.cluster for reach in reaches for each in reach.rosters().values())
        addresses = (each for reach in reaches for each in reach.widen(self._ctx.dice, shared))
        return [each for each in dict.fromkeys(addresses) if each and each != self._ctx.address]

    def agreed(self) -> tuple[Roster, int] | None:
        """A roster to ask for a seat, and an attempt of this node that most seeds have heard of."""
        believed = self._believed()
        if not believed:
            return None
        # A minority cannot raise this one. Nor can it lower it, once the rest have answered.
        attempts = sorted((answer.attempt for answer in self._answers.values()), reverse=True)
        attempt = attempts[self._majority - 1]
        if attempt < attempts[0] and self._silent and not self._overdue:
            return None
        # A seed answers only while its own cluster works. Any other may have stopped.
        own = [answer.roster for answer in self._answers.values()]
        return self._ctx.dice.choice(
            [each for each in believed if each in own] or believed
        ), attempt

    @property
    def _silent(self) -> list[str]:
        return [each for challenge, each in self.addresses.items() if challenge not in self._keys]

    @property
    def _overdue(self) -> bool:
        """Whether the seeds that are still silent are taken to be down."""
        since = self._first_answer
        return since is not None and self._ctx.now - since >= self._ctx.timing.suspect

    @property
    def _majority(self) -> int:
        silent = len(self._silent) if self._strict() or not self._overdue else 0
        return (len(self._answers) + silent) // 2 + 1

    def _believed(self) -> list[Roster]:
        votes: Counter[bytes] = Counter()
        named: dict[bytes, Roster] = {}
        recently = self._ctx.now - self._ctx.timing.suspect
        for answer in self._answers.values():
            # Nobody gives up a seat or a founding on the old word of a seed that has gone silent.
            if answer.at >= recently or not self._strict():
                rosters = answer.reach.rosters()
                votes.update(rosters.keys())
                named.update(rosters)
        majority = self._majority
        return [named[name] for name, count in votes.items() if count >= majority]

    def _answer(self, challenge: bytes, sender: bytes) -> _Answer:
        now = self._ctx.now
        self._excuses.pop(challenge, None)
        if self._first_answer is None:
            self._first_answer = now
        before = self._keys.get(challenge)
        self._keys[challenge] = sender
        if before and before not in self._keys.values():
            del self._answers[before]
        answer = self._answers.setdefault(sender, _Answer(now))
        answer.at = now
        return answer
