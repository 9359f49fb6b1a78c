"""Checks a network at rest: one seat each, sizes in bounds, a good overlay, and local views."""

import math

from now.machine.state import State
from now.sim.checks import Violation, name
from now.sim.world import World
from over import TICKS

WALK_ERROR = 0.001


def outstanding(world: World) -> str | None:
    """The first reason why the network is not at rest with every node in exactly one seat."""
    states: dict[bytes, State] = {}
    for host in world.honest():
        status, replica = host.core.status(), host.core.lifecycle.current
        if status.busy or replica is None:
            where = f"in {status.cluster}" if status.cluster else f"for {status.waiting_for}"
            return f"{name(host.key)} is {status.state} and busy {where}"
        state = states.setdefault(replica.state.cluster, replica.state)
        if (state.height, state.roster) != (replica.state.height, replica.state.roster):
            return f"the members of {name(state.cluster)} are at different heights"
    seated: set[bytes] = set()
    for cluster, state in states.items():
        for key in state.members:
            host = world.hosts[key]
            if key in seated:
                return f"{name(key)} has two seats"
            seated.add(key)
            if not host.running:
                return f"{name(key)} is gone, but has a seat in {name(cluster)}"
            if host.honest and host.core.status().cluster != cluster.hex():
                return f"{name(key)} does not know of its seat in {name(cluster)}"
        low = state.params.min_size if len(states) > 1 else 1
        if not low <= len(state.members) <= state.params.max_size:
            return f"{name(cluster)} has {len(state.members)} members"
        for other in state.neighbors:
            if other not in states or cluster not in states[other].neighbors:
                return f"the link from {name(cluster)} to {name(other)} is not mutual"
        for other in sorted(states.keys() & state.dormant):
            if any(link.cluster == cluster for link in states[other].links.values()):
                return f"{name(cluster)} has not noticed that {name(other)} works"
        if banned := state.banned.keys() & state.members:
            return f"{name(min(banned))} is banned, but has a seat"
    if len({frozenset(state.banned) for state in states.values()}) > 1:
        return "the clusters differ on who is banned"
    return None


def clusters(world: World) -> dict[bytes, State]:
    replicas = [host.core.lifecycle.current for host in world.honest()]
    return {replica.state.cluster: replica.state for replica in replicas if replica}


def check_overlay(states: dict[bytes, State]) -> float:
    """Check the degrees and the walks. Returns the worst error of a walk."""
    index = {cluster: place for place, cluster in enumerate(states)}
    graph = [[index[other] for other in state.neighbors] for state in states.values()]
    rules = next(iter(states.values())).params.overlay
    if rules.cap and max(map(len, graph)) > rules.cap:
        raise Violation(f"a cluster has {max(map(len, graph))} links")
    error = max(_walk_error(graph, start, rules.walk_time / TICKS) for start in index.values())
    if error > WALK_ERROR:
        raise Violation(f"walks among {len(graph)} clusters end {error:.4f} from uniform")
    return error


def check_views(world: World) -> int:
    """After lingering, nodes know no roster but those of their own cluster and its contacts.

    Returns the most rosters that a node holds.
    """
    for host in world.honest():
        states = [replica.state for replica in host.core.lifecycle.replicas.live]
        due = {id for state in states for id in (state.cluster, *state.neighbors, *state.dormant)}
        known = set(host.core.roster_store.clusters())
        if known != due or host.core.lifecycle.replicas.founding:
            raise Violation(f"{name(host.key)} knows of {len(known)} clusters, or of the founders")
    return max(host.core.roster_store.rosters_held() for host in world.honest())


def _walk_error(graph: list[list[int]], start: int, time: float) -> float:
    """Exact, by uniformization: the walk is a Poisson number of lazy steps."""
    rate = max(1, *map(len, graph))
    here = [float(vertex == start) for vertex in range(len(graph))]
    end = [0.0] * len(graph)
    steps, left = 0, 1.0
    while left > 1e-7:
        weight = math.exp(steps * math.log(rate * time) - rate * time - math.lgamma(steps + 1))
        end = [total + weight * share for total, share in zip(end, here, strict=True)]
        here = [
            share + (sum(map(here.__getitem__, links)) - share * len(links)) / rate
            for share, links in zip(here, graph, strict=True)
        ]
        steps, left = steps + 1, left - weight
    return sum(abs(share - 1 / len(graph)) for share in end) / 2
