"""`Config`: a node's settings, checked when they are made so that a mistake fails early."""

import contextlib
import difflib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from now.config import files
from now.config.presets import preset
from now.errors import ConfigError
from now.membership.discovery import MAX_FOUNDERS
from now.runtime.settings import EXCHANGES, Exchange, Params, Timing
from over import Rules
from transport import Admission, Certificate, Identity, Limits
from transport.address import Address, advertisable, dialable

_MIB = 1 << 20
_PARAMS = Params()
# The core cuts its packets to fit this, and a smaller limit would let a peer's block stop the node.
_LEAST_MAX_PACKET = 8 * _MIB
_MAX_TAGS = 32
_MAX_TAG_BYTES = 512
_FIRST_OVERLAY_KEYS = frozenset(("links", "floor", "cap", "tries", "walk_time"))


class _Tags(Mapping[str, str]):
    """A read-only copy. Unlike a `MappingProxyType`, it can be hashed and pickled."""

    def __init__(self, tags: Mapping[str, str]) -> None:
        self._tags = dict(tags)

    def __getitem__(self, name: str) -> str:
        return self._tags[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tags)

    def __len__(self) -> int:
        return len(self._tags)

    def __hash__(self) -> int:
        return hash(frozenset(self._tags.items()))

    def __repr__(self) -> str:
        return repr(self._tags)


@dataclass(frozen=True, slots=True, kw_only=True)
class Config:
    """A node's settings. The constructor raises `ConfigError` for any that cannot work."""

    identity: Identity = field(default_factory=Identity.generate)
    """The node's key pair. The default is a new one."""

    directory: str | os.PathLike[str] | None = field(default=None, compare=False)
    """Where the node keeps its state, so that it can restart in its seat. `load` sets it."""

    authority: str | None = None
    """The id, in hex, of the key whose certificates admit nodes. It also names the network."""

    certificate: Certificate | None = None
    """The authority's certificate for `identity`. It also says whether this node is a founder."""

    open_network: str | None = None
    """In place of `authority`: admit anyone who knows this name, under any number of keys."""

    sole_founder: bool = False
    """Found the open network, alone, unless its `directory` or a seed shows that that exists."""

    listen: str = "127.0.0.1:0"
    """Where to accept connections. Port 0 picks a free one."""

    advertise: str | None = None
    """Where peers reach this node, if not at `listen`. Port 0 stands for the port listened on."""

    seeds: Sequence[str] = ()
    """Addresses of members to join through, which must be honest; for a founder, of founders."""

    tags: Mapping[str, str] = field(default_factory=dict)
    """What a peer that samples this node learns of it: up to 32 entries, in 512 bytes of UTF-8."""

    api: str = "127.0.0.1:0"
    """Where `now run` serves the HTTP API. A node that you embed serves none."""

    cluster_size: int = _PARAMS.cluster_size
    """Rosters stay within a factor of 1.5 of this. Founders must agree; joiners ignore it."""

    cascade: bool = _PARAMS.cascade
    """Whether a leave also shuffles the partners of its exchange. For founders, as above."""

    overlay: Rules = _PARAMS.overlay
    """The links between clusters, and the length of walks. For founders, as above."""

    timing: Timing = field(default_factory=Timing)
    """The protocol's time-outs."""

    limits: Limits = field(default_factory=Limits)
    """The transport's bounds and time-outs."""

    max_inbound_bytes: int = 8 * _MIB
    """Packets not yet handled. Beyond it, the node stops reading from each peer that sends more."""

    max_unsent_bytes: int = 8 * _MIB
    """Broadcasts accepted and not yet committed. Beyond it, `broadcast` waits for its turn."""

    max_unread: int = 65_536
    """Items that one subscription holds. Beyond it, the oldest give way to a `Gap`."""

    max_unread_bytes: int = 64 * _MIB
    """The same bound, on the payloads of those items."""

    exchange: Exchange = _PARAMS.exchange
    """Swap members in groups, or each by its own walk. Founders must agree; joiners ignore it."""

    def __post_init__(self) -> None:
        for name, (kind, wanted) in _KINDS.items():
            value = getattr(self, name)
            if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
                raise ConfigError(f"{name} must be {wanted}, not {_shown(value)}")
        object.__setattr__(self, "seeds", tuple(self.seeds))
        object.__setattr__(self, "tags", _Tags(self.tags))
        with naming("tags"):
            check_tags(self.tags)
        self._fix_directory()
        self._check_admission()
        self._check_addresses()
        self._check_bounds()

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> Self:
        """Read `node.toml`, `node.key` and, if there is an authority, `node.cert`."""
        folder = Path(directory)
        settings = read_node_settings(folder / files.SETTINGS)
        identity = files.read_key(folder / files.KEY)
        certified = "authority" in settings and "open_network" not in settings
        certificate = files.read_certificate(folder / files.CERTIFICATE) if certified else None
        with naming(str(folder / files.SETTINGS)):
            return cls(
                identity=identity, directory=folder, certificate=certificate, **parse(settings)
            )

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write what `load` reads. A directory that holds another key is left as it is."""
        folder = Path(directory)
        files.write_key(folder / files.KEY, self.identity)
        if self.certificate:
            files.write_certificate(folder / files.CERTIFICATE, self.certificate)
        files.write_settings(folder / files.SETTINGS, _unparse(self))

    def _fix_directory(self) -> None:
        """Make `directory` absolute, in case the program changes its working directory."""
        if self.directory is not None:
            name = os.fspath(self.directory)
            if not isinstance(name, str) or not name or "\0" in name:
                raise ConfigError(f"directory must be a path, not {_shown(name)}")
            object.__setattr__(self, "directory", Path(name).absolute())

    def _check_admission(self) -> None:
        if (self.authority is None) == (self.open_network is None):
            raise ConfigError(
                "set exactly one of authority (the key that certifies nodes)"
                " and open_network (a name under which anyone may join)"
            )
        if self.open_network is not None:
            if not self.open_network or not self.open_network.isprintable():
                raise ConfigError(f"open_network must be printable text: {self.open_network!r}")
            if self.certificate:
                raise ConfigError("an open network takes no certificate: set authority instead")
        elif self.sole_founder:
            raise ConfigError(
                "sole_founder is for an open network; with an authority, certificates name founders"
            )
        with naming("authority"):
            admission = admission_of(self)
        with naming("certificate"):
            admission.check(self.identity.key, self.certificate)
        if founders_of(self) > MAX_FOUNDERS:
            raise ConfigError(
                f"certificate: a network has at most {MAX_FOUNDERS} founders,"
                f" not {founders_of(self)}; let the others join"
            )

    def _check_addresses(self) -> None:
        with naming("listen"):
            Address.parse(self.listen)
        with naming("api"):
            Address.parse(self.api)
        with naming("listen" if self.advertise is None else "advertise"):
            advertisable(self.listen if self.advertise is None else self.advertise)
        with naming("seeds"):
            for seed in self.seeds:
                if not isinstance(seed, str):
                    raise ValueError(f'each must be text, as in "host:port", not {_shown(seed)}')
                Address.parse(seed)
                if dialable(seed) is None:
                    raise ValueError(f"cannot dial {seed}: give a node's own host and port")
        if not self.seeds and not founders_of(self):
            remedy = "set sole_founder" if self.open_network else "use a founder's certificate"
            raise ConfigError(f"seeds is empty: name a member to join through, or {remedy}")

    def _check_bounds(self) -> None:
        with naming("overlay"):
            self.overlay.check()
        try:
            params_of(self).check()
        except ValueError as error:
            raise ConfigError(str(error)) from None
        for name in ("max_inbound_bytes", "max_unsent_bytes", "max_unread", "max_unread_bytes"):
            if getattr(self, name) < 1:
                raise ConfigError(f"{name} must be at least 1, not {getattr(self, name)}")
        if self.limits.max_packet < _LEAST_MAX_PACKET:
            raise ConfigError(
                f"limits: max_packet must be at least {_LEAST_MAX_PACKET}, to hold a full block"
            )


def admission_of(config: Config) -> Admission:
    if config.open_network is not None:
        return Admission.open(config.open_network)
    try:
        key = bytes.fromhex(config.authority or "")
    except ValueError:
        raise ValueError("expected the 64 hex digits of the authority's id") from None
    return Admission.certified(key)


def founders_of(config: Config) -> int:
    """How many found the network, or 0 if this node is not one of them."""
    return config.certificate.founders if config.certificate else int(config.sole_founder)


def params_of(config: Config) -> Params:
    return Params(config.cluster_size, config.cascade, config.overlay, config.exchange)


def check_tags(tags: Mapping[Any, Any]) -> None:
    size = 0
    for name, value in tags.items():
        if not isinstance(name, str):
            raise ValueError(f"a name must be text, not {_shown(name)}")
        if not isinstance(value, str):
            quoted = "a name with a dot" if isinstance(value, dict) else "it"
            raise ValueError(
                f"{_shown(name)} must be text, not {_shown(value)}; put {quoted} in quotes"
            )
        try:
            size += len(name.encode()) + len(value.encode())
        except UnicodeEncodeError:
            raise ValueError(f"{_shown(name)} or its value is not valid Unicode") from None
    if len(tags) > _MAX_TAGS:
        raise ValueError(f"at most {_MAX_TAGS} are allowed, not {len(tags)}")
    if size > _MAX_TAG_BYTES:
        raise ValueError(f"names and values may take {_MAX_TAG_BYTES} bytes of UTF-8, not {size}")


class _Kind(NamedTuple):
    """The type of a setting, and how an error message describes it."""

    type: Any
    wanted: str


_TEXT = _Kind(str | None, "text")
_FLAG = _Kind(bool, "true or false")
_WHOLE = _Kind(int, "a whole number")
_KINDS = {
    "identity": _Kind(Identity, "a transport.Identity"),
    "directory": _Kind(str | os.PathLike | None, "a path"),
    "authority": _TEXT,
    "certificate": _Kind(Certificate | None, "a transport.Certificate"),
    "open_network": _TEXT,
    "sole_founder": _FLAG,
    "listen": _Kind(str, 'text, as in "host:port"'),
    "advertise": _TEXT,
    "seeds": _Kind(list | tuple, 'a list, as in ["host:port"]'),
    "tags": _Kind(Mapping, "a mapping, or a table headed [tags]"),
    "api": _Kind(str, 'text, as in "host:port"'),
    "cluster_size": _WHOLE,
    "cascade": _FLAG,
    "exchange": _Kind(str, " or ".join(EXCHANGES)),
    "overlay": _Kind(Rules, "an over.Rules"),
    "timing": _Kind(Timing, "a now.Timing"),
    "limits": _Kind(Limits, "a transport.Limits"),
    "max_inbound_bytes": _WHOLE,
    "max_unsent_bytes": _WHOLE,
    "max_unread": _WHOLE,
    "max_unread_bytes": _WHOLE,
}
_TABLES: dict[str, Any] = {"overlay": Rules, "timing": Timing, "limits": Limits}
_PLAIN = [name for name in _KINDS if name not in ("identity", "directory", "certificate", *_TABLES)]
_TRIMMED = ("authority", "listen", "advertise", "api", "seeds")


def schema() -> dict[tuple[str, ...], Any]:
    """The type of each setting of `node.toml`, by its path."""
    kinds: dict[tuple[str, ...], Any] = {(name,): _KINDS[name].type for name in _PLAIN}
    for table in _TABLES:
        kinds |= {(table, name): kind for name, kind in _keys(table).items()}
    return kinds


def read_node_settings(path: Path) -> dict[str, Any]:
    """The contents of a `node.toml`, with the exchange that it implies if it names none.

    `save` and `now admit` write out all that founders must agree on. So a file with all of that
    but `exchange` dates from when the paper's was the only one, and its founders must agree with
    those admitted since. A file written by hand leaves more out, and gets the default.
    """
    settings = files.read_settings(path)
    overlay = settings.get("overlay")
    whole_overlay = isinstance(overlay, dict) and overlay.keys() >= _FIRST_OVERLAY_KEYS
    if whole_overlay and settings.keys() >= {"cluster_size", "cascade"}:
        settings.setdefault("exchange", "paper")
    return settings


def parse(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's arguments for the contents of `node.toml`."""
    parsed = dict(settings)
    for name, value in settings.items():
        if name in _TABLES:
            parsed[name] = _parse_table(name, value)
        elif name not in _PLAIN:
            raise _unknown(name, None)
        elif name in _TRIMMED:
            parsed[name] = _trim(value)
        elif name == "exchange" and isinstance(value, str):
            parsed[name] = value.strip().lower()
    return parsed


def _trim(value: object) -> object:
    if isinstance(value, list):
        return [_trim(item) for item in value]
    return value.strip() if isinstance(value, str) else value


def _keys(table: str) -> dict[str, Any]:
    return {**_TABLES[table].__annotations__, **({"preset": str} if table == "timing" else {})}


def _parse_table(table: str, values: object) -> object:
    if not isinstance(values, dict):
        hint = '; a preset goes there, as in preset = "wan"' if table == "timing" else ""
        raise ValueError(f"{table} must be a table, headed [{table}], not {_shown(values)}{hint}")
    kinds = _keys(table)
    for name, value in values.items():
        if name not in kinds:
            raise _unknown(name, table)
        if name != "preset" and type(value) not in (int, kinds[name]):
            wanted = "a whole number" if kinds[name] is int else "a number"
            raise ValueError(f"{table}: {name} must be {wanted}, not {_shown(value)}")
    with naming(table):
        if "preset" in values:
            changes = {name: value for name, value in values.items() if name != "preset"}
            return replace(preset(values["preset"]), **changes)
        return _TABLES[table](**values)


def _unknown(name: str, table: str | None) -> ValueError:
    table_of: dict[str, str | None] = dict.fromkeys([*_PLAIN, *_TABLES])
    table_of |= {key: owner for owner in _TABLES for key in _keys(owner)}
    problem = f"unknown setting {name!r}" + (f" in [{table}]" if table else "")
    if name in ("identity", "certificate"):
        return ValueError(f"{problem}; that is read from {files.KEY} and {files.CERTIFICATE}")
    if name == "directory":
        return ValueError(f"{problem}; a node keeps its state beside {files.SETTINGS}")
    # A near miss in the same table is likelier than one elsewhere, unless the name is exact.
    neighbors = [key for key, owner in table_of.items() if owner == table and name not in table_of]
    for candidates in (neighbors, list(table_of)):
        for match in difflib.get_close_matches(name.lower(), candidates, n=1):
            owner = table_of[match]
            place = f" in [{owner}]" if owner else " above the first table"
            return ValueError(f"{problem}; did you mean {match}{place * (owner != table)}?")
    return ValueError(problem)


def _unparse(config: Config) -> dict[str, Any]:
    """The contents of `node.toml`, with defaults left out.

    What founders must agree on is always written, so that no change of default divides them.
    """
    defaults = {setting.name: setting.default for setting in fields(config)}
    settings: dict[str, Any] = {
        name: getattr(config, name)
        for name in _PLAIN
        if name in Params._fields or getattr(config, name) != defaults[name]
    }
    settings["tags"] = dict(config.tags)
    for table, kind in _TABLES.items():
        ours, default = getattr(config, table), kind()
        settings[table] = {
            name: getattr(ours, name)
            for name in kind.__annotations__
            if table in Params._fields or getattr(ours, name) != getattr(default, name)
        }
    return settings


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """Turn a `ValueError` in the block into a `ConfigError` that names `subject`."""
    try:
        yield
    except ValueError as error:
        raise ConfigError(f"{subject}: {error}") from None


def _shown(value: object) -> str:
    """Quote a value for an error. Bytes are hidden, since they may be a secret seed."""
    return "bytes" if isinstance(value, bytes) else f"{value!r:.80}"
