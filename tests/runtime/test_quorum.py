from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from now.runtime.context import Context
from now.runtime.quorum import majority, quorum, tolerated
from now.runtime.roster import Roster
from now.runtime.settings import MAX_CLUSTER_SIZE, MIN_CLUSTER_SIZE, Params, Timing
from now.runtime.wire import MAX_MEMBERS
from transport import Admission, Identity
from transport.identity import verify

quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)
IDENTITIES = [Identity(bytes([number]) * 32) for number in range(17)]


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


@quick
@given(st.integers(1, MAX_MEMBERS), st.randoms(use_true_random=True))
def test_the_faulty_cannot_make_two_quorums_out_of_a_divided_roster(size, dice):
    keys = tuple(number.to_bytes(32) for number in range(size))
    roster = Roster(bytes(8), 0, keys, ("host:1",) * size)
    order = dice.sample(keys, size)
    faulty, honest = {*order[: roster.f], b"an outsider"}, order[roster.f :]
    assert roster.among(faulty) < roster.majority
    assert roster.among(set(honest)) >= roster.quorum
    for cut in range(len(honest) + 1):
        sides = faulty.union(honest[:cut]), faulty.union(honest[cut:])
        assert min(map(roster.among, sides)) < roster.quorum


@quick
@given(st.integers(1, 16), st.data())
def test_only_a_quorum_of_distinct_genuine_signatures_is_a_proof(size, data):
    admission = Admission.open("quorum")
    ctx = Context(IDENTITIES[0], admission, "host:1", Timing(), bytes(32), verify)
    keys = tuple(identity.key for identity in IDENTITIES[:size])
    roster = Roster(bytes(8), 0, keys, ("host:1",) * size)

    def proves(entries):
        signed = [(at, IDENTITIES[by].sign(admission.network, b"p", b"d")) for at, by in entries]
        return ctx.verify_quorum(roster, b"p", b"d", tuple(signed))

    chosen = data.draw(st.permutations(range(size)))[: roster.quorum]
    first, *rest = [(index, index) for index in chosen]
    assert proves([first, *rest])
    assert not proves(rest)
    at, by = other = data.draw(st.tuples(st.integers(0, size), st.integers(0, size)))
    assert proves([other, *rest]) == (at == by < size and other not in rest)
    assert not (rest and proves([rest[0], *rest]))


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
    with pytest.raises(ValueError, match="retention must be at most"):
        Timing(retention=10**400)
