"""Sampling, agreement and aggregation through the public Node, over TCP."""

import asyncio

import pytest

import now


async def test_every_call_with_a_liar_and_a_later_joiner(brisk):
    faulty = {"inflate": 1}
    async with now.Testnet(12, cluster_size=6, transport="tcp", faulty=faulty, timing=brisk) as net:
        nodes = net.nodes
        first, last = nodes[0], nodes[-1]

        async def everywhere(call):
            (answer,) = set(await asyncio.gather(*map(call, nodes)))
            return answer

        assert await everywhere(lambda node: node.agree("bit", True)) is True
        assert await everywhere(lambda node: node.agree("text", b"same")) == b"same"
        assert await everywhere(lambda node: node.agree("own", node.id.encode())) is None
        winner = await everywhere(lambda node: node.claim("own", node.id.encode()))
        assert winner.decode() in {node.id for node in nodes}

        for value, node in enumerate(nodes):
            node.contribute("open", value)
            node.contribute("secret", value, private=True)
        async with last.aggregates() as results:
            exact = await first.aggregate("open", low=2, high=8)
            assert await anext(results) == exact
        assert (exact.sum, exact.count, exact.min, exact.max) == (55, 11, 2, 8)
        assert (exact.mean, exact.clusters, exact.complete) == (5, 2, True)
        estimate = await first.aggregate("open", low=0, high=10, method="estimate", r=1024)
        assert abs(estimate.sum - 55) < 8 * estimate.error < 20
        private = await last.aggregate("secret", low=0, high=10, method="private")
        assert (private.sum, private.count, private.min) == (55, 11, None)
        assert (await last.aggregate("secret", low=0, high=10)).count == 0

        peers = await first.sample(400)
        assert {peer.id for peer in peers} == {node.id for node in nodes} | set(net.faulty)
        assert len({await first.random(), await first.random(), await last.random()}) == 3

        (joiner,) = await net.add()
        assert await joiner.agree("bit", False) is True
        assert await joiner.claim("own", b"too late") == winner


async def test_a_sampled_peer_has_its_tags_and_gets_messages_in_order(founder, joiner):
    async with founder(tags={"role": "db"}) as one, joiner(one.status().address) as other:
        peer = next(peer for peer in await other.sample(64) if peer.id == one.id)
        assert (peer.address, peer.tags) == (one.status().address, {"role": "db"})
        payloads = [b"a", bytes(1 << 20), b""]
        async with one.subscribe("note") as inbox, other.subscribe("note") as own:
            await asyncio.gather(*(other.send(peer, payload, "note") for payload in payloads))
            for payload in payloads:
                assert await anext(inbox) == now.Message(other.id, "note", 0, payload, direct=True)
            await other.broadcast(b"public", "note")
            assert (await anext(own)).payload == b"public"


async def test_a_call_that_waits_can_time_out_and_ends_with_the_node(brisk):
    async with now.Testnet(4, timing=brisk) as net:
        node = net.nodes[0]
        with pytest.raises(now.Error, match="more members of one cluster to call"):
            await node.agree("alone", True, timeout=0.05)
        waiting = asyncio.create_task(node.agree("alone", True))
        await node.random()
        await node.stop()
        with pytest.raises(now.Stopped):
            await waiting
        with pytest.raises(now.Stopped):
            await node.sample()


async def test_bad_arguments_name_their_cause(founder):
    async with founder() as node:
        me = now.Peer(node.id, node.status().address)
        for error, cause, call in [
            (now.LimitError, "count must be from 0", node.sample(-1)),
            (TypeError, "count is int", node.sample(True)),
            (TypeError, "now.Peer", node.send(node.id, b"")),
            (now.LimitError, "64 hex digits", node.send(now.Peer("ab", me.address), b"")),
            (now.LimitError, "name", node.agree("x" * 256, True)),
            (TypeError, "not str", node.agree("x", "text")),
            (TypeError, "not bool", node.claim("x", True)),
            (now.LimitError, "its hash", node.claim("x", bytes(4097))),
            (now.LimitError, "high must be from 1", node.aggregate("x", low=1, high=0)),
            (now.LimitError, "one of exact", node.aggregate("x", low=0, high=1, method="mean")),
            (now.LimitError, "coarser", node.aggregate("x", low=0, high=2**25, method="private")),
        ]:
            with pytest.raises(error, match=cause):
                await call
        with pytest.raises(TypeError, match="value is int"):
            node.contribute("x", 1.5)
        assert await node.sample(0) == []
        assert await node.sample(2) == [me, me]
        assert await node.agree("x", b"") == b""
        with pytest.raises(now.Error, match="proposed bytes"):
            await node.agree("x", False)
