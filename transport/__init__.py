"""Authenticated packets between admitted nodes, over TCP or within one process.

- `base`: the `Transport` contract, which `tcp` and `memory` implement. `limits`: its bounds.
- `identity`: keys, certificates and admission. `address` and `codec`: parsing and encoding.
- `noise` and `session`: the handshake and encryption. `channel`: packets over one stream.
- `dialer`, `listener` and `handshakes`: making connections. `switchboard`: the open ones.
- `resolver`, `race` and `rotation`: looking up a name, and using all of its addresses.
- `failures`: why a dial failed, in an operator's words.
- `budget`, `inbox` and `log`: bounds on the memory, time and log lines that peers can cost.
"""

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
from transport.session import WIRE_VERSION, Answerer
from transport.tcp import TcpTransport

__all__ = [
    "WIRE_VERSION",
    "Admission",
    "AdmissionError",
    "Answerer",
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
