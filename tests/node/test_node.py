"""The public Node, over TCP."""

import asyncio
import logging
import socket

import pytest

import now
from now.config.config import admission_of
from now.core import Core
from now.runtime.notes import Missed
from transport import Authority, Identity, TcpTransport

MIB = 1 << 20


async def take(subscription, count):
    return [await anext(subscription) for _ in range(count)]


@pytest.fixture
def vacant():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def address_of(held):
    return "{}:{}".format(*held.getsockname())


async def test_a_sole_founder_hears_itself(founder):
    async with founder() as node, node.subscribe("chat") as inbox:
        await node.broadcast(b"elsewhere", topic="other")
        await node.broadcast(b"hello", topic="chat")
        assert await anext(inbox) == now.Message(node.id, "chat", 2, b"hello")
        status = node.status()
        assert (status.state, status.members, status.tolerates) == ("member", (node.id,), 0)


async def test_a_certified_pair_starts_from_its_directories(tmp_path, brisk):
    authority = Authority.generate()

    def node_in(name, founders, seeds):
        identity = Identity.generate()
        now.Config(
            identity=identity,
            authority=authority.identity.id,
            certificate=authority.admit(identity.key, founders=founders),
            seeds=seeds,
            timing=brisk,
        ).save(tmp_path / name)
        return now.Node(now.Config.load(tmp_path / name))

    async with node_in("a", 1, []) as a, node_in("b", 0, [a.status().address]) as b:
        assert set(b.status().members) == {a.id, b.id}


async def test_concurrent_calls_keep_their_order_under_backpressure(founder, joiner):
    payloads = [b"%d" % number * 50 for number in range(300)]
    async with (
        founder(max_unsent_bytes=10_000) as a,
        joiner(a.status().address, max_inbound_bytes=1) as b,
        b.subscribe() as inbox,
    ):
        await asyncio.gather(*map(a.broadcast, payloads))
        assert [message.payload for message in await take(inbox, 300)] == payloads


async def test_broadcasts_committed_together_reach_each_reader_of_their_topic(founder):
    sent = [(seq, topic, b"%d" % seq) for seq, topic in enumerate("aabaabba", 1)]
    async with (
        founder() as node,
        node.subscribe("a") as first,
        node.subscribe("a") as second,
        node.subscribe("b") as other,
    ):
        await asyncio.gather(*(node.broadcast(payload, topic) for _, topic, payload in sent))
        for inbox, topic in (first, "a"), (second, "a"), (other, "b"):
            expected = [row for row in sent if row[1] == topic]
            got = await take(inbox, len(expected))
            assert [(m.seq, m.topic, m.payload) for m in got] == expected


async def test_a_call_cancelled_while_it_waits_for_room_is_never_sent(founder):
    async with founder(max_unsent_bytes=1) as node, node.subscribe() as inbox:
        calls = [asyncio.create_task(node.broadcast(text)) for text in (b"a", b"b", b"c")]
        await asyncio.sleep(0)
        calls[1].cancel()
        await asyncio.wait(calls)
        assert [(m.seq, m.payload) for m in await take(inbox, 2)] == [(1, b"a"), (2, b"c")]


@pytest.mark.parametrize(
    ("payload", "topic", "error"),
    [
        pytest.param(bytes(MIB + 1), "", now.LimitError, id="long payload"),
        pytest.param(b"", "t" * 256, now.LimitError, id="long topic"),
        pytest.param(b"", "\ud800", now.LimitError, id="surrogate"),
        pytest.param("text", "", TypeError, id="str payload"),
        pytest.param(b"", b"topic", TypeError, id="bytes topic"),
    ],
)
async def test_a_bad_call_is_refused_and_does_no_harm(founder, payload, topic, error):
    async with founder() as node:
        with pytest.raises(error):
            await node.broadcast(payload, topic)
        await node.broadcast(bytes(MIB), "\U0001f600" * 255)


@pytest.mark.parametrize("bound", [{"max_unread": 3}, {"max_unread_bytes": 6}])
@pytest.mark.parametrize("at_once", [1, 5, 10])
async def test_a_slow_reader_is_told_what_it_missed_and_reads_on(founder, bound, at_once):
    async with founder(**bound) as node, node.subscribe() as inbox:
        for _ in range(10 // at_once):
            await asyncio.gather(*map(node.broadcast, [b".."] * at_once))
        with pytest.raises(now.Gap) as gap:
            await anext(inbox)
        assert gap.value.missed == 7
        assert [message.seq for message in await take(inbox, 3)] == [8, 9, 10]


async def test_what_the_node_missed_is_a_gap_in_every_subscription(founder, monkeypatch):
    flush, missed = Core.flush, []

    def lossy(core, at):
        output = flush(core, at)
        return output._replace(notes=[missed.pop(), *output.notes]) if missed else output

    monkeypatch.setattr(Core, "flush", lossy)
    async with founder() as node, node.subscribe() as inbox, node.events() as events:
        await node.broadcast(b"before")
        missed.append(Missed(5))
        await node.broadcast(b"after")
        assert (await anext(inbox)).payload == b"before"
        for subscription in (inbox, events):
            with pytest.raises(now.Gap, match="missed 5"):
                await anext(subscription)
        assert (await anext(inbox)).payload == b"after"


async def test_stopping_drains_subscriptions_and_refuses_calls(founder):
    node = founder()
    inbox = node.subscribe()
    assert node.status().state == "joining"
    with pytest.raises(now.Stopped, match="has not started"):
        await node.broadcast(b"")
    async with node:
        await node.broadcast(b"last")
        waiting = asyncio.ensure_future(anext(node.events(), "ended"))
    assert await waiting == "ended"
    assert [message.payload async for message in inbox] == [b"last"]
    assert node.status().state == "stalled"
    with pytest.raises(now.Stopped, match="has been stopped"):
        await node.broadcast(b"")
    with pytest.raises(now.Error, match="only once"):
        await node.start()
    await node.stop()


async def test_leaving_commits_what_was_called_first(founder, joiner):
    async with founder() as a, a.events() as events, a.subscribe() as inbox:
        async with joiner(a.status().address, max_unsent_bytes=1) as b:
            await asyncio.gather(b.broadcast(b"so long"), b.broadcast(b"farewell"), b.leave())
            assert b.status().state == "left"
            await b.leave()
        assert [message.payload for message in await take(inbox, 2)] == [b"so long", b"farewell"]
        assert [(e.kind, e.node) for e in await take(events, 2)] == [
            ("joined", b.id),
            ("left", b.id),
        ]
        await a.leave()


async def test_calls_time_out_without_a_quorum(founder, joiner):
    async with founder() as a:
        async with joiner(a.status().address):
            pass
        with pytest.raises(now.Timeout, match="not committed"):
            await a.broadcast(b"", timeout=0.05)
        pending = asyncio.create_task(a.broadcast(b""))
        await asyncio.sleep(0)
        with pytest.raises(now.Timeout, match="evicted"):
            await a.leave(timeout=0.05)
        with pytest.raises(now.Stopped):
            await pending


async def test_start_says_what_it_waits_for(joiner, vacant):
    with pytest.raises(now.Timeout, match=f"a member to answer at {address_of(vacant)}"):
        await joiner(address_of(vacant)).start(timeout=0.1)


@pytest.mark.parametrize("turns", range(1, 6))
@pytest.mark.parametrize("how", ["cancel", "stop"])
async def test_start_can_be_cancelled_at_any_point(joiner, vacant, how, turns):
    node = joiner(address_of(vacant))
    starting = asyncio.create_task(node.start())
    for _ in range(turns):
        await asyncio.sleep(0)
    if how == "cancel":
        starting.cancel()
    else:
        await node.stop()
    with pytest.raises(asyncio.CancelledError if how == "cancel" else now.Stopped):
        await starting


async def test_a_seed_may_come_up_late(founder, joiner, vacant, caplog):
    caplog.set_level(logging.INFO, "transport")
    seed = address_of(vacant)
    node = joiner(seed)
    starting = asyncio.create_task(node.start())
    while seed not in caplog.text:  # noqa: ASYNC110 - until a dial has failed
        await asyncio.sleep(0.01)
    vacant.close()
    async with founder(listen=seed):
        await starting
        await node.stop()


async def test_a_port_in_use_is_explained(founder):
    async with founder() as node:
        with pytest.raises(now.Error, match="cannot listen on 127"):
            await founder(listen=node.status().address).start()


async def test_a_node_without_the_networks_certificate_gets_nowhere(joiner, brisk):
    rogue, identity = Authority.generate(), Identity.generate()
    self_made = {
        "open_network": None,
        "identity": identity,
        "authority": rogue.identity.id,
        "certificate": rogue.admit(identity.key),
    }
    async with now.Testnet(1, transport="tcp", timing=brisk) as net:
        (member,) = net.nodes
        for settings in ({}, self_made):
            with pytest.raises(now.Timeout, match="a member to answer"):
                await joiner(member.status().address, **settings).start(timeout=0.5)
        assert member.status().members == (member.id,)


async def test_a_peers_faults_are_reported_once_and_do_no_harm(founder, caplog):
    identity = Identity.generate()
    admission = admission_of(now.Config(open_network="test", sole_founder=True))
    peer = TcpTransport(identity, admission, None)
    async with founder() as node, node.events() as events:
        await peer.start(lambda *_: None)
        for _ in range(100):
            peer.send(None, node.status().address, b"\x1b[2Jnot msgpack")
        event = await anext(events)
        await peer.close()
        await node.broadcast(b"")
    assert (event.kind, event.node) == ("misbehaved", identity.id)
    assert caplog.text.count("peer misbehaved") == 1


async def test_a_broken_invariant_stops_the_node_loudly(founder, monkeypatch, caplog):
    def broken(*_):
        raise AssertionError("two blocks at one height")

    async with founder() as node, node.subscribe() as inbox:
        monkeypatch.setattr(Core, "flush", broken)
        for call in (node.broadcast(b"pending"), node.broadcast(b""), anext(inbox), node.leave()):
            with pytest.raises(now.Stopped, match="two blocks") as caught:
                await call
            assert isinstance(caught.value.__cause__, AssertionError)
        with pytest.raises(now.Stopped, match="two blocks"):
            node.status()
    assert [record.levelname for record in caplog.records] == ["CRITICAL"]
