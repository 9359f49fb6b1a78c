"""`now model report`, and the measurements of the paper's lemmas."""

import json

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats
from typer.testing import CliRunner

from now.analysis.models import lemmas, studies
from now.cli.model import model

SEED = 1


def report(*flags):
    return CliRunner().invoke(model, ["report", "--quick", *map(str, flags)])


@pytest.mark.soak
def test_every_study_is_written_and_drawn(tmp_path):
    files = json.loads(report("--out", tmp_path, "--json").stdout)["files"]
    assert len(files) == 2 * len(studies.STUDIES)
    for name in studies.STUDIES:
        assert json.loads((tmp_path / f"{name}.json").read_text())["rows"]
        red, _, blue, _ = imread(tmp_path / f"{name}.png").T
        assert np.any(blue > red + 0.3), f"{name} has axes but no data"


def test_an_unknown_study_and_an_unusable_directory_are_named(tmp_path):
    assert "choose from sizes" in str(report("--out", tmp_path, "--only", "size").exception)
    (tmp_path / "file").write_text("mine")
    assert "cannot write" in str(report("--out", tmp_path / "file").exception)
    assert (tmp_path / "file").read_text() == "mine"


def test_an_exchange_leaves_the_binomial_tail():
    measured = lemmas.over_after_exchange(40, 5_000, np.random.default_rng(SEED))
    assert measured == pytest.approx(stats.binom.sf(12, 40, 0.2), abs=0.012), SEED


def test_the_exact_chains_agree_with_swapping_members():
    def paths(start, swaps):
        members = np.tile(np.arange(40) < start, (20_000, 1))
        for _ in range(swaps):
            members[range(20_000), rng.integers(40, size=20_000)] = rng.random(20_000) < 0.2
            yield members.sum(axis=1)

    rng = np.random.default_rng(SEED)
    over = np.mean(np.max(list(paths(9, 40)), axis=0) > 12)
    slow = np.mean(np.min(list(paths(12, 80)), axis=0) >= 10)
    assert lemmas.over_between_exchanges(40) == pytest.approx(over, abs=0.012), SEED
    assert lemmas.slow_to_recover(40) == pytest.approx(slow, abs=0.012), SEED


def test_founders_learn_of_each_other_within_the_diameter():
    found = lemmas.discover(12, 2, SEED)
    assert 1 < found.rounds <= found.diameter
    assert 12 * 11 <= found.records <= 3 * 12 * found.links
