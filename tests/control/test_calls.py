"""Sampling, agreement and aggregation, between nodes that are used only through HTTP."""

import asyncio
import json

import now


async def test_a_sampled_peer_can_be_sent_to_as_it_is(api, served, joiner):
    other = await served(joiner(api.node.status().address))
    await other.node.start()
    _, reply = await other.post("/v1/sample", count=40)
    assert len(reply["peers"]) == 40
    peer = next(peer for peer in reply["peers"] if peer["id"] == api.node.id)
    assert peer["tags"] == {"zone": "a"}
    async with api.http.get("/v1/messages?topic=t") as stream:
        assert await other.post("/v1/send", peer=peer, payload="psst", topic="t") == (200, {})
        line = json.loads(await stream.content.readline())
    assert (line["sender"], line["payload"], line["direct"]) == (other.node.id, "psst", True)


async def test_decisions_and_aggregates(served):
    async with now.Testnet(nodes=4) as net:
        apis = [await served(node) for node in net.nodes]

        async def everywhere(path, name, values, **more):
            calls = (
                api.post(path, name=name, value=value, **more)
                for api, value in zip(apis, values, strict=True)
            )
            first, *rest = await asyncio.gather(*calls)
            assert rest == [first] * 3
            assert first[0] == 200
            return first[1]

        assert (await everywhere("/v1/agree", "a", [False] * 4))["value"] is False
        assert (await everywhere("/v1/agree", "b", ["true"] * 4))["value"] == "true"
        assert await everywhere("/v1/agree", "c", "wxyz") == {"value": None, "value_base64": None}
        assert (await everywhere("/v1/claim", "d", "wxyz"))["value"] in "wxyz"
        binary = await everywhere("/v1/claim", "e", [None] * 4, value_base64="/w==")
        assert binary == {"value": None, "value_base64": "/w=="}

        async def aggregate(name, **terms):
            return (await apis[0].post("/v1/aggregate", name=name, **terms))[1]

        await everywhere("/v1/contribute", "big", [2**62 + 1] * 4)
        assert (await aggregate("big", low=0, high=2**63 - 1))["sum"] == 2**64 + 4
        rough, fine = [
            await aggregate("big", low=0, high=9, method="estimate", r=r) for r in (4, 999)
        ]
        assert rough["error"] / rough["sum"] > fine["error"] / fine["sum"] > 0
        await everywhere("/v1/contribute", "pay", [1, 2, 3, 4], private=True)
        assert (await aggregate("pay", low=0, high=9))["count"] == 0
        assert (await aggregate("pay", low=0, high=9, method="private"))["sum"] == 10


async def test_limits_and_forgotten_names_have_their_own_status(api, monkeypatch):
    for path, body in (
        ("/v1/sample", {"count": -1}),
        ("/v1/contribute", {"name": "a", "value": 10**30}),
        ("/v1/claim", {"name": "a", "value": "x" * 100_000}),
        ("/v1/aggregate", {"name": "a", "low": 1, "high": 0}),
    ):
        code, reply = await api.post(path, **body)
        assert (code, reply["error"]) == (413, "limit"), path

    async def forgotten(*_, **__):
        raise now.Forgotten("long ago")

    monkeypatch.setattr(api.node, "claim", forgotten)
    reply = await api.post("/v1/claim", name="a", value="b")
    assert reply == (410, {"error": "forgotten", "message": "long ago"})
