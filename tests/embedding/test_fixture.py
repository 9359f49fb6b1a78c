"""`now_testnet`, in projects that run their async tests in different ways."""

import subprocess
import sys

import pytest

HEAD = """
import asyncio, os, tempfile
import pytest
import now.core

used = []

async def use(now_testnet):
    for transport in ("memory", "tcp"):
        net = await now_testnet(2, transport=transport)
        await net.nodes[0].broadcast(b"")
        used.extend(net.nodes)

async def break_a_node(now_testnet, monkeypatch):
    (node,) = (await now_testnet(1)).nodes
    monkeypatch.setattr(now.core.Core, "flush", lambda *_: 1 / 0)
    with pytest.raises(now.Stopped):
        await node.broadcast(b"")
"""
BODY = """
{mark}
async def test_use_{name}(now_testnet):
    await use(now_testnet)

def test_stopped_after_{name}():
    assert len(used) == 4
    while used:
        with pytest.raises(now.Stopped):
            used.pop().events()
    assert not os.listdir(tempfile.gettempdir())

{mark}
async def test_failure_{name}(now_testnet, monkeypatch):
    await break_a_node(now_testnet, monkeypatch)
"""
MARKS = {
    "asyncio": "@pytest.mark.asyncio",
    "shared_loop": '@pytest.mark.asyncio(loop_scope="module")',
    "anyio": '@pytest.mark.anyio\n@pytest.mark.parametrize("anyio_backend", ["asyncio"])',
}


def test_networks_stop_with_the_test_and_a_failed_node_is_reported(tmp_path, monkeypatch):
    tests = [BODY.format(name=name, mark=mark) for name, mark in MARKS.items()]
    (tmp_path / "test_project.py").write_text(HEAD + "".join(tests))
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    command = [sys.executable, "-m", "pytest", "-q", "-W", "error"]
    command += ["-o", "asyncio_default_fixture_loop_scope=function"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    report = run.stdout + run.stderr
    assert "9 passed, 3 errors" in report, report
    for name in MARKS:
        assert f"ERROR at teardown of test_failure_{name}" in report
    assert report.count("now.errors.Stopped: the node failed with ZeroDivisionError") >= 3


async def test_bad_arguments_are_refused_at_the_call(now_testnet):
    with pytest.raises(ValueError, match="unknown faulty behaviour 'sulky'"):
        await now_testnet(nodes=4, faulty={"sulky": 1})
