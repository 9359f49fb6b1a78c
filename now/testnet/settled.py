"""Checks from nodes' statuses that a network has settled, which no single node can know.

Settled means that no membership work is under way, every honest node has exactly one seat, rosters
are within their size bounds, and every link is mutual.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence

from now.core import Status
from now.node.deadline import within
from now.runtime.settings import Params

_SHOWN = 5


def unsettled(honest: Collection[Status], faulty: Collection[str], params: Params) -> list[str]:
    """What is wrong, or not finished yet. An empty list means that the network is settled.

    `honest` has the status of every honest running node. The running `faulty` nodes are not asked,
    and may each hold one seat or none.
    """
    clusters = clusters_of(honest)
    running = {status.id for status in honest}.union(faulty)
    return [
        *_node_problems(honest, clusters),
        *_seat_problems(clusters, running, params),
        *_link_problems(clusters),
    ]


def clusters_of(statuses: Collection[Status]) -> dict[str, Status]:
    """For each cluster, the status of the member with the latest epoch."""
    in_order = sorted(statuses, key=lambda status: status.epoch)
    return {status.cluster: status for status in in_order if status.cluster}


def summary(problems: Sequence[str]) -> str:
    more = f"; and {len(problems) - _SHOWN} more" if len(problems) > _SHOWN else ""
    return "; ".join(problems[:_SHOWN]) + more


async def wait_until_clear(
    problems: Callable[[], list[str]], timeout: float | None, interval: float
) -> None:
    """Poll until `problems` returns none, or raise a `Timeout` that lists the latest."""
    async with within(timeout, lambda: f"the testnet is stuck: {summary(found)}"):
        # No one node knows that the network is settled, so there is no event to wait for.
        while found := problems():  # noqa: ASYNC110
            await asyncio.sleep(interval)


def _node_problems(honest: Collection[Status], clusters: dict[str, Status]) -> Iterator[str]:
    busy: Counter[str] = Counter()
    for status in honest:
        node = f"node {status.id[:8]}"
        if status.state != "member" or status.waiting_for or status.cluster is None:
            yield f"{node} is {status.state}, and waits for {status.waiting_for}"
            continue
        view = clusters[status.cluster]
        if status.busy:
            busy[status.cluster] += 1
        elif status.id not in view.members:
            yield f"{node} is not in the roster of its cluster {status.cluster[:8]}"
        elif _cluster_view(status) != _cluster_view(view):
            yield f"{node} and node {view.id[:8]} disagree about cluster {status.cluster[:8]}"
    for cluster, count in busy.items():
        yield f"cluster {cluster[:8]} has membership work under way at {count} of its nodes"


def _seat_problems(clusters: dict[str, Status], running: set[str], params: Params) -> Iterator[str]:
    least = params.min_size if len(clusters) > 1 else 1
    for cluster, view in clusters.items():
        if not least <= len(view.members) <= params.max_size:
            size = len(view.members)
            yield f"cluster {cluster[:8]} has {size} members, not {least} to {params.max_size}"
        for member in view.members:
            if member not in running:
                yield f"cluster {cluster[:8]} still seats node {member[:8]}, which is gone"
    seats = Counter(member for view in clusters.values() for member in view.members)
    yield from (f"node {node[:8]} has {count} seats" for node, count in seats.items() if count > 1)


def _link_problems(clusters: dict[str, Status]) -> Iterator[str]:
    for cluster, view in clusters.items():
        if len(clusters) > 1 and not view.neighbors:
            yield f"cluster {cluster[:8]} has no links"
        for other in view.neighbors:
            if other not in clusters or cluster not in clusters[other].neighbors:
                yield f"the link from cluster {cluster[:8]} to {other[:8]} is not mutual"


def _cluster_view(status: Status) -> object:
    return status.epoch, status.members, status.neighbors
