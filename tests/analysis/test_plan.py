"""The planner's bounds, against exact counting, and `now plan`."""

import json
import math
import subprocess
import sys
from fractions import Fraction

import pytest
import typer
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import now
from now.analysis.plan import faulty_nodes, plan, summary, tail
from now.analysis.risk import roster_risk
from now.cli.plan import plan as command
from now.runtime.settings import Params


def exact(nodes, faulty, size, least):
    ways = sum(
        math.comb(faulty, k) * math.comb(nodes - faulty, size - k)
        for k in range(max(0, least), size + 1)
    )
    return float(Fraction(ways, math.comb(nodes, size)))


def run(line):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, line.split())


@settings(deadline=None)
@given(st.sampled_from([5, 40, 1000, 10**6]), st.data())
def test_tails_agree_with_counting(nodes, data):
    faulty, size = data.draw(st.integers(0, nodes)), data.draw(st.integers(1, min(nodes, 60)))
    least = data.draw(st.integers(-1, size + 1))
    expected = exact(nodes, faulty, size, least)
    assert tail(nodes, faulty, size, least) == pytest.approx(expected, rel=1e-6, abs=1e-299)


@pytest.mark.parametrize(("nodes", "share"), [(200, 0.05), (1024, 0.01), (10**6, 0.02)])
def test_the_size_chosen_is_the_smallest_that_will_do(nodes, share):
    made = plan(nodes, share, 10**5, 1e-6)
    assert made.practical
    assert made.risk <= 1e-6
    for size in range(4, made.cluster_size):
        assert plan(nodes, share, 10**5, 1e-6, cluster_size=size).risk > 1e-6


@pytest.mark.parametrize(("seats", "one_in"), [(1, None), (2, None), (3, None), (1, 4), (2, 7)])
def test_the_risk_covers_every_size_that_a_roster_can_have(seats, one_in):
    for size in range(50, 60):
        params, all_seats = Params(size), 4056 + 40 * seats
        pool = 40 * seats + math.ceil(all_seats / params.min_size / 2)
        after_a_faulty_join = max(
            exact(all_seats, pool, m, m // 3 if one_in is None else (m + 1) // one_in)
            for m in range(params.min_size, params.max_size + 1)
        )
        assert roster_risk(params, 4096, 40, 1, seats, one_in) == pytest.approx(after_a_faulty_join)
        made = plan(4096, 0.01, 100, cluster_size=size, seats=seats, one_in=one_in)
        least, most = (min(1, count * after_a_faulty_join) for count in (400, made.rosters))
        assert least <= made.risk <= most


def test_the_papers_exchange_draws_more_rosters_and_costs_more():
    line = "--nodes 8192 --faulty 0.01 --cluster-size 64 --json"
    grouped, paper = (json.loads(run(line + flag).stdout) for flag in ("", " --exchange paper"))
    assert (grouped["exchange"], paper["exchange"]) == ("grouped", "paper")
    for key in "risk", "rosters", "messages_per_join", "messages_per_node":
        assert paper[key] > 5 * grouped[key] > 0
    assert summary(64, exchange="paper") != summary(64)


@pytest.mark.parametrize(
    ("nodes", "size", "exchange", "counted", "announced"),
    [
        (10, 8, "grouped", 187, 0),
        (64, 8, "grouped", 2_511, 77),
        (512, 8, "grouped", 5_947, 4_450),
        (256, 16, "grouped", 7_000, 1_180),
        (256, 32, "grouped", 9_978, 282),
        (256, 8, "paper", 12_281, 1_840),
        (64, 16, "paper", 11_618, 83),
    ],
)
def test_the_cost_is_near_what_the_simulator_counted(nodes, size, exchange, counted, announced):
    made = plan(nodes, 0, cluster_size=size, exchange=exchange)
    assert made.messages_per_join == pytest.approx(counted, rel=0.1)
    assert made.messages_per_announcement == pytest.approx(announced, rel=0.15)
    in_all = made.messages_per_join + made.messages_per_announcement
    assert made.messages_per_node == pytest.approx(in_all / nodes, rel=0.05)


def test_a_stricter_bound_on_each_roster_needs_larger_clusters():
    sizes = [plan(10**5, 0.002, one_in=one_in).cluster_size for one_in in (None, 4, 5, 10)]
    assert sizes == sorted(set(sizes))
    assert plan(1000, 0, cluster_size=32, one_in=7).certain_nodes == 3
    line = "--nodes 1e5 --faulty 0.002 --one-in 5"
    assert json.loads(run(f"{line} --json").stdout)["cluster_size"] == sizes[2]
    assert "more than 1/5 faulty" in run(line).stdout


@pytest.mark.parametrize(
    ("nodes", "share", "one_in"), [(100, 0.33, None), (100, 0.24, 4), (7, 0.15, 6)]
)
def test_at_worst_one_cluster_holds_the_whole_network(nodes, share, one_in):
    assert plan(nodes, share, one_in=one_in).acceptable


def test_the_tolerated_share_is_the_last_that_is_acceptable():
    share = plan(8192, 0, cluster_size=64).tolerated_share
    assert plan(8192, share, cluster_size=64).acceptable
    assert not plan(8192, share + 1 / 8192, cluster_size=64).acceptable


@pytest.mark.parametrize(
    ("nodes", "size", "certain"),
    [(100, 4, 0), (100, 8, 1), (100, 10, 1), (100, 16, 3), (23, 16, 7), (24, 16, 3), (1, 16, 0)],
)
def test_certainty_is_what_the_smallest_roster_tolerates(nodes, size, certain):
    made = plan(nodes, certain / nodes, risk=0, cluster_size=size)
    assert (made.certain_nodes, made.tolerated_nodes, made.risk) == (certain, certain, 0)


def test_the_cascade_and_bursts_raise_the_risk():
    plain = plan(8192, 0.01, cluster_size=64).risk
    assert plan(8192, 0.01, cluster_size=64, cascade=True).risk > 1.5 * plain
    assert plan(8192, 0.01, cluster_size=64, burst=4).risk > 5 * plain


def test_a_faulty_node_has_two_seats_unless_told_otherwise():
    one, two, three = (plan(8192, 0.01, cluster_size=64, seats=seats) for seats in (1, 2, 3))
    assert plan(8192, 0.01, cluster_size=64) == two
    assert 0 < one.risk < two.risk < three.risk
    assert one.tolerated_nodes > two.tolerated_nodes > three.tolerated_nodes


@pytest.mark.parametrize("seats", [1, 2, 100, 10**6])
def test_further_seats_leave_certainty_as_it_is(seats):
    made = plan(1000, 0.003, risk=0, cluster_size=16, seats=seats)
    assert (made.certain_nodes, made.tolerated_nodes, made.risk) == (3, 3, 0)
    assert plan(1000, 0.3, seats=seats).acceptable


def test_the_command_takes_and_shows_the_seats():
    line = "--nodes 8192 --faulty 0.01 --cluster-size 64"
    made = json.loads(run(f"{line} --seats 3 --json").stdout)
    assert (made["seats"], made["risk"]) == (3, plan(8192, 0.01, cluster_size=64, seats=3).risk)
    assert "at most 3 at once" in run(f"{line} --seats 3").stdout
    assert json.loads(run(f"{line} --json").stdout)["seats"] == plan(1, 0).seats


def test_a_share_counts_whole_nodes():
    assert (faulty_nodes(100, 0.29), faulty_nodes(1024, 0.02)) == (29, 20)


def test_it_says_when_no_practical_size_will_do():
    made = json.loads(run("--nodes 1e6 --faulty 0.3 --json").stdout)
    assert made["cluster_size"] > 10_000
    assert made["risk"] <= 1e-6
    assert not made["practical"]
    assert "No practical size" in run("--nodes 1e6 --faulty 0.3").stdout


def test_the_command_and_the_summary_agree_with_the_function():
    made = plan(1000, 0.02)
    assert json.loads(run("--nodes 1000 --faulty 0.02 --json").stdout)["risk"] == made.risk
    lead = run("--nodes 1000 --faulty 0.02").stdout.split("\n\n")[0]
    assert f"size {made.cluster_size} tolerates {made.certain_nodes} faulty for certain" in lead
    assert f"and {made.tolerated_nodes} (" in lead
    assert f"each node about {made.messages_per_node:,} messages" in lead
    assert f"{made.certain_nodes} with certainty" in summary(made.cluster_size)
    assert "too high" in run("--nodes 1000 --faulty 0.02 --cluster-size 8").stdout


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("nodes", 0, "nodes must"),
        ("faulty", 5, "such as 0.05"),
        ("faulty", math.nan, "such as 0.05"),
        ("faulty", 0.34, "under a third"),
        ("operations", -1, "operations must"),
        ("risk", 1, "risk must"),
        ("cluster_size", 0, "cluster_size must"),
        ("burst", 0, "burst must"),
        ("exchange", "cuckoo", "exchange must"),
        ("one_in", 3, "one_in must"),
        ("one_in", 10, "must be under that"),
        ("seats", 0, "seats must"),
        ("seats", 10**7, "seats must"),
    ],
)
def test_bad_input_is_named(name, value, words):
    with pytest.raises(now.ConfigError, match=words):
        plan(**{"nodes": 100, "faulty": 0.1, name: value})


@pytest.mark.parametrize("line", ["--nodes 100", "--nodes 1.5 --faulty 0", "--nodes x --faulty 0"])
def test_bad_flags_are_usage_errors(line):
    assert run(line).exit_code == 2


def test_it_needs_no_extra():
    code = "import sys, now.analysis.plan; sys.exit(bool({'numpy', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
