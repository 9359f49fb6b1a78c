"""Authenticated packets between admitted nodes, over TCP or within one process."""

from transport.base import Transport
from transport.identity import (
    Admission,
    AdmissionError,
    Authority,
    Certificate,
    Identity,
    Revocation,
)
from transport.limits import Limits
from transport.memory import MemoryNetwork, MemoryTransport
from transport.session import WIRE_VERSION
from transport.tcp import TcpTransport

__all__ = [
    "WIRE_VERSION",
    "Admission",
    "AdmissionError",
    "Authority",
    "Certificate",
    "Identity",
    "Limits",
    "MemoryNetwork",
    "MemoryTransport",
    "Revocation",
    "TcpTransport",
    "Transport",
]
