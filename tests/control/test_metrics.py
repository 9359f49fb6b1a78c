"""A node's Prometheus metrics."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families


async def scrape(api):
    _, text = await api.get("/metrics")
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return {(s.name, *s.labels.values()): s.value for s in samples}


async def test_each_node_of_a_process_counts_its_own(api, served, joiner, founder):
    other, apart = await served(joiner(api.node.status().address)), await served(founder())
    assert (await scrape(other))["now_state", "joining"] == 1
    await other.node.start()
    await apart.node.start()
    async with other.node.subscribe() as inbox:
        for _ in range(3):
            await api.post("/v1/broadcast", payload="x" * 10_000)
            await anext(inbox)
    first, second, third = [await scrape(each) for each in (api, other, apart)]

    assert (second["now_state", "joining"], second["now_state", "member"]) == (0, 1)
    assert (second["now_cluster_members",], third["now_cluster_members",]) == (2, 1)
    assert second["now_delivered_messages_total",] == 3
    assert third["now_delivered_messages_total",] == third["now_sent_packets_total",] == 0
    assert first["now_blocks_total",] >= 3
    assert first["now_events_total", "joined"] == 1
    assert first["now_sent_bytes_total",] > 30_000 < second["now_received_bytes_total",]
    assert first["now_http_requests_total", "200", "/v1/broadcast"] == 3
    assert first["now_http_call_duration_seconds_count", "/v1/broadcast"] == 3
    assert not any("/v1/broadcast" in key for key in second)


async def test_a_peers_fault_is_counted(api, until):
    api.node._on_packet(bytes(32), b"\xc1")
    await until(lambda: api.node._meters.recent)
    metrics = await scrape(api)
    assert metrics["now_peer_faults_total",] == metrics["now_events_total", "misbehaved"] == 1


async def test_unknown_paths_share_one_label(api):
    for number in range(3):
        await api.get(f"/nowhere/{number}")
    requests = {k: v for k, v in (await scrape(api)).items() if k[0] == "now_http_requests_total"}
    assert requests == {("now_http_requests_total", "404", "unknown"): 3}


async def test_the_manual_lists_every_metric(api):
    await api.post("/v1/broadcast", payload="")
    await scrape(api)
    served = set(re.findall(r"# TYPE (now_\w+)(?<!_created) ", (await api.get("/metrics"))[1]))
    manual = (Path(__file__).parents[2] / "docs/reference/http.md").read_text()
    assert served == set(re.findall(r"`(now_\w+)", manual))


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus, on PATH")
async def test_promtool_finds_nothing_wrong(api):
    await api.post("/v1/broadcast", payload="")
    _, text = await api.get("/metrics")
    assert promtool(text) == (0, "")
    assert promtool(text.replace("now_blocks_total", "now_blocks"))[0] != 0


def promtool(text):
    command = ["promtool", "check", "metrics"]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr
