from itertools import combinations

import pytest

from now.cluster.rand_num import Toss
from now.crypto import shamir
from over import Dice

ZERO = bytes(32)


def outcomes(shares, f):
    commitments = [shamir.commit(share) for share in shares]
    return {
        shamir.recover({index: shares[index] for index in chosen}, commitments)
        for chosen in combinations(range(len(shares)), f + 1)
    }


@pytest.mark.parametrize(("members", "f"), [(1, 0), (3, 0), (4, 1), (8, 2), (10, 3)])
def test_any_f_plus_one_shares_give_the_secret(members, f):
    secret = Dice(b"seed").below(shamir.PRIME).to_bytes(32, "big")  # The first coefficient.
    assert outcomes(shamir.deal(Dice(b"seed"), members, f), f) == {secret}


@pytest.mark.parametrize("place", range(7))
def test_a_dealing_on_no_polynomial_is_zero_whichever_shares_open_it(place):
    shares = shamir.deal(Dice(b"seed"), 7, 2)
    shares[place] = Dice(b"other").token()
    assert outcomes(shares, 2) == {ZERO}


def test_a_share_that_is_not_reduced_cannot_give_a_second_outcome():
    shares = shamir.deal(Dice(b"seed"), 4, 1)
    shares[0] = (int.from_bytes(shares[0], "big") + shamir.PRIME).to_bytes(32, "big")
    assert outcomes(shares, 1) == {ZERO}


def test_a_coin_needs_f_plus_one_true_shares_and_does_not_depend_on_whose():
    dealt = {dealer: shamir.deal(Dice(b"seed", dealer), 7, 2) for dealer in (0, 3, 5)}
    commitments = {dealer: list(map(shamir.commit, shares)) for dealer, shares in dealt.items()}
    coins = set()
    for members in combinations(range(7), 3):
        toss = Toss(2, commitments)
        assert not toss.add(0, 6, dealt[0][5])
        assert not toss.add(1, 0, dealt[0][0])
        for member in members:
            assert toss.outcome() is None
            assert all(toss.add(dealer, member, dealt[dealer][member]) for dealer in dealt)
        coins.add(toss.outcome())
    assert len(coins) == 1
    assert None not in coins
