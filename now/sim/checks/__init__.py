"""Checkers for the guarantees in docs/design/guarantees.md.

They watch what nodes persist, send and deliver, and look into nodes only once the network rests.

    history        one log for each cluster, real shuffling, no honest node blamed
    traffic        writes before sends, majority acceptance, no early coin
    progress       consensus terminates
    rest           seats, sizes and links once operations have ended
    delivery       reliable broadcast
    applications   agreement, aggregation, sampling and direct messages
    store          the store, its watches and locks, and lists of members
    linearizability  the history of calls to the store
    rate_limits    the work that one member can cause
    growth         memory under a flood
"""


class Violation(Exception):
    """A guarantee did not hold."""


class Stall(Violation):
    """The network did not come to rest."""


class AssumptionBroken(Exception):
    """A roster had more faulty members than it tolerates, so the run shows nothing."""


def name(key: bytes) -> str:
    return key.hex()[:8]
