"""A walk's choice of its next hop."""

import random
from collections import Counter

import pytest

from now.machine.routes import Routes
from over import TICKS

SEED = 5
WALKS = 4_000


@pytest.fixture
def dice():
    print(f"seed {SEED}")
    return random.Random(SEED)


@pytest.mark.parametrize("degree", [1, 7, 24, 30])
def test_every_link_is_crossed_at_rate_one(dice, degree):
    routes = Routes(sorted(dice.randbytes(8) for _ in range(degree)))
    moves = [routes.move(dice.randbytes(16), 0, 99 * TICKS) for _ in range(WALKS)]
    stay = sum(99 * TICKS - move.time_left for move in moves) / WALKS / TICKS
    assert stay == pytest.approx(1 / degree, rel=0.07)
    counts = Counter(move.target for move in moves)
    assert all(counts[id] == pytest.approx(WALKS / degree, rel=0.35) for id in routes.neighbors)


def test_one_more_link_changes_few_hops(dice):
    changed = 0
    for _ in range(WALKS):
        ids, seed = [dice.randbytes(8) for _ in range(9)], dice.randbytes(16)
        before, after = Routes(sorted(ids[1:])), Routes(sorted(ids))
        changed += before.move(seed, 0, TICKS) != after.move(seed, 0, TICKS)
    assert changed < WALKS / 5


def test_a_walk_ends_in_a_cluster_without_links():
    assert Routes([]).move(b"seed", 0, TICKS) is None
