"""Attacks on the rate limits: valid requests, made far more often than a member is allowed.

Each lasts for a few beats only, so that a run can come to rest and is cheap to simulate.
"""

import random

from now.apps.body import Body
from now.apps.broadcast.submissions import Submit
from now.apps.context import AppRequest
from now.apps.sample.walks import Requester, SampleRequest, SampleWalk
from now.cluster.mempool import Echo, ItemEcho
from now.cluster.votes import NIL, PREVOTE, Slot, Vote
from now.core import Output
from now.machine.batch import MAX_PAYLOAD
from now.machine.join import Join
from now.membership.replica import Replica, Request
from now.runtime.wire import digest, items
from now.runtime.writes import Write
from now.sim.faulty.base import Faulty
from now.sim.packets import slot_of
from transport.codec import pack


class _Greedy(Faulty):
    """Calls `demand` once a beat, for a limited number of beats."""

    beats = 0
    """How many more the attack lasts. Those in which the node has no seat do not count."""
    alone = False
    """Whether partners leave it to one of them. Allowances are per member, so one is enough."""

    def prepare(self) -> None:
        self.every = self._ctx.timing.beat
        self.attacking = False

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        attackers = self.coalition.sole_attackers
        chosen = not self.alone or attackers.setdefault(type(self), self.key) == self.key
        self.attacking = chosen and self.beats > 0
        if self.attacking:
            self.beats -= 1
            self.demand(replica)

    def demand(self, replica: Replica) -> None:
        """Called once a beat while the attack lasts."""
        raise NotImplementedError


class Reapplier(_Greedy):
    """Asks for a new admission in every beat. Each would cost the network a join and a leave."""

    beats, alone = 24, True
    _attempt = 0

    def demand(self, replica: Replica) -> None:
        if replica.member:
            self._attempt = max(self._attempt, replica.member.incarnation.attempt) + 1
            join = Join(self.key, replica.member.address, self._attempt, self.lifecycle.nonce, 0)
            roster = self.dice.choice(self.coalition.clusters() or [replica.roster])
            self.lie(roster.peers(), Request(roster.cluster, roster.epoch, items.encode(join)))


class Oversampler(_Greedy):
    """Asks for a thousand samples in every beat, and in one request for more than is allowed.

    If it `splits` them, each request goes to just enough members to be believed, so that no member
    sees it exceed its allowance.
    """

    beats, alone = 4, True

    def prepare(self) -> None:
        super().prepare()
        self.splits = self.dice.random() < 0.5

    def demand(self, replica: Replica) -> None:
        roster, honest = replica.roster, self.coalition.honest(replica.roster)
        for number, walkers in enumerate([128] * 8 + [512]):
            request = items.encode(SampleRequest(self.key, self.dice.randbytes(8), walkers))
            witnesses = honest
            if self.splits and honest:
                places = range(number * roster.f, (number + 1) * roster.f)
                witnesses = [honest[place % len(honest)] for place in places]
                self.lie(honest, Echo(roster.cluster, roster.epoch, (digest(request),)))
                self.lie(honest, ItemEcho(roster.cluster, roster.epoch, roster.epoch, request))
            self.lie(witnesses, AppRequest(roster.cluster, request))


class Blaster(_Greedy):
    """Broadcasts large runs, each as soon as the one before is committed."""

    beats, alone = 8, True
    runs = 8
    """How many more it signs. Every node keeps them, so they are what takes the memory."""
    size = MAX_PAYLOAD // 4
    _offered: Submit | None = None

    def demand(self, replica: Replica) -> None:
        if not (member := replica.member):
            return
        submit, first = self._offered, member.seq + 1
        if submit is None or (submit.incarnation, submit.first) != (member.incarnation, first):
            if self.runs <= 0:
                return
            self.runs -= 1
            body = pack(Body((("blast", bytes(self.size)),)))
            submit = Submit(self.key, member.incarnation, first, first, body)
            submit = submit._replace(signature=self.sign(b"broadcast", submit.signed))
            self._offered = submit
        request = Request(replica.roster.cluster, replica.roster.epoch, items.encode(submit))
        self.lie(replica.roster.peers(), request)
        self._ctx.reply(self.key, request)  # The core proposes it when it is the proposer.

    def flush(self, now: int) -> Output:
        before, output = self._offered, super().flush(now)
        handed_over = self._offered is not before and output.deadline is not None
        return output._replace(deadline=now) if handed_over else output

    def review(self, writes: list[Write]) -> None:
        replica, offered = self.lifecycle.current, self._offered
        if (
            self.attacking
            and offered
            and replica
            and replica.member
            and replica.member.seq >= offered.last
        ):
            self.demand(replica)


class Prodder(_Greedy):
    """Opens each new height with a lone vote, so that its cluster decides empty blocks."""

    beats = 15

    def prepare(self) -> None:
        super().prepare()
        self._opened: set[Slot] = set()

    def demand(self, replica: Replica) -> None:
        slot = Slot(replica.roster.cluster, replica.roster.epoch, replica.log.height)
        if not replica.log.busy and slot not in self._opened:
            self._opened.add(slot)
            vote = Vote(*slot, 0, PREVOTE, NIL, replica.roster.keys.index(self.key), b"")
            self.lie(replica.roster.peers(), self.vote_for(NIL, vote))

    def review(self, writes: list[Write]) -> None:
        if self.attacking and self.lifecycle.current:
            self.demand(self.lifecycle.current)

    def tamper(self, peer: bytes, message: object) -> object | None:
        """The core's own prevote would be a second one."""
        if isinstance(message, Vote) and slot_of(message) in self._opened and self.is_mine(message):
            return None if message.round == 0 and message.kind == PREVOTE else message
        return message


class Bloater(_Greedy):
    """Echoes to one member items that nobody believes, and that grow twentyfold when decoded."""

    beats = 6

    def demand(self, replica: Replica) -> None:
        roster = replica.roster
        if not (honest := self.coalition.honest(roster)):
            return
        blank = self.dice.randbytes(8)
        item = items.encode(
            SampleWalk(Requester(self.key, "", blank), b"", ((0, 0, 0),) * 60_000, ())
        )
        copies = (item.replace(blank, self.dice.randbytes(8)) for _ in range(8))
        self.lie(
            [min(honest)],
            *(ItemEcho(roster.cluster, roster.epoch, roster.epoch, copy) for copy in copies),
        )
