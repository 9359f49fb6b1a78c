"""`now testnet`, with real processes."""

import json
import os
import resource
import shutil
import signal
import subprocess
import urllib.request
from pathlib import Path

import pytest

from now import Config
from now.daemon.testnet.manifest import Manifest


def alive(pid):
    """An orphan that has exited stays a zombie where nothing reaps it."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


def by_name(status):
    return {node["name"]: node for node in status["nodes"]}


@pytest.fixture(autouse=True)
def nothing_runs_on(now):
    yield
    for path in Path().glob("*/testnet.api"):
        now.run("testnet", "down", "--dir", path.parent)


def test_nodes_that_share_a_process(now):
    flags = ("--nodes", 5, "--procs", 1, "--faulty", "forge:1")
    status = now.json("testnet", "up", *flags)
    nodes = by_name(status)
    assert [node["faulty"] for node in nodes.values()] == [None] * 4 + ["forge"]
    assert {node["state"] for node in nodes.values() if not node["faulty"]} == {"member"}
    assert "a testnet is running" in now.fails("testnet", "up")
    assert "name one of its nodes" in now.fails("status", "--dir", "testnet")
    assert now.json("status", "--dir", "testnet/n1")["id"] == nodes["n1"]["id"]
    url, _, secret = status["page"].partition("/#token=")
    request = urllib.request.Request(
        f"{url}/page/view", None, {"Authorization": f"Bearer {secret}"}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as page:
        assert by_name(json.load(page))["n1"]["cluster"] == nodes["n1"]["cluster"]

    assert now.json("testnet", "add", 2) == {"added": ["n5", "n6"]}
    assert not now.json("testnet", "kill", "n0")["sigkill"]
    assert "down already" in now.fails("testnet", "kill", "n0")
    assert "they are n0 to n6" in now.fails("testnet", "kill", "../n0")
    rows = {line.split()[0]: line for line in now("testnet", "status").splitlines() if line}
    assert " down " in rows["n0"]
    assert " member " in rows["n6"]
    assert "faulty: forge" in rows["n4"]
    now("testnet", "restart", "n0")
    now("leave", "--dir", "testnet/n1")
    before = by_name(now.json("testnet", "status", "--wait", 120))
    assert nodes["n0"]["id"] in before["n6"]["members"]
    assert "left" in before["n1"]["reason"]

    assert now.json("testnet", "down") == {"stopped": True}
    assert not alive(nodes["n0"]["pid"])
    assert now.json("testnet", "down") == {"stopped": False}
    assert {node["state"] for node in now.json("testnet", "status")["nodes"]} == {"down"}
    assert "is down" in now.fails("testnet", "add")
    assert "--nodes 5; give --fresh" in now.fails("testnet", "up", "--nodes", 6)
    after = by_name(now.json("testnet", "up", *flags))
    assert after["n6"]["cluster"] == before["n6"]["cluster"]
    assert after["n1"]["state"] == "down"


def test_nodes_with_a_process_each_and_a_second_testnet(now, until):
    nodes = by_name(now.json("testnet", "up", "--nodes", 2, "--procs", 2))
    paper = ("--exchange", "paper")
    (other,) = now.json("testnet", "up", "--dir", "other", "--nodes", 1, *paper)["nodes"]
    assert Config.load("testnet/n0").exchange == "grouped"
    assert Config.load("other/n0").exchange == "paper"
    assert len({node["pid"] for node in [*nodes.values(), other]}) == 3

    assert now.json("testnet", "kill", "n1")["sigkill"]
    assert not alive(nodes["n1"]["pid"])
    assert not now.run("testnet", "status").err
    now("testnet", "restart", "n1")
    now("broadcast", "it takes both", "--dir", "testnet/n1")

    pid = by_name(now.json("testnet", "status"))["n1"]["pid"]
    os.kill(pid, signal.SIGKILL)
    report = until(lambda: now.run("testnet", "status").err)
    assert "n1 died: its process p1 exited with status -9" in report
    assert "testnet/logs/p1.log ends with" in report
    assert f"pid={pid}" in report

    os.kill(json.loads(Path("testnet/testnet.api").read_text())["pid"], signal.SIGKILL)
    until(lambda: not alive(nodes["n0"]["pid"]))
    assert not now.json("testnet", "status")["running"]

    assert now.json("status", "--dir", "other/n0")["state"] == "member"
    shutil.rmtree("other")
    until(lambda: not alive(other["pid"]))


def test_an_up_that_fails_leaves_nothing_running_and_fresh_starts_over(now):
    (old,) = now.json("testnet", "up", "--nodes", 1)["nodes"]
    now("testnet", "down")
    Path("testnet/n0/node.toml").write_text("version = 1\nsedes = []\n")
    assert "n0/node.toml: unknown setting 'sedes'" in now.fails("testnet", "up")
    assert not now.json("testnet", "status")["running"]
    Path("testnet/notes").write_text("mine")
    (new,) = now.json("testnet", "up", "--nodes", 1, "--fresh")["nodes"]
    assert new["id"] != old["id"]
    assert Path("testnet/notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--faulty", "rude:1"], "choose from"),
        (["--tag", "n1:web"], "NAME=VALUE"),
        (["--nodes", 4, "--tag", "n4:role=web"], "names none of these nodes, which are n0 to n3"),
        (["--faulty", "silent:x"], "KIND:COUNT"),
        (["--nodes", 6, "--faulty", "silent:1,forge"], "fewer than a third"),
        (["--nodes", 4, "--procs", 5], "at most --nodes"),
    ],
)
def test_bad_options_make_nothing(now, flags, cause):
    assert cause in now.fails("testnet", "up", *flags)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", ["authority.key", "n7"])
def test_the_files_of_a_real_network_are_left_alone(now, name):
    Path(name).write_text("mine")
    assert f"{name} is in the way" in now.fails("testnet", "up", "--dir", ".", "--fresh")
    assert list(Path().iterdir()) == [Path(name)]


def test_a_low_descriptor_limit_is_explained(now):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))

    _, message = now.start("testnet", "up", preexec_fn=limit).communicate()
    assert "open files, and the limit is 100; raise it with `ulimit -Hn`" in message


def test_the_first_version_of_the_manifest_opens_and_a_damaged_one_is_refused(now):
    text = """{"version": 1, "launched": true,
        "shape": {"nodes": 1, "procs": 1, "cluster_size": 8, "cascade": false, "faulty": {},
                  "timing": "lan"},
        "nodes": [{"name": "n0", "id": "ab", "process": 0, "faulty": null, "ended": "killed",
                   "how": "killed"}]}"""
    Path("testnet.json").write_text(text)
    assert Manifest.read(Path()).find("n0").how == "killed"
    assert "--exchange paper;" in now.fails("testnet", "up", "--dir", ".", "--exchange", "grouped")
    for old, new, cause in [('"n0"', '"../x"', "damaged"), ('sion": 1', 'sion": 2', "upgrade")]:
        Path("testnet.json").write_text(text.replace(old, new))
        assert cause in now.fails("testnet", "status", "--dir", ".")
