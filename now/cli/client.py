"""The commands that act on a running node, through its HTTP API."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from now.cli.options import HERE, Json, NodeDir, Timeout, seconds
from now.cli.output import aligned, count, format_tags, in_quotes, remark, report, text_of
from now.errors import Error, LimitError

if TYPE_CHECKING:
    from now.control.client import Client

_NO_NAMES = (
    "cannot be decided: the arbiter cluster is down or out of reach; start its members, or if they"
    " are gone for good, see `now recover`"
)
_POLL_SECONDS = 0.1
_MAX_STDIN = 1 << 20
Topic = Annotated[str, typer.Option(metavar="TEXT", help="Subscribers get exactly their topic.")]
Count = Annotated[
    int | None, typer.Option("--count", min=1, metavar="N", help="Exit after this many.")
]
WatchTimeout = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", callback=seconds, help="Exit after this long; fail if short of N."
    ),
]
JsonLines = Annotated[bool, typer.Option("--json", help="One JSON object a line.")]


def connect(directory: Path) -> "Client":
    from now.daemon import endpoint

    return endpoint.connect(directory)


def payload_of(argument: str) -> bytes:
    """The bytes that were typed, or those of stdin for a dash."""
    if argument != "-":
        return os.fsencode(argument)
    data = sys.stdin.buffer.read(_MAX_STDIN + 1)
    if len(data) > _MAX_STDIN:
        raise LimitError("stdin holds more than the 1 MiB that a payload may have; split it")
    return data


def status(
    directory: NodeDir = HERE,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", callback=seconds, help="Wait this long for it to be ready."
        ),
    ] = None,
    page: Annotated[
        bool, typer.Option("--page", help="Show the address of its live page, with the token.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show a node's state, its cluster and its neighbours."""
    from now.control import token
    from now.daemon import endpoint

    view = _await_ready(directory, wait) if wait else connect(directory).get("/v1/status")
    if found := endpoint.find(directory):
        view |= {"api": found.url, "pid": found.pid}
        if page:
            view["page"] = token.page_url(found.url, token.read(directory))
    rows: list[tuple[str, object]] = [
        ("id", view["id"]),
        ("state", view["state"]),
        ("ready", "yes" if _is_ready(view) else "no"),
        ("reason" if view["state"] == "left" else "waits for", view["waiting_for"]),
        ("address", view["address"] or None),
        ("api", view.get("api")),
        ("page", view.get("page")),
        ("tags", format_tags(view["tags"]) or None),
    ]
    if view["cluster"]:
        rows += [
            ("cluster", f"{view['cluster'][:8]}, in epoch {view['epoch']}"),
            ("roster", f"{len(view['members'])}: {_short(view['members'])}"),
            ("tolerates", count(view["tolerates"], "faulty member")),
            ("neighbors", _short(view["neighbors"]) or "none"),
            ("names", None if view.get("decides_names", True) else _NO_NAMES),
        ]
    rows += [("warning", warning) for warning in view.get("warnings", ())]
    report(view, as_json, *aligned(rows))


def broadcast(
    text: Annotated[
        str, typer.Argument(metavar="TEXT", help="The payload; - reads it from stdin.")
    ],
    topic: Topic = "",
    directory: NodeDir = HERE,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Send a message to every member. Returns once the node's cluster has committed it."""
    payload = payload_of(text)
    connect(directory).post("/v1/broadcast", payload=payload, topic=topic, timeout=timeout)
    result = {"committed": True, "topic": topic, "bytes": len(payload)}
    report(result, as_json, f"Committed {count(len(payload), 'byte')}.")


def watch(
    topic: Topic = "",
    events: Annotated[
        bool, typer.Option("--events", help="Changes of membership, in place of messages.")
    ] = False,
    after: Annotated[
        str | None,
        typer.Option(metavar="CURSOR", help="Start with all that followed it. --json shows them."),
    ] = None,
    prefix: Annotated[
        bool, typer.Option("--prefix", help="All topics that start with the one given.")
    ] = False,
    limit: Count = None,
    directory: NodeDir = HERE,
    timeout: WatchTimeout = None,
    as_json: JsonLines = False,
) -> None:
    """Print the messages on a topic as they are delivered."""
    if events and (topic or prefix):
        raise typer.BadParameter("events have no topic", param_hint="--topic")
    client, quoted = connect(directory), in_quotes(topic)
    if events:
        stream, subject = client.stream("/v1/events", after=after), "events"
    else:
        stream = client.stream("/v1/messages", topic=topic, after=after, prefix=prefix or None)
        subject = f"topics that start with {quoted}" if prefix else f"topic {quoted}"
    follow(stream, subject, partial(_describe, topics=prefix), limit, timeout, as_json, directory)


def follow(
    stream: AbstractContextManager[Iterator[dict[str, Any]]],
    subject: str,
    describe: Callable[[dict[str, Any]], str],
    limit: int | None,
    timeout: float | None,
    as_json: bool,
    directory: Path,
) -> None:
    from now.cli.alarm import AlarmExpired, alarm

    seen = 0
    try:
        with alarm(timeout), stream as items:
            remark(f"watching {subject}")
            for item in items:
                report(item, as_json, describe(item))
                seen += item["type"] != "gap"
                if seen == limit:
                    return
    except AlarmExpired:
        if limit:
            raise Error(f"after {timeout:g} s, {seen} of {limit} have come") from None
    else:
        raise Error(f"the node in {directory} has stopped")


def leave(directory: NodeDir = HERE, timeout: Timeout = 60, as_json: Json = False) -> None:
    """Give up the node's seat, and stop it."""
    from now.daemon import endpoint

    before = endpoint.find(directory)
    connect(directory).post("/v1/leave", timeout=timeout)
    deadline = time.monotonic() + timeout
    while endpoint.find(directory) == before and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)  # So that the directory is free for the next command.
    report({"state": "left"}, as_json, "The node has left.")


def _await_ready(directory: Path, wait: float) -> dict[str, Any]:
    from now.control.client import Refused, Unreachable

    deadline = time.monotonic() + wait
    while True:
        try:
            view = connect(directory).get("/v1/status")
        except Unreachable as error:
            problem = str(error)
        except Refused as error:
            if error.kind != "stopped":  # A node that has stopped may be about to run again.
                raise
            problem = str(error)
        else:
            if _is_ready(view):
                return view
            problem = _why_not_ready(view)
        if time.monotonic() >= deadline:
            raise Error(f"after {wait:g} s, {problem}")
        time.sleep(_POLL_SECONDS)


def _is_ready(view: dict[str, Any]) -> bool:
    """A node that still runs an earlier release does not say."""
    return bool(view.get("ready", view["state"] == "member"))


def _why_not_ready(view: dict[str, Any]) -> str:
    state, cause = view["state"], view["waiting_for"]
    if state == "left":
        problem = f"the node is out of the network: {cause or 'it has left'}"
    else:
        state = "not ready" if state == "member" else state
        problem = f"the node is {state}, and waits for {cause}"
    return "\n".join([problem, *(f"warning: {text}" for text in view.get("warnings", ()))])


def _short(ids: list[str]) -> str:
    return " ".join(id[:8] for id in ids)


def _describe(item: dict[str, Any], topics: bool) -> str:
    match item["type"]:
        case "message":
            number = "direct" if item["direct"] else f"#{item['seq']}"
            number += f" on {in_quotes(item['topic'])}" * topics
            return f"{item['sender'][:8]} {number}  {text_of(item, 'payload')}"
        case "event":
            ids = (
                f"{name} {item[name][:8]}" for name in ("node", "cluster", "other") if item[name]
            )
            about = [item["reason"], item["peer"] and format_tags(item["peer"]["tags"])]
            return f"{item['kind']:<12}{', '.join(filter(None, (*ids, *about)))}"
        case _:
            return f"gap: missed {item['missed']}"
