"""Split (section 3.3, and the end of Algorithm 1): a cluster that is too large becomes two.

The coin moves a random half of the members to a new cluster. The old one keeps its id and its
links, and OVER's Add links the new one into the overlay.

Departures from the paper:
- Algorithm 1 draws the halves with randCl, which chooses clusters. Here randNum draws them.
- Members that are on offer in a transaction stay with the old cluster, which holds the offers.
"""

import over
from now.machine import exchange, overlay
from now.machine.batch import AnnouncementKind
from now.machine.effects import Effects
from now.machine.records import Purpose
from now.machine.seats import unseat
from now.machine.state import State
from now.runtime.wire import ID_SIZE


def split(state: State, dice: over.Dice, effects: Effects) -> State:
    """Split a cluster that is `oversized`, and return the new one."""
    half = dice.shuffled(state.free())[: len(state.members) // 2]
    sibling = State.new(state.params, dice.token(ID_SIZE), state.roster.epoch + 1, half)
    for member in half:
        unseat(state, member, effects)
    sibling.height, sibling.version = state.height + 1, state.version
    sibling.banned, sibling.arbiter = dict(state.banned), state.arbiter
    sibling.apps = {kind: app.split() for kind, app in state.apps.items()}

    # Each half makes the exchange that was due, or that some of its members have missed.
    missed = any(exchange.concerns(swap, sibling) for swap in state.requests(Purpose.EXCHANGE))
    sibling.unshuffled = exchange.backlog(state) if missed else state.unshuffled
    sibling.exchange_due, sibling.cascading = state.exchange_due or missed, state.cascading

    overlay.add(sibling, state, effects)
    effects.sibling = sibling
    effects.announce(AnnouncementKind.SPLIT, other=sibling.cluster)
    return sibling
