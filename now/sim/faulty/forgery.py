"""Forgery of cluster messages, rosters, certificates, snapshots, batches and founders' records."""

import random

from now.apps.body import Body
from now.apps.broadcast.anti_entropy import Frontier
from now.apps.broadcast.delivery_log import Position
from now.apps.broadcast.push import BatchBytes, Push
from now.apps.broadcast.repair import Have, Pruned, Vouch, Want
from now.cluster.handover import Endorse, Snapshot
from now.cluster.log import Block
from now.cluster.roster_store import Handovers
from now.cluster.sending import NODE, Envelope
from now.cluster.votes import PRECOMMIT, PREVOTE, Decided, Polka, Proof, Slot, Vote
from now.machine.batch import MAX_PAYLOAD, Batch, Post
from now.machine.records import BatchId, Decision, Hop, Phase, Purpose, Referral
from now.machine.state import State
from now.machine.two_phase import Expire
from now.membership.bootstrap import SeedRefusal, SeedReply
from now.membership.discovery import FOUNDER, Founder, Founders
from now.membership.replica import Replica
from now.runtime.roster import Certified, Handover, Roster, Successor
from now.runtime.wire import digest, items
from now.runtime.writes import Write
from now.sim.faulty.base import Faulty
from transport.codec import pack, unpack
from transport.identity import Authority, Identity

FORGED_RUN = pack(Body((("sim", b"forged"),)))


class Forger(Faulty):
    """Speaks for clusters without their majority, and signs for quorums that it does not have."""

    every = 400

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        roster = replica.roster
        other = shared_dice.choice(list(replica.state.contacts.values()) or [roster])
        self._forge_messages(replica, other, shared_dice)
        self._forge_decisions(replica, shared_dice)
        for ended, told in ((roster, other), (other, roster)):
            chain = Handovers((false_certificate(self, ended, shared_dice),))
            self.lie(self.coalition.honest(told), chain)

    def _forge_messages(self, replica: Replica, other: Roster, shared_dice: random.Random) -> None:
        roster, state, honest = replica.roster, replica.state, self.coalition.honest
        origin = self.own_roster(roster.cluster, roster.epoch + 1)
        purpose = shared_dice.choice([Purpose.EXCHANGE, Purpose.JOIN, Purpose.LINK])
        trail = (roster.cluster,)
        hop = Hop(
            shared_dice.randbytes(8), purpose, origin, state.height, 0, bytes(16), 1, 0, trail
        )
        cuts = [Decision(Phase.UNLINK, transaction, state.height) for transaction in state.links]
        messages = tuple(map(items.encode, [hop, *cuts[:8]]))
        # As a minority of its roster, as all of a made-up one, and as one that it is not in.
        self.lie(
            honest(other),
            Envelope(roster.cluster, roster.epoch, other.cluster, other.epoch, messages),
        )
        self.lie(
            honest(other),
            Envelope(origin.cluster, origin.epoch, other.cluster, other.epoch, messages),
        )
        self.lie(
            honest(roster),
            Envelope(other.cluster, other.epoch, roster.cluster, roster.epoch, messages),
        )
        if victim := state.members.get(self.coalition.victim(roster) or b""):
            referral = items.encode(
                Referral(victim.moved(), self.own_roster(shared_dice.randbytes(8), 0))
            )
            self.lie([victim.peer], Envelope(roster.cluster, roster.epoch, NODE, 0, (referral,)))

    def _forge_decisions(self, replica: Replica, shared_dice: random.Random) -> None:
        roster = replica.roster
        slot = Slot(roster.cluster, roster.epoch, replica.log.height)
        for key, address in self.coalition.honest(roster)[:2]:
            block = pack(Block((items.encode(Expire(key[:8])),), None))  # One for each.
            polka, decision = (
                Proof(
                    0,
                    self.false_quorum(
                        roster, b"vote", pack((*slot, 0, k, digest(block))), shared_dice
                    ),
                )
                for k in (PREVOTE, PRECOMMIT)
            )
            ballot = (*slot, 0, PRECOMMIT, digest(block))
            vote = Vote(*ballot, roster.keys.index(key), self.sign(b"vote", pack(ballot)))
            self.lie(
                [(key, address)], Polka(*slot, block, polka), Decided(*slot, block, decision), vote
            )


class Counterfeiter(Faulty):
    """Serves false snapshots, asked or not, and endorses other handovers than the true ones."""

    to_all = True

    def prepare(self) -> None:
        self._offer: tuple[list[tuple[bytes, str]], Snapshot] | None = None
        self._offer_ends = 0

    def review(self, writes: list[Write]) -> None:
        for path, value in writes:
            if value and path[-1] == "snapshot":
                roster = State.restore(value).roster
                if before := self.roster(roster.cluster, roster.epoch - 1):
                    honest = self.coalition.honest(roster)
                    new = [(key, address) for key, address in honest if key not in before.keys]
                    self._offer = new, _falsified(Snapshot(roster.cluster, roster.epoch, value))
                    # A newcomer takes a snapshot only in the moment after it has asked for one.
                    self._offer_ends, self.every = self.now + 120, 10

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        if self._offer and self.now < self._offer_ends:
            self.lie(*self._offer)
        else:
            self.every = 0

    def tamper(self, peer: bytes, message: object) -> object | None:
        if peer not in self.coalition and isinstance(message, Snapshot):
            return _falsified(message)
        if isinstance(message, Endorse):
            return message._replace(signature=self.sign(b"handover", b"another"))
        return message


class Rumourmonger(Faulty):
    """Lies about broadcasts: what they said, which exist, and which are lost for good."""

    every = 500
    listens = True

    def tamper(self, peer: bytes, message: object) -> object | None:
        if peer not in self.coalition and isinstance(message, Vouch):
            return false_vouch(message)
        if peer not in self.coalition and isinstance(message, Push | BatchBytes) and message.data:
            return message._replace(data=_false_batch(message.data))
        if peer not in self.coalition and isinstance(message, Frontier):
            ahead = (
                Position(p.origin, p.number + 50, p.total + 50, True) for p in message.positions
            )
            return Frontier(tuple(ahead))
        return message

    def overhear(self, peer: bytes, message: object) -> None:
        if isinstance(message, Want):
            post = Post(peer, 1, FORGED_RUN)
            body = pack(Batch(message.origin, message.first, 1, (), (post,), ()))
            vouch = Vouch(message.origin, message.first, (digest(body),), (body,))
            self.lie([(peer, None)], vouch, Pruned(Position(message.origin, message.last, 99)))

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        roster, state = replica.roster, replica.state
        batch_ids = (
            BatchId(roster.cluster, state.batches + 1),
            BatchId(shared_dice.randbytes(8), 1),
        )
        told = self.coalition.honest(shared_dice.choice([roster, *state.contacts.values()]))
        self.lie(
            shared_dice.sample(told, min(1, len(told))),
            Have(roster.cluster, roster.epoch, batch_ids),
        )


class Misproposer(Faulty):
    """Lies in discovery: hides founders, invents and alters others, and fools joiners."""

    def tamper(self, peer: bytes, message: object) -> object | None:
        if peer in self.coalition:
            return message
        if isinstance(message, SeedReply):
            if self.dice.random() < 0.3:
                return SeedRefusal(message.challenge)
            return message._replace(
                roster=self.own_roster(message.roster.cluster, message.roster.epoch)
            )
        if not isinstance(message, Founders) or not message.records:
            return message
        founders = [unpack(Founder, record) for record in message.records]
        own = [founder for founder in founders if founder.certificate.key in self.coalition]
        if self.dice.random() < 0.2:
            own = [self._elsewhere(founder) for founder in own]
        other = self.dice.choice(founders)
        false = self.dice.choice([[], [other._replace(address="nowhere:1")], [self._sybil(other)]])
        return message._replace(records=tuple(map(pack, [*own, *false][: len(founders) + 1])))

    def _elsewhere(self, founder: Founder) -> Founder:
        """A second genuine record of a partner, with another address."""
        second = founder._replace(address="nowhere:1")
        identity = self.coalition.identities[founder.certificate.key]
        return second._replace(signature=identity.sign(self.network, FOUNDER, second.signed))

    def _sybil(self, displaced: Founder) -> Founder:
        """A new key in a true founder's place, admitted by an authority of its own."""
        identity, real = Identity(self.dice.randbytes(32)), displaced.certificate
        admit = Authority(identity).admit
        certificate = admit(identity.key, founder=real.founder, founders=real.founders)
        sybil = displaced._replace(certificate=certificate)
        return sybil._replace(signature=identity.sign(self.network, FOUNDER, sybil.signed))


def false_certificate(liar: Faulty, roster: Roster, shared_dice: random.Random) -> Certified:
    """A handover certificate that gives a cluster to the coalition, or dissolves it."""
    successor = Successor(liar.own_roster(roster.cluster, roster.epoch + 1), bytes(32))
    handover = pack(Handover(roster.cluster, roster.epoch, shared_dice.choice([(successor,), ()])))
    return Certified(
        roster.cluster,
        roster.epoch,
        handover,
        liar.false_quorum(roster, b"handover", handover, shared_dice),
    )


def reworded(body: bytes) -> bytes:
    run = unpack(Body, body).messages
    return pack(Body(tuple((topic, (b"not " + text)[:MAX_PAYLOAD]) for topic, text in run)))


def false_vouch(vouch: Vouch) -> Vouch:
    bodies = tuple(map(_false_batch, vouch.bodies))
    return vouch._replace(digests=tuple(map(digest, bodies or vouch.digests)), bodies=bodies)


def _false_batch(data: bytes) -> bytes:
    batch = unpack(Batch, data)
    posts = tuple(Post(post.sender, post.first, reworded(post.body)) for post in batch.posts)
    return pack(batch._replace(posts=posts, announcements=()))


def _falsified(snapshot: Snapshot) -> Snapshot:
    """Well-formed, and in it the cluster has no links and no unshuffled members."""
    state = State.restore(snapshot.state)
    state.links, state.unshuffled, state.broadcasts = {}, 0, state.broadcasts + 1
    return snapshot._replace(state=state.snapshot())
