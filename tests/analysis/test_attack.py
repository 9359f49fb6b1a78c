"""The composition model, its agreement with the planner and the protocol, and `now model`."""

import json
import statistics
import sys

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import now
from now.analysis import plan
from now.analysis.models import attack, compare, composition
from now.analysis.models.attack import Attack
from now.cli.model import Adversary, Shuffle, model

SEED = 1


@pytest.fixture
def rng():
    print("seed", SEED)
    return np.random.default_rng(SEED)


def run(line):
    return CliRunner().invoke(model, line.split())


@pytest.mark.parametrize("shuffle", composition.SHUFFLES)
@pytest.mark.parametrize("adversary", composition.ADVERSARIES)
def test_nodes_are_conserved_and_sizes_stay_within_bounds(rng, shuffle, adversary):
    for nodes, share, burst in (100, 0.2, 1), (100, 0.2, 8), (16, 0, 3), (17, 1, 3):
        setting = Attack(nodes, 8, share, shuffle, adversary, burst)
        net = setting.found(rng)
        for _ in range(20):
            assert setting.play(net, rng, 10, stop=False) == 10
            size, faulty = net.size[: net.used[0]], net.faulty[: net.used[0]]
            assert (size.sum(), faulty.sum()) == (nodes, plan.faulty_nodes(nodes, share))
            assert np.all((size >= 6) & (size <= 12) & (faulty >= 0) & (faulty <= size))


def test_an_exchange_draws_nodes_uniformly_whatever_the_size_of_their_cluster(rng):
    # Half of the clusters are faulty, but only a third of the nodes.
    sizes, faulty = np.array([8] + [6, 12] * 500), np.array([0] + [6, 0] * 500)
    net, drawn = composition.arrange(sizes, faulty, 6, 12, "exchange"), []
    for _ in range(3_000):
        net.faulty[: len(faulty)] = faulty
        composition.exchange(net, rng, 0)
        drawn.append(min(6, net.faulty[0]))
    law = stats.binom(8, 3_000 / 9_008)
    expected = 3_000 * np.append(law.pmf(range(6)), law.sf(5))
    assert stats.chisquare(np.bincount(drawn), expected).pvalue > 0.001


def test_the_exchange_defeats_the_join_leave_attack():
    assert max(Attack(1_024, 32, 0.02, "none").survival(20_000, 5, SEED)) < 2_000
    assert Attack(1_024, 32, 0.02, "exchange").survival(20_000, 5, SEED) == [20_000] * 5


def test_the_cascade_and_stronger_adversaries_capture_sooner():
    def median(**changes):
        return statistics.median(Attack(1_024, 32, 0.08, **changes).survival(50_000, 25, SEED))

    plain = median()
    assert 2 * median(shuffle="cascade") < plain
    assert 2 * median(adversary="siege") < plain
    assert 2 * median(adversary="evict", burst=8) < median(adversary="evict")
    assert 2 * median(adversary="aim", burst=8) < median(adversary="lucky", burst=8)


def test_runs_depend_on_the_seed_and_not_on_the_cores(monkeypatch):
    setting, progress = Attack(256, 16, 0.05), []
    survived = setting.survival(5_000, 6, SEED, progress.append)
    assert sum(progress) == 30_000
    assert survived != setting.survival(5_000, 6, SEED + 1)
    monkeypatch.setattr(attack.os, "cpu_count", lambda: 1)
    assert survived == setting.survival(5_000, 6, SEED)


@pytest.mark.parametrize("adversary", composition.ADVERSARIES)
@pytest.mark.parametrize(("shuffle", "burst"), [("exchange", 1), ("exchange", 4), ("cascade", 1)])
def test_the_planner_allows_for_more_rosters_and_captures_than_there_are(
    rng, adversary, shuffle, burst
):
    setting = Attack(256, 16, 0.06, shuffle, adversary, burst)
    seen = setting.count_rosters(3_000, rng)
    size, faulty = np.indices(seen.shape)
    rate = seen[3 * faulty >= size].sum() / seen.sum()
    assert 0 < rate <= plan.roster_risk(setting.params, 256, 15, burst, seats=1) < 1
    assert seen.sum() <= plan.rosters(setting.params, 256, 6_000)


@pytest.mark.parametrize("adversary", composition.ADVERSARIES)
def test_what_is_tolerated_with_certainty_captures_nothing(adversary):
    certain = plan.plan(48, 0, cluster_size=16).certain_nodes
    safe = Attack(48, 16, certain / 48, adversary=adversary)
    assert (safe.planned_risk(20_000), safe.survival(20_000, 1, SEED)) == (0, [20_000])
    assert Attack(48, 16, (certain + 1) / 48, adversary="siege").survival(20_000, 1, SEED) < [
        20_000
    ]


def test_the_model_has_the_rosters_of_the_real_protocol():
    print("seed", SEED)
    found = compare.compare(Attack(16, 4, 0.25), 8, SEED)
    assert found.ok
    assert found.protocol_rosters == pytest.approx(found.model_rosters, rel=0.35)


def test_the_comparison_rejects_a_protocol_that_does_not_exchange(monkeypatch, rng):
    unshuffled = Attack(24, 4, 0.25, "none").count_rosters(100, rng).sum(axis=0)
    monkeypatch.setattr(compare, "_simulate", lambda *_: unshuffled)
    result = run("compare --json")
    assert not json.loads(result.stdout)["ok"]
    assert "does not match" in str(result.exception)


def test_the_command_reports_each_run():
    line = "attack --nodes 256 --cluster-size 16 --faulty 0.05 --shuffle none --rounds 1e4 --runs 3"
    survived = Attack(256, 16, 0.05, "none").survival(10_000, 3, 0)
    assert json.loads(run(f"{line} --json").stdout)["survived"] == survived
    assert "3 of 3 runs" in run(line).stdout


def test_the_command_offers_what_the_model_has():
    assert (tuple(Shuffle), tuple(Adversary)) == (composition.SHUFFLES, composition.ADVERSARIES)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("attack --nodes 40", "two clusters"),
        ("attack --cluster-size 1", "cluster size must"),
        ("attack --faulty 8", "such as 0.05"),
        ("attack --faulty nan", "such as 0.05"),
        ("attack --burst 0", "burst must"),
        ("attack --rounds 0", "rounds must"),
        ("attack --runs 0", "runs from 1"),
        ("compare --rounds 0", "rounds must"),
        ("compare --shuffle none", "always exchanges"),
        ("compare --adversary aim", "cannot choose"),
        ("compare --nodes 5000", "up to 1,024"),
        ("overlay --vertices 3", "vertices must"),
        ("overlay --crashes 0.9", "crashes must"),
    ],
)
def test_bad_input_is_named(line, words):
    error = run(line).exception
    assert isinstance(error, now.ConfigError)
    assert words in str(error)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert "needs numba; install the lab extra" in str(run("attack").exception)
