"""`now init`, `keygen`, `admit` and `revoke`: the commands that control who may take part."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from now.cli.options import (
    EXCHANGE_HELP,
    HERE,
    Api,
    Cascade,
    ClusterSize,
    ExchangeRule,
    Json,
    Listen,
    NodeDir,
    Preset,
    Seeds,
    Tags,
    Timeout,
)
from now.cli.output import aligned, count, quoted, remark, report

if TYPE_CHECKING:
    from transport import Revocation

_MAX_REVOCATION_BYTES = 4096
_NetworkDir = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The network's directory.")]


def init(
    founders: Annotated[
        list[str],
        typer.Option(
            "--founder", metavar="HOST:PORT", help="Where peers reach a founder. Once for each."
        ),
    ],
    directory: _NetworkDir = HERE,
    cluster_size: ClusterSize = 16,
    cascade: Cascade = False,
    exchange: Annotated[ExchangeRule, typer.Option(help=EXCHANGE_HELP)] = ExchangeRule.GROUPED,
    timing: Annotated[Preset, typer.Option(help="Time-outs to suit the links.")] = Preset.LAN,
    as_json: Json = False,
) -> None:
    """Make a network: its authority's key, and the settings that its nodes share."""
    from now.analysis.plan import summary
    from now.daemon import network
    from now.runtime.settings import Params

    params = Params(cluster_size, cascade, exchange=exchange.value)
    authority = network.create(directory, founders, params, timing.value).identity.id
    result = {
        "authority": authority,
        "founders": founders,
        "cluster_size": cluster_size,
        "min_size": params.min_size,
        "max_size": params.max_size,
        "cascade": cascade,
        "exchange": params.exchange,
        "timing": timing.value,
    }
    rows = [
        ("authority", authority),
        ("founders", f"{len(founders)}, of which {(len(founders) - 1) // 3} may be faulty"),
        ("exchange", params.exchange),
        ("timing", timing.value),
    ]
    report(
        result,
        as_json,
        f"Made a network in {directory}. Keep {network.KEY} secret: it admits and revokes nodes.",
        "",
        *aligned(rows),
        "",
        *summary(cluster_size, cascade=cascade, exchange=params.exchange).splitlines(),
        "",
        "Next, run `now keygen --dir DIR` on each founder's host, and here, with the id it prints:",
        f"  now admit ID --dir {quoted(directory)} --address {quoted(founders[0])} --out OUT",
    )


def keygen(directory: NodeDir = HERE, as_json: Json = False) -> None:
    """Make a node's secret key, unless it has one, and print the node's id."""
    from now.config import files
    from transport import Identity

    path = directory / files.KEY
    if created := not path.exists():
        files.write_key(path, Identity.generate())
    node = files.read_key(path).id
    report({"id": node, "created": created}, as_json, node)
    if sys.stdout.isatty() and not as_json:
        remark(f"{'Made' if created else 'Kept'} {path}. It stays here; `now admit` needs the id.")


def admit(
    node: Annotated[str, typer.Argument(metavar="ID", help="As `now keygen` printed it.")],
    address: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where peers reach the node.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write node.toml and node.cert.")
    ],
    directory: _NetworkDir = HERE,
    listen: Listen = None,
    api: Api = None,
    seeds: Seeds = None,
    tags: Tags = None,
    as_json: Json = False,
) -> None:
    """Certify a node, and write its settings. Neither file is secret.

    The first node admitted at a founder's address is that founder. Any other joins.
    """
    from now.config import files
    from now.daemon import network
    from now.daemon.settings import parse_tags

    given = {"listen": listen, "api": api, "seeds": seeds, "tags": parse_tags(tags or ())}
    own = {name: value for name, value in given.items() if value}
    admitted = network.admit(directory, node, address, out, own)
    if admitted.founder:
        role = f"a founder ({count(len(admitted.founders), 'founder')} in all)"
    elif admitted.address in admitted.founders:
        role = "a node that joins, since another id has that founder's place"
    else:
        role = "a node that joins"
    if (out / files.KEY).exists():
        step = f"Start it with `now run --dir {quoted(out)}`."
    else:
        step = "Copy {} and {} beside its node.key, and `now run` there.".format(*admitted.files)
    result = {
        "id": admitted.id,
        "address": admitted.address,
        "founder": admitted.founder,
        "files": [str(path) for path in admitted.files],
    }
    report(result, as_json, f"Admitted {admitted.id[:8]} at {admitted.address} as {role}.", step)


def revoke(
    node: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", help="The node to ban, or a unique prefix of its id."),
    ] = None,
    directory: Annotated[
        Path | None,
        typer.Option(
            "--dir", metavar="DIR", help="The network's directory; with --submit, a node's."
        ),
    ] = None,
    via: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Hand the revocation to the node that runs there."),
    ] = None,
    submit: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Hand over one that was signed elsewhere; - is stdin."),
    ] = None,
    timeout: Timeout = 60,
    as_json: Json = False,
) -> None:
    """Ban a node for good. That takes effect once a running member is handed the revocation.

    Without --via it is printed, for `now revoke --submit` on a member's host.
    """
    import os

    from now.config import files
    from now.daemon import endpoint, network

    if node is not None and submit is None:
        client = endpoint.connect(via) if via else None
        listed = (
            client.ask("/v1/members", timeout=timeout)["members"]
            if client and len(node) < 64
            else []
        )
        revocation = network.revoke(directory or HERE, node, [peer["id"] for peer in listed])
    elif submit is not None and node is None:
        revocation = _read_revocation(submit)
        client = endpoint.connect(via or directory or Path(os.environ.get("NOW_DIR", HERE)))
    else:
        raise typer.BadParameter("give either an ID or --submit")
    line = files.format_revocation(revocation).strip()
    result = {"id": revocation.key.hex(), "revocation": line, "submitted": client is not None}
    if client:
        client.post("/v1/revoke", revocation=revocation.encode().hex(), timeout=timeout)
        report(result, as_json, f"Revoked {revocation.key.hex()}.")
    else:
        report(result, as_json, line)
        remark("Signed. It takes effect once `now revoke --submit` hands it to a member.")


def _read_revocation(source: str) -> "Revocation":
    from now.config import files

    if source == "-":
        return files.parse_revocation(sys.stdin.buffer.read(_MAX_REVOCATION_BYTES), "stdin")
    with files.reporting("read", Path(source)), open(source, "rb") as file:
        return files.parse_revocation(file.read(_MAX_REVOCATION_BYTES), source)
