"""The operator's directory, from which nodes are admitted and revoked.

It holds the authority's key, the settings that nodes share, and a register of the ids admitted and
revoked. No secret has to travel: only ids come in, and only public files go out.
"""

import contextlib
import fcntl
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple

from now.config import directories, files
from now.config.config import Config, naming, parse, read_node_settings
from now.errors import ConfigError
from now.membership.discovery import MAX_FOUNDERS
from now.runtime.settings import Params
from transport import Admission, Authority, Identity, Revocation
from transport.address import Address, dialable

KEY = "authority.key"
SETTINGS = "network.toml"
REGISTER = "register.toml"

_OWN = ("authority", "open_network", "sole_founder", "listen", "advertise")


class Admitted(NamedTuple):
    id: str
    address: str
    founder: bool
    founders: list[str]
    files: list[Path]


def create(directory: Path, founders: Sequence[str], params: Params, timing: str) -> Authority:
    with naming("--founder"):
        founders = _check_founders(founders)
    with naming("--cluster-size"):
        params.check()
    for name in (KEY, SETTINGS, REGISTER):
        if (directory / name).exists():
            raise ConfigError(
                f"{directory / name} exists: there is a network here; choose another directory"
            )
    authority = Authority.generate()
    files.write_key(directory / KEY, authority.identity)
    settings = {
        "founders": founders,
        "cluster_size": params.cluster_size,
        "cascade": params.cascade,
        "exchange": params.exchange,
        "overlay": params.overlay._asdict(),
        "timing": {"preset": timing},
    }
    files.write_settings(directory / SETTINGS, settings)
    return authority


def read_authority(directory: Path) -> Authority:
    if not (directory / KEY).exists():
        raise ConfigError(
            f"there is no {KEY} in {directory}; give --dir the directory that `now init` made"
        )
    return Authority(files.read_key(directory / KEY))


def admit(directory: Path, node: str, address: str, out: Path, own: Mapping[str, Any]) -> Admitted:
    """Write the settings and the certificate of the node at `address` to `out`.

    `own` has settings for this node alone. To repeat a call changes nothing.
    """
    authority = read_authority(directory)
    key = _key_of(node, authority)
    with naming("--address"):
        endpoint = _reachable(address)
    founders, shared = _read_settings(directory / SETTINGS)
    settings = {
        "authority": authority.identity.id,
        "listen": str(_listen_address(endpoint)),
        "advertise": str(endpoint),
        "seeds": [founder for founder in founders if founder != str(endpoint)] or founders,
        **shared,
        **own,
        "tags": {**shared.get("tags", {}), **own.get("tags", {})},
    }
    _check_settings(settings)
    _check_vacant(out, key, settings)
    with _register(directory) as register:
        if key.hex() in register["revoked"]:
            raise ConfigError(f"{key.hex()} is revoked for good; make a new key with `now keygen`")
        # A place is given out once: two holders would count as one founder that equivocates.
        places = register["founders"]
        if str(endpoint) in founders and key.hex() not in places.values():
            places.setdefault(str(endpoint), key.hex())
        register["admitted"][key.hex()] = str(endpoint)
        with files.reporting("write", out):
            directories.make(out)
    place = next((n for n, at in enumerate(founders) if places.get(at) == key.hex()), None)
    certificate = authority.admit(
        key, founder=place or 0, founders=0 if place is None else len(founders)
    )
    files.write_certificate(out / files.CERTIFICATE, certificate)
    path = out / files.SETTINGS
    # An older file may imply no exchange, if network.toml was cut down by hand.
    if not path.exists() or "exchange" not in read_node_settings(path):
        files.write_settings(path, settings)
    written = [path, out / files.CERTIFICATE]
    return Admitted(key.hex(), str(endpoint), place is not None, founders, written)


def revoke(directory: Path, node: str, members: Iterable[str] = ()) -> Revocation:
    """`node` may be a unique prefix of an id that is in the register, or among the `members`."""
    authority = read_authority(directory)
    with _register(directory) as register:
        known = {*register["admitted"], *register["revoked"], *members}
        found = sorted(id for id in known if node and id.startswith(node.lower()))
        if len(found) > 1:
            raise ConfigError(f"{len(found)} ids start with {node}; give more of it")
        if not found and re.fullmatch("[0-9a-fA-F]{1,16}", node):  # Too short to be a secret.
            raise ConfigError(
                f"no id that is known here starts with {node}; give all 64 hex digits,"
                " or --via to look among the live members"
            )
        key = _key_of(found[0] if found else node, authority)
        register["revoked"].setdefault(key.hex(), register["admitted"].pop(key.hex(), ""))
    return authority.revoke(key)


def _key_of(node: str, authority: Authority) -> bytes:
    try:
        key = bytes.fromhex(node)
        Admission.open("").check(key, None)
    except ValueError:
        # It is not quoted, since it may be a secret key that was pasted by mistake.
        raise ConfigError(
            "that is not a node's id; copy the 64 hex digits that `now keygen` prints"
        ) from None
    if key == authority.identity.key:
        raise ConfigError("that is the authority's id; give the one that `now keygen` prints")
    return key


def _reachable(address: object) -> Address:
    if not isinstance(address, str):
        raise ValueError(f'an address is text, as in "host:port", not {address!r:.80}')
    parsed = Address.parse(address.strip().lower())
    if dialable(str(parsed)) is None:
        raise ValueError(f"peers cannot dial {parsed}; give the node's own host and a fixed port")
    return parsed


def _check_founders(founders: object) -> list[str]:
    if not isinstance(founders, list | tuple) or not 1 <= len(founders) <= MAX_FOUNDERS:
        raise ValueError(f"give from 1 to {MAX_FOUNDERS} addresses; more nodes can join later")
    addresses = [str(_reachable(founder)) for founder in founders]
    for address in addresses:
        if addresses.count(address) > 1:
            raise ValueError(f"{address} is given twice")
    return addresses


def _listen_address(address: Address) -> Address:
    """Listen on every interface, since `address` may be a gateway's, unless it is loopback."""
    try:
        local = ip_address(address.host).is_loopback
    except ValueError:
        local = address.host == "localhost"
    return address if local else Address("::" if ":" in address.host else "0.0.0.0", address.port)


def _read_generated(path: Path) -> dict[str, Any]:
    """A file that `create` or `admit` wrote. They name the exchange ever since there are two."""
    settings = files.read_settings(path)
    settings.setdefault("exchange", "paper")
    return settings


def _read_settings(path: Path) -> tuple[list[str], dict[str, Any]]:
    shared = _read_generated(path)
    with naming(f"{path}: founders"):
        founders = _check_founders(shared.pop("founders", None))
    with naming(str(path)):
        for name in _OWN:
            if name in shared:
                raise ValueError(f"{name} cannot be set for a whole network")
        _check_settings({"seeds": founders, **shared})
    return founders, shared


def _check_settings(settings: Mapping[str, Any]) -> None:
    """Raise here what the node would raise on its host. A throwaway key stands in for its own."""
    identity, authority = Identity.generate(), Authority.generate()
    arguments = parse({**settings, "authority": authority.identity.id})
    Config(identity=identity, certificate=authority.admit(identity.key), **arguments)


def _check_vacant(out: Path, key: bytes, settings: Mapping[str, Any]) -> None:
    holder = key
    if (out / files.KEY).exists():
        holder = files.read_key(out / files.KEY).key
    elif (out / files.CERTIFICATE).exists():
        holder = files.read_certificate(out / files.CERTIFICATE).key
    if holder != key:
        raise ConfigError(f"{out} belongs to node {holder.hex()}; choose another --out")
    path = out / files.SETTINGS
    wanted = {name: value for name, value in settings.items() if value != {}}
    if path.exists() and _read_generated(path) != wanted:
        raise ConfigError(f"{path} exists, with other settings; remove it, or choose another --out")


@contextlib.contextmanager
def _register(directory: Path) -> Iterator[dict[str, dict[str, str]]]:
    """Lock and yield the register, and write it back unless the block raises.

    So commands that run at once take turns, and one that fails changes nothing.
    """
    path = directory / REGISTER
    with _locked(directory / KEY):
        directories.ignore_secrets(directory)  # An earlier release may have made it.
        stored = files.read_settings(path) if path.exists() else {}
        register = {name: stored.get(name, {}) for name in ("founders", "admitted", "revoked")}
        for name, table in register.items():
            if not isinstance(table, dict):
                raise ConfigError(f"{path}: {name} must be a table, headed [{name}]")
            if not all(isinstance(value, str) for value in table.values()):
                raise ConfigError(f'{path}: each value in [{name}] must be text, in "quotes"')
        yield register
        files.write_settings(path, register)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Nothing is written to the file, but NFS locks only one that is open for writing."""
    with files.reporting("lock", path):
        lock = path.open("r+b" if os.access(path, os.W_OK) else "rb")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError as error:
            raise ConfigError(
                f"cannot lock {path}: {error.strerror}; let its owner write to it, or move the"
                " directory to a local disk"
            ) from None
        yield
