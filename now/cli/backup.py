"""`now kv export` and `import`.

A backup is JSON lines: a header with the format's version and the number of entries, then those.
"""

import base64
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from now.cli.client import connect
from now.cli.options import HERE, Json, NodeDir, Timeout
from now.cli.output import count, remark, report
from now.errors import ConfigError, Error

if TYPE_CHECKING:
    from now.control.client import Client

_FORMAT = "now-kv"
_VERSION = 1
_AT_ONCE = 64


class _Saved(NamedTuple):
    key: str
    value: bytes
    owned: bool


def export(
    file: Annotated[str, typer.Argument(metavar="[FILE]", help="By default, stdout.")] = "-",
    prefix: Annotated[
        str, typer.Option(metavar="TEXT", help="Only the keys that start with it.")
    ] = "",
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Write a backup of the store as of one revision. Ephemeral keys are left out."""
    from now.config import files

    listed = connect(directory).post("/v1/kv/list", prefix=prefix, timeout=timeout)
    fields = "key", "value_base64", "owned", "revision", "writer"
    entries = [{n: each[n] for n in fields} for each in listed["entries"] if not each["ephemeral"]]
    summary = {"revision": listed["revision"], "entries": len(entries)}
    header = {"format": _FORMAT, "version": _VERSION, **summary}
    text = "".join(f"{json.dumps(line)}\n" for line in (header, *entries))
    said = f"Exported {count(len(entries), 'key')}, as of revision {listed['revision']}."
    if file == "-":
        typer.echo(text, nl=False)
        remark(said)
    else:
        files.replace(Path(file), text, mode=0o600)
        report(summary, as_json, said)


def import_(
    file: Annotated[str, typer.Argument(metavar="FILE", help="- reads it from stdin.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Also replace keys that have other values.")
    ] = False,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Put the keys of a backup. They get new revisions, and this node owns those that were owned.

    Keys that are there already are skipped, so an import that has stopped can be run again.
    """
    saved, client = _read(file), connect(directory)
    listed = client.post("/v1/kv/list", timeout=timeout)["entries"]
    present = {each["key"]: each for each in listed}
    due = [each for each in saved if _value(present.get(each.key)) != each.value]
    if (differing := [each.key for each in due if each.key in present]) and not overwrite:
        raise Error(
            f"the store has other values for {count(len(differing), 'key')}, such as"
            f" {differing[0]!r}, so nothing was imported; give --overwrite to replace them"
        )
    _put_all(client, due, present, timeout)
    result = {"imported": len(due), "unchanged": len(saved) - len(due)}
    said = f"Imported {count(len(due), 'key')}, and found {result['unchanged']} there already."
    report(result, as_json, said)


def _put_all(client: "Client", due: list[_Saved], present: dict[str, Any], timeout: float) -> None:
    from concurrent.futures import ThreadPoolExecutor

    def put(each: _Saved) -> None:
        revision = present[each.key]["revision"] if each.key in present else 0
        client.post("/v1/kv/put", **each._asdict(), if_revision=revision, timeout=timeout)
        done.append(each.key)

    done: list[str] = []
    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        for _ in pool.map(put, due):
            pass
    except Error as error:
        pool.shutdown(cancel_futures=True)
        raise Error(
            f"{error}\n{len(done)} of {len(due)} keys are imported. Run this again to go on; if the"
            " node has used its quota, at another node."
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _value(entry: dict[str, Any] | None) -> bytes | None:
    return base64.b64decode(entry["value_base64"], validate=True) if entry else None


def _read(file: str) -> list[_Saved]:
    """All of it is checked before anything is put."""
    from now.config import files

    source = "stdin" if file == "-" else file
    with files.reporting("read", Path(source)):
        data = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    lines = [(number, line) for number, line in enumerate(data.splitlines(), 1) if line.strip()]
    header = _parse(source, *lines[0]) if lines else {}
    if header.get("format") != _FORMAT:
        raise ConfigError(f"{source} is not a backup that `now kv export` has written")
    if (version := header.get("version")) != _VERSION:
        remedy = "; upgrade now-over" * (isinstance(version, int) and version > _VERSION)
        raise ConfigError(
            f"{source}: this release reads version {_VERSION}, not {version!r:.20}{remedy}"
        )
    saved: dict[str, _Saved] = {}
    for number, line in lines[1:]:
        fields = _parse(source, number, line)
        try:
            entry = _entry(fields)
            if saved.setdefault(entry.key, entry) is not entry:
                raise ConfigError(f"{entry.key!r} comes twice")
        except Error as error:
            raise ConfigError(f"{source}, line {number}: {error}") from None
    if (expected := header.get("entries", len(saved))) != len(saved):
        raise ConfigError(
            f"{source} has {len(saved)} entries, and its first line says {expected!r:.20}, so it"
            " may be cut off; if you have edited it, correct that number"
        )
    return list(saved.values())


def _entry(fields: dict[str, Any]) -> _Saved:
    from now.apps.store.records import MAX_VALUE
    from now.node.kv import check_key

    for name in ("key", "value_base64"):
        if not isinstance(fields.get(name), str):
            raise ConfigError(f"{name} is {'not text' if name in fields else 'missing'}")
    check_key(fields["key"])
    try:
        value = _value(fields) or b""
    except ValueError as error:
        raise ConfigError(f"value_base64 is not standard base64: {error}") from None
    if len(value) > MAX_VALUE:
        raise ConfigError(f"a value is at most {MAX_VALUE} bytes, not {len(value)}")
    if not isinstance(owned := fields.get("owned", False), bool):
        raise ConfigError(f"owned is true or false, not {owned!r:.20}")
    return _Saved(fields["key"], value, owned)


def _parse(source: str, number: int, line: bytes) -> dict[str, Any]:
    try:
        if isinstance(fields := json.loads(line), dict):
            return fields
    except (ValueError, RecursionError):
        pass
    raise ConfigError(f"{source}, line {number}: expected one JSON object a line, in UTF-8")
