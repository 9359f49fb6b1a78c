"""The base of every behaviour: an honest core whose output is changed before it is sent.

So the protocol needs no code for misbehaving, and an attack states only how it deviates.
"""

import random
from collections.abc import Iterable, Sequence
from functools import partial

from now.cluster.evidence import Conflict
from now.cluster.handover import Endorse
from now.cluster.rand_num import Reveal
from now.cluster.sending import ClusterSender
from now.cluster.votes import Vote
from now.core import Core, Output
from now.membership.replica import Replica, Request
from now.runtime.context import Packet, Verify
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import messages
from now.runtime.writes import Write
from now.sim.faulty.coalition import Coalition
from now.sim.packets import messages_in
from transport.codec import unpack
from transport.identity import Admission, Identity, verify

Peers = Iterable[tuple[bytes, str | None]]


class Faulty(Core):
    """A behaviour overrides any of `tamper`, `overhear`, `review` and `act`.

    Its *partners* are the other members of its coalition.
    """

    every = 0
    """Milliseconds between calls of `act`, or 0 for none."""
    listens = False
    """Whether it needs `overhear` to be called, and the coalition to keep what is heard."""
    to_all = False
    """Whether it sends to every member what an honest node sends to a collector or a proposer."""

    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        address: str,
        *,
        seeds: Sequence[str] = (),
        timing: Timing,
        entropy: bytes,
        verify: Verify = verify,
        coalition: Coalition | None = None,
    ) -> None:
        super().__init__(
            identity, admission, address, seeds=seeds, timing=timing, entropy=entropy, verify=verify
        )
        self.lies = 0
        """Messages changed, withheld or made up so far."""
        self.key = identity.key
        self.network = admission.network
        self.now = 0
        self.dice = random.Random(entropy)
        self.coalition = Coalition() if coalition is None else coalition
        self.coalition.identities[self.key] = identity
        self.coalition.roster_stores[self.key] = self.roster_store
        self.coalition.addresses[self.key] = address
        self.coalition.listening |= self.listens
        self._made_up: dict[tuple[bytes, str | None], list[bytes]] = {}
        self._next_act = 0
        if self.to_all:
            sender = self.lifecycle.sender
            sender.say = partial(_say_directly, sender)  # type: ignore[method-assign]
        self.prepare()

    def prepare(self) -> None:
        """Set up the behaviour's own state."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        """What `peer` gets in place of `message`. A seed whose key is not known is `b""`."""
        return message

    def overhear(self, peer: bytes, message: object) -> None:
        """An honest node has sent this one a message."""

    def review(self, writes: list[Write]) -> None:
        """The core has made these writes in a turn whose packets have yet to be tampered with."""

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        """Act unprompted. Partners are called at the same times, and with equal `shared_dice`."""

    def receive(self, now: int, peer: bytes, packet: bytes) -> None:
        self.now = now
        super().receive(now, peer, packet)
        if self.listens and peer not in self.coalition:
            self.coalition.hear(peer, packet)
            for message in messages_in(packet):
                self.overhear(peer, message)

    def flush(self, now: int) -> Output:
        self.now = now
        output = super().flush(now)
        self.review(output.writes)
        honest = output.packets + self._copies(output) if self.to_all else output.packets
        packets = [kept for packet in honest if (kept := self._tampered(packet))]
        deadline = output.deadline
        if self.every and deadline is not None:
            if now >= self._next_act:
                self._next_act = now - now % self.every + self.every
                if self.lifecycle.current:
                    self.act(self.lifecycle.current, random.Random(self._next_act))
            deadline = min(deadline, self._next_act)
        made_up, self._made_up = self._made_up, {}
        packets += [Packet(*peer, messages.bundle(queue)) for peer, queue in made_up.items()]
        return output._replace(packets=packets, deadline=deadline)

    def lie(self, peers: Peers, *made_up: object) -> None:
        """Send messages that the core never would. No address means over the peer's own channel."""
        encoded = list(map(messages.encode, made_up))
        for key, address in peers:
            if key != self.key:
                self._made_up.setdefault((key, address), []).extend(encoded)
                self.lies += len(encoded)

    def sign(self, purpose: bytes, data: bytes) -> bytes:
        return self.coalition.identities[self.key].sign(self.network, purpose, data)

    def roster(self, cluster: bytes, epoch: int) -> Roster | None:
        """A roster that the core knows, which may be that of the founding."""
        founding = self.lifecycle.replicas.founding
        if founding and founding.roster.epoch_id == (cluster, epoch):
            return founding.roster
        return self.roster_store.roster(cluster, epoch)

    def deceives(self, peer: bytes, cluster: bytes, epoch: int) -> bool:
        roster = self.roster(cluster, epoch)
        return roster is not None and self.coalition.deceives(roster, peer)

    def is_mine(self, vote: Vote) -> bool:
        roster = self.roster(vote.cluster, vote.epoch)
        return roster is not None and roster.keys[vote.voter] == self.key

    def vote_for(self, block: bytes, like: Vote) -> Vote:
        vote = like._replace(block=block)
        return vote._replace(signature=self.sign(b"vote", vote.signed))

    def false_quorum(
        self, roster: Roster, purpose: bytes, data: bytes, shared_dice: random.Random
    ) -> tuple[tuple[int, bytes], ...]:
        """The coalition's signatures, as they are or padded to a quorum in one of three ways."""
        signed = self.coalition.signatures(roster, self.network, purpose, data)
        own = self.sign(purpose, data)
        others = [index for index, key in enumerate(roster.keys) if key not in self.coalition]
        padding = shared_dice.choice(
            [
                [],
                signed * roster.quorum,
                [(index, own) for index in others],
                [(index % 256, own) for index in range(roster.size, 2 * roster.size)],
            ]
        )
        return tuple([*signed, *padding][: roster.quorum])

    def own_roster(self, cluster: bytes, epoch: int) -> Roster:
        """A made-up roster, which holds partners alone."""
        keys = tuple(sorted(self.coalition.identities))[:16]
        return Roster(cluster, epoch, keys, tuple(self.coalition.addresses[key] for key in keys))

    def _copies(self, output: Output) -> list[Packet]:
        """For the members that its packets leave out. A collector's own votes are in none."""
        told: dict[Vote | Request | Reveal | Endorse, set[bytes | None]] = {}
        for path, value in output.writes:
            if value and "vote" in path:
                told[unpack(Vote, value)] = {self.key}
        for peer, _, data in output.packets:
            for message in messages_in(data):
                if isinstance(message, Vote | Request | Reveal | Endorse):
                    told.setdefault(message, {self.key}).add(peer)
        return [
            Packet(key, address, messages.bundle([messages.encode(message)]))
            for message, peers in told.items()
            if (roster := self.roster(message.cluster, message.epoch))
            for key, address in roster.peers()
            if address and key not in peers
        ]

    def _tampered(self, packet: Packet) -> Packet | None:
        honest = messages_in(packet.data)
        sent = [
            # The core would report a liar that it has caught, even itself.
            None
            if isinstance(message, Conflict) and message.key in self.coalition
            else self.tamper(packet.peer or b"", message)
            for message in honest
        ]
        changed = sum(new is not old for new, old in zip(sent, honest, strict=True))
        if not changed:
            return packet
        self.lies += changed
        kept = [messages.encode(message) for message in sent if message is not None]
        return packet._replace(data=messages.bundle(kept)) if kept else None


def _say_directly(
    sender: ClusterSender, speaker: Roster, target: bytes, message: object, *, direct: bool = False
) -> None:
    ClusterSender.say(sender, speaker, target, message, direct=True)


class Silent(Faulty):
    """Takes a seat, and from then on says nothing."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        return message if self.lifecycle.record is None else None
