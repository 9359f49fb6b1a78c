"""`now run` in processes of its own, and the commands that act on it."""

import json
import signal
import socket
from pathlib import Path

import pytest


def loopback_v6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return "127.0.0.1"
    return "::1"


def test_an_operator_founds_uses_and_shrinks_a_network(now, port, until):
    six = loopback_v6()
    addresses = {
        "a": f"127.0.0.1:{port()}",
        "b": f"[{six}]:{port(six)}" if ":" in six else f"{six}:{port()}",
        "c": f"localhost:{port()}",
    }
    now("init", "--dir", "net", "--founder", addresses["a"], "--founder", addresses["b"])
    ids, processes = {}, {}
    for name, address in addresses.items():
        ids[name] = now("keygen", "--dir", name).strip()
        now("admit", ids[name], "--dir", "net", "--address", address, "--out", name)
        processes[name] = now.start("run", "--dir", name, "--tag", f"host={name}")
    view = now.json("status", "--dir", "c", "--wait", 120)
    assert set(view["members"]) == set(ids.values())
    assert (view["tags"], view["pid"]) == ({"host": "c"}, processes["c"].pid)

    watch = ("watch", "--dir", "b", "--topic", "é", "--count", 1)
    watchers = [now.start(*watch), now.start(*watch, "--json")]
    for watcher in watchers:
        assert "watching" in watcher.stderr.readline()
    now("broadcast", "elsewhere", "--dir", "a")
    now("broadcast", "\x1b[2Jhi\n", "--topic", "é", "--dir", "a")
    text, record = (watcher.communicate()[0] for watcher in watchers)
    assert text == f"{ids['a'][:8]} #2  \\x1b[2Jhi\\n\n"
    assert json.loads(record)["payload"] == "\x1b[2Jhi\n"

    Path("revocation").write_text(now("revoke", ids["c"], "--dir", "net"))
    now("revoke", "--submit", "revocation", "--dir", "a")
    assert "has been revoked" in processes["c"].communicate()[1].splitlines()[-1]
    assert processes["c"].returncode == 1

    until(lambda: len(now.json("status", "--dir", "b")["members"]) == 2)
    now("leave", "--dir", "b")
    assert processes["b"].wait() == 0
    assert now.json("status", "--dir", "a")["members"] == [ids["a"]]


def test_a_stopped_node_keeps_its_seat_and_a_killed_one_is_not_asked(now):
    run = ("run", "--dir", "a", "--open-network", "test", "--sole-founder")
    process = now.start(*run)
    before = now.json("status", "--dir", "a", "--wait", 120)
    assert "in use by another node" in now.start(*run).communicate()[1]
    process.send_signal(signal.SIGTERM)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0

    process = now.start(*run)
    after = now.json("status", "--dir", "a", "--wait", 120)
    assert (after["id"], after["cluster"]) == (before["id"], before["cluster"])
    process.kill()
    process.wait()
    assert Path("a/node.api").read_text()
    assert "no node is running in a; start it with `now run" in now.fails("status", "--dir", "a")


def test_a_node_that_cannot_join_says_why_and_stops_on_a_signal(now, port, until):
    process = now.start("run", "--open-network", "test", "--seed", f"127.0.0.1:{port()}")
    until(lambda: "the node is joining, and waits for" in now.fails("status", "--wait", 0.1))
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0


@pytest.mark.parametrize("command", [["status"], ["broadcast", "x"], ["watch"], ["leave"]])
def test_a_command_needs_a_node(now, command):
    assert "give --dir the directory of a node" in now.fails(*command)
