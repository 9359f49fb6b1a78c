"""The bearer token of a node's HTTP API, and the file that holds it.

The file is the token and nothing else, so that a shell can read it. A generated token carries the
format's version in its prefix.
"""

import codecs
import os
import re
import secrets
import tempfile
from pathlib import Path
from urllib.parse import quote

from now.config import directories
from now.errors import ConfigError

FILE = "api.token"

_TOKEN = re.compile(r"[!-~]{16,1024}")
_MAX_BYTES = 1 << 16


def new() -> str:
    return f"now1_{secrets.token_hex(32)}"


def check(text: str, source: str = "the token") -> str:
    """Returns the token without the space around it. No error quotes it."""
    if not _TOKEN.fullmatch(token := text.strip()):
        raise ConfigError(f"{source} must be 16 to 1024 visible ASCII characters, with no spaces")
    return token


def read(directory: str | os.PathLike[str]) -> str:
    path = Path(directory, FILE)
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return check(data.decode("utf-16" if wide else "utf-8-sig", "replace"), f"the token in {path}")


def ensure(directory: str | os.PathLike[str]) -> str:
    """Read the directory's token, after making one that only its owner can read if it has none."""
    path = Path(directory, FILE)
    if not os.path.lexists(path):
        try:
            _create(path)
        except FileExistsError:
            pass  # Another process was first, and its token stands.
        except OSError as error:
            raise ConfigError(f"cannot write {path}: {error.strerror}") from error
    return read(directory)


def page_url(url: str, token: str) -> str:
    """The live page's address. A browser sends a fragment to no server, so no log holds it."""
    return f"{url}/#token={quote(token, safe='')}"


def _create(path: Path) -> None:
    """Write a new token atomically, so that neither a crash nor a reader finds half of one."""
    directories.ignore_secrets(path.parent)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=f".{FILE}.") as draft:
        draft.write(new() + "\n")
        draft.flush()
        os.fsync(draft.fileno())
        os.link(draft.name, path)
    directories.sync(path.parent)
