"""Fuzzes certificates, revocations and addresses. The first byte of an input says which it is."""

from tests.fuzz import traffic
from transport import AdmissionError, Certificate, Revocation
from transport.address import Address, advertisable, dialable
from transport.codec import Malformed

MAX_LEN = 400
COVERS = ["transport/identity.py", "transport/address.py"]

_AUTHORITY = traffic.recorded().authority
_HOSTS = list(traffic.recorded().hosts.values())
_ISSUED = [host.founder or _AUTHORITY.admit(host.key) for host in _HOSTS]
_REVOKED = [_AUTHORITY.revoke(host.key) for host in _HOSTS[:4]]


def seeds():
    addresses = [_HOSTS[0].address, "192.0.2.1:7000", "[2001:db8::1]:1", "[::ffff:0.0.0.0]:0"]
    addresses += ["node.example.:65535", "a" * 63 + ".example:1", "0x7f.1:80"]
    yield from (b"\0" + certificate.encode() for certificate in _ISSUED)
    yield from (b"\1" + address.encode() for address in addresses)
    yield from (b"\2" + revocation.encode() for revocation in _REVOKED)


def check(data):
    return _PARSERS[int.from_bytes(data[:1]) % len(_PARSERS)](data[1:])


def _certificate(data):
    try:
        certificate = Certificate.decode(data)
        _AUTHORITY.admission.check(certificate.key, certificate)
    except (Malformed, AdmissionError) as error:
        assert str(error).isprintable()
        return False
    assert certificate in _ISSUED
    return True


def _revocation(data):
    try:
        revocation = Revocation.decode(data)
        _AUTHORITY.admission.check_revocation(revocation)
    except (Malformed, AdmissionError) as error:
        assert str(error).isprintable()
        return False
    assert revocation in _REVOKED
    return True


def _address(data):
    """Only parsed. Nothing is resolved or dialled."""
    text = data.decode(errors="replace")
    address = dialable(text)
    if address is None:
        return False
    assert advertisable(text) == address == Address.parse(str(address))
    assert 0 < address.port < 65_536 and text.isascii() and text.isprintable()
    assert address.host.encode("idna")  # A resolver raises more than `OSError` otherwise.
    return True


_PARSERS = [_certificate, _address, _revocation]
