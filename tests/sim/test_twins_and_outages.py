"""The `twins` and `outages` scenarios pass, and find the bugs that they are there for."""

import pytest

from now.apps.broadcast.app import BroadcastApp
from now.membership.replicas import Replicas
from now.runtime import quorum
from now.sim.outages import KINDS, Outages
from now.sim.twins import Twins


def twins(seed):
    print(f"replay: now sim --scenario twins --seed {seed}")
    scenario = Twins(seed, None)
    scenario.play(print)
    return scenario.run


def outage(kind, number):
    seed = KINDS.index(kind) + number * len(KINDS)
    print(f"replay: now sim --scenario outages --seed {seed} --nodes 10")
    scenario = Outages(seed, 10)
    scenario.play(print)
    return scenario.run


def test_twins_equivocate_and_fork_nothing():
    runs = [twins(seed) for seed in range(6)]
    assert any(run.history.counts["misbehaved"] for run in runs)
    assert all(any(liars for _, liars in run.history.exposure) for run in runs)


def test_twins_find_a_quorum_one_too_small(caught):
    true = quorum.quorum
    caught(twins, "disagree", (quorum, "quorum", lambda m: true(m) - 1), seeds=40)


@pytest.mark.parametrize("kind", ["partition", "twin"])
def test_an_outage_loses_nothing(kind):
    run = outage(kind, 0)
    assert len(run.applications.decisions) > 1


@pytest.mark.soak
def test_outages_find_an_arbiter_that_is_abandoned(caught):
    bug = (Replicas, "is_needed", lambda *_: False)
    # The earlier seeds strike the other cluster.
    caught(lambda number: outage("quorum", 2 + number), "claim .* has not returned", bug)


def test_outages_find_a_gap_that_is_not_reported(caught):
    bug = (BroadcastApp, "_miss", lambda *_: None)
    caught(lambda number: outage("batches", number), "told of no gap", bug)
