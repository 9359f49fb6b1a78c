import numpy as np
import pytest

from over import TICKS, Dice, Overlay, Rules, accepts, race, step
from over.walk import _minus_log

# A clique with a tail. Its uneven degrees expose a walk that ignores them, or moves once too often.
LOLLIPOP = {0: (1, 2, 3), 1: (0, 2, 3), 2: (0, 1, 3), 3: (0, 1, 2, 4), 4: (3, 5), 5: (4,)}


def walk(graph, start, seed, time, step=step):
    here, hop = start, 0
    while move := step(seed, hop, time, graph[here]):
        (here, time), hop = move, hop + 1
    return here


def spectrum(graph):
    laplacian = np.diag([float(len(graph[v])) for v in range(len(graph))])
    for v, neighbors in graph.items():
        laplacian[v, list(neighbors)] = -1
    return np.linalg.eigh(laplacian)


def exact_ends(graph, time):
    """exp(-tL): row `v` is the distribution of the end of a walk from `v`."""
    rates, modes = spectrum(graph)
    return (modes * np.exp(-rates * time / TICKS)) @ modes.T


def worst_error(overlay):
    ends = exact_ends({v: overlay.neighbors(v) for v in overlay}, overlay.rules.walk_time)
    return np.abs(ends - 1 / len(overlay)).sum(axis=1).max() / 2


def test_golden_steps():
    """Nodes that step anywhere else cannot share a network with released ones."""
    neighbors = [b"a", b"b", b"c", b"d", b"e"]
    path, time = [], 1_000_000
    while move := step(b"golden", len(path), time, neighbors):
        path.append(move)
        time = move[1]
    assert path == [(b"b", 991170), (b"e", 943623), (b"c", 755157), (b"b", 650142), (b"a", 120353)]


def test_a_race_is_the_same_walk(seed, fits):
    graph = {bytes([v]): [bytes([u]) for u in links] for v, links in LOLLIPOP.items()}
    dice = Dice(seed)
    ends = [walk(graph, bytes([5]), dice.token(), TICKS, race)[0] for _ in range(6000)]
    assert fits(ends, dict(enumerate(exact_ends(LOLLIPOP, TICKS)[5])))
    assert not fits(ends, dict(enumerate(exact_ends(LOLLIPOP, TICKS // 2)[5])))


@pytest.mark.parametrize("uniform", [1, 3, 2**40 + 1, 2**63 - 1, 2**63, 2**64 - 1, 2**64])
def test_the_logarithm_in_integers(uniform):
    assert _minus_log(uniform) / 2**64 == pytest.approx(-np.log(uniform / 2**64), abs=1e-9)


def test_a_walk_ends_without_neighbours_or_time(seed):
    assert step(seed, 0, TICKS, []) is None
    assert step(seed, 0, 0, "ab") is None
    assert step(seed, 0, -1, "ab") is None


def test_every_hop_costs_time_at_any_degree(seed):
    assert step(seed, 0, 5, range(10**12))[1] == 4


@pytest.mark.parametrize(("start", "time"), [(0, TICKS // 2), (5, TICKS), (3, 2 * TICKS)])
def test_ends_follow_the_matrix_exponential(seed, fits, start, time):
    dice = Dice(seed)
    ends = [walk(LOLLIPOP, start, dice.token(), time) for _ in range(6000)]
    assert fits(ends, dict(enumerate(exact_ends(LOLLIPOP, time)[start])))
    assert not fits(ends, dict(enumerate(exact_ends(LOLLIPOP, time // 2)[start])))


def grown(size, seed):
    overlay, dice = Overlay([0], seed=seed), Dice(seed, "parents")
    for v in range(1, size):
        overlay.add(v, dice.below(v))
    return overlay


def test_ends_are_uniform_whatever_the_degrees(seed, fits):
    overlay = grown(24, seed)
    ends = [overlay.ctrw(0) for _ in range(5000)]
    assert fits(ends, dict.fromkeys(overlay, 1))
    assert not fits(ends, {v: len(overlay.neighbors(v)) for v in overlay})


def test_biased_ends_follow_the_weights(seed, fits):
    overlay = grown(14, seed)
    sizes = {v: 6 + v % 7 for v in overlay}
    ends = [overlay.biased_ctrw(0, sizes.get, 12) for _ in range(4000)]
    assert fits(ends, sizes)
    assert not fits(ends, dict.fromkeys(overlay, 1))


def test_accepts_never_at_weight_zero_and_always_at_the_maximum(seed):
    dice = Dice(seed)
    for _ in range(200):
        assert not accepts(dice, 0, 12)
        assert accepts(dice, 12, 12)
        assert accepts(dice, 13, 12)


@pytest.mark.parametrize("size", [2, 16, 200])
def test_the_default_walk_time_meets_the_target(seed, size):
    assert worst_error(Overlay(range(size), seed=seed)) < 0.001
    assert worst_error(grown(size, seed)) < 0.001


def test_for_error_holds_on_a_poor_graph():
    rates, _ = spectrum(LOLLIPOP)
    time = Rules.for_error(0.001, gap=rates[1], vertices=6).walk_time
    assert np.abs(exact_ends(LOLLIPOP, time) - 1 / 6).sum(axis=1).max() / 2 < 0.001
