"""Streams over HTTP: heartbeats, reconnecting, and a proxy in between."""

import asyncio
import json
import os
import shutil
import socket
import sys

import aiohttp
import pytest

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


async def line(response, kind):
    while (found := json.loads(await response.content.readline()))["type"] != kind:
        assert found["type"] == "heartbeat"
    return found


async def test_a_dropped_stream_resumes_from_its_header_a_line_or_a_heartbeat(api):
    async def first_after(cursor):
        query = {"topic": "a/", "prefix": "true", "after": cursor}
        async with api.http.get("/v1/messages", params=query) as stream:
            assert stream.headers["Now-Cursor"] == cursor
            return await line(stream, "message")

    async with api.http.get("/v1/messages?topic=quiet&heartbeat=0.1") as quiet:
        start = quiet.headers["Now-Cursor"]
        await api.node.broadcast(b"one", "a/1")
        one = await first_after(start)
        while (beat := await line(quiet, "heartbeat"))["cursor"] == start:
            pass
    await api.node.broadcast(b"elsewhere", "b")
    await api.node.broadcast(b"two", "a/2")
    two = await first_after(one["cursor"])
    assert (one["payload"], two["payload"]) == ("one", "two")
    assert await first_after(beat["cursor"]) == two

    await api.node.set_tags({"zone": "b"})
    async with api.http.get("/v1/events", params={"after": start}) as events:
        event = await line(events, "event")
    assert (event["kind"], event["peer"]["tags"]) == ("updated", {"zone": "b"})


@pytest.fixture
async def proxy(api, tmp_path, until):
    """An nginx with nothing but `proxy_pass`, and its files in a directory of its own."""
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    with socket.socket() as holder:  # Bound without listening, so that no other test gets the port.
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*holder.getsockname())
        if sys.platform != "linux":  # Only there may a listener share it.
            holder.close()
        (tmp_path / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                access_log off; {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                server {{ listen {address}; location / {{ proxy_pass {api.url}; }} }}
            }}""")
        nginx = await asyncio.create_subprocess_exec(NGINX, "-p", tmp_path, "-c", "nginx.conf")
        try:
            listens = (tmp_path / "nginx.pid").exists
            await until(lambda: nginx.returncode or listens())
            async with aiohttp.ClientSession(f"http://{address}", headers=api.http.headers) as http:
                yield http
        finally:
            nginx.kill()
            await nginx.wait()


@pytest.mark.skipif(not NGINX, reason="needs nginx")
async def test_streams_and_locks_work_through_nginx_as_it_comes(api, proxy):
    async with proxy.get("/v1/messages") as stream:
        assert stream.headers["Server"].startswith("nginx")
        await api.node.broadcast(b"not held back")
        message = await line(stream, "message")
    assert message["payload"] == "not held back"
    await api.node.broadcast(b"meanwhile")
    async with proxy.get(f"/v1/messages?heartbeat=0.1&after={message['cursor']}") as stream:
        assert (await line(stream, "message"))["payload"] == "meanwhile"
        assert (await line(stream, "heartbeat"))["cursor"]
    async with proxy.get("/v1/kv/watch") as watch:
        await api.node.kv.put("k", b"v")
        assert (await line(watch, "entry"))["value"] == "v"
    async with proxy.post("/v1/lock", json={"name": "l"}) as held:
        token = (await line(held, "acquired"))["token"]
    async with api.node.lock("l") as lock:
        assert lock.token > token
