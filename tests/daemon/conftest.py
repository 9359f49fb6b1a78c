"""Fixtures that run the `now` command."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from typing import NamedTuple

import pytest

from now.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Shell:
    """Runs `now` in this process, which spares the imports, or starts it in one of its own."""

    def __init__(self, capsys, monkeypatch, stack):
        self._capsys, self._monkeypatch, self._stack = capsys, monkeypatch, stack

    def run(self, *arguments):
        self._monkeypatch.setattr(sys, "argv", ["now", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = self._capsys.readouterr()
        code = ended.value.code
        return Result(1, out, err + code) if isinstance(code, str) else Result(code or 0, out, err)

    def __call__(self, *arguments):
        result = self.run(*arguments)
        assert result.status == 0, result.err
        return result.out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"))

    def fails(self, *arguments):
        result = self.run(*arguments)
        assert result.status != 0, result.out
        return result.err

    def start(self, *arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        command = [sys.executable, "-m", "now", *map(str, arguments)]
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.kill)
        return process


@pytest.fixture
def now(capsys, monkeypatch, tmp_path):
    """The command, in an empty directory."""
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    for name in [name for name in os.environ if name.startswith("NOW_")]:
        monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)
    with contextlib.ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        yield Shell(capsys, monkeypatch, stack)


@pytest.fixture
def until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never came to hold"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture
def port():
    """Gives free ports. Each stays bound, without listening, so that no other test gets it."""
    with contextlib.ExitStack() as stack:

        def reserve(host="127.0.0.1"):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            holder = stack.enter_context(socket.socket(family))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((host, 0))
            number = holder.getsockname()[1]
            if sys.platform != "linux":  # Only there may a listener share it.
                holder.close()
            return number

        yield reserve
