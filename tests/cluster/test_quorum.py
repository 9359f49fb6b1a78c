from itertools import combinations

import pytest

from now.cluster.quorum import majority, quorum, tolerated
from now.cluster.settings import MAX_CLUSTER_SIZE, MIN_CLUSTER_SIZE, Params, Timing


@pytest.mark.parametrize("size", range(1, 11))
def test_a_quorum_is_the_least_that_always_shares_an_honest_member(size):
    def always_share(count):
        first = set(range(count))
        others = combinations(range(size), count)
        return all(len(first.intersection(other)) > tolerated(size) for other in others)

    assert quorum(size) == next(count for count in range(1, size + 1) if always_share(count))


def test_the_honest_alone_are_enough_and_the_faulty_never_are():
    for size in range(1, 257):
        f = tolerated(size)
        assert 3 * f < size <= 3 * f + 3
        assert f < majority(size) <= quorum(size) <= size - f
        assert quorum(size) - f > f  # Enough honest members hold shares of a fixed dealing.


def test_size_bounds_let_a_split_end_within_them():
    assert (Params(8).min_size, Params(8).max_size) == (6, 12)
    assert (Params(16).min_size, Params(16).max_size) == (11, 24)
    for size in range(MIN_CLUSTER_SIZE, MAX_CLUSTER_SIZE + 1):
        assert (Params(size).max_size + 1) // 2 >= Params(size).min_size


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="cluster_size must be from 4"):
        Params(3).check()
    with pytest.raises(ValueError, match="beat must be"):
        Timing(beat=0)
