import aiohttp
from aiohttp import web

import now
from now.control import dashboard
from now.control.dashboard import Chronicle, Entry, serve_testnet


def event(time, kind="joined", node="a"):
    return {"time": time, "kind": kind, "cluster": "c", "node": node, "other": None}


def test_an_event_is_told_once_and_its_repeat_again():
    chronicle = Chronicle()
    chronicle.add([("n1", event(100.2)), ("n0", event(100)), ("n0", event(101, "left"))])
    chronicle.add([("n2", event(100.5)), ("n0", event(102)), ("n1", event(102.1))])
    chronicle.add([("n3", event(500))])
    assert chronicle.events == [event(100), event(101, "left"), event(102), event(500)]


def test_the_chronicle_is_bounded():
    chronicle = Chronicle()
    for time in range(1000):
        chronicle.add([("n0", event(time, node=str(time)))])
    assert [each["time"] for each in chronicle.events] == list(range(744, 1000))
    assert len(chronicle._heard) < 300


async def test_the_view_is_what_the_nodes_say(api, served, joiner, until, monkeypatch):
    monkeypatch.setattr(dashboard, "_FRESH_SECONDS", 0)
    liar = await served(joiner(api.node.status().address))
    await liar.node.start()
    liar.node._meters.on_event(now.Event("failed", "made up", api.node.id))
    await until(lambda: api.node._meters.recent)
    roll = [Entry("n0", api.url, api.token), Entry("n1", liar.url, liar.token, "forge")]

    async def refuse(_):
        raise now.Error("no more")

    routes = [web.post("/add", refuse)]
    async with (
        serve_testnet(lambda: roll, token=api.token, routes=routes) as url,
        aiohttp.ClientSession(url) as http,
    ):

        async def ask(method="GET", path="/page/view", headers=api.http.headers):
            async with http.request(method, path, headers=headers) as response:
                return await response.json()

        first = await ask()
        roll[1:] = [Entry("n1", liar.url, "an outdated token", "forge"), Entry("n2", None, "")]
        second = await ask()
        assert await ask("POST", "/add") == {"error": "failed", "message": "no more"}
        for route in (("GET", "/page/view"), ("POST", "/add")):
            assert (await ask(*route, headers={}))["error"] == "unauthorized"

    def listed(view):
        return [(n["name"], n["id"], n["state"], n["faulty"]) for n in view["nodes"]]

    honest = "n0", api.node.id, "member", None
    assert listed(first) == [honest, ("n1", liar.node.id, "member", "forge")]
    assert listed(second) == [
        honest,
        ("n1", liar.node.id, "down", "forge"),
        ("n2", None, "down", None),
    ]
    assert [(e["kind"], e["node"]) for e in second["events"]] == [("joined", liar.node.id)]
    assert api.token not in str(first)
