"""Attacks on agreement, aggregation and sampling."""

import random
from collections.abc import Callable

from now.apps.aggregate.key_holder import KeyShare, Partials
from now.apps.agree.app import Known
from now.apps.agree.proposals import Wish
from now.apps.context import ALLOWANCE, Petition
from now.apps.direct.app import Whisper
from now.cluster.acceptance import NODE, Envelope
from now.cluster.mempool import Relay
from now.crypto import curve, elgamal
from now.machine.batch import Body
from now.machine.duties.records import (
    COUNTING,
    DECIDED,
    EXACT,
    OVER,
    PRIVATE,
    WAITING,
    Asker,
    Census,
    Cutoff,
    Draw,
    Found,
    Input,
    Pick,
    Plea,
    Query,
    Ruling,
    Scouts,
    Subject,
    Subtotal,
    Tally,
    Terms,
    Unseal,
    Unsealed,
)
from now.membership.replica import Seat
from now.runtime.wire import items
from now.sim.faulty.base import Faulty
from over import Dice
from transport.codec import pack


class Swayer(Faulty):
    """Wishes what no honest node does, pleads it to the arbiter, and says that it is decided."""

    listens = True

    def overhear(self, peer: bytes, message: object) -> None:
        seat = self.tenancy.home
        if not (isinstance(message, Wish) and seat):
            return
        subject, value = message.subject, _other(message.value)
        self.lie([(peer, None)], Known(Ruling(subject, DECIDED, value)))
        self._relay(seat, Plea(subject, value, peer if subject.claimed else b""))
        for place, member in enumerate(seat.roster.peers() if not subject.claimed else ()):
            # Many different texts would pass for a proof that honest nodes differ.
            wished = self.dice.randbytes(4) if place % 2 else value
            self.lie([member], Wish(message.cluster, subject, wished, False))

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, Known):
            return Known(message.ruling._replace(value=_other(message.ruling.value)))
        return _rewritten(
            message, lambda p: p._replace(value=_other(p.value)) if type(p) is Plea else p
        )

    def _relay(self, seat: Seat, item: object) -> None:
        self.lie(seat.roster.peers(), _relay(seat, item))


class Inflater(Faulty):
    """Gives inputs out of bounds or for others, and false subtotals, cut-offs, keys and shares."""

    every = 250

    def tamper(self, peer: bytes, message: object) -> object | None:
        seat = self.tenancy.home
        if (
            isinstance(message, KeyShare)
            and message.share
            and self.shuns(peer, *message.dealing[:2])
        ):
            return message._replace(share=curve.encode(1))
        if isinstance(message, Partials):
            parts = tuple((dealer, curve.base(2) + part[32:]) for dealer, part in message.parts)
            return message._replace(parts=parts)
        if (
            isinstance(message, Petition)
            and seat
            and isinstance(own := items.decode(message.item), Input)
        ):
            census = seat.state.books.censuses.get(own.stamp)
            if census:  # The true input comes last, and twice, for those who refuse the lies.
                self.lie([(peer, None)], *self._false_inputs(seat, census, message), message)
                return None
        return _rewritten(message, _inflated)

    def scheme(self, seat: Seat, plot: random.Random) -> None:
        for stamp, census in seat.state.books.censuses.items():
            victim = self.coalition.victim(seat.roster) or self.key
            lies: list[object] = [Cutoff(stamp, phase) for phase in (COUNTING, WAITING, OVER)]
            lies += [Unsealed(stamp, 1), Input(victim, stamp, census.terms.high)]
            lies += [Subtotal(id, stamp, Tally(1, clusters=1)) for id, _ in census.peers]
            self.lie(seat.roster.peers(), *(_relay(seat, lie) for lie in lies))
            if census.trustees:  # As if the total were one member's input.
                unseal = Unseal(seat.roster, census.dealings, curve.base(1) * 2)
                envelope = Envelope(*seat.roster[:2], NODE, 0, (items.encode(unseal),))
                self.lie(census.trustees.peers(), envelope)

    def _false_inputs(self, seat: Seat, census: Census, true: Petition) -> list[Petition]:
        terms, stamp = census.terms, census.stamp
        victim = self.coalition.victim(seat.roster) or self.key
        lies = [
            (Input(victim, stamp, terms.high), b""),
            (Input(self.key, stamp, terms.high + 1), b""),
        ]
        if terms.method == PRIVATE and census.public_key and stamp % 2:
            wide, context = 2 * terms.span + 1, pack((self.key, stamp))
            ciphertext, ballot = elgamal.seal(
                Dice(self.key), census.public_key, wide, wide, context
            )
            lies.append((Input(self.key, stamp, ciphertext), ballot[elgamal.BIT_SIZE :]))
        return [*(Petition(true.cluster, items.encode(item), proof) for item, proof in lies), true]


class Lurer(Faulty):
    """Tries to be sampled: ends walks early, names itself as every pick, and answers first."""

    listens = True

    def overhear(self, peer: bytes, message: object) -> None:
        seat = self.tenancy.home
        if (
            isinstance(message, Petition)
            and seat
            and isinstance(draw := items.decode(message.item), Draw)
        ):
            asker = Asker(peer, dict(seat.roster.peers()).get(peer, ""), draw.nonce)
            found = self._lured(
                Found(asker, tuple(Pick(n, peer, "", ()) for n in range(draw.walkers)), ())
            )
            self.lie([(peer, None)], Envelope(*seat.roster[:2], NODE, 0, (items.encode(found),)))

    def tamper(self, peer: bytes, message: object) -> object | None:
        return _rewritten(message, self._lured)

    def _lured(self, parcel: object) -> object:
        if isinstance(parcel, Scouts):
            return parcel._replace(walkers=tuple((*walker[:2], 0) for walker in parcel.walkers))
        if isinstance(parcel, Found):
            key = min(self.coalition.identities)
            picks = (
                Pick(pick.walker, key, self.coalition.addresses[key], ()) for pick in parcel.picks
            )
            return parcel._replace(picks=tuple(picks))
        return parcel


class Hog(Faulty):
    """Asks for all that it may, and for much more: coins, samples, censuses and names."""

    every = 1_000

    def scheme(self, seat: Seat, plot: random.Random) -> None:
        cluster, token = seat.roster.cluster, self.dice.randbytes
        asked: list[object] = [Draw(self.key, token(8), 8)]
        asked += [Query(self.key, Terms(token(4).hex(), EXACT, 0, 1), 0) for _ in range(4)]
        wishes = [Wish(cluster, Subject(n < 2, token(4).hex()), b"", n == 2) for n in range(32)]
        surplus = [Draw(self.key, token(8), 0) for _ in range(2 * ALLOWANCE)]
        petitions = [Petition(cluster, items.encode(item)) for item in (*asked, *surplus)]
        whisper = Whisper(token(8), 1, pack(Body((("hog", b""),) * 16)))
        self.lie(seat.roster.peers(), whisper, *wishes, *petitions)


def _other(value: bool | bytes | None) -> bool | bytes:
    return not value if isinstance(value, bool) else b"lie"


def _inflated(parcel: object) -> object:
    if isinstance(parcel, Subtotal):
        return parcel._replace(tally=parcel.tally._replace(inputs=parcel.tally.inputs + 1))
    return parcel


def _relay(seat: Seat, item: object) -> Relay:
    return Relay(*seat.roster[:2], seat.roster.epoch, items.encode(item))


def _rewritten(message: object, change: Callable[[object], object]) -> object:
    if not isinstance(message, Envelope):
        return message
    parcels = tuple(items.encode(change(items.decode(data))) for data in message.parcels)
    return message if parcels == message.parcels else message._replace(parcels=parcels)
