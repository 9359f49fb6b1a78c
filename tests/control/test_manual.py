"""Runs the examples of docs/reference/http.md as they are printed."""

import asyncio
import json
import os
import re
import shutil
from pathlib import Path

import jsonschema
import openapi_spec_validator
import pytest

import now
from now.apps.store.app import StoreApp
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
    shown = {path for command, _ in EXAMPLES for path in re.findall(r"/v1/[\w/]+", command)}
    assert routes == shown | {"/v1/openapi.json"}


def check_against(description, command, output):
    """What a route really gave, and what the example sent it, fit the description exactly."""
    operations = description["paths"][re.search(r"/v1/[\w/]+", command)[0]]
    operation = operations["post" if re.search(" -d | -X POST", command) else "get"]

    def check(content, value):
        (media,) = content.values()
        jsonschema.validate(value, media["schema"] | {"components": description["components"]})

    for line in map(json.loads, output.splitlines()):
        failed = "message" in line and "type" not in line
        check(operation["responses"]["default" if failed else "200"]["content"], line)
    if (body := re.search(r" -d '([^$]*)'$", command)) and '"invalid"' not in output:
        check(operation["requestBody"]["content"], json.loads(body[1]))
    taken = {parameter["name"] for parameter in operation.get("parameters", ())}
    assert set(re.findall(r"[?&](\w+)=", command)) <= taken


async def test_the_description_is_valid_and_has_just_the_routes_that_are_served(
    served, founder, monkeypatch
):
    apps, make = [], site.application
    monkeypatch.setattr(site, "application", lambda *given: apps.append(make(*given)) or apps[-1])
    api = await served(founder())
    status, description = await api.get("/v1/openapi.json")
    assert status == 200
    openapi_spec_validator.validate(description)
    described = {(m.upper(), path) for path, each in description["paths"].items() for m in each}
    for path in description["paths"]:
        async with api.http.put(path) as refusal:
            allowed = set(refusal.headers["Allow"].split(", ")) - {"HEAD"}
        assert allowed == {method for method, each in described if each == path}
    (app,) = apps
    paths = {each.canonical for each in app.router.resources()}
    assert set(description["paths"]) == {path for path in paths if path.startswith("/v1/")}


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
            "ID": others[0].id[:12],
            "REVOCATION": files.format_revocation(revocation).strip(),
        }
        _, description = await api.get("/v1/openapi.json")
        for schema in description["components"]["schemas"].values():
            schema["additionalProperties"] = False
        (lock,) = (command for command, _ in EXAMPLES if "/v1/lock" in command)
        streams = {c: asyncio.create_task(run(c)) for c, _ in EXAMPLES if " -N " in c and c != lock}
        feeds = node._streams._feeds()
        await until(lambda: all(feed._subscriptions() for feed in feeds))
        votes = asyncio.gather(*(other.agree("upgrade", True) for other in others))

        calls = [example for example in EXAMPLES if example[0] not in streams]
        for command, shown in sorted(calls, key=lambda example: "/v1/leave" in example[0]):
            if command == lock:
                streams[lock] = asyncio.create_task(run(lock))
                await until(lambda: node._core.apps[StoreApp]._held)
                continue
            output = await run(command)
            if "/v1/" in command:
                check_against(description, command, output)
            if "/v1/members" in command:
                await node.set_tags({})  # The later examples show a node without any.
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
            check_against(description, command, await stream)
