"""Faulty proposers: they propose what they should not, and their partners vote for it."""

import random
from collections.abc import Mapping
from typing import Any

from now.apps.broadcast.submissions import Submit
from now.cluster.evidence import Conflict
from now.cluster.log import MAX_ITEM_BYTES, MAX_ITEMS, Block
from now.cluster.mempool import Echo, ItemEcho
from now.cluster.votes import Decided, NewRound, Proposal, Slot, Vote, VoteKind
from now.machine.bans import Ban
from now.machine.dormancy import Suspend
from now.machine.incarnations import Drop
from now.machine.leave import Evict, Leave
from now.machine.records import NO_ID, BanCause
from now.membership.bans import Revoke
from now.membership.failure_detector import Suspect
from now.membership.pings import Alarm, Silences
from now.membership.replica import Replica
from now.runtime.roster import Roster
from now.runtime.wire import digest, items
from now.runtime.writes import Write
from now.sim.faulty.base import Faulty
from now.sim.faulty.coalition import trim
from now.sim.faulty.forgery import FORGED_RUN, false_certificate
from now.sim.packets import slot_of, step_of
from transport.codec import pack, unpack
from transport.identity import Authority

_COPIES = 64


class Proposer(Faulty):
    """Proposes what `rewrite` makes of the core's block.

    Everyone gets the same proposal and the same votes, so that nothing can be proved.
    """

    def prepare(self) -> None:
        self._proposed: dict[tuple[Slot, int], Proposal] = {}
        self._voted: dict[tuple[Slot, int, VoteKind], Vote] = {}

    def rewrite(self, block: Block, replica: Replica) -> Block:
        raise NotImplementedError

    def tamper(self, peer: bytes, message: object) -> object | None:
        sent: object = message
        if isinstance(message, Proposal):
            sent = self._proposed.get((slot_of(message), message.round)) or self._propose(message)
        elif isinstance(message, Vote) and self.is_mine(message):
            sent = self._voted.get(step_of(message)) or self._vote(message)
        elif isinstance(message, NewRound):  # It may hold the precommit that the core had meant.
            sent = (
                None if (slot_of(message), message.round - 1) in self.coalition.backed else message
            )
        return message if sent == message else sent

    def _propose(self, proposal: Proposal) -> Proposal:
        replica = self.lifecycle.current
        if replica and replica.roster.epoch_id == (proposal.cluster, proposal.epoch):
            block = pack(self.rewrite(unpack(Block, proposal.block), replica))
            if block != proposal.block:
                proposal = proposal._replace(block=block, polka=None)
                self.coalition.backed[slot_of(proposal), proposal.round] = digest(block)
                trim(self.coalition.backed)
        self._proposed[slot_of(proposal), proposal.round] = proposal
        trim(self._proposed)
        return proposal

    def _vote(self, vote: Vote) -> Vote:
        if block := self.coalition.backed.get((slot_of(vote), vote.round)):
            vote = self.vote_for(block, vote)
        self._voted[step_of(vote)] = vote
        trim(self._voted, 1024)
        return vote


class Censor(Proposer):
    """Leaves out of its blocks all but its partners' broadcasts, and so any coin too."""

    def rewrite(self, block: Block, replica: Replica) -> Block:
        decoded = zip(block.items, map(items.decode, block.items), strict=True)
        own = [
            d for d, item in decoded if isinstance(item, Submit) and item.sender in self.coalition
        ]
        return Block(tuple(own), None)


class Smuggler(Proposer):
    """Slips into its blocks a broadcast or a leave in an honest name, or a false certificate."""

    _tries = 0

    def rewrite(self, block: Block, replica: Replica) -> Block:
        victim = replica.state.members.get(self.coalition.victim(replica.roster) or b"")
        if victim is None:
            return block
        submit = Submit(victim.key, victim.incarnation, victim.seq + 1, victim.seq + 1, FORGED_RUN)
        forged: list[object] = [
            submit._replace(signature=self.sign(b"broadcast", submit.signed)),
            Leave(victim.key, victim.incarnation),
        ]
        contacts = replica.state.contacts.values()
        forged += [false_certificate(self, roster, self.dice) for roster in contacts][:1]
        self._tries += 1
        return block._replace(items=(items.encode(forged[self._tries % len(forged)]), *block.items))


class Repeater(Proposer):
    """By turns fills its block with copies of one item, and adds an item that is logged."""

    _tries = 0
    _logged: tuple[bytes, ...] = ()

    def review(self, writes: list[Write]) -> None:
        for path, value in writes:
            if value and path[-1] == "block" and path[0] != NO_ID:
                logged = unpack(Block, unpack(Decided, value).block).items
                # A run's own numbers keep it from taking effect again.
                others = [each for each in logged if not isinstance(items.decode(each), Submit)]
                self._logged = tuple(others) or self._logged or logged

    def rewrite(self, block: Block, replica: Replica) -> Block:
        self._tries += 1
        if self._tries % 2 == 0 and self._logged:
            return block._replace(items=(*self._logged[:1], *block.items[: MAX_ITEMS - 1]))
        small = [item for item in block.items if len(item) * _COPIES <= MAX_ITEM_BYTES]
        return block._replace(items=(small[0],) * _COPIES) if small else block


class Replayer(Proposer):
    """Sends old messages again, as they were or relabelled for this epoch, and logs old items.

    It also sends its partners' votes as they would be signed in another network.
    """

    every = 250
    listens = True

    def rewrite(self, block: Block, replica: Replica) -> Block:
        if heard := self.coalition.heard[Proposal]:
            old = self.dice.choice(heard)
            assert isinstance(old, Proposal)
            return block._replace(items=unpack(Block, old.block).items[:8] + block.items[:1000])
        return block

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        roster = replica.roster
        old = [shared_dice.choice(heard) for heard in self.coalition.heard.values() if heard]
        labels = {"cluster": roster.cluster, "source": roster.cluster, "epoch": roster.epoch}
        here = labels | {"height": replica.log.height}
        victims = self.coalition.honest(roster)
        anyone = self.coalition.honest(shared_dice.choice(self.coalition.clusters() or [roster]))
        self.lie(shared_dice.sample(anyone, min(2, len(anyone))), *old)
        self.lie(
            shared_dice.sample(victims, min(2, len(victims))), *(_relabelled(m, here) for m in old)
        )
        ballot = (
            roster.cluster,
            roster.epoch,
            replica.log.height,
            0,
            VoteKind(shared_dice.randrange(2)),
            shared_dice.randbytes(32),
        )
        foreign = self.coalition.signatures(roster, digest(self.network), b"vote", pack(ballot))
        self.lie(victims[:1], *(Vote(*ballot, *signed) for signed in foreign))


class Accuser(Proposer):
    """Suspects every honest member. It forges evidence against one, and proposes its eviction."""

    every = 500
    listens = True

    def accused(self, roster: Roster) -> list[bytes]:
        return [key for key, _ in self.coalition.honest(roster)]

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        roster, accused = replica.roster, self.accused(replica.roster)
        charges = [(roster.cluster, roster.epoch, key) for key in accused]
        made_up: list[object] = [Suspect(*c, self.sign(b"suspect", pack(c))) for c in charges]
        if victim := replica.state.members.get(min(accused, default=b"")):
            silences = tuple((key, 1_000) for key in accused)
            made_up += Alarm(*roster.epoch_id, victim.key), Silences(*roster.epoch_id, silences)
            claims: list[object] = [kind(victim.key, victim.incarnation) for kind in (Leave, Drop)]
            claims.append(Ban(victim.key, BanCause.MISBEHAVED, announce=True))
            claims += [
                Suspend(cluster, replica.state.wakes) for cluster in replica.state.neighbors[:1]
            ]
            item = items.encode(shared_dice.choice(claims))
            made_up += self._frame(roster, victim.key, shared_dice)
            made_up += [
                Echo(roster.cluster, roster.epoch, (digest(item),)),
                ItemEcho(roster.cluster, roster.epoch, roster.epoch, item),
            ]
        self.lie(roster.peers(), *made_up)

    def _frame(self, roster: Roster, key: bytes, shared_dice: random.Random) -> list[object]:
        """A revocation by no authority, and proofs made of the victim's real votes."""
        frames: list[object] = [Revoke(Authority(self.coalition.identities[self.key]).revoke(key))]
        place = (roster.cluster, roster.epoch, roster.keys.index(key))
        heard = self.coalition.heard[Vote]
        if votes := [
            v for v in heard if isinstance(v, Vote) and (v.cluster, v.epoch, v.voter) == place
        ]:
            one = shared_dice.choice(votes)
            for other in (shared_dice.choice(votes), one._replace(block=digest(one.block))):
                statements = (one.signed, one.signature), (other.signed, other.signature)
                frames.append(Conflict(key, "vote", *statements))
        return frames

    def rewrite(self, block: Block, replica: Replica) -> Block:
        roster = replica.roster
        if not (accused := self.accused(roster)):
            return block
        charge = (roster.cluster, roster.epoch, min(accused))
        evict = Evict(*charge, self.false_quorum(roster, b"suspect", pack(charge), self.dice))
        return block._replace(items=(items.encode(evict), *block.items))


class Ouster(Accuser):
    """Forces honest members out of the coalition's target, one by one, to raise its share there.

    That works only if the coalition's victim is also made unresponsive, as by a denial of service.
    The hostile scenario does so.
    """

    def accused(self, roster: Roster) -> list[bytes]:
        target, victim = self.coalition.target(), self.coalition.victim(roster)
        return [victim] if victim and target and target.cluster == roster.cluster else []

    def rewrite(self, block: Block, replica: Replica) -> Block:
        return block


def _relabelled(message: Any, labels: Mapping[str, object]) -> object:
    return message._replace(**{name: labels[name] for name in message._fields if name in labels})
