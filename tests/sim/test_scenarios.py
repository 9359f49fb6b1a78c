"""The scenarios pass and can be replayed, and the soak judges its evidence correctly."""

import dataclasses
import json
import os
import subprocess
import sys

import pytest

from now.runtime import quorum
from now.runtime.settings import EXCHANGES
from now.sim.faulty import AGAINST_CLUSTERS
from now.sim.hostile import SIZES, plan
from now.sim.scenarios import simulate
from tests import soak


@pytest.mark.parametrize(
    "seed", [pytest.param(1, marks=pytest.mark.soak), 4, pytest.param(5, marks=pytest.mark.soak), 8]
)
def test_churn(seed):
    exchange = EXCHANGES[seed % 2]
    print(f"replay: now sim --seed {seed} --exchange {exchange}")
    report = simulate("churn", seed, exchange=exchange)
    assert report.problem is None
    assert report.figures["deliveries"] > report.figures["broadcasts"] > 0


@pytest.mark.parametrize("seed", [1, 3, 10, 12, 580])
def test_hostile(seed):
    exchange = EXCHANGES[seed % 2]
    print(f"replay: now sim --scenario hostile --seed {seed} --exchange {exchange}")
    report, size = simulate("hostile", seed, exchange=exchange), SIZES[seed % len(SIZES)]
    assert report.problem is None
    assert (size, quorum.tolerated(size)) in [(r.size, r.faulty) for r in report.rosters]
    assert sum(report.lies.values()) > 0
    assert report.figures["deliveries"] > report.figures["broadcasts"] > 0


@pytest.mark.soak
@pytest.mark.parametrize("seed", [1, 3], ids=["churn", "partition"])
def test_store(seed):
    print(f"replay: now sim --scenario store --seed {seed} --nodes 14 --cluster-size 7")
    report = simulate("store", seed, 14, 7)
    assert report.problem is None
    assert all(report.figures[kind] for kind in ("put", "get", "delete", "list", "lock", "members"))


def test_the_soak_tries_every_behaviour_at_every_size_with_f_liars():
    plans = [plan(seed, None, None, None) for seed in range(len(SIZES) * len(AGAINST_CLUSTERS))]
    assert len({(each.size, each.liars[0]) for each in plans}) == len(plans)
    assert all(len(each.liars) == quorum.tolerated(each.size) for each in plans)
    assert {(p.size, p.clusters > 1) for p in plans} == {(m, b) for m in SIZES for b in (0, 1)}


def test_the_soak_counts_only_evidence():
    tally, good = soak.Tally("hostile"), simulate("hostile", 620)
    broken = dataclasses.replace(good, problem="assumption broken", in_assumption=False)
    tally.add(0, broken)
    assert (tally.passed, tally.failed) == (0, [])
    closed = {"no roster of 4 had f liars", "nobody acted as contradict"}
    assert closed < set(tally.gaps())
    tally.add(0, good)
    assert not closed & set(tally.gaps())
    assert {"1 runs broke the assumption", "no roster of 16 had f liars"} < set(tally.gaps())
    said = tally.add(7, dataclasses.replace(good, problem="a fork"))
    assert "now sim --scenario hostile --seed 7" in said
    assert tally.failed == [7]


@pytest.mark.parametrize(("whole", "enough"), [(94, False), (95, True)])
def test_the_soak_demands_whole_aggregates(whole, enough):
    tally = soak.Tally("applications")
    tally.totals.update(amid_churn=100, whole_amid_churn=whole)
    assert any("were whole" in gap for gap in tally.gaps()) != enough


@pytest.mark.soak
def test_polynomial_change_in_small():
    print("replay: now sim --scenario polynomial --nodes 16 --cluster-size 4 --seed 1")
    report = simulate("polynomial", 1, 16, 4)
    assert report.problem is None
    assert report.figures["joined"] == report.figures["left"] == 12
    assert report.figures["split"] == report.figures["merged"] > 0


@pytest.mark.parametrize(
    ("scenario", "seed", "liars"),
    [
        ("hostile", 2, "replay"),
        pytest.param("churn", 7, None, marks=pytest.mark.soak),
        pytest.param("store", 4, "miswrite", marks=pytest.mark.soak),
    ],
)
def test_a_seed_gives_one_digest_in_any_process(scenario, seed, liars):
    flags = f"--scenario {scenario} --seed {seed} --nodes 4 --cluster-size 4".split()
    flags += ["--faulty", liars] if liars else []
    # This process has another, unless it was started with the very same.
    hash_seed = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    done = subprocess.run(
        [sys.executable, "-m", "now", "sim", "--json", *flags],
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        capture_output=True,
        check=True,
    )
    here = simulate(scenario, seed, 4, 4, behaviour=liars)
    assert here.problem is None
    assert json.loads(done.stdout)["digest"] == here.digest


def test_the_digest_follows_the_packets(network):
    first, second = (network(4, size=4) for _ in range(2))
    assert first.world.digest == second.world.digest
    for run, size in ((first, 1), (second, 2)):
        run.delivery.broadcast(run.world.members()[0], size)
        run.settle()
    assert first.world.digest != second.world.digest
