"""Initialization: founders find each other, agree on who is there, and draw the first clusters.

A founder's certificate gives its place among `n` founders, so all know how many to expect. They
flood signed records from a few neighbours each, then run the clusters' own consensus and coin with
a roster of those `n` places. That tolerates fewer than a third of them silent or lying, provided
that the honest ones are connected by their seeds.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

import over
from now.cluster.log import Log
from now.machine.records import FOUNDING_INCARNATION, NO_ID, Incarnation, Link, Member
from now.machine.state import LEGACY_VERSION, State
from now.membership.replicas import Replicas
from now.runtime import quorum
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from now.runtime.settings import Params
from now.runtime.wire import ID_SIZE, Address, Id, Signature, digest, messages
from transport.codec import Malformed, pack, unpack
from transport.identity import AdmissionError, Certificate

MAX_FOUNDERS = 128

FOUNDER = b"founder 4"
"""The purpose of a founder's signature. It shows which state machine the founder began with."""

_LEGACY_FOUNDER = b"founder"
_RECORD_BYTES = 1024


class Founder(NamedTuple):
    certificate: Certificate
    address: Annotated[Address, Field(min_length=1)]
    nonce: Id
    params: Params
    signature: Signature = bytes(64)

    @property
    def signed(self) -> bytes:
        return pack(self[:4])


@messages.tag(52)
class Founders(NamedTuple):
    """Packed records."""

    records: Annotated[
        tuple[Annotated[bytes, Field(max_length=_RECORD_BYTES)], ...],
        Field(max_length=MAX_FOUNDERS),
    ]
    asking: bool
    """The sender wants the records that it lacks."""


def first_clusters(params: Params, members: list[Member], coin: bytes) -> list[State]:
    """A random partition into clusters of about the right size, and the first overlay."""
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
        state.books.arbiter = states[0].cluster
        for other in links[state.cluster]:
            transaction = digest(b"".join(sorted((state.cluster, other))))[:ID_SIZE]
            state.links[transaction] = Link(transaction, other, 0)
            state.meet(rosters[other])
    return states


class Founding:
    """Discovery, and the `Machine` of the founders' log."""

    def __init__(
        self,
        ctx: Context,
        replicas: Replicas,
        me: Founder,
        seeds: list[str],
        on_founded: Callable[[list[State]], None],
    ) -> None:
        self.finished_at: int | None = None
        self._ctx = ctx
        self._replicas = replicas
        self._params = me.params
        self._places = me.certificate.founders
        self._seeds = [seed for seed in seeds if seed != ctx.address]
        self._on_founded = on_founded
        self._known: dict[int, tuple[Founder, bytes]] = {}
        self._fresh: list[bytes] = []
        self._neighbors: set[bytes] = set()
        self._dissenters: set[int] = set()
        self._agreed: list[Founder] = []
        self._states: list[State] = []
        self._log: Log | None = None
        self._patience = Timer()
        self._replaying = False
        self._ticker = ctx.after(0, self._tick)
        for record in ctx.recovered.take("founder").values():
            self._learn(record)
        self._learn(pack(me._replace(signature=ctx.sign(FOUNDER, me.signed))))
        if ctx.recovered.peek(NO_ID, 0):
            self._begin()

    def waiting_for(self) -> str:
        if self._log:
            return "the founders to agree"
        dissent = f"; {len(self._dissenters)} more have other settings" if self._dissenters else ""
        return f"founders: found {len(self._known)} of {self._places}{dissent}"

    def stop(self) -> None:
        if self.finished_at is None:
            self.finished_at = self._ctx.now
        self._ticker.cancel()
        self._patience.cancel()
        if self._log:
            self._log.stop()

    def on_founders(self, sender: bytes, message: Founders) -> None:
        held = {data for _, data in self._known.values()}
        if not all(data in held or self._learn(data) for data in message.records):
            self._ctx.blame(sender, "passed on a false record of a founder")
        elif message.asking:
            if len(self._neighbors) < MAX_FOUNDERS:
                self._neighbors.add(sender)
            if lacking := held.difference(message.records):
                self._ctx.reply(sender, Founders(tuple(sorted(lacking)), False))

    def has_work(self) -> bool:
        return not self._agreed

    def propose(self) -> list[bytes]:
        return [] if self._agreed else [data for _, (_, data) in sorted(self._known.items())]

    def validate(self, records: tuple[bytes, ...]) -> bool | None:
        if self._agreed:
            return not records
        held = {data for _, data in self._known.values()}
        if not all(data in held or self._learn(data) for data in records):
            return False
        founders = [unpack(Founder, data) for data in records]
        places = {founder.certificate.founder for founder in founders}
        keys = {founder.certificate.key for founder in founders}
        # A leader cannot choose its company: it must name every founder that this one has found.
        return (
            len(places) == len(keys) == len(records)
            and places >= self._known.keys()
            and all(founder.params == self._params for founder in founders)
        )

    def apply(self, records: tuple[bytes, ...]) -> None:
        self._agreed = self._agreed or [unpack(Founder, data) for data in records]

    def wants_coin(self) -> bool:
        return bool(self._agreed)

    def draw(self, coin: bytes) -> None:
        members = [
            Member(founder.certificate.key, founder.address, FOUNDING_INCARNATION, founder.nonce)
            for founder in self._agreed
        ]
        self._states = first_clusters(self._agreed[0].params, members, coin)
        if not all(self._is_signed(founder, FOUNDER) for founder in self._agreed):
            for state in self._states:  # Some founders may have decided blocks before an upgrade.
                state.version = LEGACY_VERSION

    def finish(self) -> None:
        if self._states:
            self.stop()
            if not self._replaying:
                self._on_founded(self._states)

    def _learn(self, data: bytes) -> bool:
        """Take a record. False means that it is not genuine."""
        if len(data) > _RECORD_BYTES:
            return False
        try:
            founder = unpack(Founder, data)
            certificate = founder.certificate
            self._ctx.admission.check(certificate.key, certificate)
        except (Malformed, AdmissionError):
            return False
        if not certificate.founder < certificate.founders == self._places or not any(
            self._is_signed(founder, purpose) for purpose in (FOUNDER, _LEGACY_FOUNDER)
        ):
            return False
        if founder.params != self._params:
            self._dissenters.add(certificate.founder)
        elif certificate.founder not in self._known:
            self._known[certificate.founder] = founder, data
            self._ctx.persist(("founder", certificate.founder), data)
            self._fresh.append(data)
            self._ctx.soon(self._spread)
        return True

    def _is_signed(self, founder: Founder, purpose: bytes) -> bool:
        return self._ctx.verify(founder.certificate.key, purpose, founder.signed, founder.signature)

    def _spread(self) -> None:
        news, self._fresh = Founders(tuple(self._fresh), False), []
        for seed in self._seeds:
            self._ctx.send_to_seed(seed, news)
        for neighbor in sorted(self._neighbors):
            self._ctx.reply(neighbor, news)
        if self.finished_at is not None:
            return
        self._patience.cancel()
        if self._log:
            self._log.discover(self._roster())
        elif len(self._known) == self._places:
            self._begin()
        elif len(self._known) >= self._places - quorum.tolerated(self._places):
            self._patience = self._ctx.after(self._ctx.timing.founding, self._begin)

    def _begin(self) -> None:
        self._log = self._replicas.founding = Log(self._ctx, self._roster(), 1, self)
        self._replaying = True
        self._log.resume()
        self._replaying = False
        self._replicas.replay(self._log.roster)
        self._log.poke()

    def _roster(self) -> Roster:
        """A place whose founder is unknown has no address, and a key that nobody holds."""
        peers = [(bytes(32), "")] * self._places
        for place, (founder, _) in self._known.items():
            peers[place] = founder.certificate.key, founder.address
        keys, addresses = zip(*peers, strict=True)
        return Roster(NO_ID, 0, keys, addresses)

    def _tick(self) -> None:
        if len(self._known) < self._places:
            asking = Founders(tuple(data for _, data in self._known.values()), True)
            for seed in self._seeds:
                self._ctx.send_to_seed(seed, asking)
            founder, _ = self._ctx.dice.choice(list(self._known.values()))
            self._ctx.send(founder.certificate.key, founder.address, asking)
            self._ticker = self._ctx.after(self._ctx.timing.resend, self._tick)
