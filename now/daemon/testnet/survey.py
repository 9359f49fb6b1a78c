"""Asks every node of a testnet for its status. Only the node knows it, so none is cached."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from now.control import token
from now.control.client import Client, Json
from now.daemon import endpoint
from now.daemon.testnet.manifest import Manifest, NodeEntry, log_of
from now.errors import Error

_TIMEOUT_SECONDS = 5
_THREADS = 64
_DOWN: Json = {
    "state": "down",
    "address": None,
    "cluster": None,
    "epoch": None,
    "members": [],
    "neighbors": [],
    "tolerates": None,
    "waiting_for": None,
    "busy": False,
    "decides_names": False,
    "ready": False,
    "warnings": [],
    "tags": {},
}


def survey(directory: Path, manifest: Manifest) -> list[Json]:
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(lambda node: _ask(directory, node), manifest.nodes))


def problems(views: list[Json], manifest: Manifest) -> list[str]:
    """What keeps the testnet from being settled, with nodes called by their names."""
    from now.core import Status
    from now.runtime.settings import Params
    from now.testnet.settled import unsettled

    running = [view for view in views if view["pid"]]
    honest = [view for view in running if not view["faulty"]]
    if silent := [f"{v['name']} does not answer" for v in honest if v["state"] == "down"]:
        return silent
    if not honest:
        return ["no honest node is running"]
    statuses = [
        Status(**{name: view[name] for name in Status.__match_args__ if name in view})
        for view in honest
    ]
    faulty = [view["id"] for view in running if view["faulty"]]
    found = unsettled(statuses, faulty, Params(manifest.shape.cluster_size))
    for view in views:
        found = [text.replace(f"node {view['id'][:8]}", view["name"]) for text in found]
    return found


def _ask(directory: Path, node: NodeEntry) -> Json:
    data_dir = directory / node.name
    status, reason, found = _DOWN, node.ended or "it is not running", None
    with contextlib.suppress(Error):
        found = endpoint.find(data_dir)
    if found:
        try:
            client = Client(found.url, token.read(data_dir), timeout=_TIMEOUT_SECONDS)
            status = client.get("/v1/status")
        except Error as error:
            reason = str(error)
    return {
        "name": node.name,
        "pid": found and found.pid,
        "api": found and found.url,
        "faulty": node.faulty,
        "id": node.id,
        **status,
        "reason": reason if status is _DOWN else None,
        "log": str(log_of(directory, node.process)),
    }
