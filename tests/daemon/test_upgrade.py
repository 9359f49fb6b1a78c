"""The steps of docs/guide/upgrading.md, on networks that release 0.1.0 has made and run.

The release is taken from this repository's history, and runs on today's dependencies.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "ae0bc03"
NAMES = ["n0", "n1", "n2", "n3", "n4"]

pytestmark = pytest.mark.soak


class Release:
    """Its `now` command."""

    def __init__(self, now, source):
        self._now, self._environment = now, {"PYTHONPATH": str(source)}

    def __call__(self, *arguments):
        process = self.start(*arguments)
        out, err = process.communicate(timeout=150)
        assert process.returncode == 0, err
        return out

    def start(self, *arguments):
        return self._now.start(*arguments, env=self._environment)


@pytest.fixture
def release(now, tmp_path_factory):
    source, root = tmp_path_factory.mktemp("release"), Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this clone lacks commit {RELEASE}")
    subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
    probe = [sys.executable, "-c", "import transport; print(transport.WIRE_VERSION)"]
    assert subprocess.check_output(probe, env={"PYTHONPATH": str(source)}) == b"3\n"
    return Release(now, source)


def stop(processes):
    for process in processes:
        process.terminate()
    assert [process.wait(30) for process in processes] == [0] * len(processes)


def test_a_stopped_network_resumes_with_all_that_it_had(now, release, port, until):
    addresses = {name: f"127.0.0.1:{port()}" for name in [*NAMES, "revoked", "later"]}
    release("init", "--dir", "net", *(f"--founder={addresses[name]}" for name in NAMES[:4]))
    ids = {name: release("keygen", "--dir", name).strip() for name in addresses}
    for name in [*NAMES, "revoked"]:
        release("admit", ids[name], "--dir", "net", "--address", addresses[name], "--out", name)
    running = [release.start("run", "--dir", name) for name in NAMES]
    for name in NAMES:
        release("status", "--dir", name, "--wait", 60)
    release("claim", "leader", "first", "--dir", "n1")
    release("revoke", ids["revoked"], "--dir", "net", "--via", "n0")
    release("broadcast", "before", "--dir", "n4")
    before = json.loads(release("status", "--dir", "n4", "--json"))
    token = Path("n4/api.token").read_bytes()
    stop(running)

    # One that is upgraded alone says why it cannot go on.
    old = [release.start("run", "--dir", name) for name in NAMES[:2]]
    running = [now.start("run", "--dir", "n4")]
    assert "a quorum" in now.fails("status", "--dir", "n4", "--wait", 5)
    until(lambda: "wire version" in now.json("status", "--dir", "n4")["waiting_for"])
    stop(old)

    running += [now.start("run", "--dir", name) for name in NAMES[:4]]
    for name in NAMES:
        status = now.json("status", "--dir", name, "--wait", 60)
        assert (status["cluster"], status["warnings"]) == (before["cluster"], [])
        assert status["members"] == before["members"]
    assert Path("n4/api.token").read_bytes() == token
    assert now.json("claim", "leader", "second", "--dir", "n2")["value"] == "first"
    now("kv", "put", "new", "since the upgrade", "--dir", "n3")
    assert now("kv", "get", "new", "--dir", "n0") == "since the upgrade"

    now("admit", ids["later"], "--dir", "net", "--address", addresses["later"], "--out", "later")
    running.append(now.start("run", "--dir", "later"))
    assert now.json("status", "--dir", "later", "--wait", 60)["warnings"] == []
    watch = now.start("watch", "--dir", "later", "--json")
    assert "atching" in watch.stderr.readline()
    now("broadcast", "after", "--dir", "n4")
    message = json.loads(watch.stdout.readline())
    assert (message["payload"], message["seq"]) == ("after", 2)
    assert "banned" in now.start("run", "--dir", "revoked").communicate(timeout=60)[1]
    stop(running)

    assert "upgrade now-over" in release.start("run", "--dir", "n0").communicate(timeout=60)[1]
    assert not list(Path().glob("*/damaged-*"))


def test_a_stopped_testnet_of_several_clusters_resumes(now, release):
    try:
        release("testnet", "up", "--nodes", 12, "--cluster-size", 4, "--procs", 2)
        release("claim", "leader", "first", "--dir", "testnet/n1")
        before = json.loads(release("testnet", "status", "--json"))["nodes"]
    finally:
        release("testnet", "down")
    try:
        after = now.json("testnet", "up")["nodes"]
        assert [node["cluster"] for node in after] == [node["cluster"] for node in before]
        assert not any(node["warnings"] for node in after)
        assert now.json("claim", "leader", "other", "--dir", "testnet/n9")["value"] == "first"
        now("testnet", "add", 1)
        now("testnet", "status", "--wait", 120)
        assert len(now.json("members", "--dir", "testnet/n12")["members"]) == 13
    finally:
        now("testnet", "down")
