"""Why a dial failed, in words that give an operator the cause and the remedy."""

import errno
import socket
from collections.abc import Mapping

ITSELF = "the other side is this node itself: give the address of another node"
TWIN = (
    "the other side holds this node's own key: "
    "stop one of the two, and give each node an identity of its own"
)
OTHER_NETWORK = (
    "the other side is in another network: "
    "check that both have the same `authority` or `open_network`"
)
OTHER_PROTOCOL = (
    "the other side does not speak this protocol: "
    "check that the port is the one that the node has in `listen`"
)
NOT_ACCEPTED = (
    "the other side does not accept this node's certificate: "
    "its log says why, and the authority can issue a new one"
)
SLOW_LOOKUP = "the name does not resolve in time: check this host's DNS, or give an IP address"

_REFUSED = "connection refused: start the node there, or correct the address and port"
_TIMED_OUT = "timed out: check the address, that the node runs, and that no firewall is between"
_UNREACHABLE = "no route to it: check the address, and the network of both hosts"
_NO_FILES = "this process is out of file descriptors: raise its limit (`ulimit -n`)"
_BY_ERRNO: dict[int | None, str] = {
    errno.EHOSTUNREACH: _UNREACHABLE,
    errno.ENETUNREACH: _UNREACHABLE,
    errno.EMFILE: _NO_FILES,
    errno.ENFILE: _NO_FILES,
}
_MAX_LENGTH = 600
_HOSTS_NAMED = 2


def other_version(theirs: int, ours: int) -> str:
    return (
        f"the other side speaks wire version {theirs}, not {ours} as this node does: "
        f"upgrade {'it' if theirs < ours else 'this node'}"
    )


def hung_up(ours: int) -> str:
    return (
        "the other side hung up during the handshake: "
        f"most likely its wire version is older than {ours}, so upgrade it; "
        "or it is a proxy with no node behind it"
    )


def combine(errors: Mapping[str, OSError]) -> OSError:
    """One error for a name, from the error at each of its hosts."""
    if len(errors) == 1:
        return next(iter(errors.values()))
    by_reason: dict[str, list[str]] = {}
    for host in sorted(errors):
        by_reason.setdefault(explain(errors[host]), []).append(host)
    parts = []
    for reason, hosts in by_reason.items():
        more = f" and {len(hosts) - _HOSTS_NAMED} more" if len(hosts) > _HOSTS_NAMED else ""
        parts.append(f"at {', '.join(hosts[:_HOSTS_NAMED])}{more}: {reason}")
    return OSError("; ".join(parts))


def explain(error: OSError) -> str:
    """One short, printable line, whatever a peer has put in the error."""
    if isinstance(error, socket.gaierror):
        text = f"the name does not resolve ({error.strerror}): check its spelling, and DNS"
    elif isinstance(error, ConnectionRefusedError):
        text = _REFUSED
    elif isinstance(error, TimeoutError):
        text = _TIMED_OUT
    else:
        text = _BY_ERRNO.get(error.errno) or str(error) or type(error).__name__
    return "".join(each if each.isprintable() else "?" for each in text[:_MAX_LENGTH])
