"""`now recover`: the authority replaces an arbiter that is gone for good."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from now.cli.options import HERE, Json, Timeout
from now.cli.output import aligned, count, remark, report
from now.errors import ConfigError

_MAX_BYTES = 2**18


def recover(
    via: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A running node, which asks the others.")
    ] = None,
    directory: Annotated[
        Path, typer.Option("--dir", metavar="DIR", help="The network's, with the authority's key.")
    ] = HERE,
    trust: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Believe what this node alone has. Repeatable."),
    ] = None,
    discard: Annotated[
        bool, typer.Option("--discard", help="Go on without what too few nodes vouch for.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Although the arbiter, or another cluster, works.")
    ] = False,
    plan_only: Annotated[
        bool, typer.Option("--plan", help="Change nothing, and print the plan for --sign.")
    ] = False,
    sign: Annotated[
        str | None, typer.Option(metavar="FILE", help="Sign a plan, for --submit; - is stdin.")
    ] = None,
    submit: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Hand a signed plan to the node that made it."),
    ] = None,
    timeout: Timeout = 120,
    as_json: Json = False,
) -> None:
    """Restore the store and the decided names from what survives, and fence their old holders.

    Only for an arbiter that will not come back: an outage that leaves the disks needs no recovery.
    """
    from now.daemon import endpoint, network

    if (plan_only, sign is not None, submit is not None).count(True) > 1:
        raise typer.BadParameter("give only one of --plan, --sign and --submit")
    if sign is not None:
        signed = _sign(directory, _read(sign))
        report({"recovery": signed}, as_json, signed)
        return
    if via is None:
        raise typer.BadParameter("name the directory of a running node", param_hint="--via")
    client = endpoint.connect(via)
    if submit is not None:
        client.post("/v1/recover", recovery=_read(submit), timeout=timeout)
        report({"recovered": True}, as_json, "Recovered.")
        return
    if not plan_only:
        network.read_authority(directory)  # Before the wait.
    terms = {"trust": trust, "discard": discard, "force": force, "timeout": timeout}
    remark("Asking every node what it has. Those that are gone take a while to give up on.")
    found = client.post("/v1/recover/plan", **terms)
    remark(*_describe(found))
    if plan_only:
        report(found, as_json, found["plan"])
        return
    client.post("/v1/recover", recovery=_sign(directory, found["plan"]), timeout=timeout)
    report(found | {"recovered": True}, as_json, "Recovered.")


def _describe(found: dict[str, Any]) -> list[str]:
    holders = " ".join(id[:8] for id in found["holders"])
    rows: list[tuple[str, object]] = [
        ("asked", count(found["asked"], "node")),
        ("no answer", " ".join(id[:8] for id in found["silent"]) or None),
        ("store", f"revision {found['revision']}, from {holders}" if holders else "no copy"),
        ("names", found["names"]),
        *(("may be lost", loss) for loss in found["losses"]),
    ]
    return aligned(rows)


def _sign(directory: Path, plan: str) -> str:
    from now.apps.recovery.state import Plan, sign
    from now.daemon import network
    from transport.codec import pack, unpack

    try:
        parsed = unpack(Plan, bytes.fromhex(plan))
    except ValueError:
        raise ConfigError("that is not a plan; give what `now recover --plan` prints") from None
    signed, members = pack(sign(network.read_authority(directory), parsed)), parsed.roster.keys
    which = "a new cluster, for which all others are given up," if parsed.founds else "the cluster"
    remark(
        f"Recovery {parsed.generation}{', forced' * parsed.forced}: the arbiter is to be {which} of"
        f" {' '.join(key.hex()[:8] for key in members)}."
    )
    return signed.hex()


def _read(source: str) -> str:
    from now.config import files

    if source == "-":
        data = sys.stdin.buffer.read(_MAX_BYTES)
    else:
        with files.reporting("read", Path(source)), open(source, "rb") as file:
            data = file.read(_MAX_BYTES)
    return "".join(data.decode("utf-8-sig", errors="replace").split())
