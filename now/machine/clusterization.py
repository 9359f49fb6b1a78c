"""Clusterization (section 3.2): a random partition of the founders, and the first overlay.

Departures from the paper:
- The paper elects a representative cluster to draw these. Here the founders' own coin does, since
  they have run consensus already, and every founder works out the result for itself.
- The paper links each pair of clusters with probability `log^(1+a) N / sqrt(N)`. `over.first_links`
  aims at a mean degree of `2 * links`, within the floor and the cap, on top of a random ring.
- One of the first clusters is the arbiter.
"""

import over
from now.machine.records import Incarnation, Link, Member
from now.machine.state import State
from now.runtime.settings import Params
from now.runtime.wire import ID_SIZE, digest


def clusterize(params: Params, members: list[Member], coin: bytes) -> list[State]:
    """The first clusters, each of about `cluster_size` members."""
    count = max(1, (len(members) + params.cluster_size // 2) // params.cluster_size)
    count = max(1, min(count, len(members) // params.min_size))
    count = max(count, -(-len(members) // params.max_size))
    dice = over.Dice(coin, "founding")
    # So that no broadcast signed in an earlier founding of the same network is good in this one.
    incarnation = Incarnation(0, over.Dice(coin, "ticket").token(ID_SIZE), 0)
    order = dice.shuffled(member._replace(incarnation=incarnation) for member in members)
    states = [State.new(params, dice.token(ID_SIZE), 0, order[i::count]) for i in range(count)]
    rosters = {state.cluster: state.roster for state in states}
    links = over.first_links(list(rosters), params.overlay, dice)
    for state in states:
        state.arbiter = states[0].cluster
        for other in links[state.cluster]:
            id = digest(b"".join(sorted((state.cluster, other))))[:ID_SIZE]
            state.links[id] = Link(id, other, 0)
            state.add_contact(rosters[other])
    return states
