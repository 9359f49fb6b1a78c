"""A walk's choice of its next hop."""

import random
from collections import Counter

import pytest

import over
from now.machine.records import MAX_KNOWN
from now.machine.routes import Routes
from over import TICKS

SEED = 5
WALKS = 4_000
WALK_TIME = over.Rules().walk_time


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


def overlay(dice, clusters):
    ids = [dice.randbytes(8) for _ in range(clusters)]
    links = over.first_links(ids, over.Rules(), over.Dice(dice.randbytes(16)))
    return {cluster: Routes(list(neighbors)) for cluster, neighbors in links.items()}


def walk(routes, at, seed, known, time=WALK_TIME):
    """Its end, the hops that it took, and the links that it carried at the end."""
    steps, hops = 0, 0
    while move := routes[at].move_ahead(at, known, seed, steps, time):
        assert move.target in routes[at].neighbors
        known, hops = routes[at].added_to(known, at), hops + 1
        at, steps, time = move
    return at, hops, known


@pytest.mark.parametrize(("clusters", "share"), [(2, 0.7), (5, 0.45), (16, 0.6), (30, 1), (99, 1)])
def test_known_links_save_hops_and_never_change_the_end(dice, clusters, share):
    routes, short, long = overlay(dice, clusters), 0, 0
    for _ in range(40):
        start, seed = dice.choice(list(routes)), dice.randbytes(16)
        end, hops, known = walk(routes, start, seed, ())
        plain_end, plain_hops, _ = walk(routes, start, seed, None)
        assert end == plain_end
        assert (known is None) == (clusters > MAX_KNOWN)
        short, long = short + hops, long + plain_hops
    assert short <= share * long


def test_a_walk_that_never_ends_is_passed_on_all_the_same(dice):
    routes = overlay(dice, 3)
    *_, known = walk(routes, min(routes), b"seed", (), time=20 * TICKS)
    assert all(links for _, links in known)
    assert routes[min(routes)].move_ahead(min(routes), known, b"seed", 0, 2**61)
