"""Parsing addresses, and which of them can be dialled."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transport.address import Address, dialable


@pytest.mark.parametrize(
    "text", ["192.0.2.1:1", "[2001:db8::1]:65535", "node-1.example.:80", "now_node_1:7000"]
)
def test_an_address_survives_the_round_trip(text):
    assert str(dialable(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        *("", "host", "host:", ":80", "::1:80", "[host]:80", "[::1]", "host:80\n", "a b:80"),
        *("host:0", "host:65536", "host:-1", "host:\u0668\u0660", "h\xe9:80", "\ud800:80"),
        *("0.0.0.0:80", "[::]:80", "[0::0]:80", "[::ffff:0.0.0.0]:80", "0:80", "0x0:80"),
        *("127.1:80", "256.0.0.1:80", "a..b:80", "a" * 64 + ":80", "a." * 200 + "a:80"),
    ],
)
def test_what_names_no_endpoint_is_not_dialled(text):
    assert dialable(text) is None


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.text("af0x.:[]%-_", max_size=12), st.integers(0, 70_000))
def test_what_is_dialable_is_safe_to_resolve(host, port):
    if address := dialable(f"{host}:{port}"):
        assert address.host.encode("idna")
        assert Address.parse(str(address)) == address
