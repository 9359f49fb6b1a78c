"""The routes of members, tags, the store and locks."""

import asyncio
import json

from transport import Identity


async def line(response):
    return json.loads(await response.content.readline())


async def test_tags_that_are_set_at_once_all_stay_and_select_members(api):
    await asyncio.gather(*(api.post("/v1/tags", set={name: "x=y"}) for name in "abc"))
    tags = {"a": "x=y", "b": "x=y", "zone": "a"}
    assert await api.post("/v1/tags", delete=["c", "absent"]) == (200, {"tags": tags})
    _, found = await api.get("/v1/members?tag=a=x=y&tag=zone=a")
    assert [peer["tags"] for peer in found["members"]] == [tags]
    none = {"members": [], "complete": True}
    assert await api.get("/v1/members?tag=a=x=y&tag=zone=b") == (200, none)
    assert await api.post("/v1/tags", tags={}, set={"d": ""}) == (200, {"tags": {"d": ""}})
    assert await api.get("/v1/tags") == (200, {"tags": {"d": ""}})


async def test_what_is_past_a_limit_is_refused_and_changes_nothing(api):
    for path, body, cause in [
        ("/v1/tags", {"set": {"a": "x" * 10_000}}, "tags"),
        ("/v1/kv/get", {"key": ""}, "empty"),
        ("/v1/kv/put", {"key": "k" * 10_000, "value": ""}, "at most"),
        ("/v1/kv/put", {"key": "\0k", "value": ""}, "NUL"),
        ("/v1/kv/put", {"key": "k", "value": "x" * 2**20}, "at most"),
        ("/v1/kv/put", {"key": "k", "value": "", "if_revision": -1}, "if_revision"),
        ("/v1/kv/delete", {"key": "k", "if_revision": 2**64}, "if_revision"),
        ("/v1/kv/list", {"prefix": "\0"}, "NUL"),
        ("/v1/lock", {"name": ""}, "empty"),
    ]:
        status, reply = await api.post(path, **body)
        assert (status, reply["error"]) == (413, "limit"), (path, reply)
        assert cause in reply["message"]
    for after in (-1, 99):
        assert (await api.get(f"/v1/kv/watch?after={after}"))[0] == 413
    assert await api.post("/v1/kv/list") == (200, {"revision": 0, "entries": []})
    assert await api.get("/v1/tags") == (200, {"tags": {"zone": "a"}})


async def test_a_conflict_and_anothers_key_have_their_own_statuses(api, joiner):
    async with joiner(api.node.status().address) as other:
        revision = await other.kv.put("theirs", b"\xff", owned=True)
        _, found = await api.post("/v1/kv/get", key="theirs")
        assert (found["entry"]["value"], found["entry"]["value_base64"]) == (None, "/w==")
        for path, body in (("/v1/kv/put", {"value": ""}), ("/v1/kv/delete", {})):
            status, reply = await api.post(path, key="theirs", **body)
            assert (status, reply["error"]) == (403, "not_owner")
            status, reply = await api.post(path, key="absent", if_revision=revision, **body)
            assert (status, reply["error"], reply["revision"]) == (409, "conflict", 0)
    for status, reply in await asyncio.gather(
        api.post("/v1/kv/get", key="theirs", timeout=0.05), api.get("/v1/kv/watch?timeout=0.05")
    ):
        assert (status, reply["error"]) == (504, "timeout")


async def test_a_lock_passes_on_when_its_holder_hangs_up_and_is_lost_with_its_node(api):
    def lock(**terms):
        return api.http.post("/v1/lock", json={"name": "l", "heartbeat": 3600, **terms})

    first = await lock()
    token = (await line(first))["token"]
    async with lock(timeout=0.05) as impatient:
        assert (await line(impatient))["error"] == "timeout"
    async with lock(heartbeat=0.1) as gives_up:
        assert await line(gives_up) == {"type": "heartbeat", "cursor": None}
    async with lock() as second:
        first.close()
        assert (await line(second))["token"] > token
        await api.node.stop()
        assert await line(second) == {"type": "lost"}
        assert await second.read() == b""


async def test_send_takes_a_prefix_that_just_one_member_has(api, joiner):
    twin = next(each for each in iter(Identity.generate, None) if each.id[0] == api.node.id[0])
    async with joiner(api.node.status().address, identity=twin) as other:
        inbox = other.subscribe()
        for prefix, cause in ((twin.id[0], "2 members start with"), ("0" * 20, "no live member")):
            status, reply = await api.post("/v1/send", peer={"id": prefix}, payload="astray")
            assert (status, cause in reply["message"]) == (400, True), reply
        await api.post("/v1/send", peer={"id": twin.id[:16].upper()}, payload="psst")
        assert (await anext(inbox)).payload == b"psst"
