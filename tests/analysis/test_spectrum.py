"""The overlay's measurements, against SciPy and brute force."""

import json
from itertools import combinations

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse import csgraph
from typer.testing import CliRunner

from now.analysis.models import overlay
from now.cli.model import model
from over import Overlay, Rules

THIN = Rules(links=2, floor=2, cap=4)


@pytest.mark.parametrize("rules", [Rules(), THIN, Rules.paper(40)])
def test_gap_and_error_agree_with_scipy(rules):
    graph = Overlay(range(40), rules, seed=b"1")
    adjacency = np.array([[u in graph.neighbors(v) for u in graph] for v in graph], float)
    laplacian, spectrum = csgraph.laplacian(adjacency), overlay.Spectrum(graph)
    assert spectrum.gap == pytest.approx(linalg.eigvalsh(laplacian)[1])
    for time in 0.1, 1, 3.3:
        distances = np.abs(linalg.expm(-time * laplacian) - 1 / 40).sum(axis=1) / 2
        assert spectrum.error(time) == pytest.approx(distances.max(), abs=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_enclose_the_isoperimetric_constant(seed):
    graph = Overlay(range(12), THIN, seed=b"%d" % seed)
    exact = min(
        sum(u not in side for v in side for u in graph.neighbors(v)) / size
        for size in range(1, 7)
        for side in combinations(graph, size)
    )
    low, high = overlay.Spectrum(graph).isoperimetric()
    assert 0 < low <= exact <= high <= 2 * exact


def test_walks_are_within_the_target_at_every_size():
    steps = []
    points = overlay.trace(Rules(), 64, 0.25, 1, every_size=True, advance=steps.append)
    assert [(point.phase, point.vertices) for point in points] == [
        *(("grow", n) for n in range(8, 65)),
        *(("shrink", n) for n in range(63, 7, -1)),
        *(("crash", n) for n in range(63, 47, -1)),
    ]
    assert sum(steps) == overlay.steps(64, 0.25)
    assert max(point.error for point in points) < 0.001
    assert max(point.max_degree for point in points) == 12


def test_the_command_measures_both_rules():
    found = json.loads(CliRunner().invoke(model, "overlay --vertices 20 --json").stdout)
    peak = {rule: max(p["max_degree"] for p in points) for rule, points in found["rules"].items()}
    assert found["ok"]
    assert peak["bounded"] <= 12 < peak["paper"]


def test_the_command_fails_on_an_overlay_that_mixes_slowly(monkeypatch):
    monkeypatch.setitem(overlay.RULES, "bounded", lambda _: THIN)
    result = CliRunner().invoke(model, "overlay --vertices 20 --rule bounded")
    assert "shrink" in result.stdout
    assert "from uniform" in str(result.exception)
