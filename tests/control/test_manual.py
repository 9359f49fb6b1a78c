"""Runs the examples of docs/reference/http.md as they are printed."""

import asyncio
import json
import os
import re
import shutil
from pathlib import Path

import pytest

import now
from now.config import files
from now.control import site
from now.control.api import Api

MANUAL = (Path(__file__).parents[2] / "docs/reference/http.md").read_text()
EXAMPLES = [
    tuple(example.strip().split("\n", 1))
    for block in re.findall(r"```console\n(.*?)```", MANUAL, re.DOTALL)
    for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]
]


def alike(shown, actual):
    """An ellipsis marks a text or a list that differs from run to run."""
    match shown:
        case dict():
            return shown.keys() == actual.keys() and all(alike(shown[k], actual[k]) for k in shown)
        case [*_, "…"]:
            return all(alike(shown[0], item) for item in actual)
        case list():
            return len(shown) == len(actual) and all(map(alike, shown, actual))
        case str() if "…" in shown:
            return isinstance(actual, str)
    return isinstance(shown, bool) == isinstance(actual, bool) and shown == actual


def test_every_route_has_an_example(founder):
    app = site.application("x" * 16)
    Api(founder()).install(app)
    routes = {each.canonical for each in app.router.resources() if "/v1/" in each.canonical}
    assert routes == {path for command, _ in EXAMPLES for path in re.findall(r"/v1/\w+", command)}


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl on PATH")
async def test_the_examples_print_what_the_manual_shows(served, until):
    async def run(command):
        # If the shell split a value, curl would take each further word for a host, token and all.
        assert not re.search(r"'\$", command), f"quote the variable in {command}"
        pipe = asyncio.subprocess.PIPE
        shell = await asyncio.create_subprocess_shell(command, env=env, stdout=pipe, stderr=pipe)
        output, errors = await shell.communicate()
        assert shell.returncode == 0, (command, errors)
        return output.decode()

    async with now.Testnet(nodes=5, transport="tcp") as net:
        node, *others, unwanted = net.nodes
        api = await served(node)
        revocation = net._registrar.revoke(bytes.fromhex(unwanted.id))
        bare = revocation.encode().hex()
        env = {
            "PATH": os.environ["PATH"],
            "URL": api.url,
            "AUTH": f"Authorization: Bearer {api.token}",
            "ID": others[0].id,
            "ADDRESS": others[0].status().address,
            "REVOCATION": files.format_revocation(revocation).strip(),
        }
        streams = {c: asyncio.create_task(run(c)) for c, _ in EXAMPLES if " -N " in c}
        feeds = node._messages, node._events, node._aggregates
        await until(lambda: all(feed._subscriptions() for feed in feeds))
        votes = asyncio.gather(*(other.agree("upgrade", True) for other in others))

        calls = [example for example in EXAMPLES if example[0] not in streams]
        for command, shown in sorted(calls, key=lambda example: "/v1/leave" in example[0]):
            output = await run(command)
            if "/v1/revoke" in command:
                assert await api.post("/v1/revoke", revocation=bare) == (200, {})
            if shown.startswith("{"):
                assert alike(json.loads(shown), json.loads(output)), (command, output)
            else:
                assert output.strip() == shown, command
            await net.settle()
        assert await votes == [True] * 3
        assert node.status().state == "left"
        assert unwanted not in net.nodes

        for command, stream in streams.items():
            shown, lines = json.loads(dict(EXAMPLES)[command]), (await stream).splitlines()
            assert any(alike(shown, json.loads(line)) for line in lines), (command, lines)
