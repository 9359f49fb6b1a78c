import os
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from over import Dice, Overlay, Rules, deficit, first_links, surplus

# A vertex gives up on the floor after `tries` walks. With this many it practically never does.
PATIENT = Rules(tries=30)


def graph_of(overlay):
    return {v: overlay.neighbors(v) for v in overlay}


def assert_sound(graph, floor, cap):
    for v, neighbors in graph.items():
        assert neighbors == tuple(sorted(set(neighbors) - {v}))
        assert all(v in graph[u] for u in neighbors)
        assert floor <= len(neighbors) <= (cap or len(graph))
    reached = {min(graph)}
    while frontier := {u for v in reached for u in graph[v]} - reached:
        reached |= frontier
    assert reached == graph.keys()


def test_deficit_counts_up_to_the_floor():
    assert [deficit(Rules(), degree) for degree in (0, 5, 6, 12)] == [6, 1, 0, 0]


def test_surplus_is_uniform_over_the_links_not_kept(seed, fits):
    dice = Dice(seed)
    shed = [surplus(Rules(), range(14), {0, 1}, dice) for _ in range(1500)]
    assert all(len(set(links)) == 2 for links in shed)
    assert fits((v for links in shed for v in links), dict.fromkeys(range(2, 14), 1))


def test_surplus_at_its_limits(seed):
    dice = Dice(seed)
    assert surplus(Rules(), range(12), (), dice) == []
    assert surplus(Rules(cap=0), range(99), (), dice) == []
    assert surplus(Rules(), range(15), range(14), dice) == [14]


def test_golden_first_links():
    graph = first_links(range(8), Rules(links=1, floor=3, cap=4), Dice(b"golden"))
    assert ["".join(map(str, graph[v])) for v in graph] == (
        ["2346", "2357", "0146", "015", "027", "137", "027", "1456"]
    )


@pytest.mark.parametrize(
    "rules",
    [
        Rules(),
        Rules.paper(256),
        Rules(links=1, floor=0, cap=3),
        Rules(links=1, floor=3, cap=4),
        Rules(links=7, floor=6, cap=7),
    ],
)
def test_first_links_are_sound_at_every_size(seed, rules):
    for size in [*range(1, 30), 150]:
        graph = first_links(range(size), rules, Dice(seed, size))
        assert list(graph) == list(range(size))
        assert_sound(graph, min(rules.floor, size - 1), rules.cap)


def test_first_links_ignore_the_order_of_the_vertices(seed):
    forward = first_links(range(30), Rules(), Dice(seed))
    assert first_links(reversed(range(30)), Rules(), Dice(seed)) == forward


@pytest.mark.parametrize(
    ("rules", "floor", "peak", "depart"),
    [
        (Rules(), 0, 96, Overlay.remove),
        (Rules(), 0, 96, Overlay.crash),
        (PATIENT, 6, 48, Overlay.remove),
        (PATIENT, 6, 48, Overlay.crash),
        (Rules.paper(16), 0, 24, Overlay.remove),
    ],
)
def test_growth_churn_and_shrinking(seed, rules, floor, peak, depart):
    overlay, dice, names = Overlay([0], rules, seed=seed), Dice(seed), count(1)
    for change in "+" * (peak - 1) + "-+" * (peak // 2) + "-" * (peak - 1):
        vertex = dice.choice(list(overlay))
        if change == "+":
            overlay.add(next(names), vertex)
        else:
            depart(overlay, vertex)
        assert_sound(graph_of(overlay), floor if len(overlay) > 16 else 0, rules.cap)


def test_a_new_vertex_links_to_its_parent_and_others(seed):
    overlay = Overlay(range(40), PATIENT._replace(cap=0), seed=seed)
    overlay.add(40, parent=7)
    assert 7 in overlay.neighbors(40)
    assert len(overlay.neighbors(40)) == 6


def test_a_removed_vertex_leaves_links_in_its_place(seed):
    overlay = Overlay(range(40), PATIENT._replace(floor=0, cap=0), seed=seed)
    ends = sum(map(len, graph_of(overlay).values())) - 2 * len(overlay.neighbors(7))
    overlay.remove(7)
    assert sum(map(len, graph_of(overlay).values())) == ends + 2 * 6


def test_a_vertex_at_the_cap_keeps_its_new_link(seed):
    overlay = Overlay(range(40), PATIENT, seed=seed)
    for _ in range(30):
        assert overlay.link(0) in overlay.neighbors(0)
    assert_sound(graph_of(overlay), 6, 12)


def test_link_gives_up_in_a_complete_graph(seed):
    overlay = Overlay("abc", seed=seed)
    assert overlay.link("a") is None
    assert overlay.walks == overlay.rules.tries


def test_a_call_that_raises_changes_nothing(seed):
    overlay, twin = Overlay(range(20), seed=seed), Overlay(range(20), seed=seed)
    for call in overlay.neighbors, overlay.ctrw, overlay.link, overlay.remove, overlay.crash:
        with pytest.raises(KeyError):
            call(99)
    with pytest.raises(KeyError):
        overlay.add(20, parent=99)
    with pytest.raises(ValueError, match="already"):
        overlay.add(1, parent=0)
    overlay.remove(0)
    twin.remove(0)
    assert graph_of(overlay) == graph_of(twin)


def test_a_weightless_overlay_raises_instead_of_walking_for_ever(seed):
    with pytest.raises(ValueError, match="weight"):
        Overlay("abc", seed=seed).biased_ctrw("a", lambda _: 0, 12)


def test_hash_randomisation_changes_nothing():
    program = """if True:
        from over import Overlay
        overlay = Overlay({b"%d" % i for i in range(30)}, seed=b"")
        overlay.add(b"new", b"1"), overlay.remove(b"2"), overlay.crash(b"3")
        print([(v, overlay.neighbors(v)) for v in overlay])
    """
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", program],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            cwd=Path(__file__).parents[2],
        )
        for hash_seed in ("1", "2")
    }
    assert len(outputs) == 1
