"""The API's socket: it takes both IP versions, and no malformed request gets a token quoted."""

import asyncio
import logging
import socket
from urllib.parse import urlsplit

import pytest
from aiohttp import web
from aiohttp.http_exceptions import TransferEncodingError

import now
from now.control import token
from now.control.dashboard import serve_testnet
from now.control.server import serve

TOKEN = token.new()
HEADER = f"Authorization: Bearer {TOKEN}"
GET = "GET /v1/status HTTP/1.1\r\nHost: a\r\n"
CHUNKED = (
    f"POST /v1/broadcast HTTP/1.1\r\nHost: a\r\n{HEADER}\r\nTransfer-Encoding: chunked\r\n\r\n"
)
MALFORMED = {
    "carriage return": f"{GET}{HEADER}\r\r\n\r\n",
    "bare newline": f"{GET}{HEADER}\n\n\0",
    "null": f"{GET}{HEADER}\0\r\n\r\n",
    "no colon": f"{GET}{HEADER.replace(':', '')}\r\n\r\n",
    "space before the colon": f"{GET}{HEADER.replace(':', ' :')}\r\n\r\n",
    "folded": f"{GET}Authorization: Bearer\r\n {TOKEN}\r\n\r\n",
    "too long": f"{GET}{HEADER}{'x' * 9000}\r\n\r\n",
    "no request line": f"{HEADER}\r\n\r\n",
    "in the target": f"GET /?token={TOKEN} x HTTP/1.1\r\n\r\n",
    "in the length": f"{GET}Content-Length: {TOKEN}\r\n\r\n",
    "in the body": f"{CHUNKED}{HEADER}\r\n\r\n",
}


def new_node():
    return now.Node(now.Config(open_network="test", sole_founder=True))


async def exchange(host, port, request):
    reader, writer = await asyncio.open_connection(host, port)
    try:
        writer.write(request.encode())
        return (await reader.read()).decode()
    finally:
        writer.close()


@pytest.mark.parametrize("name", MALFORMED)
async def test_neither_the_log_nor_the_reply_quotes_the_token(name, caplog):
    caplog.set_level(logging.DEBUG)
    async with serve(new_node(), token=TOKEN) as url:
        reply = await exchange("127.0.0.1", urlsplit(url).port, MALFORMED[name])
    assert " 400 " in reply
    assert "carriage return" in reply
    assert "malformed HTTP request" in caplog.text
    assert TOKEN[5:15] not in reply + caplog.text


async def test_nor_does_an_error_that_comes_while_a_route_reads_the_body(caplog, monkeypatch):
    async def read(_request):
        raise TransferEncodingError(TOKEN)

    monkeypatch.setattr(web.BaseRequest, "read", read)
    request = f"POST /v1/broadcast HTTP/1.0\r\n{HEADER}\r\nContent-Length: 2\r\n\r\n{{}}"
    async with serve(new_node(), token=TOKEN) as url:
        reply = await exchange("127.0.0.1", urlsplit(url).port, request)
    assert "the body does not match" in reply
    assert TOKEN not in reply + caplog.text


async def test_nor_does_the_log_of_a_testnets_page(caplog):
    caplog.set_level(logging.DEBUG)
    async with serve_testnet(list, token=TOKEN) as url:
        assert " 400 " in await exchange("127.0.0.1", urlsplit(url).port, MALFORMED["null"])
    assert TOKEN[5:15] not in caplog.text


def test_of_any_other_error_the_log_has_the_place_but_not_the_text(caplog):
    try:
        raise ValueError(TOKEN)
    except ValueError:
        logging.getLogger("now.http").exception("Unhandled exception")
    assert "error=ValueError" in caplog.text
    assert "test_listener.py" in caplog.text
    assert TOKEN not in caplog.text


def test_no_repr_shows_a_secret():
    node = new_node()
    shown = repr([node, node._config, node.status()])
    seed = node._config.identity.seed
    assert seed.hex() not in shown
    assert repr(seed) not in shown


async def test_the_ipv6_wildcard_takes_ipv4_too():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    async with serve(new_node(), token=TOKEN, listen="[::]:0") as url:
        assert urlsplit(url).hostname == "127.0.0.1"
        for host in ("127.0.0.1", "::1"):
            reply = await exchange(host, urlsplit(url).port, "GET /healthz HTTP/1.0\r\n\r\n")
            assert reply.endswith("ok\n")
