"""The `now` command, in processes of its own. `make demo` runs the whole demo."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import time

import pytest

NOW = [sys.executable, "-m", "now"]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def alive(pid):
    """An orphan that has exited stays a zombie where nothing reaps it."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


@pytest.fixture
def demo(tmp_path):
    """A demo whose nodes are up, and its workers' process ids."""
    with subprocess.Popen(
        [*NOW, "demo", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as process:
        try:
            assert any("clusters of" in line for line in process.stderr)
            logs = "".join(log.read_text() for log in tmp_path.glob("now-demo-*/*.log"))
            workers = [int(pid) for pid in re.findall(r"pid=(\d+) loop=uvloop", logs)]
            assert len(workers) == 4
            assert all(map(alive, workers))
            yield process, workers
        finally:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_demo_and_its_workers(demo, number):
    process, workers = demo
    os.killpg(process.pid, number)  # As a terminal sends Ctrl-C.
    stdout, stderr = process.communicate()
    assert not any(map(alive, workers))
    assert process.returncode == 128 + number
    assert json.loads(stdout)["ok"] is False
    assert number.name in stderr
    assert "Traceback" not in stderr


def test_workers_do_not_outlive_a_killed_demo(demo):
    process, workers = demo
    process.kill()
    while any(map(alive, workers)):
        time.sleep(0.02)


def test_a_dead_worker_fails_the_demo(demo):
    process, workers = demo
    os.kill(workers[0], signal.SIGKILL)
    stdout, stderr = process.communicate()
    assert not any(map(alive, workers))
    assert process.returncode == 1
    assert "exited with status -9" in json.loads(stdout)["error"]
    assert "Traceback" not in stderr


def test_the_demo_explains_a_low_descriptor_limit(tmp_path):
    result = subprocess.run(
        [*NOW, "demo"],
        capture_output=True,
        text=True,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100)),
    )
    assert result.returncode == 1
    assert "open files, and the limit is 100" in result.stderr


def test_version():
    assert re.fullmatch(r"now \d\S+\n", output(*NOW, "--version"))


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import now", {"typer", "rich"}),
        ("from now import *; Testnet()", {"typer", "now.sim"}),
        ("import now.cli", {"pydantic", "now.core"}),
    ],
)
def test_imports_load_only_what_they_need(code, unwanted):
    loaded = output(sys.executable, "-c", f"{code}; import sys; print(*sys.modules)").split()
    assert not unwanted.intersection(loaded)
