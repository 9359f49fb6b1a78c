"""Checkers for the guarantees in docs/design/guarantees.md.

They watch what nodes persist, send and deliver, and look into nodes only once the network rests.
"""


class Violation(Exception):
    """A guarantee did not hold."""


class Stall(Violation):
    """The network did not come to rest."""


class AssumptionBroken(Exception):
    """A roster had more faulty members than it tolerates, so the run shows nothing."""


def name(key: bytes) -> str:
    return key.hex()[:8]
