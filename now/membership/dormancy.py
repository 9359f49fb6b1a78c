"""Going on without a cluster that does not answer.

Nobody can tell a dead cluster from one behind a partition. So its links are not cut but *dormant*:
walks avoid them, new links take their place, and they wake if it works again. They are what joins
the two sides of a partition when it heals.
"""

from now.membership import moves
from now.membership.records import LINK, Mend
from now.membership.state import Effects, State

_KEPT = 32


def sever(state: State, cluster: bytes, effects: Effects) -> None:
    state.wide |= len(state.neighbors) >= state.params.overlay.links
    linked = cluster in state.neighbors
    state.dormant[cluster] = state.height + 1
    _abandon_promises(state, cluster, effects)
    for name, letter in state.outbox.items():
        if letter.target == cluster:  # Those whom it was to seat will have joined elsewhere.
            state.outbox[name] = letter._replace(notice=letter.notice._replace(members=()))
    owed = {letter.target for letter in state.outbox.values()}
    for old in [each for each in state.dormant if each not in owed][:-_KEPT]:
        del state.dormant[old]
        state.links = {deal: link for deal, link in state.links.items() if link.cluster != old}
        state.promises = {d: p for d, p in state.promises.items() if p.hop.origin.cluster != old}
    if linked:
        moves.mend_links(state)


def wake(state: State, cluster: bytes, effects: Effects) -> None:
    state.stirred |= not state.neighbors  # Whoever joined meanwhile was seated with no walk.
    del state.dormant[cluster]
    state.wakes += 1
    moves.shed_links(state, cluster, state.wakes.to_bytes(8, "big"), effects)
    if cluster in state.neighbors:
        moves.mend_links(state)
        effects.parcels += [(each, Mend(state.cluster, state.wakes)) for each in state.neighbors]


def _abandon_promises(state: State, origin: bytes, effects: Effects) -> None:
    """The origin may have seated a promised member, so it cannot stay. It joins again."""
    for deal, hop, _, members in list(state.promises.values()):
        everyone = len(members) == len(state.members)
        # A link costs nothing to keep ready, and the last cluster must not empty itself.
        if (
            hop.origin.cluster == origin
            and hop.purpose != LINK
            and (state.neighbors or not everyone)
        ):
            del state.promises[deal]
            for member in members:
                moves.expel(state, member, effects)
