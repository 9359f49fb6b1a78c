"""Agreement, aggregation and sampling at their limits. The checkers judge every answer."""

import pytest

from now.apps.aggregate import echo, tallies
from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.member import AggregationMember, Contribution
from now.apps.aggregate.records import Input, Method, Terms
from now.apps.agree import names, proposals
from now.apps.agree.app import AgreeApp
from now.apps.agree.records import Subject
from now.apps.direct.app import DirectAck, DirectApp
from now.crypto import elgamal
from now.errors import Forgotten, LimitError
from now.runtime.notes import Answer
from now.runtime.wire import items, messages
from now.sim.checks import Violation
from now.sim.checks.applications import LOAD, ROLL, WAGE
from now.sim.scenarios import simulate

VOTE, CLAIM = Subject(False, "vote"), Subject(True, "claim")


class Answers(dict):
    """For calls that are meant to fail, or whose answers the checkers cannot foresee."""

    def __init__(self, world):
        self.world = world
        world.observers.append(self)

    def observe(self, host, output):
        self.update({(host, n.call): n.result for n in output.notes if isinstance(n, Answer)})

    def wait(self, host, call, limit=60_000):
        self.world.wake(host)
        assert self.world.run_until(lambda: (host, call) in self, limit, every=10)
        return self[host, call]


@pytest.fixture
def arranged(network):
    """Clusters of 4 to 6. The first is the arbiter, and every node has contributed."""

    def make(*clusters, seed=1):
        run = network(size=4, seed=seed)
        hosts = run.world.arrange([[None] * c if isinstance(c, int) else c for c in clusters])
        for host in run.world.hosts.values():
            run.applications.contribute(host)
        run.world.run(250)
        return run, *hosts

    return make


@pytest.mark.parametrize(("seed", "nodes"), [(2, 8), (3, 12)])
def test_the_scenario(seed, nodes):
    print(f"seed {seed}")
    report = simulate("applications", seed, nodes=nodes, cluster_size=6 if seed % 2 else 4)
    assert report.ok, report


def test_agree_needs_more_than_f_equal_proposals_in_one_cluster(arranged):
    run, one, other = arranged(4, 4)
    for host in (one[0], other[0]):
        run.applications.agree(host, VOTE, True)
    run.world.run(5_000)
    assert not run.applications.decisions
    run.applications.agree(other[1], VOTE, True)
    run.settle()
    assert run.applications.decisions == {VOTE: True}


def test_calls_wait_while_the_arbiter_is_down_and_nothing_else_does(arranged):
    run, arbiter, near, _ = arranged(4, 4, 4)
    calls, world = run.applications, run.world
    calls.agree(near[0], CLAIM, b"early")
    run.settle()
    for host in arbiter:
        world.crash(host)
    calls.agree(near[1], Subject(True, "new"), b"late")
    calls.agree(near[1], CLAIM, b"late")
    calls.aggregate(near[0], ROLL)
    calls.sample(near[0], 4)
    assert world.run_until(lambda: calls.results and calls.picks, 90_000)
    assert (calls.results[0].count, calls.results[0].complete) == (8, False)
    assert calls.decisions == {CLAIM: b"early"}
    for host in arbiter:
        world.restart(host)
    run.settle()
    assert calls.decisions == {CLAIM: b"early", Subject(True, "new"): b"late"}


@pytest.mark.parametrize("shrinking", [0, 1])
def test_decisions_outlast_a_merge(arranged, shrinking):
    run, *clusters = arranged(4, 4)
    run.applications.agree(clusters[1][0], CLAIM, b"first")
    run.settle()
    for host in clusters[shrinking][:3]:
        run.world.leave(host)
    run.settle()
    assert len({host.core.status().cluster for host in run.world.members()}) == 1
    # They have lost the decisions that they heard, so the arbiter has to answer.
    for host in run.world.members():
        run.world.restart(host)
    run.applications.agree(run.world.honest()[0], CLAIM, b"second")
    run.settle()
    assert run.applications.counts["claim"] == 2


def test_a_forgotten_name_is_not_decided_again_and_names_run_out(arranged, monkeypatch):
    monkeypatch.setattr(names, "MAX_KEPT", 2)
    monkeypatch.setattr(names, "MAX_NAMES", 64)
    run, (greedy, modest, *_) = arranged(4)
    answers = Answers(run.world)

    def claim(host, name, value):
        return answers.wait(host, host.core.apps[AgreeApp].agree(Subject(True, name), value))

    assert claim(modest, "modest", b"kept") == b"kept"
    assert [claim(greedy, str(name), b"won") for name in range(4)] == [b"won"] * 4
    assert isinstance(claim(greedy, "4", b"won"), LimitError)
    assert isinstance(claim(modest, "0", b"again"), Forgotten)
    assert claim(greedy, "modest", b"mine") == b"kept"
    assert claim(modest, "4", b"free") == b"free"


@pytest.mark.parametrize("method", [Method.EXACT, Method.ESTIMATE, Method.PRIVATE])
@pytest.mark.parametrize("contributors", [0, 8])
def test_a_sum_of_zero(arranged, method, contributors):
    run, hosts, others = arranged(4, 4)
    for host in (hosts + others)[:contributors]:
        host.core.apps[AggregateApp].member.contributions["zero"] = Contribution(0, private=False)
    terms = Terms("zero", method, 0, 5, 16 * (method == Method.ESTIMATE))
    result = Answers(run.world).wait(hosts[0], hosts[0].core.apps[AggregateApp].aggregate(terms))
    assert (result.sum, result.count, result.error) == (0, contributors, 0)
    assert result.mean == (0 if contributors else None)


@pytest.mark.parametrize("method", [Method.EXACT, Method.ESTIMATE, Method.PRIVATE])
def test_a_private_input_never_leaves_in_the_clear(arranged, method):
    run, hosts = arranged(4)
    secret, sent = 7_654_321, []
    hosts[1].core.apps[AggregateApp].member.contributions["pay"] = Contribution(
        secret, private=True
    )
    hosts[2].core.apps[AggregateApp].member.contributions["pay"] = Contribution(
        1_234_567, private=False
    )
    run.world.scheduler = lambda _, __, data: sent.append(data) or 0
    terms = Terms("pay", method, 0, 2**23, 16 * (method == Method.ESTIMATE))
    result = Answers(run.world).wait(hosts[0], hosts[0].core.apps[AggregateApp].aggregate(terms))
    assert result.count == 1 + (method == Method.PRIVATE)

    def seen(value):
        return any(items.encode(Input(b"", 0, value))[-5:] in data for data in sent)

    assert not seen(secret)
    assert seen(1_234_567) == (method != Method.PRIVATE)


def test_a_hog_starves_nobody(arranged):
    run, (victim, *_), _ = arranged([None, None, None, "hog"], 4)
    run.world.run(3_000)
    calls = run.applications
    calls.agree(victim, CLAIM, b"mine")
    calls.sample(victim, 8)
    calls.random(victim)
    calls.aggregate(victim, ROLL)
    assert run.world.run_until(lambda: not calls.outstanding(), 3_000), calls.outstanding()


def lose_confirmation_and_restart(run, hosts):
    sender, receiver = hosts[:2]
    run.world.scheduler = lambda _, __, data: (
        None if any(isinstance(m, DirectAck) for m in messages.decode_bundle(data)) else 0
    )
    run.applications.send(sender, receiver)
    run.world.run(100)
    run.world.restart(receiver)


def test_a_direct_message_is_taken_once_across_a_restart(arranged):
    run, hosts = arranged(4)
    lose_confirmation_and_restart(run, hosts)
    run.settle()
    assert run.applications.counts["send"] == 1


def ask_all(terms):
    def play(run, hosts):
        run.applications.at_rest = True
        run.applications.aggregate(hosts[0], terms)

    return play


def agree_after_the_liar(run, hosts):
    for host in hosts[:3]:
        run.applications.agree(host, VOTE, True)
        run.world.run(500)


def careless_input(self, aggregation, make=AggregationMember._make_input):
    self.contributions = {k: c._replace(private=False) for k, c in self.contributions.items()}
    return make(self, aggregation)


PLANTED = {
    "one member proposal is enough": (
        "sway",
        agree_after_the_liar,
        (proposals, "conclusions", lambda values, f: values[1:2]),
        "no honest node proposed",
    ),
    "no bounds": (
        "inflate",
        ask_all(ROLL),
        (echo, "fits", lambda *_: True),
        "beyond the bounds",
    ),
    "no range proof": (
        "inflate",
        ask_all(WAGE),
        (elgamal, "is_sealed", lambda *_: True),
        "honest inputs make",
    ),
    "private in the clear": (
        None,
        ask_all(WAGE._replace(method=Method.EXACT)),
        (AggregationMember, "_make_input", careless_input),
        "in the clear",
    ),
    "a skewed estimate": (
        None,
        ask_all(LOAD),
        (tallies, "sum_of_minima", lambda minima: tallies.UNIT // 1000),
        "honest inputs make",
    ),
    "no record of direct messages": (
        None,
        lose_confirmation_and_restart,
        (DirectApp, "resume", lambda self: None),
        "twice",
    ),
}


@pytest.mark.parametrize("bug", PLANTED)
def test_a_planted_bug_is_caught(arranged, monkeypatch, bug):
    liar, play, patch, verdict = PLANTED[bug]

    def attempt(seed):
        run, hosts = arranged([None, None, None, liar], seed=seed)
        play(run, hosts)
        run.settle(limit=20_000)

    monkeypatch.setattr(*patch)
    with pytest.raises(Violation, match=verdict):
        for seed in range(1, 9):
            attempt(seed)
    monkeypatch.undo()
    attempt(seed)
