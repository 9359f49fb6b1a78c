"""One node's Prometheus metrics, in a registry of their own, so that nodes can share a process."""

import time
from collections.abc import Iterator
from typing import get_args

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from now.core import NodeState
from now.node.node import Node
from now.runtime.notes import EventKind

_BUCKETS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    """Serves /metrics, and measures the HTTP requests as a middleware."""

    def __init__(self, node: Node) -> None:
        registry = self._registry = CollectorRegistry()
        registry.register(_NodeCollector(node))
        ProcessCollector(registry=registry)
        self._requests = Counter(
            "now_http_requests", "Requests answered.", ["route", "code"], registry=registry
        )
        self._calls = Histogram(
            "now_http_call_duration_seconds",
            "How long the calls over HTTP took that succeeded.",
            ["route"],
            buckets=_BUCKETS,
            registry=registry,
        )

    @web.middleware
    async def measure(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        started = time.monotonic()
        response = await handler(request)
        # Never the path as it was sent, with which anyone could add labels without end.
        resource = request.match_info.route.resource
        route = resource.canonical if resource else "unknown"
        self._requests.labels(route, response.status).inc()
        if request.method == "POST" and response.status == 200 and not response.prepared:
            self._calls.labels(route).observe(time.monotonic() - started)
        return response

    async def scrape(self, request: web.Request) -> web.Response:
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": kind})


class _NodeCollector(Collector):
    """Reads the node when it is scraped, so that the node pays nothing in between."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        meters = self._node._meters
        yield GaugeMetricFamily("now_running", "1 until the node stops.", not meters.stopped)
        if not meters.stopped:
            yield from self._membership()
        for name, meaning, value in (
            ("blocks", "Blocks of its clusters that the node applied.", meters.blocks),
            ("delivered_messages", "Messages delivered, on all topics.", meters.delivered),
            ("missed_messages", "Broadcasts lost as the node fell behind.", meters.missed),
            ("peer_faults", "Times that a peer sent what no honest node sends.", meters.faults),
            ("sent_packets", "Packets handed to the transport.", meters.packets_sent),
            ("sent_bytes", "Their size, before encryption.", meters.bytes_sent),
            ("received_packets", "Packets from admitted peers.", meters.packets_received),
            ("received_bytes", "Their size, after decryption.", meters.bytes_received),
        ):
            yield CounterMetricFamily(f"now_{name}", meaning, value)
        events = CounterMetricFamily("now_events", "Membership events heard of.", labels=["kind"])
        for kind in get_args(EventKind):
            events.add_metric([kind], meters.events[kind])
        yield events

    def _membership(self) -> Iterator[Metric]:
        status = self._node.status()
        states = GaugeMetricFamily("now_state", "1 for the node's state.", labels=["state"])
        for state in get_args(NodeState):
            states.add_metric([state], state == status.state)
        yield states
        for name, meaning, value in (
            ("ready", "1 for a member that a quorum of its cluster has answered.", status.ready),
            ("warnings", "Warnings in the node's status.", len(status.warnings)),
            ("busy", "1 while membership work is under way.", status.busy),
            ("decides_names", "0 while calls for new names must wait.", status.decides_names),
            ("cluster_members", "Seats in the node's roster.", len(status.members)),
            ("cluster_tolerates", "Faulty members that the roster is safe with.", status.tolerates),
            ("cluster_neighbors", "Clusters linked to the node's.", len(status.neighbors)),
            ("cluster_epoch", "The epoch of the node's roster.", status.epoch),
        ):
            yield GaugeMetricFamily(f"now_{name}", meaning, value)
