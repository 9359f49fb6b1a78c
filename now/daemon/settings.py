"""The settings of `now run`. Flags override `NOW_*` variables, which override `node.toml`."""

import difflib
import errno
import re
import socket
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from now.config import files
from now.config.config import Config, naming, parse, read_node_settings, schema
from now.errors import ConfigError
from now.storage.data_dir import MARKER
from transport import Identity
from transport.address import Address

_KINDS = schema()
_VARIABLES = {"_".join(("now", *path)).upper(): path for path in _KINDS}
_VARIABLES["NOW_TIMING"] = _VARIABLES.pop("NOW_TIMING_PRESET")
_OTHERS = ("NOW_DIR", "NOW_LOG_LEVEL", "NOW_LOCK_TOKEN", "NOW_STAY_OUT")
_FLAGS = dict.fromkeys(("1", "true", "yes", "on"), True)
_FLAGS |= dict.fromkeys(("0", "false", "no", "off"), False)


class Override(NamedTuple):
    """One setting, as a flag or a variable gives it."""

    source: str
    """The flag or variable, for errors to name."""
    path: tuple[str, ...]
    value: Any


def from_environment(environment: Mapping[str, str]) -> Iterator[Override]:
    """An empty variable counts as unset, which is how templates leave one."""
    for variable, path in _VARIABLES.items():
        if text := environment.get(variable, "").strip():
            with naming(variable):
                value = _convert(path, text)
            files.check_size(value, variable)
            yield Override(variable, path, value)


def near_misses(environment: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Variables that look misspelt. They are no error: Kubernetes, for one, sets `NOW_PORT`."""
    known = [*_VARIABLES, *_OTHERS]
    for variable in environment:
        if variable.startswith("NOW_") and variable not in known:
            for match in difflib.get_close_matches(variable, known, n=1, cutoff=0.85):
                yield variable, match


def parse_tags(pairs: Iterable[str]) -> dict[str, str]:
    tags = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise ConfigError(f"a tag is NAME=VALUE, not {pair!r:.80}")
        if not name.strip():
            raise ConfigError(f"tags: a name cannot be empty, as in {pair!r:.80}")
        tags[name.strip()] = value.strip()
    return tags


def load(directory: Path, overrides: Iterable[Override]) -> Config:
    """Build the `Config`. Later overrides win, and a new node of an open network gets a key."""
    path = directory / files.SETTINGS
    present = path.exists() or path.is_symlink()
    settings = read_node_settings(path) if present else {}
    with naming(str(path)):
        parse(settings)
    sources: dict[str, str] = {}
    for override in overrides:
        source, value = override.source, override.value
        name, *in_table = override.path
        if in_table:
            (key,) = in_table
            value = {**settings.get(name, {}), key: value}
            with naming(source):
                if name == "timing":  # The other tables have rules that span several keys.
                    parse({name: value})
        elif name == "tags" and isinstance(settings.get(name), dict):
            value = settings[name] | value
        settings[name], sources[name] = value, source
    if not present and not settings.keys() & {"authority", "open_network"}:
        raise ConfigError(
            f"there is no {files.SETTINGS} in {directory}; copy there the files that `now admit`"
            " wrote, or give --open-network"
        )
    is_open = "open_network" in settings
    new = is_open and not any((directory / name).exists() for name in (files.KEY, MARKER))
    identity = Identity.generate() if new else files.read_key(directory / files.KEY)
    certified = "authority" in settings and not is_open
    certificate = files.read_certificate(directory / files.CERTIFICATE) if certified else None
    try:
        config = Config(
            identity=identity, directory=directory, certificate=certificate, **parse(settings)
        )
    except ValueError as error:
        setting = re.split(r"\W", str(error), maxsplit=1)[0]
        origin = sources.get(setting, path if present else None)
        raise ConfigError(f"{origin}: {error}" if origin else str(error)) from None
    if new:
        files.write_key(directory / files.KEY, identity)
    return replace(config, listen=_bindable(config.listen), api=_bindable(config.api))


def _bindable(listen: str) -> str:
    """`[::]` stands for every interface, so that one setting also serves a kernel without IPv6."""
    host, port = Address.parse(listen)
    if host == "::":
        try:
            socket.socket(socket.AF_INET6).close()
        except OSError as error:
            if error.errno == errno.EAFNOSUPPORT:
                return str(Address("0.0.0.0", port))
    return listen


def _convert(path: tuple[str, ...], text: str) -> object:
    kind = _KINDS[path]
    if path == ("seeds",):
        return text.replace(",", " ").split()
    if path == ("tags",):
        return parse_tags(pair for pair in text.split(",") if pair.strip())
    if kind is bool:
        if text.lower() not in _FLAGS:
            raise ValueError(f"must be true or false, not {text!r:.80}")
        return _FLAGS[text.lower()]
    if kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise ValueError(f"must be {wanted}, not {text!r:.80}") from None
    return text
