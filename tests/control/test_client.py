"""The API's token file, and the blocking client."""

import asyncio
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import now
from now.control import token
from now.control.client import Client, Refused, Unreachable


def test_a_token_is_made_once_for_its_owner_alone(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        (made,) = set(pool.map(token.ensure, [tmp_path] * 8))
    (path,) = (each for each in tmp_path.iterdir() if each.name != ".gitignore")
    assert (path.name, path.read_text()) == ("api.token", f"{made}\n")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert made != token.new()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_operators_own_token_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "api.token").write_bytes(" my+own/token=of-24-chars \r\n".encode(encoding))
    assert token.ensure(tmp_path) == "my+own/token=of-24-chars"


@pytest.mark.parametrize("text", ["", "hunter2", "hunter2 and some more words", "hunter2ü" * 4])
def test_a_weak_token_is_refused_and_neither_quoted_nor_replaced(tmp_path, text):
    (tmp_path / "api.token").write_text(text)
    with pytest.raises(now.ConfigError, match=r"api\.token must be 16") as error:
        token.ensure(tmp_path)
    assert "hunter2" not in str(error.value).replace(str(tmp_path), "")
    assert (tmp_path / "api.token").read_text() == text


def test_a_missing_directory_is_named(tmp_path):
    for call in (token.read, token.ensure):
        with pytest.raises(now.ConfigError, match=r"gone/api\.token: No such file"):
            call(tmp_path / "gone")


async def test_the_client_calls_streams_and_reports_refusals(api):
    def use():
        client = Client(api.url, api.token)
        assert client.get("/v1/status")["id"] == api.node.id
        with pytest.raises(Refused, match="at most 255") as error:
            client.post("/v1/broadcast", payload="", topic="t" * 256)
        assert (error.value.status, error.value.kind) == (413, "limit")
        with pytest.raises(Refused, match="token is wrong"):
            Client(api.url, token.new()).get("/v1/status")
        with client.stream("/v1/messages", topic="a&b ü") as lines:
            client.post("/v1/broadcast", payload=b"x" * 300_000, topic="a&b ü", timeout=None)
            client.post("/v1/broadcast", payload="bye", topic="a&b ü")
            client.post("/v1/leave")
            assert [line["payload"] for line in lines] == ["x" * 300_000, "bye"]

    await asyncio.to_thread(use)


CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
FAILED = b'{"type": "error", "error": "stopped", "message": "disk full"}\n'


@pytest.mark.parametrize(
    ("answer", "error", "cause"),
    [
        (b"", Unreachable, "no answer from"),
        (b"SSH-2.0\r\n", Unreachable, "garbled"),
        (b"HTTP/1.1 404 Not Found\r\n\r\n<html>", Unreachable, "not the API of a node"),
        (CHUNKED + b"3\r\n{}\n\r\n", Unreachable, "cut off"),
        (CHUNKED + b"%x\r\n%s\r\n" % (len(FAILED), FAILED), Refused, "disk full"),
    ],
)
async def test_a_stream_that_breaks_does_not_pass_for_one_that_ended(answer, error, cause):
    async def reply(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(answer)
        writer.close()

    def read(port):
        with Client(f"http://127.0.0.1:{port}", token.new()).stream("/v1/events") as lines:
            list(lines)

    async with await asyncio.start_server(reply, "127.0.0.1", 0) as server:
        with pytest.raises(error, match=cause):
            await asyncio.to_thread(read, server.sockets[0].getsockname()[1])


def test_no_error_of_the_client_quotes_its_token():
    with pytest.raises(now.ConfigError, match="no line break") as refused:
        Client("http://127.0.0.1:1", "hunter2\rhunter2")
    assert "hunter2" not in str(refused.value)
