"""The applications together: their scenario, their allowances, and a planted bug in each."""

import pytest

from now.apps.aggregate import echo, tallies
from now.apps.aggregate.member import AggregationMember
from now.apps.aggregate.records import Method
from now.apps.agree import proposals
from now.apps.direct.app import DirectAck, DirectApp
from now.crypto import elgamal
from now.runtime.wire import messages
from now.sim.checks import Violation
from now.sim.checks.applications import LOAD, ROLL, WAGE
from now.sim.scenarios import simulate
from tests.apps.calls import CLAIM, VOTE


@pytest.mark.parametrize(("seed", "nodes"), [(2, 8), pytest.param(3, 12, marks=pytest.mark.soak)])
def test_the_scenario(seed, nodes):
    print(f"seed {seed}")
    report = simulate("applications", seed, nodes=nodes, cluster_size=6 if seed % 2 else 4)
    assert report.ok, report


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
