"""What the users of a node see when its process freezes, and is killed."""

import json
import signal
import sys
from pathlib import Path

from now import Config
from now.daemon import endpoint


def test_a_watch_resumes_across_kill_9_and_a_frozen_nodes_lock_is_lost(now):
    def start():
        process = now.start("run", "--dir", ".")
        return process, now.json("status", "--wait", 120)["id"]

    def watch(after, count, *flags):
        out = now("watch", "--after", after, "--count", count, "--json", *flags)
        return [json.loads(line) for line in out.splitlines()]

    Config(open_network="test", sole_founder=True).save(".")
    node, id = start()
    with endpoint.connect(Path()).stream("/v1/messages") as lines:
        now("broadcast", "read")
        cursor = next(lines)["cursor"]
    now("broadcast", "one\x1b", "--topic", "a/1")
    now("tags", "set", "note=\x1b")
    now("send", id[:4], "two", "--topic", "a/2")
    now("broadcast", "elsewhere", "--topic", "b")
    topics = ("--topic", "a/", "--prefix")
    before = watch(cursor, 2, *topics)

    script = f"(kill -STOP {node.pid}; exec sleep 600); echo went on"
    holder = now.start("lock", "l", "--patience", 1, "--", "sh", "-c", script)
    assert holder.wait() == 1
    assert "the lock 'l' was lost" in holder.stderr.readline()
    if sys.platform == "linux":
        assert holder.communicate()[0] == ""  # The pipes close once the sleep has ended.
    node.kill()
    assert node.wait() == -signal.SIGKILL

    node, _ = start()
    now("broadcast", "three", "--topic", "a/3")
    after = watch(cursor, 3, *topics)
    assert after[:2] == before
    assert [line["payload"] for line in after] == ["one\x1b", "two", "three"]
    assert watch(before[1]["cursor"], 1, *topics) == after[2:]
    shown = now("watch", "--after", cursor, "--count", 1, *topics)
    assert shown == f'{id[:8]} #2 on "a/1"  one\\x1b\n'
    assert "note=\\x1b" in now("watch", "--events", "--after", cursor, "--count", 1)
    assert "is not the cursor" in now.fails("watch", "--after", "7")

    script = f"kill -9 {node.pid}; exec sleep 600"
    assert "was lost" in now.fails("lock", "l", "--patience", 600, "--", "sh", "-c", script)
