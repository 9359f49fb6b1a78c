"""Revocations: their stored form, and the check of their signature."""

import pytest

from transport import Admission, AdmissionError, Authority, Identity, Revocation
from transport.codec import Malformed, pack

alice, bob = Identity(b"a" * 32), Identity(b"b" * 32)
authority = Authority(Identity(b"c" * 32))
revocation = authority.revoke(alice.key)
VERSION_1 = bytes.fromhex(
    "9301c420af06a3e3291714e4f356c19c9b15cd1951ec6e6662aa77be07547f289383341dc440a035"
    "2e8fbc31cb1da07696d30860c120f47edff25b94540e0b27b2b3f7bd093e005733509db51aa97315"
    "c96bbec1ab75e5476eac79482f9135c4395c93849e0a"
)


def test_a_stored_revocation_of_version_1_is_still_good():
    stored = Revocation.decode(VERSION_1)
    authority.admission.check_revocation(stored)
    assert stored.key == alice.key
    assert revocation.encode() == VERSION_1


@pytest.mark.parametrize(
    ("false", "cause"),
    [
        (revocation._replace(key=bob.key), "not signed by"),
        (Authority(bob).revoke(alice.key), "not signed by"),
        (revocation._replace(signature=authority.admit(alice.key).signature), "not signed by"),
        (revocation._replace(version=2), "unknown revocation version 2"),
    ],
)
def test_a_false_revocation_is_refused(false, cause):
    with pytest.raises(AdmissionError, match=cause):
        authority.admission.check_revocation(false)


def test_an_open_network_has_no_revocations():
    with pytest.raises(AdmissionError, match="no authority"):
        Admission.open("name").check_revocation(revocation)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(VERSION_1[:-1], "damaged revocation"), (pack((2, "more")), "unknown revocation version 2")],
)
def test_bytes_that_are_no_revocation_are_named(data, cause):
    with pytest.raises(Malformed, match=cause):
        Revocation.decode(data)
