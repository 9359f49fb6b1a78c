"""Whole networks. Keys and coins are fresh each time, as on any live network: there is no seed."""

import asyncio
import hashlib
from dataclasses import replace

import pytest

import now
from transport import Authority

both_transports = pytest.mark.parametrize("transport", ["memory", "tcp"])


async def assert_all_hear_all(nodes):
    inboxes = [node.subscribe("roll call") for node in nodes]
    await asyncio.gather(*(node.broadcast(node.id.encode(), "roll call") for node in nodes))
    for inbox in inboxes:
        heard = [await anext(inbox) for _ in nodes]
        assert {(m.sender, m.payload) for m in heard} == {(n.id, n.id.encode()) for n in nodes}


async def next_of(events, kind):
    async for event in events:
        if event.kind == kind:
            return event
    raise AssertionError(f"the node stopped before any {kind} event")


def clusters(net):
    return {node.status().cluster for node in net.nodes}


@both_transports
async def test_one_founder_grows_splits_shrinks_and_merges(transport, brisk):
    async with now.Testnet(1, cluster_size=4, transport=transport, timing=brisk) as net:
        events = net.nodes[0].events()
        added = await net.add(6)
        await net.settle()
        split = await next_of(events, "split")
        assert clusters(net) == {split.cluster, split.other}
        await assert_all_hear_all(net.nodes)

        await asyncio.gather(*(node.leave() for node in added[:3]))
        await net.settle()
        assert clusters(net) == {(await next_of(events, "merged")).other}
        assert len(net.nodes) == 4
        await assert_all_hear_all(net.nodes)


@both_transports
async def test_a_full_payload_crosses_clusters_in_order(transport):
    payloads = [b"first", hashlib.shake_128().digest(1 << 20), b""]
    async with now.Testnet(8, cluster_size=4, transport=transport) as net:
        assert len(clusters(net)) == 2
        inboxes = [node.subscribe() for node in net.nodes]
        await asyncio.gather(*map(net.nodes[0].broadcast, payloads))
        for inbox in inboxes:
            assert [(await anext(inbox)).payload for _ in payloads] == payloads


@both_transports
async def test_a_crashed_node_is_evicted(transport, brisk):
    async with now.Testnet(14, transport=transport, timing=brisk) as net:
        victim, *others = net.nodes
        watchers = [node.events() for node in others]
        await net.crash(victim)
        assert net.nodes == others
        with pytest.raises(now.Timeout, match=f"still seats node {victim.id[:8]}, which is gone"):
            await net.settle(timeout=0)
        await net.settle()
        for events in watchers:
            assert (await next_of(events, "failed")).node == victim.id
        await assert_all_hear_all(others)


@pytest.mark.parametrize(
    "behaviour",
    ["equivocate", pytest.param("silent", marks=pytest.mark.soak), "forge", "withhold", "flood"],
)
async def test_a_faulty_founder_stops_nothing(behaviour, brisk):
    async with now.Testnet(14, faulty={behaviour: 1}, timing=brisk) as net:
        assert len(net.nodes) == 13
        await net.add(1)
        await assert_all_hear_all(net.nodes)
        await net.settle()


@both_transports
async def test_a_partition_holds_a_broadcast_back_until_it_heals(transport, brisk):
    async with now.Testnet(4, transport=transport, timing=replace(brisk, suspect=60_000)) as net:
        lone, *rest = net.nodes
        apart, near = lone.subscribe(), rest[1].subscribe()
        net.partition([lone])
        calling = asyncio.create_task(lone.broadcast(b"from the minority"))
        reading = asyncio.ensure_future(anext(apart))
        for _ in range(3):
            await rest[0].broadcast(b"from the majority")
            assert (await anext(near)).sender == rest[0].id
        assert not calling.done()
        assert not reading.done()
        net.heal()
        await calling
        assert (await reading).sender == rest[0].id
        assert (await anext(near)).sender == lone.id


@pytest.mark.parametrize("outage", ["crash", "partition"])
async def test_an_evicted_node_comes_back_and_catches_up(outage, brisk):
    async with now.Testnet(4, timing=replace(brisk, suspect=800)) as net:
        node, *others = net.nodes
        events, inbox = others[0].events(), node.subscribe()
        if outage == "crash":
            await net.crash(node)
        else:
            net.partition([node])
        assert (await next_of(events, "failed")).node == node.id
        await others[0].broadcast(b"meanwhile")
        if outage == "crash":
            node = await net.restart(node)
            inbox = node.subscribe()
        else:
            net.heal()
            await net.settle()
        await node.broadcast(b"back")
        assert [(await anext(inbox)).payload for _ in range(2)] == [b"meanwhile", b"back"]


async def test_a_liar_that_leaves_proof_is_expelled_and_everyone_is_told(brisk):
    async with now.Testnet(4, timing=brisk, faulty={"contradict": 1}) as net:
        watchers = [node.events() for node in net.nodes]
        await net.nodes[0].broadcast(b"something to vote on")
        for events in watchers:
            while (event := await next_of(events, "misbehaved")).other:
                assert [event.node] == net.faulty  # One node's own observation.
            assert [event.node] == net.faulty
        await net.settle()
        assert set(net.nodes[0].status().members) == {node.id for node in net.nodes}


@pytest.mark.parametrize("down", [False, True])
async def test_a_revoked_node_is_out_for_good_and_says_why(down, brisk):
    async with now.Testnet(5, timing=replace(brisk, suspect=60_000)) as net:
        outcast, *others = net.nodes
        events, inbox = others[-1].events(), outcast.subscribe()
        if down:
            await net.crash(outcast)
        await net.revoke(outcast)
        await net.settle()
        assert net.nodes == others
        assert (await next_of(events, "failed")).node == outcast.id
        if not down:
            assert outcast.status().state == "left"
            for call in (anext(inbox), outcast.broadcast(b""), outcast.leave()):
                with pytest.raises(now.Stopped, match="certificate has been revoked"):
                    await call
        with pytest.raises(now.Stopped, match=r"needs a new key: .*revoked"):
            # One that was down believes in its old seat until it hears from its cluster.
            await (await net.restart(outcast)).broadcast(b"")
        await assert_all_hear_all(others)


async def test_a_revocation_must_be_the_authoritys():
    async with now.Testnet(1) as net:
        (node,) = net.nodes
        revocation = Authority.generate().revoke(bytes.fromhex(node.id))
        with pytest.raises(now.ConfigError, match="not signed by this network's authority"):
            await node.revoke(revocation)
        with pytest.raises(TypeError, match="not bytes"):
            await node.revoke(revocation.encode())
        await node.broadcast(b"unharmed")


async def test_only_its_own_nodes_are_accepted(founder):
    async with now.Testnet(1) as net:
        for call in (net.crash, net.restart, net.revoke):
            with pytest.raises(now.Error, match="not a node of this testnet"):
                await call(founder())
        with pytest.raises(now.Error, match="not a node of this testnet"):
            net.partition([founder()])


async def test_a_leave_with_cascade_settles(brisk):
    async with now.Testnet(10, cluster_size=5, cascade=True, exchange="paper", timing=brisk) as net:
        assert {node.config.exchange for node in net.nodes} == {"paper"}
        await net.nodes[0].leave()
        await net.settle()
        await assert_all_hear_all(net.nodes)


async def test_a_node_that_failed_fails_the_block(monkeypatch):
    with pytest.raises(now.Stopped, match="ZeroDivisionError"):
        async with now.Testnet(1) as net:
            monkeypatch.setattr("now.core.Core.flush", lambda *_: 1 / 0)
            await asyncio.gather(net.nodes[0].broadcast(b""), return_exceptions=True)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"nodes": 0}, "nodes must be from 1 to 128"),
        ({"transport": "udp"}, "transport must be"),
        ({"faulty": {"sulk": 1}}, "unknown faulty behaviour 'sulk'; choose from .*equivocate"),
        ({"nodes": 6, "faulty": {"silent": 2}}, "fewer than a third"),
        ({"cluster_size": 3}, "cluster_size must be from 4"),
    ],
)
async def test_a_testnet_that_cannot_work_is_refused(settings, cause):
    with pytest.raises(now.ConfigError, match=cause):
        async with now.Testnet(**settings):
            pass
