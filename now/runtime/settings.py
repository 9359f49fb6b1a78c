"""The protocol's settings. A network agrees on `Params`, and each node chooses its `Timing`."""

from dataclasses import dataclass, fields
from typing import Literal, NamedTuple, get_args

from over import Rules

MIN_CLUSTER_SIZE = 4
MAX_CLUSTER_SIZE = 128
_MAX_MILLISECONDS = 2**64

Exchange = Literal["grouped", "paper"]
EXCHANGES: tuple[Exchange, ...] = get_args(Exchange)


class Params(NamedTuple):
    """Fixed by the founders, and part of every cluster's replicated state."""

    cluster_size: int = 16
    """The paper's `k log N`. Rosters stay within a factor of 1.5 of it."""

    cascade: bool = False
    """Whether the partners of an exchange that follows a leave exchange their members too."""

    overlay: Rules = Rules()

    exchange: Exchange = "grouped"
    """Whether members are swapped in groups, or each by a walk of its own as in the paper."""

    @property
    def min_size(self) -> int:
        return -(-2 * self.cluster_size // 3)

    @property
    def max_size(self) -> int:
        return 3 * self.cluster_size // 2

    def check(self) -> None:
        """Raise `ValueError` unless a network can run on these."""
        if not MIN_CLUSTER_SIZE <= self.cluster_size <= MAX_CLUSTER_SIZE:
            raise ValueError(
                f"cluster_size must be from {MIN_CLUSTER_SIZE} to {MAX_CLUSTER_SIZE},"
                f" not {self.cluster_size}"
            )
        if self.exchange not in EXCHANGES:
            raise ValueError(f"exchange must be grouped or paper, not {self.exchange!r:.80}")
        self.overlay.check()


@dataclass(frozen=True, slots=True, kw_only=True)
class Timing:
    """A node's time-outs, in milliseconds. They bear on progress, never on safety.

    The one exception is a joiner, which goes on without seeds that are silent for `suspect`.
    """

    grace: int = 100
    """How long to wait for the last few messages of a round that could go on without them."""

    resend: int = 500
    """How long to wait for an answer before asking again. Repeats back off from here."""

    propose: int = 1_000
    """How long a proposer has for its proposal. Each further round allows half as much again."""

    gather: int = 400
    """How long an exchange holds an answer for the others, so that they share an epoch."""

    walk: int = 6_000
    """How long a walk may stay unanswered before another replaces it. Repeats back off."""

    beat: int = 1_000
    """The interval between heartbeats within a cluster."""

    suspect: int = 5_000
    """How long a member may be silent before this node suspects it."""

    founding: int = 3_000
    """How long founders who have found enough of the others wait for the rest."""

    join: int = 20_000
    """How long a contact cluster has to find a seat before the node asks afresh."""

    farewell: int = 1_000
    """How long a node that has left goes on serving its successors."""

    linger: int = 60_000
    """How long past epochs, and rosters that no operation needs, are kept for those who lag."""

    retention: int = 120_000
    """How long delivered broadcasts are kept for nodes that missed them."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if type(value) is not int or value < 1:
                raise ValueError(f"{field.name} must be a positive whole number of ms: {value!r}")
            if value > _MAX_MILLISECONDS:
                raise ValueError(f"{field.name} must be at most {_MAX_MILLISECONDS} ms")
