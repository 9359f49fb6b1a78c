"""The planner: for a cluster size, the risk that some roster is captured, and the cost.

A roster is captured when a third of it is faulty. The risk is a union bound: the rosters that the
operations can draw, times the hypergeometric tail of the size that is most easily captured. It
takes rosters to be uniform draws, with two allowances for an adversary that joins and leaves: see
`roster_risk`. That these are enough is not proved; `now.analysis.models` puts it to the test. A
faulty node counts once in the draw for each seat that its key can hold at once.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

from now.errors import ConfigError
from now.runtime.quorum import tolerated
from now.runtime.settings import MAX_CLUSTER_SIZE, MIN_CLUSTER_SIZE, Params
from over import TICKS

OPERATIONS = 100_000
RISK = 1e-6
SEATS = 2
"""A key that is admitted again has its old seat and its new one, until the old is dropped."""

_MAX_NODES = 10**9
_MAX_OPERATIONS = 10**18
_MAX_SEATS = 10**6
_TINY = 1e-300  # Tails stop here, so that a risk of 0 means certainty and never underflow.

# Counted in the simulator and the overlay model; docs/results.md has the counts.
_MEAN_DEGREE = 10
_ROUNDS_PER_TRANSACTION = 36
_ANNOUNCEMENT_PER_NODE = 25


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """The assessment of one cluster size. Its fields are the keys of `now plan --json`."""

    cluster_size: int
    min_size: int
    max_size: int
    risk: float
    """At most this likely, some roster is captured within the operations."""
    acceptable: bool
    """Whether `risk` is within the risk asked for."""
    practical: bool
    """Whether a network can be founded with this size."""
    faulty_nodes: int
    certain_nodes: int
    """So many faulty nodes can capture no roster, however they are drawn."""
    tolerated_nodes: int
    """The most faulty nodes for which the risk is acceptable."""
    tolerated_share: float
    rosters: int
    """The most that the founding and the operations draw."""
    connections: int
    """An estimate, for one node: the members of its cluster and of the neighbouring ones."""
    messages_per_join: int
    """An estimate, for the whole network, without the announcement."""
    messages_per_announcement: int
    seats: int = SEATS
    """The seats that each faulty node is taken to hold at once."""


def plan(
    nodes: int,
    faulty: float,
    operations: int = OPERATIONS,
    risk: float = RISK,
    *,
    cluster_size: int | None = None,
    cascade: bool = False,
    burst: int = 1,
    seats: int = SEATS,
) -> Plan:
    """Assess `cluster_size`, or else the smallest size whose risk is acceptable.

    `nodes` is the network's peak, and `faulty` a share that it never exceeds. If no size up to
    `MAX_CLUSTER_SIZE` will do, the result is not `practical`, and has about the size that would.
    `seats` is how many seats one faulty node can hold at once, each in a different cluster.
    """
    _check(nodes, faulty, operations, risk, cluster_size, burst, seats)
    count = faulty_nodes(nodes, faulty)

    def risk_of(size: int, liars: int) -> float:
        params = Params(size, cascade)
        drawn = rosters(params, nodes, operations)
        return min(1.0, drawn * roster_risk(params, nodes, liars, burst, seats))

    def will_do(size: int) -> bool:
        return risk_of(size, count) <= risk

    # The risk is jagged in the size, so the sizes that can be used are tried one by one.
    size = cluster_size or next(filter(will_do, range(MIN_CLUSTER_SIZE, MAX_CLUSTER_SIZE + 1)), 0)
    if not size:
        size = bisect_left(range(nodes), True, lo=MAX_CLUSTER_SIZE + 1, key=will_do)
    params = Params(size, cascade)
    most = bisect_left(range(tolerated(nodes) + 1), True, key=lambda n: risk_of(size, n) > risk) - 1
    return Plan(
        cluster_size=size,
        min_size=params.min_size,
        max_size=params.max_size,
        risk=risk_of(size, count),
        acceptable=will_do(size),
        practical=size <= MAX_CLUSTER_SIZE,
        faulty_nodes=count,
        certain_nodes=_certain(params, nodes, burst),
        tolerated_nodes=most,
        tolerated_share=most / nodes,
        rosters=rosters(params, nodes, operations),
        connections=_connections(params, nodes),
        messages_per_join=_messages_per_join(params, nodes),
        messages_per_announcement=0 if _lone(params, nodes) else _ANNOUNCEMENT_PER_NODE * nodes,
        seats=seats,
    )


def summary(cluster_size: int, *, cascade: bool = False, nodes: int = 1_000) -> str:
    """A few lines on what a size tolerates and costs, for someone who has just chosen it."""
    made = plan(nodes, 0, cluster_size=cluster_size, cascade=cascade)
    return (
        f"Clusters have {made.min_size} to {made.max_size} members."
        f" Faulty nodes tolerated in a network of {nodes:,}:\n"
        f"  {made.certain_nodes:,} with certainty\n"
        f"  {made.tolerated_nodes:,} ({made.tolerated_share:.1%}) with a risk of at most {RISK:g}"
        f" in {OPERATIONS:,} joins and leaves\n"
        f"A join costs about {made.messages_per_join:,} messages. `now plan` weighs other sizes."
    )


def faulty_nodes(nodes: int, share: float) -> int:
    """The whole nodes in a share. 0.29 of 100 is 29, whatever the float says."""
    return math.floor(round(nodes * share, 6))


def tail(nodes: int, faulty: int, size: int, least: int) -> float:
    """The chance that `size` nodes, drawn from `nodes`, include `least` or more of the `faulty`."""
    honest = nodes - faulty
    if least > min(size, faulty):
        return 0.0
    if least <= max(0, size - honest):
        return 1.0
    if least * nodes < size * faulty:  # Sum the side on which the terms fall.
        return 1 - tail(nodes, honest, size, size - least + 1)
    term = math.exp(
        _log_choose(faulty, least) + _log_choose(honest, size - least) - _log_choose(nodes, size)
    )
    total, drawn = 0.0, least
    while total + term > total:
        total += term
        term *= (faulty - drawn) * (size - drawn) / ((drawn + 1) * (honest - size + drawn + 1))
        drawn += 1
    return min(1.0, max(total, _TINY))


def rosters(params: Params, nodes: int, operations: int) -> int:
    """The most rosters that a founding and `operations` joins and leaves draw."""
    if _lone(params, nodes):
        return 1 + operations
    # At worst each swap has an epoch of its own, in both of its clusters.
    exchange = 2 * params.max_size
    # The joiner's roster, and a split after which both halves exchange.
    join = 1 + 2 + 2 * (params.max_size + 1)
    leave = 1 + exchange * (1 + params.max_size if params.cascade else 1)
    # A merge makes all members of a cluster join again. It takes some leaves to get there, even
    # from the smaller half of a split.
    unseated = params.min_size - 1
    merge = 1 + unseated * join
    leaves_per_merge = (params.max_size + 1) // 2 - unseated
    founded = nodes // params.min_size
    return founded + math.ceil(operations * (leave + merge / leaves_per_merge))


def roster_risk(
    params: Params, nodes: int, faulty: int, burst: int = 1, seats: int = SEATS
) -> float:
    """The chance that one roster is captured, or can be by `burst` joins or leaves aimed at it."""
    if faulty <= _certain(params, nodes, burst):  # No roster holds a key twice.
        return 0.0
    if _lone(params, nodes):
        return 1.0
    all_seats = nodes + (seats - 1) * faulty
    # An adversary that keeps rejoining puts a faulty node into every second exchange. The clusters
    # that it leaves alone then draw from a richer pool, however few the faulty nodes are.
    pool = min(all_seats, seats * faulty + math.ceil(all_seats / (2 * params.min_size)))
    # Tails fall with every third member, so one of the three smallest sizes is the worst.
    sizes = range(params.min_size, params.min_size + 3)
    # Capture is 3 * faulty >= size. A faulty join gains two on that, and an honest leave one.
    return max(tail(all_seats, pool, size, -((2 * burst - size) // 3)) for size in sizes)


def _lone(params: Params, nodes: int) -> bool:
    """Whether founders make one cluster of so many, and growth never splits it."""
    return 2 * nodes < 3 * params.cluster_size


def _certain(params: Params, nodes: int, burst: int) -> int:
    return tolerated(nodes if _lone(params, nodes) else max(1, params.min_size - burst))


def _degree(params: Params, nodes: int) -> int:
    return 0 if _lone(params, nodes) else min(_MEAN_DEGREE, round(nodes / params.cluster_size) - 1)


def _connections(params: Params, nodes: int) -> int:
    degree = _degree(params, nodes)
    whole = degree < _MEAN_DEGREE
    return (nodes if whole else min(nodes, (1 + degree) * params.cluster_size)) - 1


def _messages_per_join(params: Params, nodes: int) -> int:
    """The joiner and each member have a walk and a transaction, in all-to-all rounds."""
    degree = _degree(params, nodes)
    size = params.cluster_size if degree else nodes
    legs = params.max_size / params.cluster_size
    hops = legs * degree * params.overlay.walk_time / TICKS
    messages = (size + 1 if degree else 1) * size**2 * (hops + _ROUNDS_PER_TRANSACTION)
    return int(float(f"{messages:.2g}"))


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _check(
    nodes: int,
    faulty: float,
    operations: int,
    risk: float,
    cluster_size: int | None,
    burst: int,
    seats: int,
) -> None:
    if not 1 <= nodes <= _MAX_NODES:
        raise ConfigError(f"nodes must be from 1 to {_MAX_NODES:,}, not {nodes}")
    if not 0 <= faulty <= 1:
        raise ConfigError(f"faulty must be a share from 0 to 1, such as 0.05, not {faulty}")
    if faulty >= 1 / 3 or faulty_nodes(nodes, faulty) > tolerated(nodes):
        raise ConfigError(
            f"no cluster size tolerates a faulty share of {faulty:g}: it must be under a third"
        )
    if not 0 <= operations <= _MAX_OPERATIONS:
        raise ConfigError(f"operations must be from 0 to {_MAX_OPERATIONS:.0e}, not {operations}")
    if not 0 <= risk < 1:
        raise ConfigError(f"risk must be at least 0 and under 1, such as 1e-6, not {risk}")
    if not 1 <= burst <= MAX_CLUSTER_SIZE:
        raise ConfigError(f"burst must be from 1 to {MAX_CLUSTER_SIZE}, not {burst}")
    if not 1 <= seats <= _MAX_SEATS:
        raise ConfigError(f"seats must be from 1 to {_MAX_SEATS:,}, not {seats}")
    if cluster_size is not None:
        try:
            Params(cluster_size).check()
        except ValueError as error:
            raise ConfigError(str(error)) from None
