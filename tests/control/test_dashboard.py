"""The server of a testnet's page, and its merged log of events."""

import aiohttp
from aiohttp import web

import now
from now.control import dashboard
from now.control.dashboard import Entry, EventLog, Report, serve_testnet


def event(time, kind="joined", node="a"):
    return {"time": time, "kind": kind, "cluster": "c", "node": node, "other": None}


def test_an_event_is_listed_once_for_each_time_that_it_happens():
    log = EventLog()
    log.add(
        [Report("n1", event(100.2)), Report("n0", event(100)), Report("n0", event(101, "left"))]
    )
    log.add([Report("n2", event(100.5)), Report("n0", event(102)), Report("n1", event(102.1))])
    log.add([Report("n3", event(500))])
    assert log.events == [event(100), event(101, "left"), event(102), event(500)]


def test_the_event_log_is_bounded():
    log = EventLog()
    for time in range(1000):
        log.add([Report("n0", event(time, node=str(time)))])
    assert [each["time"] for each in log.events] == list(range(744, 1000))
    assert len(log._heard) < 300


async def test_the_view_is_what_the_nodes_say(api, served, joiner, until, monkeypatch):
    monkeypatch.setattr(dashboard, "_FRESH_SECONDS", 0)
    liar = await served(joiner(api.node.status().address))
    await liar.node.start()
    liar.node._meters.recent.append((2e9, now.Event("failed", "made up", api.node.id)))
    await until(lambda: api.node._meters.recent)
    entries = [Entry("n0", api.url, api.token), Entry("n1", liar.url, liar.token, "forge")]

    async def refuse(_):
        raise now.Error("no more")

    routes = [web.post("/add", refuse)]
    async with (
        serve_testnet(lambda: entries, token=api.token, routes=routes) as url,
        aiohttp.ClientSession(url) as http,
    ):

        async def ask(method="GET", path="/page/view", headers=api.http.headers):
            async with http.request(method, path, headers=headers) as response:
                return await response.json()

        first = await ask()
        entries[1:] = [Entry("n1", liar.url, "an outdated token", "forge"), Entry("n2", None, "")]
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
