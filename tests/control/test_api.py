"""The HTTP API of one node: routes, streams, probes and errors."""

import asyncio
import base64
import io
import json
import re
import subprocess
import sys
from unittest.mock import ANY

import aiohttp
import pytest

import now
from now.control import token
from now.control.server import serve

MIB = 1 << 20


async def line(response):
    return json.loads(await response.content.readline())


async def test_status_is_the_nodes_own(api):
    code, status = await api.get("/v1/status")
    mine = api.node.status()
    assert code == 200
    assert status | {"busy": None} == {
        "id": mine.id,
        "state": "member",
        "address": mine.address,
        "cluster": mine.cluster,
        "epoch": mine.epoch,
        "members": [mine.id],
        "neighbors": [],
        "tolerates": 0,
        "waiting_for": None,
        "busy": None,
        "decides_names": True,
        "ready": True,
        "warnings": [],
        "tags": {"zone": "a"},
    }
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+", api.url)


async def test_a_subscriber_gets_text_and_bytes_on_its_topic_alone(api):
    topic = "a/b &ü+"
    async with api.http.get("/v1/messages", params={"topic": topic}) as stream:
        assert stream.content_type == "application/x-ndjson"
        assert await api.post("/v1/broadcast", payload="elsewhere") == (200, {})
        await api.post("/v1/broadcast", payload="two\nlines ☃", topic=topic)
        await api.post("/v1/broadcast", payload_base64="/w\nA=\n", topic=topic)
        await api.post("/v1/broadcast", payload="", topic=topic)
        text, binary, empty = [await line(stream) for _ in range(3)]
    assert text == {
        "cursor": ANY,
        "type": "message",
        "sender": api.node.id,
        "topic": topic,
        "seq": 2,
        "direct": False,
        "payload": "two\nlines ☃",
        "payload_base64": base64.b64encode("two\nlines ☃".encode()).decode(),
    }
    assert (binary["payload"], binary["payload_base64"]) == (None, "/wA=")
    assert (empty["payload"], empty["payload_base64"]) == ("", "")


async def test_the_largest_payload_fits_however_json_spells_it(api):
    async with api.node.subscribe() as inbox:
        for size, code in ((MIB, 200), (MIB + 1, 413), (2 * MIB, 413)):
            body = io.BytesIO(json.dumps({"payload": "\0" * size}).encode())
            async with api.http.post("/v1/broadcast", data=body) as response:
                assert response.status == code
                assert code == 200 or "at most" in (await response.json())["message"]
        assert (await anext(inbox)).payload == bytes(MIB)


async def test_events_are_streamed(api, joiner):
    async with api.http.get("/v1/events") as stream, joiner(api.node.status().address) as other:
        assert await line(stream) == {
            "type": "event",
            "kind": "joined",
            "peer": {"id": other.id, "address": other.status().address, "tags": {}},
            "reason": None,
            "cursor": ANY,
            "cluster": other.status().cluster,
            "node": other.id,
            "other": None,
        }


async def test_a_stream_that_falls_behind_says_how_much_it_missed(served, founder):
    api = await served(founder(max_unread=2))
    await api.node.start()
    async with api.http.get("/v1/messages") as stream:
        await asyncio.gather(*(api.node.broadcast(b"%d" % n) for n in range(50)))
        lines = [await line(stream)]
        while lines[-1].get("payload") != "49":
            lines.append(await line(stream))
    gaps = [each["missed"] for each in lines if each["type"] == "gap"]
    assert gaps
    assert sum(gaps) + len(lines) - len(gaps) == 50


async def test_a_client_that_hangs_up_leaves_no_subscription(api, until):
    stream = await api.http.get("/v1/messages")
    assert api.node._streams.messages._subscriptions()
    stream.close()
    await until(lambda: not api.node._streams.messages._subscriptions())


async def test_leave_answers_and_ends_the_streams(api):
    async with api.http.get("/v1/messages") as stream:
        await api.post("/v1/broadcast", payload="last")
        assert await api.post("/v1/leave") == (200, {})
        assert json.loads(await stream.read())["payload"] == "last"
    assert (await api.get("/v1/status"))[1]["state"] == "left"
    for code, reply in (await api.post("/v1/broadcast", payload=""), await api.get("/v1/events")):
        assert (code, reply["error"]) == (503, "stopped")


async def test_a_leave_goes_on_when_its_client_hangs_up(api, served, joiner, until):
    other = await served(joiner(api.node.status().address))
    await other.node.start()
    call = asyncio.create_task(other.post("/v1/leave"))
    await until(lambda: other.node._leaving)
    call.cancel()
    await until(lambda: other.node._meters.stopped)
    assert other.node.status().state == "left"


async def test_a_failed_node_says_why_everywhere(api, monkeypatch):
    async with api.http.get("/v1/events") as stream:
        monkeypatch.setattr(api.node._core, "flush", lambda _: 1 / 0)
        last = await line(stream)
    assert (last["type"], last["error"]) == ("error", "stopped")
    assert "ZeroDivisionError" in last["message"]
    assert await api.get("/v1/status") == (503, {"error": "stopped", "message": last["message"]})
    assert await api.get("/healthz") == await api.get("/readyz") == (503, "stopped\n")
    assert "now_running 0.0" in (await api.get("/metrics"))[1]


async def test_probes_follow_the_node_and_a_call_times_out_with_the_cause(
    served, api, joiner, until
):
    other = await served(joiner(api.node.status().address))
    assert await other.get("/healthz") == (200, "ok\n")
    assert await other.get("/readyz") == (503, "joining\n")
    await other.node.start()
    assert await other.get("/readyz") == (200, "member\n")
    await api.node.stop()
    assert await api.get("/healthz") == (503, "stopped\n")
    await until(lambda: other.node.status().state == "stalled")
    assert await other.get("/healthz") == (200, "ok\n")
    assert await other.get("/readyz") == (503, "stalled\n")
    code, reply = await other.post("/v1/broadcast", payload="x", timeout=0.05)
    assert (code, reply["error"]) == (504, "timeout")
    assert "quorum" in reply["message"]


async def test_all_but_probes_metrics_and_the_empty_page_needs_the_token(api):
    wrong = ["", "Bearer", "Bearer ü", f"Basic {api.token}", f"Bearer {api.token[:-1]}", api.token]
    async with aiohttp.ClientSession(api.url) as stranger:
        for path in ("/v1/status", "/v1/messages", "/v1/leave", "/page/view", "/nowhere"):
            for method in ("GET", "POST"):
                for header in wrong:
                    headers = {"Authorization": header} if header else {}
                    async with stranger.request(method, path, headers=headers) as response:
                        assert response.status == 401, (method, path, header)
                        assert response.headers["WWW-Authenticate"] == "Bearer"
                        assert "api.token" in (await response.json())["message"]
        for path in ("/healthz", "/readyz", "/metrics", "/"):
            async with stranger.get(path) as response:
                assert response.status == 200
                assert api.node.id[:8] not in await response.text()
    assert api.node.status().state == "member"


BAD = [
    ("/v1/broadcast", b"payload=hello", "Invalid JSON"),
    ("/v1/broadcast", b"\xff", "Invalid JSON"),
    ("/v1/broadcast", b"[" * 100_000, "Invalid JSON"),
    ("/v1/broadcast", b'{"payload": "\\ud800"}', "Invalid JSON"),
    ("/v1/broadcast", b"[]", "object"),
    ("/v1/broadcast", b"", "exactly one of payload and payload_base64"),
    ("/v1/broadcast", b'{"payload": "", "payload_base64": ""}', "exactly one"),
    ("/v1/broadcast", b'{"payload": {"a": 1}}', "payload: .*string"),
    ("/v1/broadcast", b'{"payload_base64": "a!"}', "not standard base64"),
    ("/v1/broadcast", b'{"payload_base64": "\xc3\xbc"}', "not standard base64"),
    ("/v1/broadcast", b'{"payload": "", "topik": "a"}', "'topik' is not one of .*topic"),
    ("/v1/broadcast", b'{"payload": "", "timeout": -1}', "timeout: .*greater"),
    ("/v1/broadcast", b'{"payload": "", "timeout": NaN}', "timeout"),
    ("/v1/broadcast", b'{"payload": "", "timeout": "5"}', "timeout: .*number"),
    ("/v1/broadcast?topic=a", b'{"payload": ""}', "no parameter"),
    ("/v1/send", b'{"payload": "", "peer": {"id": "xy", "address": "a"}}', "peer.id.*bad address"),
    ("/v1/sample", b'{"count": true}', "count: .*integer"),
    ("/v1/agree", b'{"name": "a", "value": 1}', "value.*boolean.*string"),
    ("/v1/agree", b'{"name": "a", "value": false, "value_base64": ""}', "exactly one"),
    ("/v1/claim", b'{"name": "a", "value": true}', "value: .*string"),
    ("/v1/contribute", b'{"name": "a", "value": 1.5}', "value: .*integer"),
    ("/v1/aggregate", b'{"name": "a", "low": 0, "high": 1, "method": "avg"}', "'estimate'"),
    ("/v1/revoke", b"{}", "revocation: .*required"),
    ("/v1/revoke", b'{"revocation": "xyz"}', "hex of a revocation"),
    ("/v1/revoke", b'{"revocation": "00"}', "hex of a revocation"),
    ("/v1/revoke", b'{"revocation": "now-revocation 2 00"}', "reads version 1"),
    ("/v1/leave", b'{"force": true}', "'force' is not one of timeout"),
    ("/v1/messages?topik=a", None, "takes .*topic.*, not 'topik'"),
    ("/v1/messages?topic=a&topic=b", None, "once"),
    ("/v1/messages?after=7", None, "is not the cursor"),
    ("/v1/messages?prefix=a/", None, "prefix: .*boolean"),
    ("/v1/events?after=00000000-0000000000000000-1", None, "of node 00000000"),
    ("/v1/events?heartbeat=0", None, "heartbeat: .*greater"),
    ("/v1/events?heartbeat=nan", None, "heartbeat"),
    ("/v1/members?tag=role", None, "NAME=VALUE"),
    ("/v1/members?tag=a=1&tag=a=2", None, "each name once"),
    ("/v1/tags", b'{"set": {"port": 80}}', "set.port: .*string"),
    ("/v1/tags", b'{"role": "web"}', "'role' is not one of .*set"),
    ("/v1/kv/get", b"{}", "key: .*required"),
    ("/v1/kv/put", b'{"key": "k"}', "exactly one of value and value_base64"),
    ("/v1/kv/put", b'{"key": "k", "value": "", "if_revision": "1"}', "if_revision: .*integer"),
    ("/v1/kv/watch?after=x", None, "after: .*integer"),
    ("/v1/lock", b"{}", "name: .*required"),
    ("/v1/recover/plan", b'{"trust": "ab"}', "trust: .*array"),
    ("/v1/recover/plan", b'{"force": true}', "open network has no authority"),
    ("/v1/recover", b'{"recovery": "xyz"}', "now recover --sign"),
]


async def test_a_bad_request_is_refused_with_its_cause_and_does_nothing(api):
    async with api.node.subscribe() as inbox:
        for path, body, cause in BAD:
            method = "GET" if body is None else "POST"
            async with api.http.request(method, path, data=body) as response:
                reply = await response.json()
                assert (response.status, reply["error"]) == (400, "invalid"), (path, body, reply)
                assert re.search(cause, reply["message"]), reply
        assert (await api.get("/v1/messages", params={"topic": "t" * 256}))[0] == 413
        assert (await api.get("/v1/nothing"))[1]["error"] == "not_found"
        assert await api.get("/v1/leave") == (
            405,
            {"error": "invalid", "message": "use POST, not GET"},
        )
        async with api.http.post("/v1/broadcast", data=b'\xef\xbb\xbf{"payload": "first"}\r\n'):
            assert (await anext(inbox)).payload == b"first"


async def test_leaving_the_block_ends_streams_and_spares_the_node(api):
    async with aiohttp.ClientSession(headers=api.http.headers) as http:
        async with serve(api.node, token=api.token) as url:
            stream = await http.get(f"{url}/v1/events")
        assert await stream.read() == b""
        with pytest.raises(aiohttp.ClientConnectorError):
            await http.get(f"{url}/healthz")
    await api.node.broadcast(b"still here")


async def test_an_address_or_a_token_that_cannot_work_is_named(api):
    for settings, cause in (
        ({"listen": api.url.removeprefix("http://")}, "cannot listen on 127.0.0.1.*in use"),
        ({"listen": "7000"}, "expected host:port"),
        ({"token": ""}, "16 to 1024"),
    ):
        with pytest.raises(now.ConfigError, match=cause):
            async with serve(api.node, **{"token": token.new(), **settings}):
                pass


def test_the_library_and_the_client_load_no_web_library():
    code = "import sys, now, now.control.client, now.control.token; now.Node; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "now.node.node" in loaded
    assert not {"aiohttp", "prometheus_client"} & set(loaded)
