"""Attacks on membership: refusing to move, taking many seats, and the join-leave attack."""

import random

from now.apps.body import Body
from now.apps.broadcast.submissions import Submit
from now.cluster.votes import NIL, PREVOTE, Vote
from now.machine.join import Join
from now.machine.leave import Leave
from now.machine.records import Member
from now.membership.pings import Heartbeat
from now.membership.replica import Replica, Request
from now.runtime.roster import Roster
from now.runtime.wire import items
from now.sim.faulty.base import Faulty
from now.sim.faulty.coin import Withholder
from now.sim.faulty.walks import Steerer
from transport.codec import pack


class Squatter(Faulty):
    """Refuses to move. It ignores its new cluster, and acts as a member of the old one."""

    every = 500

    def prepare(self) -> None:
        self._first: tuple[bytes, Member] | None = None

    def tamper(self, peer: bytes, message: object) -> object | None:
        return None if self._moved() else message

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        if self._first is None and replica.member:
            self._first = replica.roster.cluster, replica.member
        if self._first and self._moved():
            cluster, member = self._first
            for roster in self.coalition.clusters():
                if roster.cluster == cluster:
                    self._act_as_member(roster, member, replica.log.height)

    def _moved(self) -> bool:
        if self._first is None or (record := self.lifecycle.record) is None:
            return False
        _, member = self._first
        return record.rank != member.rank

    def _act_as_member(self, roster: Roster, member: Member, height: int) -> None:
        epoch_id, body = roster.epoch_id, pack(Body((("sim", b"still here"),)))
        submit = Submit(self.key, member.incarnation, 2**32, 2**32, body)
        submit = submit._replace(signature=self.sign(b"broadcast", submit.signed))
        vote = self.vote_for(NIL, Vote(*epoch_id, height, 0, PREVOTE, NIL, 0, b""))
        claims = Heartbeat(*epoch_id, height), vote, Request(*epoch_id, items.encode(submit))
        self.lie(self.coalition.honest(roster), *claims)


class Multiplier(Faulty):
    """Asks several clusters for a seat at once, while it keeps the one that it has."""

    every = 1_500

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        coalition, clusters = self.coalition, self.coalition.clusters()
        if coalition.admissions <= 0 or replica.member is None:
            return
        for roster in self.dice.sample(clusters, min(3, len(clusters))):
            coalition.admissions -= 1
            # An attempt that is not greater than that of its seat must lose to the seat.
            attempt = replica.member.incarnation.attempt + self.dice.choice([0, 1, 1, 2])
            join = Join(self.key, replica.member.address, attempt, self.lifecycle.nonce, 0)
            self.lie(roster.peers(), Request(roster.cluster, roster.epoch, items.encode(join)))


class Rejoiner(Faulty):
    """The paper's join-leave attack: it stays in the coalition's target, and leaves any other.

    The core, finding itself without a seat, joins again.
    """

    every = 500

    def prepare(self) -> None:
        self._asked: Leave | None = None

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        coalition, target = self.coalition, self.coalition.target()
        if replica.member is None or target is None or target.cluster == replica.roster.cluster:
            return
        leave = Leave(self.key, replica.member.incarnation)
        if leave != self._asked:
            if coalition.admissions <= 0:
                return
            coalition.admissions -= 1
            self._asked = leave
        self.lie(
            replica.roster.peers(),
            Request(replica.roster.cluster, replica.roster.epoch, items.encode(leave)),
        )


class Infiltrator(Rejoiner, Steerer, Withholder):
    """The join-leave attack, helped along by steering walks to the target and withholding coins."""

    def prepare(self) -> None:
        for behaviour in (Rejoiner, Steerer, Withholder):
            behaviour.prepare(self)

    def tamper(self, peer: bytes, message: object) -> object | None:
        return Withholder.tamper(self, peer, Steerer.tamper(self, peer, message))
