"""Network discovery (section 3.2, and Algorithm 10): every founder learns of all the others.

Each founder starts with a few neighbours, its seeds. It asks them for the founders that they know,
and passes on each one that it learns of. That works if the honest founders are connected.

Departures from the paper:
- Algorithm 10 floods identities in synchronous rounds, until none is new. Here a founder's
  certificate gives its place among `n`, so all know how many to expect, and none can be made up.
- Records are pushed as they are learnt, and asked for again while any is missing.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

from now.machine.snapshot import StoredParams
from now.runtime.context import Context
from now.runtime.wire import Address, Id, Signature, messages
from transport.codec import Malformed, pack, unpack
from transport.identity import AdmissionError, Certificate

MAX_FOUNDERS = 128

FOUNDER = b"founder 4"
"""The purpose of a founder's signature. It shows which state machine the founder began with."""

_LEGACY_FOUNDER = b"founder"
_RECORD_BYTES = 1024


class Founder(NamedTuple):
    """A founder's signed record."""

    certificate: Certificate
    address: Annotated[Address, Field(min_length=1)]
    nonce: Id
    params: StoredParams
    signature: Signature = bytes(64)

    @property
    def signed(self) -> bytes:
        # Founders who had no choice of exchange signed no such field.
        params = self.params[:-1] if self.params.exchange == "paper" else self.params
        return pack((self.certificate, self.address, self.nonce, params))


@messages.tag(52)
class Founders(NamedTuple):
    records: Annotated[
        tuple[Annotated[bytes, Field(max_length=_RECORD_BYTES)], ...],
        Field(max_length=MAX_FOUNDERS),
    ]
    """Each is a packed `Founder`."""
    asking: bool
    """The sender wants the records that it lacks."""


class Discovery:
    """One founder's part in flooding the founders' records."""

    def __init__(
        self, ctx: Context, me: Founder, seeds: list[str], on_more: Callable[[], None]
    ) -> None:
        """`on_more` is called at the end of each turn in which a founder was found."""
        self.places = me.certificate.founders
        self.founders: dict[int, Founder] = {}
        """By place."""
        self.records: dict[int, bytes] = {}
        """The same, as they were sent."""
        self.dissenters: set[int] = set()
        """The places of founders whose settings differ from this one's."""
        self._ctx = ctx
        self._seeds = [seed for seed in seeds if seed != ctx.address]
        self._on_more = on_more
        self._fresh: list[bytes] = []
        self._neighbors: set[bytes] = set()
        self._ticker = ctx.after(0, self._ask)
        records = ctx.recovered.take("founder").values()
        for record in records:  # A founding that has begun keeps its exchange through an upgrade.
            exchange = unpack(Founder, record).params.exchange
            me = me._replace(params=me.params._replace(exchange=exchange))
        self.params = me.params
        for record in records:
            self._learn(record)
        self._learn(pack(me._replace(signature=ctx.sign(FOUNDER, me.signed))))

    @property
    def complete(self) -> bool:
        return len(self.founders) == self.places

    def stop(self) -> None:
        """Stop asking. Others are still answered."""
        self._ticker.cancel()

    def _ask(self) -> None:
        if self.complete:
            return
        ctx, asking = self._ctx, Founders(tuple(self.records.values()), asking=True)
        for seed in self._seeds:
            ctx.send_to_seed(seed, asking)
        founder = ctx.dice.choice(list(self.founders.values()))
        ctx.send(founder.certificate.key, founder.address, asking)
        self._ticker = ctx.after(ctx.patience(ctx.timing.resend), self._ask)

    def on_founders(self, sender: bytes, message: Founders) -> None:
        held = set(self.records.values())
        if not self.learn(message.records):
            self._ctx.blame(sender, "passed on a false record of a founder")
        elif message.asking:
            if len(self._neighbors) < MAX_FOUNDERS:
                self._neighbors.add(sender)
            if lacking := held.difference(message.records):
                self._ctx.reply(sender, Founders(tuple(sorted(lacking)), asking=False))

    def learn(self, records: tuple[bytes, ...]) -> bool:
        """Take some records. False means that one is not genuine."""
        held = set(self.records.values())
        return all(data in held or self._learn(data) for data in records)

    def is_signed(self, founder: Founder, purpose: bytes) -> bool:
        return self._ctx.verify(founder.certificate.key, purpose, founder.signed, founder.signature)

    def _learn(self, data: bytes) -> bool:
        if len(data) > _RECORD_BYTES:
            return False
        try:
            founder = unpack(Founder, data)
            certificate = founder.certificate
            self._ctx.admission.check(certificate.key, certificate)
        except (Malformed, AdmissionError):
            return False
        place = certificate.founder
        if not place < certificate.founders == self.places or not any(
            self.is_signed(founder, purpose) for purpose in (FOUNDER, _LEGACY_FOUNDER)
        ):
            return False
        if founder.params != self.params:
            self.dissenters.add(place)
        elif place not in self.founders:
            self.founders[place], self.records[place] = founder, data
            self._ctx.persist(("founder", place), data)
            self._fresh.append(data)
            self._ctx.soon(self._spread)
        return True

    def _spread(self) -> None:
        fresh, self._fresh = Founders(tuple(self._fresh), asking=False), []
        for seed in self._seeds:
            self._ctx.send_to_seed(seed, fresh)
        for neighbor in sorted(self._neighbors):
            self._ctx.reply(neighbor, fresh)
        self._on_more()
