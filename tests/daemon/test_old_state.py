"""`now run` from a restored directory, and from a copy of a running node's."""

import shutil

import pytest

pytestmark = pytest.mark.soak

NAMES = ["a", "b", "c", "d"]


@pytest.fixture
def running(now, port):
    addresses = {name: f"127.0.0.1:{port()}" for name in NAMES}
    now("init", "--dir", "net", *(f"--founder={address}" for address in addresses.values()))
    for name, address in addresses.items():
        id = now("keygen", "--dir", name).strip()
        now("admit", id, "--dir", "net", "--address", address, "--out", name)
    processes = {name: now.start("run", "--dir", name) for name in NAMES}
    for name in NAMES:
        now("status", "--dir", name, "--wait", 60)
    return processes


def stop(process):
    process.terminate()
    return process.communicate(timeout=30)[1]


def test_a_restored_node_joins_afresh_in_the_same_process(now, running):
    stop(running["d"])
    shutil.copytree("d", "backup")
    process = now.start("run", "--dir", "d")
    now("status", "--dir", "d", "--wait", 60)
    for _ in range(3):
        now("broadcast", "forgotten", "--dir", "d")
    stop(process)
    shutil.rmtree("d")
    shutil.copytree("backup", "d")

    process = now.start("run", "--dir", "d")
    assert now.json("status", "--dir", "d", "--wait", 60)["pid"] == process.pid
    now("broadcast", "afresh", "--dir", "d")
    assert "state lost: joining afresh" in stop(process)
    assert process.returncode == 0
    assert "misbehaved" not in stop(running["a"])


def test_a_copy_exits_with_the_reason_which_its_status_repeats(now, running, port):
    before = now.json("status", "--dir", "d")
    shutil.copytree("d", "copy")
    copy = now.start("run", "--dir", "copy", "--listen", f"127.0.0.1:{port()}")
    reason = f"its key is in use by the node at {before['address']}"
    assert reason in copy.communicate(timeout=60)[1].splitlines()[-1]
    assert copy.returncode == 1
    assert reason in now.fails("status", "--dir", "copy")
    now("broadcast", "unharmed", "--dir", "d")
    assert now.json("status", "--dir", "d")["epoch"] == before["epoch"]
