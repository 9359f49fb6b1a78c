"""The coalition: the keys, the target and the knowledge that a network's faulty nodes share.

The paper's adversary is one party that controls them all, so they must be able to collude.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

from now.cluster.rand_num import Deal, Reveal
from now.cluster.roster_store import RosterStore
from now.cluster.votes import Slot
from now.runtime.roster import Roster
from now.sim.packets import messages_in
from transport.identity import Identity

_KEPT = 64


class Coalition:
    """Pass the same one to every faulty core of a network.

    On its own it knows what its members know. The simulator also shows it every roster, and every
    honest message at the moment it is sent, except the coin shares dealt over private channels.
    """

    def __init__(self) -> None:
        self.identities: dict[bytes, Identity] = {}
        self.roster_stores: dict[bytes, RosterStore] = {}
        self.addresses: dict[bytes, str] = {}
        self.visible_rosters: Callable[[], Iterable[Roster]] = self._known_rosters
        self.listening = False
        """Whether any member has a use for what honest nodes say."""
        self.heard: defaultdict[type, deque[object]] = defaultdict(lambda: deque(maxlen=_KEPT))
        self.reveals: dict[Slot, dict[Reveal, bytes]] = {}
        """Coin shares, each with a member that could have sent them."""
        self.backed: dict[tuple[Slot, int], bytes] = {}
        """By round: the digest of the block that a faulty proposer wants partners to vote for."""
        self.admissions = 4
        """How many more the members will ask for. Without a bound no network would come to rest."""
        self.sole_attackers: dict[type, bytes] = {}
        """For a behaviour that one member plays on behalf of all: that member."""
        self._target = b""

    def __contains__(self, key: object) -> bool:
        return key in self.identities

    def hear(self, sender: bytes, packet: bytes) -> None:
        if sender in self.identities:
            return
        for message in messages_in(packet):
            if isinstance(message, Reveal):
                self.add_reveal(sender, message)
            if not isinstance(message, Deal):
                known = self.heard[type(message)]
                if not known or known[-1] != message:
                    known.append(message)

    def add_reveal(self, sender: bytes, reveal: Reveal) -> None:
        self.reveals.setdefault(reveal.slot, {})[reveal] = sender
        trim(self.reveals)

    def clusters(self) -> list[Roster]:
        """The latest roster of each cluster that it can see."""
        rosters = sorted(self.visible_rosters(), key=lambda roster: roster.epoch_id)
        return list({roster.cluster: roster for roster in rosters}.values())

    def target(self) -> Roster | None:
        """The cluster to be captured: the one where the coalition was strongest, while it lasts."""
        rosters = {roster.cluster: roster for roster in self.clusters()}
        if rosters and self._target not in rosters:
            self._target = max(rosters, key=lambda cluster: rosters[cluster].among(self))
        return rosters.get(self._target)

    def honest(self, roster: Roster) -> list[tuple[bytes, str]]:
        return [(key, address) for key, address in roster.peers() if address and key not in self]

    def victim(self, roster: Roster) -> bytes | None:
        """The member of a roster that all partners pick on."""
        return min((key for key, _ in self.honest(roster)), default=None)

    def deceives(self, roster: Roster, key: bytes) -> bool:
        """Whether an honest member is in the half that gets the other version of a message."""
        return any(key == other for other, _ in self.honest(roster)[::2])

    def signatures(
        self, roster: Roster, network: bytes, purpose: bytes, data: bytes
    ) -> list[tuple[int, bytes]]:
        """Those of all partners in a roster."""
        return [
            (index, self.identities[key].sign(network, purpose, data))
            for index, key in enumerate(roster.keys)
            if key in self
        ]

    def _known_rosters(self) -> list[Roster]:
        return [
            roster
            for roster_store in self.roster_stores.values()
            for cluster in roster_store.clusters()
            if not roster_store.dissolved(cluster) and (roster := roster_store.latest(cluster))
        ]


def trim(entries: dict[Any, Any], size: int = _KEPT) -> None:
    """Forget the oldest entries. A liar in a live testnet runs for as long as any other node."""
    while len(entries) > size:
        del entries[next(iter(entries))]
