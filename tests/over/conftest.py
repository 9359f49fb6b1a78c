import math
import os
from collections import Counter

import pytest


@pytest.fixture
def seed():
    """The same on every run, unless OVER_SEED names another."""
    name = os.environ.get("OVER_SEED", "0")
    print(f"OVER_SEED={name}")
    return name.encode()


@pytest.fixture
def fits():
    """Pearson's chi-square test, which rejects a true distribution about once in a million."""

    def fits(samples, weights):
        counts = Counter(samples)
        assert counts.keys() <= weights.keys()
        scale = counts.total() / sum(weights.values())
        statistic = sum((counts[k] - w * scale) ** 2 / (w * scale) for k, w in weights.items())
        # Wilson and Hilferty: the cube root of a chi-square variate is close to normal.
        freedom = len(weights) - 1
        variance = 2 / (9 * freedom)
        return statistic < freedom * (1 - variance + 4.75 * math.sqrt(variance)) ** 3

    return fits
