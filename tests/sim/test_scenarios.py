import json
import os
import subprocess
import sys

import pytest

from now.lab.scenarios import simulate


@pytest.mark.parametrize("seed", [1, 4, 5, 6, 8])
def test_churn(seed):
    print(f"replay: now sim --seed {seed}")
    report = simulate("churn", seed)
    assert report.problem is None
    assert report.figures["deliveries"] > report.figures["broadcasts"] > 0


def test_polynomial_change_in_small():
    print("replay: now sim --scenario polynomial --nodes 25 --cluster-size 6 --seed 1")
    report = simulate("polynomial", 1, 25, 6)
    assert report.problem is None
    assert report.figures["joined"] == report.figures["left"] == 20
    assert report.figures["split"] == report.figures["merged"] > 0


def test_a_seed_gives_one_digest_in_any_process():
    def digest(seed, hash_seed):
        done = subprocess.run(
            [sys.executable, "-m", "now", "sim", "--json", "--seed", str(seed), "--nodes", "12"],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            check=True,
        )
        report = json.loads(done.stdout)
        assert report["ok"]
        return report["digest"]

    assert digest(1, "1") == digest(1, "2") == simulate("churn", 1, 12).digest != digest(3, "1")
