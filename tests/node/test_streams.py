"""Subscriptions that resume from a cursor. tests/daemon/test_killed.py has them across kill -9."""

import asyncio
import dataclasses

import pytest

import now
from now.apps.streams import app as streams_app
from now.apps.streams.journal import Journal, Pruned, Turn
from now.runtime.notes import Missed


async def take(subscription, count):
    return [await anext(subscription) for _ in range(count)]


async def payloads(subscription, count):
    return [message.payload for message in await take(subscription, count)]


async def pruned_past(node, cursor):
    async with asyncio.timeout(60):
        while node._streams.app.journal.floor < int(cursor.rpartition("-")[2]):  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def itself(node):
    return now.Peer(node.id, node.status().address)


@pytest.fixture
def settings(tmp_path, brisk):
    now.Config(open_network="test", sole_founder=True, timing=brisk).save(tmp_path)
    return now.Config.load(tmp_path)


async def test_every_cursor_gives_just_what_followed_it_also_after_a_restart(settings):
    async with now.Node(settings) as node, node.subscribe("t") as inbox:
        start = inbox.cursor
        await asyncio.gather(*(node.broadcast(b"%d" % n, "tut"[n % 3]) for n in range(9)))
        await node.send(itself(node), b"direct", "t")
        await node.broadcast(b"last", "t")
        seen = await take(inbox, 8)
    assert [message.direct for message in seen] == [False] * 6 + [True, False]
    cursors = [start, *(message.cursor for message in seen)]
    async with now.Node(settings) as node:
        resumed = [node.subscribe("t", after=cursor) for cursor in cursors]
        await node.broadcast(b"live", "t")
        assert await payloads(node.subscribe("t", after=cursors[-1]), 1) == [b"live"]
    for place, subscription in enumerate(resumed):
        *again, live = [message async for message in subscription]
        assert (again, live.payload) == (seen[place:], b"live")
        assert [message.cursor for message in again] == cursors[place + 1 :]


async def test_a_subscription_may_resume_before_its_node_starts(settings):
    async with now.Node(settings) as node:
        cursor = node.subscribe().cursor
        await node.broadcast(b"unread")
    node = now.Node(settings)
    reading = asyncio.ensure_future(anext(node.subscribe(after=cursor)))
    async with node:
        assert (await reading).payload == b"unread"


async def test_events_resume_with_their_peers_after_a_restart(settings, joiner):
    async with now.Node(settings) as node, node.events() as events:
        cursor = events.cursor
        async with joiner(node.status().address, tags={"role": "web"}) as other:
            await node.broadcast(b"no event")
            await other.set_tags({"role": "db"})
            await other.leave()
        seen = [await anext(events)]
        while seen[-1].kind != "left":
            seen.append(await anext(events))
    async with now.Node(settings) as node:
        again = await take(node.events(after=cursor), len(seen))
    assert [dataclasses.astuple(e) for e in again] == [dataclasses.astuple(e) for e in seen]
    roles = [(e.kind, e.peer.tags["role"]) for e in again if e.node == other.id]
    assert roles == [("joined", "web"), ("updated", "db"), ("left", "db")]


async def test_a_prefix_matches_topics_both_live_and_resumed(founder):
    async with founder() as node, node.subscribe("a/", prefix=True) as live:
        cursor = live.cursor
        for topic in ("a", "a/", "b/a/", "a/x", "", "a/end"):
            await node.broadcast(b"", topic)
        for inbox in (live, node.subscribe("a/", after=cursor, prefix=True)):
            assert [message.topic for message in await take(inbox, 3)] == ["a/", "a/x", "a/end"]
        assert len(await take(node.subscribe(after=cursor, prefix=True), 6)) == 6


async def test_past_retention_only_the_topic_that_lost_something_gets_a_gap(settings):
    timing = dataclasses.replace(settings.timing, retention=300)
    async with now.Node(dataclasses.replace(settings, timing=timing)) as node:
        inbox, quiet = node.subscribe("busy"), node.subscribe("quiet")
        cursor = quiet.cursor
        await node.broadcast(b"lost", "busy")
        lost = await anext(inbox)
        await pruned_past(node, lost.cursor)
        assert quiet.cursor == lost.cursor
        with pytest.raises(now.Gap):
            await anext(node.subscribe("busy", after=cursor))
        await node.broadcast(b"the pruning is stored with this", "other")
    async with now.Node(settings) as node:
        busy = node.subscribe("busy", after=cursor)
        for topic in ("busy", "quiet"):
            await node.broadcast(b"kept", topic)
        with pytest.raises(now.Gap):
            await anext(busy)
        for whole in (
            busy,
            node.subscribe("quiet", after=cursor),
            node.subscribe("busy", after=lost.cursor),
        ):
            assert await payloads(whole, 1) == [b"kept"]


async def test_the_journal_is_bounded_in_bytes_too(founder, monkeypatch):
    monkeypatch.setattr(streams_app, "MAX_BYTES", 25_000)
    async with founder() as node:
        inbox = node.subscribe(after=node.subscribe().cursor)
        for letter in b"abcd":
            await node.broadcast(bytes([letter]) * 10_000)
        with pytest.raises(now.Gap, match="missed 2"):
            await anext(inbox)
        assert [payload[:1] for payload in await payloads(inbox, 2)] == [b"c", b"d"]


@pytest.mark.parametrize(
    ("gone", "lost"),
    [
        ([now.Message("", str(topic), 1, b"") for topic in range(64)], False),
        ([now.Message("", str(topic), 1, b"") for topic in range(65)], True),
        ([Missed(3)], True),
    ],
)
def test_a_quiet_topic_gets_a_gap_once_the_journal_cannot_rule_out_a_loss(gone, lost):
    journal = Journal(Pruned())
    journal.add(Turn(0, len(gone), gone, size=1, at=0))
    journal.prune(before=1, max_size=1)
    for each in (journal, Journal(journal.pruned)):
        assert each.lost(0, "quiet".__eq__) == lost
        assert not each.lost(len(gone), lambda _: True)


async def test_a_cursor_from_before_the_state_was_lost_gives_a_gap_and_then_all_there_is(brisk):
    settings = now.Config(open_network="test", sole_founder=True, timing=brisk)
    async with now.Node(settings) as node:
        await node.broadcast(b"first life")
        cursor = node.subscribe().cursor
    async with now.Node(settings) as node:
        for payload in (b"second", b"life"):
            await node.broadcast(payload)
        inbox = node.subscribe(after=cursor)
        with pytest.raises(now.Gap):
            await anext(inbox)
        assert await payloads(inbox, 2) == [b"second", b"life"]


async def test_a_malformed_cursor_or_one_of_another_node_is_refused_at_once(founder):
    async with founder() as node, founder() as other:
        good, foreign = node.events().cursor, other.events().cursor
        for resume in (node.subscribe, node.events):
            for bad in ("", "7", good[1:], f"{good}\n", f"{good}{'0' * 19}", f"{good[:-1]}٣"):
                with pytest.raises(now.ConfigError, match="is not the cursor of"):
                    resume(after=bad)
            with pytest.raises(now.ConfigError, match=f"of node {other.id[:8]}.*at {node.id[:8]}"):
                resume(after=foreign)
            with pytest.raises(TypeError, match="`cursor`"):
                resume(after=7)
