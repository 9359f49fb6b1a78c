"""The composition model, its agreement with the planner and the protocol, and `now model`."""

import json
import statistics
import sys
from itertools import product

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import now
from now.analysis import plan, risk
from now.analysis.models import attack, compare, composition, studies
from now.analysis.models.attack import Attack
from now.cli.model import Adversary, Shuffle, model
from now.machine import exchange

SEED = 1
PLANNED = [name for name in composition.ADVERSARIES if name not in ("steer", "delay")]


@pytest.fixture
def rng():
    print("seed", SEED)
    return np.random.default_rng(SEED)


def run(line):
    return CliRunner().invoke(model, line.split())


@pytest.mark.parametrize("shuffle", composition.SHUFFLES)
def test_nodes_are_conserved_and_sizes_stay_within_bounds(rng, shuffle):
    networks = (100, 0.2, 1), (100, 0.2, 8), (16, 0, 3), (17, 1, 3)
    for adversary, (nodes, share, burst) in product(composition.ADVERSARIES, networks):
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


def test_the_model_has_the_groups_of_the_protocol():
    for size in range(2, 194):
        made = composition.groups(size, composition.MOVED, composition.PARTNERS)
        assert [members for members in made if members] == exchange.groups(size)


@pytest.mark.parametrize(("moved", "partners"), [(0.5, 2), (0.75, 3), (1, 1)])
@pytest.mark.parametrize("others", [[12], [8] * 50])
def test_every_member_of_a_group_moves_even_if_it_must_walk_again(rng, moved, partners, others):
    sizes, faulty = np.array([12, *others]), np.array([12] + [0] * len(others))
    for _ in range(50):
        net = composition.arrange(sizes, faulty, 6, 12, "grouped", moved=moved, partners=partners)
        reached = composition.exchange(net, rng, 0)
        assert 0 not in reached
        if len(set(reached)) == len(reached):  # Or else a partner may have given some back.
            assert net.faulty[0] == 12 - 12 * moved
            assert np.all(net.faulty[reached] <= net.size[reached] // 2)
        else:
            assert moved > 0.5 or len(others) > 1


def test_steer_lands_both_groups_on_the_strongest_cluster(rng):
    sizes, faulty = np.full(20, 8), np.array([3] + [0] * 6 + [2] + [1] * 12)
    for _ in range(20):
        net = composition.arrange(sizes, faulty, 6, 12, "grouped", busy=1)
        assert list(composition.exchange(net, rng, 0)) == [7]


def mean_survival(*arguments, **changes):
    runs = Attack(*arguments, **changes).until_captured(10**6, 40, np.random.default_rng(SEED))
    return statistics.mean(run.lasted for run in runs)


@pytest.mark.parametrize("shuffle", ["exchange", "grouped"])
def test_a_hold_on_walks_captures_sooner_and_without_it_nothing_changes(shuffle):
    network = 512, 32, 0.09, shuffle
    siege, merge = mean_survival(*network, "siege"), mean_survival(*network, "merge")
    assert 2 * mean_survival(*network, "steer") < siege == mean_survival(*network, "steer", busy=0)
    assert 4 * mean_survival(*network, "delay") < merge == mean_survival(*network, "delay", draws=1)


def test_groups_last_as_long_as_the_papers_rule_against_the_strongest_adversaries():
    for adversary, share, factor in ("steer", 0.07, 0.8), ("delay", 0.04, 4):
        paper, grouped = (
            mean_survival(1_024, 32, share, shuffle, adversary)
            for shuffle in ("exchange", "grouped")
        )
        assert grouped > factor * paper, SEED


def test_the_exchange_defeats_the_join_leave_attack():
    assert max(Attack(1_024, 32, 0.02, "none").survival(20_000, 5, SEED)) < 2_000
    for shuffle in "exchange", "grouped":
        assert Attack(1_024, 32, 0.02, shuffle).survival(10_000, 3, SEED) == [10_000] * 3


def test_the_cascade_and_stronger_adversaries_capture_sooner():
    def median(**changes):
        return statistics.median(Attack(1_024, 32, 0.08, **changes).survival(50_000, 15, SEED))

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


@pytest.mark.parametrize("shuffle", composition.SHUFFLES[1:])
@pytest.mark.parametrize("burst", [1, 4])
def test_the_planner_allows_for_more_rosters_and_captures_than_there_are(shuffle, burst):
    for adversary in PLANNED:
        row = studies.against_plan(Attack(256, 16, 0.06, shuffle, adversary, burst), 2_000, SEED)
        assert 0 < row["captures"] <= row["planned_captures"], (adversary, SEED)
        assert row["rosters"] <= row["planned_rosters"], (adversary, SEED)


def test_the_planner_is_close_to_the_strongest_adversary_that_it_covers():
    row = studies.against_plan(Attack(2_048, 64, 0.085, "grouped", "siege-aim"), 100_000, SEED)
    assert 1 < row["planned_captures"] / row["captures"] < 30, SEED


def test_the_planner_bounds_the_rosters_over_a_fifth_faulty(rng):
    setting = Attack(1_024, 64, 0.04, "grouped", "siege")
    seen = setting.count_rosters(20_000, rng)
    size, faulty = np.indices(seen.shape)
    bound = risk.expected_captures(setting.params, 1_024, 40, 40_000, seats=1, one_in=5)
    assert 0 < seen[5 * faulty > size].sum() < bound < seen.sum() / 20


def test_the_planner_claims_nothing_of_what_it_does_not_cover():
    for changes in {"adversary": "steer"}, {"adversary": "delay"}, {"partners": 3}, {"moved": 1}:
        assert Attack(1_024, 32, 0.02, "grouped", **changes).planned_risk(10) is None
    planned = plan.plan(1_024, 0.02, 20, cluster_size=32, cascade=True).risk
    assert Attack(1_024, 32, 0.02, "grouped-cascade").planned_risk(10) == planned < 1


@pytest.mark.parametrize("shuffle", ["exchange", "grouped"])
def test_what_is_tolerated_with_certainty_captures_nothing(shuffle):
    certain = plan.plan(48, 0, cluster_size=16).certain_nodes
    for adversary in composition.ADVERSARIES:
        safe = Attack(48, 16, certain / 48, shuffle, adversary)
        assert safe.survival(5_000, 1, SEED) == [5_000]
        assert safe.planned_risk(5_000) == (0 if adversary in PLANNED else None)
    assert Attack(48, 16, (certain + 1) / 48, shuffle, "siege").survival(20_000, 1, SEED) < [20_000]


@pytest.mark.parametrize("shuffle", ["exchange", "grouped"])
def test_the_model_has_the_rosters_of_the_real_protocol(monkeypatch, shuffle):
    print("seed", SEED)
    monkeypatch.setattr(compare, "_REFERENCE_RUNS", 199)
    found = compare.compare(Attack(16, 4, 0.25, shuffle), 4, SEED)
    assert found.ok
    assert found.protocol_rosters == pytest.approx(found.model_rosters, rel=0.35)


def test_the_comparison_rejects_a_protocol_that_does_not_exchange(monkeypatch, rng):
    unshuffled = Attack(24, 4, 0.25, "none").count_rosters(100, rng).sum(axis=0)
    monkeypatch.setattr(compare, "_simulate", lambda *_: unshuffled)
    monkeypatch.setattr(compare, "_REFERENCE_RUNS", 199)
    result = run("compare --json")
    assert not json.loads(result.stdout)["ok"]
    assert "does not match" in str(result.exception)


def test_the_command_reports_each_run():
    line = "attack --nodes 256 --cluster-size 16 --faulty 0.05 --shuffle none --rounds 1e4 --runs 3"
    survived = Attack(256, 16, 0.05, "none").survival(10_000, 3, 0)
    assert json.loads(run(f"{line} --json").stdout)["survived"] == survived
    assert "3 of 3 runs" in run(line).stdout


@pytest.mark.parametrize("adversary", ["steer", "delay"])
def test_the_command_passes_on_the_rule_and_the_powers(adversary):
    line = "attack --shuffle grouped --moved 0.75 --partners 3 --draws 3 --busy 0.7 --runs 3 --json"
    setting = Attack(1_024, 32, 0.08, "grouped", adversary, 1, 0.75, 3, 3, 0.7)
    made = json.loads(run(f"{line} --adversary {adversary}").stdout)
    assert made["survived"] == setting.survival(100_000, 3, 0)


def test_the_command_offers_what_the_model_has():
    assert (tuple(Shuffle), tuple(Adversary)) == (composition.SHUFFLES, composition.ADVERSARIES)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("attack --nodes 40", "two clusters"),
        ("attack --cluster-size 1", "cluster size must"),
        ("attack --burst 0", "burst must"),
        ("attack --moved 0", "moved must"),
        ("attack --partners 0", "partners must"),
        ("attack --draws 0", "draws must"),
        ("attack --rounds 0", "rounds must"),
        ("attack --runs 0", "runs from 1"),
        ("compare --rounds 0", "rounds must"),
        ("compare --shuffle none", "always exchanges"),
        ("compare --adversary aim", "cannot choose"),
        ("compare --adversary siege-aim", "cannot choose"),
        ("compare --adversary delay", "no hold on walks"),
        ("compare --nodes 5000", "up to 1,024"),
        ("overlay --vertices 3", "vertices must"),
        ("overlay --crashes 0.9", "crashes must"),
    ],
)
def test_bad_input_is_named(line, words):
    error = run(line).exception
    assert isinstance(error, now.ConfigError)
    assert words in str(error)


@pytest.mark.parametrize("name", ["faulty", "moved", "busy"])
@pytest.mark.parametrize("share", [8, float("nan")])
def test_a_bad_share_is_named(name, share):
    with pytest.raises(now.ConfigError, match=f"{name} must be a share"):
        Attack(64, 8, **{"faulty": 0.1, name: share})


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert "needs numba; install the lab extra" in str(run("attack").exception)
