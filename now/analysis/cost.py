"""The planner's estimates of connections and messages, fitted to counts from the simulator."""

from now.analysis.risk import is_lone
from now.machine.exchange import PARTNERS
from now.runtime.settings import Params
from over import TICKS

_MEAN_DEGREE = 10
_ANNOUNCEMENT_PER_NODE = 25
_HOPS_PER_CLUSTER = 1.3
"""In a small overlay, where a walk skips the hops that the links it carries settle."""

# A round, like a hop, is a message from each member of a cluster to each member of one.
_ROUNDS_PER_JOIN = 62
_ROUNDS_PER_WALK = 3
_ROUNDS_WHEN_LONE = 7


def join(params: Params, nodes: int) -> int:
    """Messages in the whole network, without the announcement. The joiner has a walk of its own."""
    if is_lone(params, nodes):
        return rounded(_ROUNDS_WHEN_LONE * nodes**2)
    size = params.cluster_size
    walks = 1 + (PARTNERS if params.exchange == "grouped" else size)
    legs, hops_per_leg = params.max_size / size, _MEAN_DEGREE * params.overlay.walk_time / TICKS
    hops = min(legs * hops_per_leg, _HOPS_PER_CLUSTER * nodes / size)
    return rounded(size**2 * (_ROUNDS_PER_JOIN + walks * (_ROUNDS_PER_WALK + hops)))


def announcement(params: Params, nodes: int) -> int:
    return 0 if is_lone(params, nodes) else _ANNOUNCEMENT_PER_NODE * nodes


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
