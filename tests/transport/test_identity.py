"""Keys, signatures, certificates and admission."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transport.codec import Malformed, pack
from transport.identity import Admission, AdmissionError, Authority, Certificate, Identity, verify

quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)
alice, bob = Identity(b"a" * 32), Identity(b"b" * 32)
authority = Authority(Identity(b"c" * 32))
certificate = authority.admit(alice.key, founder=2, founders=3)
SMALL_ORDER = b"\x01" + bytes(31)


def test_keys_follow_rfc_8032():
    seed = bytes.fromhex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60")
    assert Identity(seed).id == "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"


def test_repr_shows_only_the_public_key():
    assert repr(alice) == f"<Identity {alice.id}>"


def test_a_signature_is_bound_to_key_network_purpose_and_data():
    signature = alice.sign(b"net", b"vote", b"data")
    assert verify(alice.key, b"net", b"vote", b"data", signature)
    assert not verify(bob.key, b"net", b"vote", b"data", signature)
    for statement in [
        (b"other", b"vote", b"data"),
        (b"net", b"veto", b"data"),
        (b"net", b"vote", b"date"),
        (b"netv", b"ote", b"data"),
        (b"net", b"voted", b"ata"),
    ]:
        assert not verify(alice.key, *statement, signature)


def test_a_key_with_trailing_bytes_is_another_key():
    assert not verify(alice.key + b"x", b"", b"", b"", alice.sign(b"", b"", b""))


@quick
@given(
    st.binary(max_size=40) | st.binary(min_size=32, max_size=32) | st.just(SMALL_ORDER),
    st.binary(max_size=80) | st.binary(min_size=64, max_size=64),
)
def test_verify_never_raises(key, signature):
    assert verify(key, b"net", b"vote", b"data", signature) is False


def test_a_certificate_survives_the_round_trip():
    decoded = Certificate.decode(certificate.encode())
    assert decoded == certificate
    Admission.certified(authority.identity.key).check(alice.key, decoded)


def test_every_flipped_bit_of_a_certificate_is_caught():
    data = certificate.encode()
    for bit in range(8 * len(data)):
        damaged = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        with pytest.raises((Malformed, AdmissionError)):
            authority.admission.check(alice.key, Certificate.decode(damaged))


def test_decode_tells_a_later_version_from_damage():
    with pytest.raises(Malformed, match="unknown certificate version 2"):
        Certificate.decode(pack((2, "other fields")))
    for data in (b"", pack(()), certificate.encode()[:-1]):
        with pytest.raises(Malformed, match="damaged certificate"):
            Certificate.decode(data)


@pytest.mark.parametrize(
    ("key", "shown", "cause"),
    [
        (alice.key, None, "requires a certificate"),
        (bob.key, certificate, "another key"),
        (alice.key, certificate._replace(founder=0), "not signed"),
        (alice.key, certificate._replace(version=2), "version 2"),
        (alice.key, Authority(bob).admit(alice.key), "not signed"),
        (SMALL_ORDER, certificate, "not a valid"),
    ],
)
def test_a_refusal_names_its_cause(key, shown, cause):
    with pytest.raises(AdmissionError, match=cause):
        authority.admission.check(key, shown)


def test_an_open_network_admits_any_valid_key():
    Admission.open("lab").check(alice.key, None)
    assert Admission.open("lab").network != Admission.open("other").network
    with pytest.raises(AdmissionError):
        Admission.open("lab").check(SMALL_ORDER, None)


@pytest.mark.parametrize(
    ("key", "founder", "founders"),
    [(SMALL_ORDER, 0, 0), (b"short", 0, 0), (bob.key, 1, 0), (bob.key, 3, 3), (bob.key, 0, -1)],
)
def test_an_authority_certifies_no_nonsense(key, founder, founders):
    with pytest.raises(ValueError):
        authority.admit(key, founder=founder, founders=founders)
