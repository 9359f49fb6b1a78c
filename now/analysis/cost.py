"""The planner's estimates of connections and messages, fitted to counts from the simulator."""

from now.analysis.risk import is_lone
from now.machine.exchange import PARTNERS
from now.runtime.settings import Params
from over import TICKS

_MEAN_DEGREE = 10
_HOPS_PER_CLUSTER = 1.3
"""In a small overlay, where a walk skips the hops that the links it carries settle."""

# While collectors work, a step is one message for each member of a cluster.
_STEPS_PER_JOIN = 170
_STEPS_PER_WALK = 16
_STEPS_PER_HOP = 3.2
_STEPS_WHEN_LONE = 20

_COVERED_CLUSTERS = 8  # About so many get a batch from its origin, and need no other push.
_LEAST_PUSHES = 1.2


def join(params: Params, nodes: int) -> int:
    """Messages in the whole network, without the announcement. The joiner has a walk of its own."""
    if is_lone(params, nodes):
        return rounded(_STEPS_WHEN_LONE * nodes)
    size = params.cluster_size
    walks = 1 + (PARTNERS if params.exchange == "grouped" else size)
    legs, hops_per_leg = params.max_size / size, _MEAN_DEGREE * params.overlay.walk_time / TICKS
    hops = min(legs * hops_per_leg, _HOPS_PER_CLUSTER * nodes / size)
    return rounded(size * (_STEPS_PER_JOIN + walks * (_STEPS_PER_WALK + _STEPS_PER_HOP * hops)))


def announcement(params: Params, nodes: int) -> int:
    """In a large network, a node gets a push from nearly every neighbour."""
    if is_lone(params, nodes):
        return 0
    uncovered = nodes - _COVERED_CLUSTERS * params.cluster_size
    return rounded(max(_LEAST_PUSHES * nodes, _MEAN_DEGREE * uncovered))


def connections(params: Params, nodes: int) -> int:
    """For one node: the members of its cluster and of the neighbouring ones."""
    degree = _degree(params, nodes)
    whole = degree < _MEAN_DEGREE
    return (nodes if whole else min(nodes, (1 + degree) * params.cluster_size)) - 1


def rounded(estimate: float) -> int:
    """To two significant figures."""
    return round(float(f"{estimate:.2g}"))


def _degree(params: Params, nodes: int) -> int:
    if is_lone(params, nodes):
        return 0
    return min(_MEAN_DEGREE, round(nodes / params.cluster_size) - 1)
