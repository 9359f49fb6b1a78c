"""What the caller of an aggregation gets."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from now.apps.aggregate import tallies
from now.apps.aggregate.records import Method, Result
from now.runtime.notes import AppNote

MethodName = Literal["exact", "estimate", "private"]
METHODS: tuple[MethodName, ...] = get_args(MethodName)
"""In the order of `Method`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Aggregate(AppNote):
    """The members' inputs to `name`, combined. Every node gets the same."""

    name: str
    method: MethodName
    low: int
    high: int
    sum: float
    """An `int`, unless it is estimated."""
    count: int
    """Of the inputs. It is exact in every method."""
    mean: float | None
    """None without inputs."""
    min: int | None
    max: int | None
    """Only `exact` has these two."""
    error: float
    """The expected error of an estimated `sum`, as one standard deviation. Otherwise 0."""
    clusters: int
    """How many were counted."""
    absent: int
    """Members of those that gave no answer in time, or that may have been missed as they moved."""
    unreached: int
    """Links over which a cluster gave up waiting, and clusters that may have counted one twice."""
    dormant: int
    """Links to clusters that were already known to be down."""

    @property
    def complete(self) -> bool:
        """Whether every node that was a member from the call to the result has answered."""
        return not (self.absent or self.unreached or self.dormant)


def read(result: Result) -> Aggregate:
    terms, tally = result.terms, result.tally
    above: float = tallies.to_int(tally.total)
    error = 0.0
    if terms.method == Method.ESTIMATE and above:
        above = (terms.r - 1) * tallies.UNIT / above
        error = above / math.sqrt(terms.r - 2)
    total = above + terms.low * tally.inputs
    return Aggregate(
        name=terms.name,
        method=METHODS[terms.method],
        low=terms.low,
        high=terms.high,
        sum=total,
        count=tally.inputs,
        mean=total / tally.inputs if tally.inputs else None,
        min=tally.least,
        max=tally.most,
        error=error,
        clusters=tally.clusters,
        absent=tally.absent,
        unreached=tally.unreached,
        dormant=tally.dormant,
    )
