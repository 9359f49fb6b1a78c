"""`now kv`: the commands of the store."""

from typing import Annotated, Any

import typer

from now.cli import backup
from now.cli.client import Count, JsonLines, WatchTimeout, connect, follow, payload_of
from now.cli.options import HERE, Json, NodeDir, Timeout
from now.cli.output import in_quotes, report, text_of, word, write_value
from now.errors import Error

app = typer.Typer(no_args_is_help=True, help="Read and change the store that all members share.")

_Key = Annotated[str, typer.Argument(metavar="KEY")]
_Prefix = Annotated[str, typer.Argument(metavar="[PREFIX]", help="By default, all keys.")]
_IfRevision = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Fail unless the key has this revision; 0 is absent."),
]


@app.command()
def get(key: _Key, directory: NodeDir = HERE, timeout: Timeout = 60, as_json: Json = False) -> None:
    """Print a key's value: as it is, unless to a terminal. Fails if the key is absent."""
    entry = connect(directory).post("/v1/kv/get", key=key, timeout=timeout)["entry"]
    if entry is None:
        raise Error(f"there is no key {key!r}")
    write_value(entry, as_json)


@app.command()
def put(
    key: _Key,
    value: Annotated[str, typer.Argument(metavar="VALUE", help="- reads it from stdin.")],
    if_revision: _IfRevision = None,
    owned: Annotated[bool, typer.Option("--owned", help="Only this node may change it.")] = False,
    ephemeral: Annotated[
        bool, typer.Option("--ephemeral", help="Owned, and deleted when this node has gone.")
    ] = False,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Set a key, and print its new revision."""
    terms = {"if_revision": if_revision, "owned": owned, "ephemeral": ephemeral, "timeout": timeout}
    result = connect(directory).post("/v1/kv/put", key=key, value=payload_of(value), **terms)
    report(result, as_json, result["revision"])


@app.command()
def delete(
    key: _Key,
    if_revision: _IfRevision = None,
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Delete a key."""
    terms = {"if_revision": if_revision, "timeout": timeout}
    result = connect(directory).post("/v1/kv/delete", key=key, **terms)
    report(result, as_json, "Deleted." if result["deleted"] else "There was no such key.")


@app.command("list")
def list_(
    prefix: _Prefix = "", directory: NodeDir = HERE, timeout: Timeout = 60, as_json: Json = False
) -> None:
    """Print the revision, key and value of each entry, by key."""
    result = connect(directory).post("/v1/kv/list", prefix=prefix, timeout=timeout)
    report(result, as_json, *map(_describe, result["entries"]))


@app.command()
def watch(
    prefix: _Prefix = "",
    after: Annotated[
        int | None, typer.Option(min=0, metavar="REVISION", help="Only the changes after it.")
    ] = None,
    limit: Count = None,
    directory: NodeDir = HERE,
    timeout: WatchTimeout = None,
    as_json: JsonLines = False,
) -> None:
    """Print the present entries, and then every change."""
    stream = connect(directory).stream("/v1/kv/watch", prefix=prefix, after=after)
    subject = f"keys that start with {in_quotes(prefix)}"
    follow(stream, subject, _describe, limit, timeout, as_json, directory)


app.command()(backup.export)
app.command("import")(backup.import_)


def _describe(entry: dict[str, Any]) -> str:
    if entry.get("type") == "gap":
        return "gap: changes were missed, and the present entries follow"
    change = "deleted" if entry["value_base64"] is None else f"= {text_of(entry, 'value')}"
    return f"{entry['revision']}  {word(entry['key'])} {change}"
