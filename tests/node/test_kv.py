"""`node.kv`, `node.lock` and `node.members`, with real nodes."""

import asyncio

import pytest

import now
from now.apps.store import execution
from now.node import kv


@pytest.fixture
async def node(founder):
    async with founder() as node:
        yield node


async def test_bad_arguments_are_refused_by_name_and_change_nothing(node):
    for call, error, cause in [
        (node.kv.put("", b""), now.LimitError, "cannot be empty"),
        (node.kv.put("a\0b", b""), now.LimitError, "NUL"),
        (node.kv.put("k" * 256, b""), now.LimitError, "255"),
        (node.kv.put("k", bytes(2**16 + 1)), now.LimitError, "at most 65536 bytes"),
        (node.kv.put("k", "text"), TypeError, "bytes, not str"),
        (node.kv.put("k", b"", if_revision=-1), now.LimitError, "if_revision"),
        (node.kv.get(b"k"), TypeError, "key"),
        (node.set_tags({"role": 1}), TypeError, "not int"),
        (node.set_tags({"role": "w" * 600}), now.LimitError, "512"),
        (node.members(["role"]), TypeError, "mapping"),
    ]:
        with pytest.raises(error, match=cause):
            await call
    assert (await node.kv.list(), node.tags) == ([], {})
    assert await node.kv.put("é" * 255, bytes(2**16)) == 1


async def test_a_writer_past_its_quota_is_refused_until_it_deletes(node, monkeypatch):
    monkeypatch.setattr(execution, "CAPACITY", 50_000)
    await node.kv.put("a", bytes(20_000))
    with pytest.raises(now.LimitError, match="quota"):
        await node.kv.put("b", bytes(20_000))
    assert await node.kv.delete("a")
    assert await node.kv.put("b", bytes(20_000)) == 3


async def test_concurrent_increments_at_several_nodes_are_all_counted(node, joiner):
    async def increment(at):
        while True:
            entry = await at.kv.get("n")
            try:
                return await at.kv.put("n", b"%d" % (int(entry.value) + 1), entry.revision)
            except now.Conflict as conflict:
                assert conflict.revision > entry.revision

    await node.kv.put("n", b"0")
    async with joiner(node.status().address) as late, late.kv.watch() as changes:
        await asyncio.gather(*map(increment, [node, late] * 3))
        assert [(await anext(changes)).value for _ in range(7)] == [b"%d" % n for n in range(7)]
        assert changes.cursor == "7"


async def test_a_watch_beyond_the_history_gets_a_gap_and_then_the_present(node, monkeypatch):
    monkeypatch.setattr(execution, "HISTORY_BYTES", 1_000)
    for key in "abab":
        await node.kv.put(key, bytes(600))
    async with node.kv.watch(after=1) as changes:
        with pytest.raises(now.Gap):
            await anext(changes)
        await node.kv.put("other", b"")
        assert [(await anext(changes)).revision for _ in range(3)] == [3, 4, 5]
    with pytest.raises(now.LimitError, match="the store is at revision 5"):
        await node.kv.watch(after=6).__aenter__()


async def test_a_wait_for_a_lock_that_times_out_gives_up_its_place(node, monkeypatch):
    monkeypatch.setattr(kv, "MAX_WAITS", 2)
    async with node.lock("l") as first:
        with pytest.raises(now.Timeout, match="those before it in the queue"):
            await node.lock("l", timeout=0.05).__aenter__()
        async with node.lock("another"):
            with pytest.raises(now.LimitError, match="at most 2 watches and locks"):
                await node.lock("third").__aenter__()
    await first.lost()
    async with node.lock("l") as second:
        assert second.token > first.token


async def test_a_testnet_has_tags_and_can_be_recovered(brisk):
    tags = [{"role": "web"}, {"role": "db"}]
    async with now.Testnet(nodes=4, timing=brisk, tags=tags) as net:
        web, db, *_ = net.nodes
        assert [peer.id for peer in await db.members({"role": "web"})] == [web.id]
        await web.kv.put("k", b"kept")
        assert (await net.recover(force=True)).revision == 1
        assert (await db.kv.get("k")).value == b"kept"
        assert await db.kv.put("k", b"new") > 2**40
