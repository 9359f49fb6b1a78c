"""Checks agreement, aggregation, sampling and direct messages by the answers that callers get."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.member import Contribution
from now.apps.aggregate.records import Method, Terms
from now.apps.aggregate.result import Aggregate
from now.apps.agree.app import AgreeApp
from now.apps.agree.records import Subject
from now.apps.direct.app import DirectApp
from now.apps.sample.app import SampleApp
from now.apps.tags.app import TagsApp
from now.core import Output
from now.errors import Error
from now.runtime.notes import Answer, Message, Peer
from now.sim.checks import Violation, name, rest
from now.sim.checks.history import History
from now.sim.world import Host, World

_BITS = 62

ROLL = Terms("roll", Method.EXACT, 0, 1 << _BITS)
"""Each honest node has a bit of its own, so a node that is counted twice shows as a carry."""
LOAD = Terms("load", Method.ESTIMATE, -10, 90, 64)
"""Its sum is estimated."""
WAGE = Terms("wage", Method.PRIVATE, -5, 10)
"""Its inputs are private."""
PRYING = WAGE._replace(method=Method.EXACT)
"""Asks for the private inputs in the clear, and so must count none."""

_SIGMAS = 8


class Applications:
    """Makes the calls itself, so that it knows which answers are valid.

    A liar's input to an aggregate is always the upper bound.
    """

    def __init__(self, world: World, history: History) -> None:
        self.counts: Counter[str] = Counter()
        self.at_rest = False
        """Whether an aggregate that is asked for now has to count every honest node."""
        self.decisions: dict[Subject, object] = {}
        self.results: list[Aggregate] = []
        self.picks: list[Peer] = []
        self._world = world
        self._history = history
        self._open: dict[tuple[Host, int, int], tuple[str, Callable[[Any], None]]] = {}
        self._proposed: defaultdict[Subject, set[object]] = defaultdict(set)
        self._inputs: defaultdict[str, dict[Host, int]] = defaultdict(dict)
        self._heard: defaultdict[Aggregate, set[Host]] = defaultdict(set)
        self._must_learn: list[tuple[Aggregate, list[Host]]] = []
        self._coins: set[bytes] = set()
        self._undelivered: dict[bytes, tuple[Host, Host]] = {}
        self._last_direct: dict[tuple[Host, Host], int] = {}

    def agree(self, host: Host, subject: Subject, value: bool | bytes) -> None:
        if host.honest or subject.claimed:
            self._proposed[subject].add(value)
        call = host.core.apps[AgreeApp].agree(subject, value)
        kind = "claim" if subject.claimed else "agree"
        self._expect(host, call, kind, partial(self._on_decision, subject))

    def contribute(self, host: Host) -> None:
        """Give a host an input for each of `ROLL`, `LOAD` and `WAGE`."""
        for terms in (ROLL, LOAD, WAGE):
            inputs = self._inputs[terms.name]
            if not host.honest:
                value = terms.high
            elif terms is ROLL:
                value = inputs.setdefault(host, 1 << len(inputs) if len(inputs) < _BITS else 0)
            else:
                value = inputs.setdefault(host, self._world.random.randint(terms.low, terms.high))
            if value or terms is not ROLL:
                own = Contribution(value, private=terms is WAGE)
                host.core.apps[AggregateApp].member.contributions[terms.name] = own

    def aggregate(self, host: Host, terms: Terms) -> None:
        call = host.core.apps[AggregateApp].aggregate(terms)
        everyone = self._world.members() if self.at_rest else None
        present = {each: _presence(each) for each in self._contributors(terms)}
        self._expect(host, call, "aggregate", partial(self._on_result, terms, present, everyone))

    def sample(self, host: Host, count: int) -> None:
        call = host.core.apps[SampleApp].sample(count)
        self._expect(host, call, "sample", partial(self._on_sample, count))

    def random(self, host: Host) -> None:
        self._expect(host, host.core.apps[SampleApp].random(), "random", self._on_coin)

    def send(self, host: Host, peer: Host) -> None:
        self.counts["letters"] += 1
        payload = b"%d" % self.counts["letters"]
        self._undelivered[payload] = host, peer
        call = host.core.apps[DirectApp].send(peer.key, peer.address, "sim", payload)
        self._expect(host, call, "send", partial(self._on_sent, payload, peer))

    def observe(self, host: Host, output: Output) -> None:
        for note in output.notes if host.honest else ():
            if isinstance(note, Answer):
                if expected := self._open.pop((host, host.restarts, note.call), None):
                    kind, check = expected
                    self.counts[kind] += 1
                    if isinstance(note.result, Error) and kind != "send":
                        raise Violation(f"{kind} failed at {name(host.key)}: {note.result}")
                    check(note.result)
            elif isinstance(note, Aggregate):
                self._heard[note].add(host)
            elif isinstance(note, Message) and note.direct:
                self._on_direct(host, note)

    def outstanding(self) -> str | None:
        for (host, restarts, _), (kind, _) in self._open.items():
            if host.running and host.restarts == restarts:
                return f"a call of {kind} at {name(host.key)} has not returned"
        for result, everyone in self._must_learn:
            if unaware := [h for h in everyone if h.running and h not in self._heard[result]]:
                return f"{name(unaware[0].key)} has not learnt the result of {result.name}"
        self._must_learn.clear()
        return None

    def _expect(self, host: Host, call: int, kind: str, check: Callable[[Any], None]) -> None:
        if host.honest:
            self._open[host, host.restarts, call] = kind, check
        self._world.wake(host)

    def _on_decision(self, subject: Subject, decision: object) -> None:
        if self.decisions.setdefault(subject, decision) != decision:
            raise Violation(f"{subject.name} is both {self.decisions[subject]!r} and {decision!r}")
        proposed = self._proposed[subject]
        differ = not subject.claimed and sum(isinstance(each, bytes) for each in proposed) > 1
        if decision not in proposed and not (decision is None and differ):
            raise Violation(f"{subject.name} is {decision!r}, which no honest node proposed")

    def _contributors(self, terms: Terms) -> list[Host]:
        """The honest members that are up, and have an input that these terms may count.

        One that has been evicted is no member, though it may not know that yet.
        """
        world, inputs = self._world, {} if terms == PRYING else self._inputs[terms.name]
        return [
            host
            for host in world.members()
            if host in inputs and host.paused_until <= world.now
            if terms.name in host.core.apps[AggregateApp].member.contributions
            if (record := host.core.lifecycle.record)
            if (host.key, record.incarnation) not in self._history.removed
        ]

    def _missed(self, terms: Terms, present: dict[Host, object], result: Aggregate) -> int:
        """How many a result lacks of those that contributed from the call until now.

        Only `ROLL` shows who was counted. In the others, a newcomer or a liar can hide a gap.
        """
        steady = [
            host for host in self._contributors(terms) if present.get(host) == _presence(host)
        ]
        if terms != ROLL:
            return max(0, len(steady) - result.count)
        return sum(not int(result.sum) & self._inputs[ROLL.name][host] for host in steady)

    def _on_result(
        self,
        terms: Terms,
        present: dict[Host, object],
        everyone: list[Host] | None,
        result: Aggregate,
    ) -> None:
        self.results.append(result)
        self.counts["incomplete"] += not result.complete
        inputs = {} if terms == PRYING else self._inputs[terms.name]
        liars = sum(not host.honest for host in self._world.hosts.values())
        if terms == ROLL:
            counted, bits = divmod(int(result.sum), ROLL.high)
            if counted > liars or counted + bits.bit_count() != result.count:
                raise Violation(f"a node was counted twice, or beyond the bounds: {result}")
        if result.count > len(inputs) + liars:
            raise Violation(f"too many inputs, or private ones in the clear: {result}")
        missed = self._missed(terms, present, result)
        self.counts["whole"] += not missed
        if missed and result.complete:
            raise Violation(f"a result misses {missed} honest nodes, and says complete: {result}")
        if everyone is None:
            return
        self._must_learn.append((result, everyone))
        honest = [inputs[host] for host in everyone if host in inputs]
        honest = [value for value in honest if value or terms != ROLL]
        counted = result.count - len(honest)
        expected = sum(honest) + counted * terms.high
        spread = (expected - result.count * terms.low) / (terms.r - 2) ** 0.5 if terms.r else 0
        # A liar that withholds its input is absent, and nobody can tell it from an honest node.
        gaps = missed or result.unreached or result.absent > liars
        # Nor can anybody tell a cluster that its members have abandoned from one that is down.
        if not any(state.dormant for state in rest.clusters(self._world).values()):
            gaps = gaps or result.dormant
        if gaps or counted < 0 or abs(result.sum - expected) > _SIGMAS * spread:
            raise Violation(f"{len(honest)} honest inputs make {sum(honest)}, but: {result}")

    def _on_sample(self, count: int, peers: list[Peer]) -> None:
        self.picks += peers
        for peer in peers:
            host = self._world.hosts.get(bytes.fromhex(peer.id))
            tags = dict(host.core.apps[TagsApp].tags) if host else None
            # A node that has only just been seated has yet to record its tags.
            if host is None or (host.honest and peer.tags not in (tags, {})):
                raise Violation(f"a sample holds {peer}, which is made up")
        if len(peers) != count:
            raise Violation(f"a sample of {count} holds {len(peers)}")

    def _on_coin(self, coin: bytes) -> None:
        if len(coin) != 32 or coin in self._coins:
            raise Violation(f"random gave {coin.hex()} again")
        self._coins.add(coin)

    def _on_sent(self, payload: bytes, peer: Host, error: Error | None) -> None:
        if error and peer.honest and peer.running and not peer.absent:
            raise Violation(f"a message to a node that is up failed: {error}")
        if not error and peer.honest and payload in self._undelivered:
            raise Violation(f"{name(peer.key)} confirmed a message that it has not delivered")

    def _on_direct(self, host: Host, message: Message) -> None:
        sender = self._world.hosts[bytes.fromhex(message.sender)]
        if sender.honest:
            if self._undelivered.pop(message.payload, None) != (sender, host):
                raise Violation(f"{name(host.key)} got a direct message twice, or another's")
            if int(message.payload) < self._last_direct.get((sender, host), 0):
                raise Violation(f"{name(host.key)} got direct messages out of order")
            self._last_direct[sender, host] = int(message.payload)


def _presence(host: Host) -> object:
    """Changes if a node is restarted, paused or admitted anew, and not if it is only moved."""
    record = host.core.lifecycle.record
    return host.restarts, host.absent, record and record.incarnation
