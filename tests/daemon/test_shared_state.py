"""The commands for members, the store, locks and recovery. They share one testnet."""

import io
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ESCAPE = "\x1b[2J\x9b\u202e"
SPELT = r"\x1b[2J\x9b\u202e"


@pytest.fixture(scope="module")
def testnet(tmp_path_factory):
    directory = tmp_path_factory.mktemp("testnet")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NOW_")}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))

    def run(*words):
        command = [sys.executable, "-m", "now", "testnet", *words, "--dir", directory]
        subprocess.run(command, env=environment, check=True)

    run("up", "--nodes", "4", "--procs", "1", "--tag", "n0-n1:role=web", "--tag", "zone=a")
    yield directory
    run("down")


@pytest.fixture(autouse=True)
def at_n0(now, testnet, monkeypatch):
    Path("net").symlink_to(testnet)
    monkeypatch.setenv("NOW_DIR", "net/n0")


@pytest.fixture
def stdin(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


def names(now, *flags):
    return sorted(peer["tags"]["name"] for peer in now.json("members", *flags)["members"])


def test_members_are_listed_by_the_tags_that_the_testnet_gave_them(now):
    assert names(now, "--tag", "zone=a") == ["n0", "n1", "n2", "n3"]
    assert names(now, "--tag", "zone=a", "--tag", "role=web") == ["n0", "n1"]
    own = now.json("status")
    line = f"{own['id'][:8]}  {own['address']}  name=n0 role=web zone=a\n"
    assert now("members", "--tag", "name=n0") == line
    assert now("members", "--tag", "role=none") == ""
    assert "NAME=VALUE" in now.fails("members", "--tag", "role")


def test_tags_change_at_the_node_that_is_named_and_stay_text(now, until):
    now("tags", "--dir", "net/n2", "set", f"note={ESCAPE}", "two=a b=c")
    shown = ["name=n2", f"note={SPELT}", 'two="a b=c"', "zone=a"]
    assert now("tags", "--dir", "net/n2").splitlines() == shown
    assert until(lambda: now("members", "--tag", "two=a b=c")).endswith(f"{' '.join(shown)}\n")
    left = now("tags", "--json", "delete", "note", "two", "--dir", "net/n2")
    assert json.loads(left) == {"tags": {"name": "n2", "zone": "a"}}
    assert now("tags", "delete", "absent") == "name=n0\nrole=web\nzone=a\n"
    assert "a name cannot be empty" in now.fails("tags", "set", "=web")
    assert "is not UTF-8" in now.fails("tags", "set", os.fsdecode(b"a=\xff"))


def test_a_node_is_added_with_tags_sent_to_and_revoked_by_a_prefix_of_its_id(now, until):
    assert "NAME=VALUE" in now.fails("testnet", "add", "--tag", "late", "--dir", "net")
    assert now.json("testnet", "add", "--tag", "role=late", "--dir", "net") == {"added": ["n4"]}
    (late,) = until(lambda: now.json("members", "--tag", "role=late")["members"])
    assert now("send", late["id"][:12], "psst") == "Delivered 4 bytes.\n"
    assert "hex digits" in now.fails("send", "n4", "psst")
    via = ("--dir", "net", "--via", "net/n0")
    assert "no id that is known" in now.fails("revoke", "0" * 16, *via)
    assert now.json("revoke", late["id"][:12], *via)["id"] == late["id"]
    until(lambda: "n4" not in names(now))


def test_keys_are_put_read_listed_watched_and_deleted(now, stdin):
    first = int(now("kv", "put", "app/a", "1", "--if-revision", 0))
    assert f"has revision {first}" in now.fails("kv", "put", "app/a", "2", "--if-revision", 0)
    stdin(b"\xff\0")
    second = now.json("kv", "put", "app/b", "-", "--owned")["revision"]
    assert "owned by another" in now.fails("kv", "delete", "app/b", "--dir", "net/n1")
    assert now.start("kv", "get", "app/b", text=False).communicate()[0] == b"\xff\0"
    listed = f"{first}  app/a = 1\n{second}  app/b = base64:/wA=\n"
    assert now("kv", "list", "app/", "--dir", "net/n1") == listed
    assert now("kv", "watch", "app/", "--count", 2) == listed
    assert [now.json("kv", "delete", "app/a")["deleted"] for _ in range(2)] == [True, False]
    assert now("kv", "watch", "app/", "--after", second, "--count", 1).endswith("app/a deleted\n")
    assert "there is no key 'app/a'" in now.fails("kv", "get", "app/a")
    assert "0 of 1 have come" in now.fails("kv", "watch", "none/", "--count", 1, "--timeout", 0.05)
    for command in ("get", "watch"):
        assert "is not UTF-8" in now.fails("kv", command, os.fsdecode(b"\xff"))


def test_keys_and_values_cannot_steer_a_terminal(now, monkeypatch):
    key = f"odd/{ESCAPE}"
    revision = int(now("kv", "put", key, f"{ESCAPE}\r\nmore\n"))
    line = f"{revision}  odd/{SPELT} = {SPELT}\\r\\nmore\\n\n"
    assert now("kv", "list", "odd/") == now("kv", "watch", key, "--count", 1) == line
    assert SPELT in now.fails("kv", "put", key, "", "--if-revision", 0)
    assert now("kv", "get", key, "--json").strip().isprintable()
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert now("kv", "get", key) == f"{SPELT}\\r\nmore\n"


def test_a_key_cannot_pass_for_a_value_nor_a_text_for_bytes(now):
    revision = int(now("kv", "put", "like/a = b", "base64:\\n"))
    assert now("kv", "list", "like/") == f'{revision}  "like/a = b" = \\x62ase64:\\\\n\n'


def test_a_backup_restores_what_was_exported_and_overwrites_only_if_told(now, stdin):
    now("kv", "put", "saved/empty", "")
    now("kv", "put", "saved/ü\n", os.fsdecode(b"\xff"), "--owned")
    now("kv", "put", "saved/passing", "", "--ephemeral")
    assert now.json("kv", "export", "backup", "--prefix", "saved/")["entries"] == 2
    assert Path("backup").stat().st_mode & 0o777 == 0o600
    now("kv", "delete", "saved/ü\n")
    now("kv", "put", "saved/empty", "changed")
    assert "give --overwrite" in now.fails("kv", "import", "backup")
    assert "there is no key" in now.fails("kv", "get", "saved/ü\n")
    assert now.json("kv", "import", "backup", "--overwrite") == {"imported": 2, "unchanged": 0}
    entry = now.json("kv", "get", "saved/ü\n")
    assert (entry["value_base64"], entry["owned"]) == ("/w==", True)
    stdin(now("kv", "export", "--prefix", "saved/").replace("\n", "\r\n\r\n").encode("utf-8-sig"))
    assert now.json("kv", "import", "-") == {"imported": 0, "unchanged": 2}


def test_a_bad_backup_is_refused_with_its_cause_before_anything_is_put(now):
    good = """{"format": "now-kv", "version": 1, "entries": 2}
        {"key": "bad/a", "value_base64": ""}
        {"key": "bad/b", "value_base64": "YQ==", "owned": false}"""
    for old, new, cause in [
        (good, "", "is not a backup"),
        ("now-kv", "other", "is not a backup"),
        ('"version": 1', '"version": 2', "not 2; upgrade"),
        ('"version": 1', '"version": "1"', "not '1'$"),
        ('"entries": 2', '"entries": 3', "may be cut off"),
        ("false}", "fal", "line 3: expected one JSON object"),
        ("bad/b", "bad/a", "line 3: 'bad/a' comes twice"),
        ("bad/b", "", "line 3: a key cannot be empty"),
        ("bad/b", r"\ud800", "line 3: .*Unicode"),
        ('"YQ=="', "null", "line 3: value_base64 is not text"),
        ('value_base64": "Y', 'value": "Y', "line 3: value_base64 is missing"),
        ("YQ==", "a!", "line 3: .*not standard base64"),
        ("YQ==", "A" * 2**20, "line 3: a value is at most"),
        ("false", '"no"', "line 3: owned is true or false"),
    ]:
        Path("backup").write_text(good.replace(old, new))
        assert re.search(cause, now.fails("kv", "import", "backup")), cause
    assert now("kv", "list", "bad/") == ""


def test_lock_gives_its_command_a_growing_token_and_exits_with_its_status(now):
    def run(script):
        return now.run("lock", "job", "--json", "--patience", 600, "--", "sh", "-c", script)

    handler = signal.getsignal(signal.SIGINT)
    failed, killed = run("echo $NOW_LOCK_TOKEN > token; exit 7"), run("kill -9 $$")
    assert (failed.status, failed.err, killed.status) == (7, "", 137)
    token = int(Path("token").read_text())
    assert json.loads(failed.out)["token"] == token < json.loads(killed.out)["token"]
    assert "cannot run './absent'" in now.fails("lock", "job", "./absent")
    assert run("true").status == 0
    assert signal.getsignal(signal.SIGINT) == handler


def test_lock_waits_its_turn_and_passes_a_signal_on_to_all_of_its_command(now):
    script = "trap 'exit 3' TERM; (echo held; exec sleep 600) & wait"
    holder = now.start("lock", "turn", "--patience", 600, "--", "sh", "-c", script)
    assert holder.stdout.readline() == "held\n"
    waiter = ("lock", "turn", "--dir", "net/n1", "--patience", 600, "touch", "ran")
    assert "is not held" in now.fails(*waiter, "--timeout", 0.2)
    assert not Path("ran").exists()
    holder.terminate()
    assert holder.wait() == 3
    now(*waiter)
    assert Path("ran").exists()
    if sys.platform == "linux":
        assert holder.communicate() == ("", "")  # The pipes close once the sleep has ended.


def test_recovery_needs_force_while_the_arbiter_works_and_the_right_authority(now, stdin):
    now("kv", "put", "recovered", "kept")
    via = ("recover", "--via", "net/n0")
    assert "the arbiter works" in now.fails(*via, "--dir", "net")
    assert "no authority.key" in now.fails(*via, "--force")
    assert now.run("recover").status == now.run(*via, "--plan", "--sign", "-").status == 2

    planned = now.run(*via, "--plan", "--force")
    assert "all ephemeral keys and locks" in planned.err
    Path("plan").write_text(planned.out)
    assert "what `now recover --sign` prints" in now.fails(*via, "--submit", "plan")
    now("init", "--dir", "other", "--founder", "127.0.0.1:1")
    Path("forged").write_text(now("recover", "--sign", "plan", "--dir", "other"))
    assert "not signed by this network's" in now.fails(*via, "--submit", "forged")
    assert "not a plan" in now.fails("recover", "--sign", "forged", "--dir", "net")

    stdin(planned.out.encode())
    Path("signed").write_text(now("recover", "--sign", "-", "--dir", "net"))
    assert "not the last plan" in now.fails("recover", "--via", "net/n1", "--submit", "signed")
    assert now(*via, "--submit", "signed") == "Recovered.\n"
    assert now.json(*via, "--force", "--dir", "net")["recovered"]
    assert now.json("kv", "get", "recovered", "--dir", "net/n1")["value"] == "kept"
