import itertools

import pytest

from now.crypto import curve, elgamal
from over import Dice


@pytest.fixture
def dice():
    print("seed 1")
    return Dice(b"1")


def solve(point, bound):
    search = elgamal.logarithm(point, bound)
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value


@pytest.mark.parametrize("span", [0, 1, 2, 5, 8])
def test_every_value_in_range_is_proved_and_decrypts(dice, span):
    commitments, shares = elgamal.deal(dice, 1, 0)
    for value in range(span + 1):
        ciphertext, ballot = elgamal.seal(dice, commitments[0], value, span, b"a")
        assert elgamal.is_sealed(commitments[0], ciphertext, span, b"a", ballot)
        part = elgamal.partial(dice, shares[0], ciphertext, b"a")
        assert solve(elgamal.unseal(ciphertext, [{0: part}]), span) == value


def test_a_proof_holds_for_its_own_statement_alone(dice):
    key = curve.base(99)
    ciphertext, ballot = elgamal.seal(dice, key, 5, 5, b"a")
    more = ciphertext[:32] + curve.add(ciphertext[32:], curve.base(1))
    assert not elgamal.is_sealed(key, more, 5, b"a", ballot)
    assert not elgamal.is_sealed(key, ciphertext, 5, b"b", ballot)
    assert not elgamal.is_sealed(key, ciphertext, 4, b"a", ballot)
    assert not elgamal.is_sealed(curve.base(98), ciphertext, 5, b"a", ballot)
    assert not elgamal.is_sealed(key, ciphertext, 5, b"a", ballot[:-1])
    for at in range(0, len(ballot), curve.SIZE):
        for junk in (bytes(32), b"\xff" * 32, curve.ZERO):
            broken = ballot[:at] + junk + ballot[at + 32 :]
            assert not elgamal.is_sealed(key, ciphertext, 5, b"a", broken)


def test_any_f_plus_one_key_holders_decrypt_a_sum_and_f_do_not(dice):
    dealings = [elgamal.deal(dice, 4, 1) for _ in range(2)]
    key = curve.total(commitments[0] for commitments, _ in dealings)
    sealed = [elgamal.seal(dice, key, value, 100, b"")[0] for value in (100, 0, 42)]
    total = curve.total(c[:32] for c in sealed) + curve.total(c[32:] for c in sealed)

    def decrypted(key_holders):
        parts = [
            {i: elgamal.partial(dice, s[i], total, b"") for i in key_holders} for _, s in dealings
        ]
        return solve(elgamal.unseal(total, parts), 300)

    assert {decrypted(pair) for pair in itertools.combinations(range(4), 2)} == {142}
    assert {decrypted([one]) for one in range(4)} == {None}


def test_false_shares_and_partials_are_refused(dice):
    commitments, shares = elgamal.deal(dice, 4, 1)
    ciphertext, _ = elgamal.seal(dice, commitments[0], 1, 1, b"")
    part = elgamal.partial(dice, shares[2], ciphertext, b"a")
    assert [elgamal.is_share(commitments, i, shares[2]) for i in range(4)] == [0, 0, 1, 0]
    valid = [elgamal.is_partial(commitments, i, ciphertext, b"a", part) for i in range(4)]
    assert valid == [0, 0, 1, 0]
    assert not elgamal.is_partial(commitments, 2, ciphertext, b"b", part)
    assert not elgamal.is_partial(commitments, 2, ciphertext, b"a", curve.base(2) + part[32:])
