"""No signal and no reader of its output freezes a process that runs nodes, or kills it silently."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from now import Config
from now.control import token
from now.control.client import Client
from now.daemon import endpoint
from now.daemon.testnet.manifest import Shape
from now.testnet.pipe import LENGTH, Request, frame

RUN = ("run", "--open-network", "test", "--sole-founder")
LOGGED = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGTSTP", "SIGALRM", "SIGXCPU", "SIGPROF", "SIGVTALRM")
UNLOGGED = ("SIGPIPE", "SIGXFSZ", "SIGTTOU", "SIGTTIN")
PATIENCE = 120


@pytest.fixture
def full_pipe():
    """The end to write to. The other is open, and never read."""
    read, write = os.pipe()
    os.set_blocking(write, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(write, bytes(4096))
    os.set_blocking(write, True)
    yield write
    os.close(read)
    os.close(write)


@contextlib.contextmanager
def module(name, *arguments, **options):
    command = (sys.executable, "-m", f"now.daemon.testnet.{name}", *arguments)
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def disturb(process):
    for name in (*LOGGED, *UNLOGGED):
        process.send_signal(getattr(signal, name))


def awkward_parent():
    for name in LOGGED:  # The tests may run under `nohup`.
        signal.signal(getattr(signal, name), signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGQUIT])
    os.closerange(0, 2)


def test_a_node_logs_and_outlives_stray_signals_and_stops_cleanly_on_sigquit(now):
    process = now.start(*RUN, preexec_fn=awkward_parent)
    now("status", "--wait", PATIENCE)
    disturb(process)
    now("broadcast", "still here")
    process.send_signal(signal.SIGQUIT)
    log = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0
    assert [name for name in LOGGED if f'"ignoring a signal" signal={name}' not in log] == []
    assert "event=stopping signal=SIGQUIT" in log
    assert log.endswith("event=stopped\n")


def test_a_node_works_and_stops_though_nobody_reads_its_log(now, full_pipe):
    process = now.start(*RUN, stdout=full_pipe, stderr=full_pipe)
    now("status", "--wait", PATIENCE)
    now("broadcast", "still here")
    process.terminate()
    assert process.wait(PATIENCE) == 0


@pytest.mark.soak
@pytest.mark.parametrize("broken", ["no reader", "no streams", "full disk"])
def test_a_node_works_and_stops_though_its_log_is_broken(now, broken):
    if broken == "full disk" and not os.path.exists("/dev/full"):
        pytest.skip("there is no /dev/full")
    breaks = {
        "no streams": lambda: os.closerange(0, 3),
        "full disk": lambda: os.dup2(os.open("/dev/full", os.O_WRONLY), 2),
    }
    process = now.start(*RUN, preexec_fn=breaks.get(broken))
    process.stderr.close()
    now("status", "--wait", PATIENCE)
    now("broadcast", "still here")
    process.terminate()
    assert process.wait(PATIENCE) == 0


@pytest.mark.soak
def test_a_node_that_cannot_start_exits_though_nobody_reads_why(now, full_pipe):
    assert now.start("run", stderr=full_pipe).wait(PATIENCE) == 1


@pytest.mark.soak
def test_a_supervisor_outlives_signals_and_a_full_log(now, full_pipe, until, tmp_path):
    shape = Shape(nodes=1, procs=1).model_dump_json()
    with module("supervisor", tmp_path, shape, stdout=full_pipe, stderr=full_pipe) as process:
        found = until(lambda: endpoint.find(tmp_path, endpoint.TESTNET))
        disturb(process)
        Path("logs").mkdir()
        client = Client(found.url, token.read(tmp_path))
        client.post("/testnet/up")
        assert now.json("status", "--dir", "n0", "--wait", PATIENCE)["state"] == "member"
        process.terminate()
        assert process.wait(PATIENCE) == 0


@pytest.mark.soak
@pytest.mark.parametrize("end", ["stdin", "signal"])
def test_a_worker_outlives_signals_and_full_pipes(now, full_pipe, end):
    Config(open_network="test", sole_founder=True).save("n0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": full_pipe}
    with module("host", **pipes) as process:
        # The replies to these are more than a pipe holds.
        requests = [Request(number, "prepare", ([],)) for number in range(3000)]
        requests.append(Request(3000, "launch", (Path("n0").absolute(), None, [])))
        process.stdin.write(b"".join(map(frame, requests)))
        process.stdin.flush()
        now("status", "--dir", "n0", "--wait", PATIENCE)
        disturb(process)
        now("broadcast", "still here", "--dir", "n0")
        for request in requests:
            reply = pickle.loads(process.stdout.read(*LENGTH.unpack(process.stdout.read(4))))
            assert (reply.number, reply.error) == (request.number, None)
        process.stdin.close() if end == "stdin" else process.terminate()
        assert process.wait(PATIENCE) == 0
