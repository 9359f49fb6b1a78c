"""The planner: for a cluster size, the risk that some roster is captured, and the cost.

`risk` has the bound and what it assumes, and `cost` the estimates.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

from now.analysis import cost
from now.analysis.risk import SEATS, expected_captures, for_certain, roster_risk, rosters, tail
from now.errors import ConfigError
from now.runtime.quorum import tolerated
from now.runtime.settings import MAX_CLUSTER_SIZE, MIN_CLUSTER_SIZE, Exchange, Params

__all__ = [
    "OPERATIONS",
    "RISK",
    "SEATS",
    "Plan",
    "faulty_nodes",
    "plan",
    "roster_risk",
    "rosters",
    "summary",
    "tail",
]

OPERATIONS = 100_000
RISK = 1e-6

_MAX_NODES = 10**9
_MAX_OPERATIONS = 10**18
_MAX_SEATS = 10**6
_MAX_ONE_IN = 100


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
    exchange: Exchange = "grouped"
    one_in: int | None = None
    """If set, a roster counts as captured once more than one in so many members is faulty."""
    messages_per_node: int = 0
    """A join and its announcement, divided among the nodes of the network."""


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
    exchange: Exchange = "grouped",
    one_in: int | None = None,
) -> Plan:
    """Assess `cluster_size`, or else the smallest size whose risk is acceptable.

    `nodes` is the network's peak, and `faulty` a share that it never exceeds. If no size up to
    `MAX_CLUSTER_SIZE` will do, the result is not `practical`, and has about the size that would.
    `seats` is how many seats one faulty node can hold at once, each in a different cluster.
    With `one_in`, no roster may be more than `1 / one_in` faulty: the paper's Remark 2.
    """
    _check(nodes, faulty, operations, risk, burst, seats, one_in)
    try:
        Params(
            MIN_CLUSTER_SIZE if cluster_size is None else cluster_size, exchange=exchange
        ).check()
    except ValueError as error:
        raise ConfigError(str(error)) from None
    count = faulty_nodes(nodes, faulty)

    def risk_of(size: int, liars: int) -> float:
        params = Params(size, cascade, exchange=exchange)
        return min(1.0, expected_captures(params, nodes, liars, operations, burst, seats, one_in))

    def will_do(size: int) -> bool:
        return risk_of(size, count) <= risk

    # The risk is jagged in the size, so the sizes that can be used are tried one by one.
    size = cluster_size or next(filter(will_do, range(MIN_CLUSTER_SIZE, MAX_CLUSTER_SIZE + 1)), 0)
    if not size:
        size = bisect_left(range(nodes), True, lo=MAX_CLUSTER_SIZE + 1, key=will_do)
    params = Params(size, cascade, exchange=exchange)
    join, announcement = cost.join(params, nodes), cost.announcement(params, nodes)
    most = bisect_left(range(tolerated(nodes) + 1), True, key=lambda n: risk_of(size, n) > risk) - 1
    return Plan(
        cluster_size=size,
        min_size=params.min_size,
        max_size=params.max_size,
        risk=risk_of(size, count),
        acceptable=will_do(size),
        practical=size <= MAX_CLUSTER_SIZE,
        faulty_nodes=count,
        certain_nodes=for_certain(params, nodes, burst, one_in),
        tolerated_nodes=most,
        tolerated_share=most / nodes,
        rosters=rosters(params, nodes, operations),
        connections=cost.connections(params, nodes),
        messages_per_join=join,
        messages_per_announcement=announcement,
        seats=seats,
        exchange=exchange,
        one_in=one_in,
        messages_per_node=cost.rounded((join + announcement) / nodes),
    )


def summary(
    cluster_size: int, *, cascade: bool = False, exchange: Exchange = "grouped", nodes: int = 1_000
) -> str:
    """A few lines on what a size tolerates and costs, for someone who has just chosen it."""
    made = plan(nodes, 0, cluster_size=cluster_size, cascade=cascade, exchange=exchange)
    return (
        f"Clusters have {made.min_size} to {made.max_size} members."
        f" Faulty nodes tolerated in a network of {nodes:,}:\n"
        f"  {made.certain_nodes:,} with certainty\n"
        f"  {made.tolerated_nodes:,} ({made.tolerated_share:.1%}) with a risk of at most {RISK:g}"
        f" in {OPERATIONS:,} joins and leaves\n"
        f"A join costs each node about {made.messages_per_node:,} messages."
        " `now plan` weighs other sizes."
    )


def faulty_nodes(nodes: int, share: float) -> int:
    """The whole nodes in a share. 0.29 of 100 is 29, whatever the float says."""
    return math.floor(round(nodes * share, 6))


def _check(
    nodes: int,
    faulty: float,
    operations: int,
    risk: float,
    burst: int,
    seats: int,
    one_in: int | None,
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
    if one_in is not None and not 4 <= one_in <= _MAX_ONE_IN:
        raise ConfigError(
            f"one_in must be from 4 to {_MAX_ONE_IN}, not {one_in}:"
            " without it, rosters are kept under a third"
        )
    if one_in is not None and faulty * one_in >= 1:
        raise ConfigError(
            f"no cluster size keeps rosters to 1/{one_in} faulty with a share of {faulty:g}:"
            " it must be under that"
        )
