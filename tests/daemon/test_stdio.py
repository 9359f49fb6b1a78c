"""The queue behind stderr: it never blocks, is bounded, and accounts for every line."""

import fcntl
import os
import re
import subprocess
import sys

import pytest

from now.daemon.stdio import QueuedWriter

PATIENCE = 120


@pytest.mark.parametrize("blocking", [True, False])
def test_the_newest_lines_are_kept_and_the_rest_are_counted(blocking):
    read, write = os.pipe()
    os.set_blocking(write, blocking)
    writer = QueuedWriter(write, lambda count: f"lost {count}\n", limit=1000)
    for number in range(5000):
        writer.write(b"%099d\n" % number)
    expected = lost = 0
    with open(read) as pipe:
        while expected < 5000:
            if loss := re.fullmatch(r"lost (\d+)\n", line := pipe.readline()):
                expected, lost = expected + int(loss[1]), lost + int(loss[1])
            else:
                assert int(line) == expected
                expected += 1
    assert int(line) == 4999
    assert lost > 4000
    assert writer.drain(PATIENCE)
    os.close(write)


def test_lines_that_could_not_be_written_are_counted_once_writing_works_again(tmp_path):
    with open(os.devnull) as unwritable, open(tmp_path / "log", "w") as file:
        writer = QueuedWriter(unwritable.fileno(), lambda count: f"lost {count}\n")
        for text in (b"one\ntwo\n", b"three\n"):
            writer.write(text)
            assert writer.drain(PATIENCE)
        os.dup2(file.fileno(), unwritable.fileno())
        writer.write(b"four\n")
        assert writer.drain(PATIENCE)
    assert (tmp_path / "log").read_text() == "lost 3\nfour\n"


def python(code, **options):
    prelude = "from now.daemon import logs, stdio; stdio._EXIT_SECONDS = {}; logs.to_stderr()\n"
    command = (sys.executable, "-c", prelude.format(options.pop("wait", PATIENCE)) + code)
    return subprocess.run(command, text=True, timeout=PATIENCE, **options)


@pytest.mark.parametrize("end", ["raise SystemExit('the cause')", "raise OSError('the cause')"])
def test_the_last_error_is_written_but_not_waited_for_without_end(end):
    assert python(end, stderr=subprocess.PIPE).stderr.endswith("the cause\n")
    read, write = os.pipe()
    flood = "import logging; [logging.error('x' * 1000) for _ in range(300)]\n"
    assert python(flood + end, stderr=write, wait=0.01).returncode == 1
    assert not fcntl.fcntl(write, fcntl.F_GETFL) & os.O_NONBLOCK, "others may share the stream"
    os.close(read)
    assert python(flood + end, stderr=write).returncode == 1
    os.close(write)


def test_no_file_takes_the_place_of_a_closed_stream():
    code = "import os; raise SystemExit(os.open(os.devnull, os.O_RDONLY))"
    assert python(code, preexec_fn=lambda: os.closerange(0, 3)).returncode > 2
