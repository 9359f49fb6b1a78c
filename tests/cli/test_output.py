"""Lines that a script can take apart, and streams that are closed or full."""

import ast
import os
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from now.cli.output import format_tags, text_of

PLAN = [sys.executable, "-m", "now", "plan", "--nodes", "9", "--cluster-size", "4"]
WORD = r'"(?:[^"\\]|\\.)*"|[^\s"=]+'
texts = st.lists(st.sampled_from([*'a =\\"\n\x1b\u3164', "x1b", "base64:"])).map("".join)


def read(word):
    return ast.literal_eval(word if word.startswith('"') else f'"{word}"')


@given(st.dictionaries(texts, texts, max_size=3))
def test_tags_can_be_read_back_from_their_line(tags):
    line = format_tags(tags)
    assert line.isprintable()
    pairs = re.findall(f"({WORD})=({WORD})(?: |$)", line)
    assert [(read(name), read(value)) for name, value in pairs] == list(tags.items())


@given(texts)
def test_a_text_can_be_read_back_and_never_passes_for_bytes(text):
    line = text_of({"value": text}, "value")
    assert line.isprintable()
    assert not line.startswith("base64:")
    assert line.encode("ascii", "backslashreplace").decode("unicode_escape") == text


def test_one_tag_never_looks_like_two():
    assert format_tags({"note": "x role=web", "port": "80"}) == 'note="x role=web" port=80'
    assert format_tags({"x\u3164role": "web"}) == '"x\u3164role"=web'


@pytest.mark.parametrize("command", [PLAN, [*PLAN, "--help"]], ids=["result", "help"])
def test_a_reader_that_has_gone_ends_the_command_in_silence(command):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_one_error(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with open("/dev/full", "wb") as full:
        done = subprocess.run(PLAN, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "now: [Errno 28] No space left on device\n")


@pytest.mark.soak
def test_streams_that_were_closed_beforehand_count_as_empty():
    command = [sys.executable, "-m", "now", "kv", "import", "-"]
    done = subprocess.run(["sh", "-c", '"$@" <&- >&-', "sh", *command], capture_output=True)
    assert done.returncode == 1
    assert done.stderr.startswith(b"now: stdin is not a backup")


@pytest.mark.soak
def test_text_that_stdout_cannot_encode_is_spelt_out(now, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "latin-1")
    process = now.start("init", "--dir", "\u7f51", "--founder", "127.0.0.1:1")
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    assert r"Made a network in \u7f51." in out
