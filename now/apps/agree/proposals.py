"""How members' proposals become their cluster's, and how that reaches the arbiter.

A cluster's proposal needs no block on its way: each cluster passes on what a majority of the last
has said. The arbiter logs the first that comes, so any number of clusters may propose at once.
"""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.apps.agree.records import MAX_VALUE, ClusterProposal, NameLookup, Subject, Value
from now.apps.context import AppContext
from now.membership.replica import Replica
from now.runtime.wire import Id, digest, items, messages

MAX_PROPOSALS = 256
"""The names that one node may have open."""
PROPOSAL_COST = 2

_PROPOSAL_BEATS = 15
_QUIET_BEATS = 3
_MEMORY_BEATS = 30
_MEMORY = 16_384


@messages.tag(71)
class MemberProposal(NamedTuple):
    cluster: Id
    subject: Subject
    value: bool | Annotated[bytes, Field(max_length=MAX_VALUE)]
    again: bool
    """No decision has come, perhaps because it was made long ago."""


def conclusions(values: list[bool | bytes], f: int) -> list[Value]:
    """What may be decided, given these proposals of which `f` may be lies.

    With `2f + 1` honest proposals of one type, all honest members come to share a conclusion.
    """
    counts = Counter(values)
    proven: list[Value] = [value for value, count in counts.items() if count > f]
    texts = [count for value, count in counts.items() if isinstance(value, bytes)]
    honest_differ = sum(texts) - max(texts, default=0) > f
    return [*proven, None] if honest_differ else proven


class _Heard(NamedTuple):
    value: bool | bytes
    beat: int


class Proposals:
    """A member's part: it counts its fellow members' proposals, and passes on those of clusters."""

    def __init__(self, node: AppContext, is_settled: Callable[[Subject], bool]) -> None:
        self._node = node
        self._is_settled = is_settled
        self._beats = 0
        # In these two the oldest comes first, and each entry has the beat at which it was made.
        self._proposals: dict[bytes, dict[Subject, _Heard]] = {}
        self._passed: dict[tuple[bytes, bytes], int] = {}
        self._least: dict[tuple[bytes, Subject], bytes] = {}
        node.on_cluster_message(ClusterProposal, self._on_cluster_proposal)
        node.on_cluster_message(NameLookup, self._pass_on)

    def on_member_proposal(self, replica: Replica, sender: bytes, proposal: MemberProposal) -> None:
        subject = proposal.subject
        if proposal.again:
            self._pass_on(replica, NameLookup(subject))
        if self._is_settled(subject):
            return
        if subject.claimed:
            if isinstance(proposal.value, bytes):
                self._pass_on(replica, ClusterProposal(subject, proposal.value, sender))
            return
        own = self._proposals.setdefault(sender, {})
        own.pop(subject, None)
        own[subject] = _Heard(proposal.value, self._beats)
        if len(own) > MAX_PROPOSALS:
            del own[next(iter(own))]
        held = (self._proposals.get(key, {}).get(subject) for key in replica.roster.keys)
        for value in conclusions([each.value for each in held if each], replica.roster.f):
            self._pass_on(replica, ClusterProposal(subject, value))

    def beat(self) -> None:
        self._beats += 1
        before = self._beats - _PROPOSAL_BEATS
        self._proposals = {
            sender: fresh
            for sender, own in self._proposals.items()
            if (fresh := {subject: each for subject, each in own.items() if each.beat >= before})
        }
        before = self._beats - _MEMORY_BEATS
        self._passed = {name: at for name, at in self._passed.items() if at >= before}
        if self._beats % _QUIET_BEATS == 0:
            self._least.clear()

    def _on_cluster_proposal(self, replica: Replica, proposal: ClusterProposal) -> None:
        """Of rivals only the least goes on. One that is tried again goes on regardless."""
        if self._is_settled(proposal.subject):
            return
        cluster, name = replica.roster.cluster, digest(items.encode(proposal))
        least = self._least.get((cluster, proposal.subject), name)
        if least < name and (cluster, name) not in self._passed:
            self._remember(cluster, name)
            return
        if len(self._least) < _MEMORY:
            self._least[cluster, proposal.subject] = min(least, name)
        self._pass_on(replica, proposal)

    def _pass_on(self, replica: Replica, item: ClusterProposal | NameLookup) -> None:
        cluster, name = replica.roster.cluster, digest(items.encode(item))
        if self._beats < self._passed.get((cluster, name), -_QUIET_BEATS) + _QUIET_BEATS:
            return
        self._remember(cluster, name)
        arbiter = self._node.replacement or replica.state.acting_arbiter
        neighbors = replica.relay.neighbors
        if arbiter == cluster:
            if replica.applicable(item) and self._node.may_arbitrate:
                replica.mempool.witness(item)
        elif arbiter:
            for target in [arbiter] if arbiter in neighbors else neighbors:
                self._node.say(replica, target, item)

    def _remember(self, cluster: bytes, name: bytes) -> None:
        self._passed.pop((cluster, name), None)
        self._passed[cluster, name] = self._beats
        if len(self._passed) > _MEMORY:
            del self._passed[next(iter(self._passed))]
