"""Reads and writes settings, keys, certificates and revocations as text files.

Each file carries a version, and every version stays readable.
"""

import codecs
import contextlib
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from now.config import directories
from now.errors import ConfigError
from transport import Certificate, Identity, Revocation
from transport.codec import Malformed
from transport.identity import KEY_SIZE

SETTINGS = "node.toml"
KEY = "node.key"
CERTIFICATE = "node.cert"

_VERSION = 1
_KEY_LABEL = "now-secret-key"
_CERTIFICATE_LABEL = "now-certificate"
_REVOCATION_LABEL = "now-revocation"
_MAX_BYTES = 64 << 20
# Far beyond any setting, and far short of what Python cannot print or convert.
_MAX_DEPTH = 16
_MAX_DIGITS = 30
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_settings(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise ConfigError(f"{path}: lists or tables are nested too deeply") from None
    except ValueError:  # Python refuses to convert thousands of digits.
        raise ConfigError(f"{path}: a number has over {_MAX_DIGITS} digits") from None
    for name, value in settings.items():
        check_size(value, f"{path}: {name:.80}")
    if "version" not in settings:
        raise ConfigError(f"{path}: version is missing; make `version = {_VERSION}` the first line")
    version = settings.pop("version")
    if type(version) is not int:
        raise ConfigError(f"{path}: version must be a whole number, not {version!r:.80}")
    _check_version(path, str(version))
    return settings


def check_size(value: object, subject: str, depth: int = 0) -> None:
    """Refuse a value that is too large or deep even to be quoted in an error."""
    if depth > _MAX_DEPTH:
        raise ConfigError(f"{subject}: lists or tables are nested too deeply")
    if isinstance(value, int) and abs(value) >= 10**_MAX_DIGITS:
        raise ConfigError(f"{subject}: a number has over {_MAX_DIGITS} digits")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            check_size(item, subject, depth + 1)


def write_settings(path: Path, settings: Mapping[str, Any]) -> None:
    replace(path, format_settings(settings))


def format_settings(settings: Mapping[str, Any]) -> str:
    tables = {name: value for name, value in settings.items() if isinstance(value, dict)}
    plain = {name: value for name, value in settings.items() if name not in tables}
    sections = [_assignments({"version": _VERSION, **plain})]
    sections += [f"[{name}]\n{_assignments(table)}" for name, table in tables.items() if table]
    return "\n".join(sections)


def read_key(path: Path) -> Identity:
    data = _read_labelled(path, _KEY_LABEL)
    # Any 32 bytes are a seed, so only the public key beside it shows that it is undamaged.
    if len(data) == 2 * KEY_SIZE and (identity := Identity(data[:KEY_SIZE])).key == data[KEY_SIZE:]:
        return identity
    raise ConfigError(f"{path}: the key is damaged; restore the file from a copy")


def write_key(path: Path, identity: Identity) -> None:
    with reporting("write", path):
        directories.make_private(path.parent)
        with contextlib.suppress(FileExistsError):
            _create(path, _labelled(_KEY_LABEL, identity.seed + identity.key), 0o600)
        directories.sync(path.parent)
    if (held := read_key(path)).key != identity.key:
        raise ConfigError(f"{path} holds the key of node {held.id}; choose another directory")


def read_certificate(path: Path) -> Certificate:
    try:
        return Certificate.decode(_read_labelled(path, _CERTIFICATE_LABEL))
    except Malformed as error:
        raise ConfigError(f"{path}: {error}") from None


def write_certificate(path: Path, certificate: Certificate) -> None:
    replace(path, _labelled(_CERTIFICATE_LABEL, certificate.encode()))


def format_revocation(revocation: Revocation) -> str:
    return _labelled(_REVOCATION_LABEL, revocation.encode())


def parse_revocation(data: bytes, source: str) -> Revocation:
    try:
        return Revocation.decode(_unlabel(_decode(data, source), _REVOCATION_LABEL, source))
    except Malformed as error:
        raise ConfigError(f"{source}: {error}") from None


def _hint(text: str, error: str) -> str:
    """Explain a TOML error. The parser gives only a position, where the cause may be invisible."""
    if not (position := re.search(r"line (?P<line>\d+), column (?P<column>\d+)", error)):
        return ""
    line, column = text.split("\n")[int(position["line"]) - 1], int(position["column"]) - 1
    key = re.match(r"\s*(?P<name>[\w.-]{1,40})\s*=", line)
    hint = f", in {key['name']}" if key else ""
    if not (character := line[column : column + 1]).isascii():
        name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
        return f"{hint}; retype the {name} there"
    if line.startswith("```"):
        return "; remove the ``` lines"
    if key and error.startswith(("Invalid value", "Expected newline")):
        return f'{hint}; text goes in "quotes", and true and false in lower case'
    return hint


def _assignments(values: Mapping[str, Any]) -> str:
    return "".join(
        f"{name if _BARE_KEY.fullmatch(name) else _literal(name)} = {_literal(value)}\n"
        for name, value in values.items()
    )


def _literal(value: object) -> str:
    """Format a TOML value. JSON spells strings, finite numbers, booleans and arrays alike.

    The exception is the character DEL, which TOML must escape.
    """
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _labelled(label: str, data: bytes) -> str:
    return f"{label} {_VERSION} {data.hex()}\n"


def _read_labelled(path: Path, label: str) -> bytes:
    return _unlabel(read_text(path), label, path)


def _unlabel(text: str, label: str, path: Path | str) -> bytes:
    """Parse a line of label, version and hex. It may hold a secret, so no error quotes it."""
    match text.split():
        case [found, version, *digits] if found == label and version.isdecimal():
            _check_version(path, version)
            try:
                return bytes.fromhex("".join(digits))
            except ValueError:
                raise ConfigError(f"{path}: damaged: expected pairs of hex digits") from None
    raise ConfigError(f"{path}: expected a line that starts with `{label} {_VERSION}`")


def _check_version(path: Path | str, version: str) -> None:
    if version != str(_VERSION):
        raise ConfigError(
            f"{path}: this release reads version {_VERSION}, not {version:.8}; upgrade now-over"
        )


def read_text(path: Path) -> str:
    with reporting("read", path), path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ConfigError(f"{path}: over {_MAX_BYTES >> 20} MiB, so it is not the right file")
    return _decode(data, path)


def _decode(data: bytes, path: Path | str) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not Unicode; save the file as UTF-8") from None
    if "\0" in text:
        raise ConfigError(f"{path}: binary, or UTF-16 with no byte-order mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def replace(path: Path, text: str, mode: int = 0o644) -> None:
    """Write a file atomically and durably: a crash leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    with reporting("write", path):
        _create(draft, text, mode)
        try:
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        directories.sync(path.parent)


def _create(path: Path, text: str, mode: int) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        try:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        except OSError:
            path.unlink()
            raise


@contextlib.contextmanager
def reporting(verb: str, path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a `ConfigError` that names the file."""
    try:
        yield
    except OSError as error:
        raise ConfigError(f"cannot {verb} {path}: {error.strerror}") from error
