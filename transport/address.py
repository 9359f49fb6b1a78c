"""Addresses: `192.0.2.1:7000`, `[2001:db8::1]:7000` or `node.example:7000`."""

import re
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Self

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]{2,45})\]|([\w.-]{1,254})):(\d{1,5})", re.ASCII)
_NAME = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?")
# Resolvers read `0`, `127.1` and `0x7f000001` as IPv4. Only the dotted quad is allowed here.
_NUMERIC = re.compile(r"(?:.*\.)?(?:\d+|0[xX][0-9a-fA-F]*)\.?")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raise `ValueError` unless `text` is well formed. Port 0 and wildcards are."""
        match = _ADDRESS.fullmatch(text)
        try:
            if match is None:
                raise ValueError("expected host:port, or [host]:port for IPv6")
            ipv6, host, port = match.groups()
            if int(port) > 65_535:
                raise ValueError("the port is over 65535")
            if ipv6:
                ip = IPv6Address(ipv6)
                host = str(ip.ipv4_mapped or ip)
            elif _NUMERIC.fullmatch(host):
                IPv4Address(host)
            elif not _NAME.fullmatch(host):
                raise ValueError("not a host name")
        except ValueError as error:
            raise ValueError(f"bad address {text[:300]!r}: {error}") from None
        return cls(host, int(port))

    @property
    def wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_numeric(host: str) -> bool:
    """Whether the host of a parsed address is an IP address, and not a name."""
    return ":" in host or _NUMERIC.fullmatch(host) is not None


def advertisable(text: str) -> Address:
    """Parse the address that a node gives out as its own."""
    address = Address.parse(text)
    if address.wildcard:
        raise ValueError(
            f"cannot advertise the wildcard {text}: "
            "set `advertise` to an address at which peers reach this node"
        )
    return address


def dialable(text: str) -> Address | None:
    """Parse an address that may come from a peer. None means that it names no endpoint."""
    try:
        address = Address.parse(text)
    except ValueError:
        return None
    return None if address.wildcard or not address.port else address
