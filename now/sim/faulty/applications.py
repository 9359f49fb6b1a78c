"""Attacks on agreement, aggregation and sampling."""

import random
from collections.abc import Callable

from now.apps.aggregate.echo import Aggregations
from now.apps.aggregate.key_holder import KeyShare, Partials
from now.apps.aggregate.records import (
    Aggregation,
    Cutoff,
    Input,
    Method,
    Query,
    Step,
    Subtotal,
    Tally,
    Terms,
    Unseal,
    Unsealed,
)
from now.apps.agree.app import KnownDecision
from now.apps.agree.proposals import MemberProposal
from now.apps.agree.records import ClusterProposal, NameDecision, Subject, Verdict
from now.apps.body import Body
from now.apps.context import ALLOWANCE, AppRequest
from now.apps.direct.app import DirectMessage
from now.apps.sample.walks import Pick, Requester, SampleRequest, SampleResult, SampleWalk
from now.cluster.mempool import ItemEcho
from now.cluster.sending import NODE, Envelope
from now.crypto import curve, elgamal
from now.membership.replica import Replica
from now.runtime.wire import items
from now.sim.faulty.base import Faulty
from over import Dice
from transport.codec import pack


class Swayer(Faulty):
    """Proposes a value that no honest node proposed, also to the arbiter, and calls it decided."""

    to_all = True
    listens = True

    def overhear(self, peer: bytes, message: object) -> None:
        replica = self.lifecycle.current
        if not (isinstance(message, MemberProposal) and replica):
            return
        subject, value = message.subject, _other(message.value)
        self.lie([(peer, None)], KnownDecision(NameDecision(subject, Verdict.DECIDED, value)))
        self._echo_to_all(
            replica, ClusterProposal(subject, value, peer if subject.claimed else b"")
        )
        for place, member in enumerate(replica.roster.peers() if not subject.claimed else ()):
            # Many different texts would pass for a proof that honest nodes differ.
            proposed = self.dice.randbytes(4) if place % 2 else value
            self.lie([member], MemberProposal(message.cluster, subject, proposed, False))

    def tamper(self, peer: bytes, message: object) -> object | None:
        if isinstance(message, KnownDecision):
            return KnownDecision(message.decision._replace(value=_other(message.decision.value)))
        return _rewritten(
            message,
            lambda p: p._replace(value=_other(p.value)) if type(p) is ClusterProposal else p,
        )

    def _echo_to_all(self, replica: Replica, item: object) -> None:
        self.lie(replica.roster.peers(), _echo_item(replica, item))


class Inflater(Faulty):
    """Gives inputs out of bounds or for others, and false subtotals, cut-offs, keys and shares."""

    to_all = True
    every = 250

    def tamper(self, peer: bytes, message: object) -> object | None:
        replica = self.lifecycle.current
        if (
            isinstance(message, KeyShare)
            and message.share
            and self.deceives(peer, message.dealing.cluster, message.dealing.epoch)
        ):
            return message._replace(share=curve.encode(1))
        if isinstance(message, Partials):
            parts = tuple((dealer, curve.base(2) + part[32:]) for dealer, part in message.parts)
            return message._replace(parts=parts)
        if (
            isinstance(message, AppRequest)
            and replica
            and isinstance(own := items.decode(message.item), Input)
        ):
            aggregation = replica.state.app(Aggregations).running.get(own.stamp)
            if aggregation:  # The true input comes last, and twice, for those who refuse the lies.
                self.lie(
                    [(peer, None)], *self._false_inputs(replica, aggregation, message), message
                )
                return None
        return _rewritten(message, _inflated)

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        for stamp, aggregation in replica.state.app(Aggregations).running.items():
            victim = self.coalition.victim(replica.roster) or self.key
            lies: list[object] = [
                Cutoff(stamp, phase) for phase in (Step.COUNTING, Step.WAITING, Step.OVER)
            ]
            lies += [Unsealed(stamp, 1), Input(victim, stamp, aggregation.terms.high)]
            lies += [Subtotal(id, stamp, Tally(1, clusters=1)) for id, _ in aggregation.peers]
            self.lie(replica.roster.peers(), *(_echo_item(replica, lie) for lie in lies))
            if aggregation.key_holders:  # As if the total were one member's input.
                unseal = Unseal(replica.roster, aggregation.dealings, curve.base(1) * 2)
                envelope = Envelope(
                    replica.roster.cluster, replica.roster.epoch, NODE, 0, (items.encode(unseal),)
                )
                self.lie(aggregation.key_holders.peers(), envelope)

    def _false_inputs(
        self, replica: Replica, aggregation: Aggregation, true: AppRequest
    ) -> list[AppRequest]:
        terms, stamp = aggregation.terms, aggregation.stamp
        victim = self.coalition.victim(replica.roster) or self.key
        lies = [
            (Input(victim, stamp, terms.high), b""),
            (Input(self.key, stamp, terms.high + 1), b""),
        ]
        if terms.method == Method.PRIVATE and aggregation.public_key and stamp % 2:
            wide, context = 2 * terms.span + 1, pack((self.key, stamp))
            ciphertext, ballot = elgamal.seal(
                Dice(self.key), aggregation.public_key, wide, wide, context
            )
            lies.append((Input(self.key, stamp, ciphertext), ballot[elgamal.BIT_SIZE :]))
        return [
            *(AppRequest(true.cluster, items.encode(item), proof) for item, proof in lies),
            true,
        ]


class Lurer(Faulty):
    """Tries to be sampled: ends walks early, names itself as every pick, and answers first."""

    to_all = True
    listens = True

    def overhear(self, peer: bytes, message: object) -> None:
        replica = self.lifecycle.current
        if (
            isinstance(message, AppRequest)
            and replica
            and isinstance(request := items.decode(message.item), SampleRequest)
        ):
            requester = Requester(peer, dict(replica.roster.peers()).get(peer, ""), request.nonce)
            found = self._lured(
                SampleResult(
                    requester, tuple(Pick(n, peer, "", ()) for n in range(request.walkers)), ()
                )
            )
            self.lie(
                [(peer, None)],
                Envelope(
                    replica.roster.cluster, replica.roster.epoch, NODE, 0, (items.encode(found),)
                ),
            )

    def tamper(self, peer: bytes, message: object) -> object | None:
        return _rewritten(message, self._lured)

    def _lured(self, message: object) -> object:
        if isinstance(message, SampleWalk):
            ended = tuple((number, hops, 0) for number, hops, _time_left in message.walkers)
            return message._replace(walkers=ended)
        if isinstance(message, SampleResult):
            key = min(self.coalition.identities)
            picks = (
                Pick(pick.walker, key, self.coalition.addresses[key], ()) for pick in message.picks
            )
            return message._replace(picks=tuple(picks))
        return message


class Hog(Faulty):
    """Asks for all that it may, and for much more: coins, samples, aggregates and names."""

    every = 1_000

    def act(self, replica: Replica, shared_dice: random.Random) -> None:
        cluster, token = replica.roster.cluster, self.dice.randbytes
        asked: list[object] = [SampleRequest(self.key, token(8), 8)]
        asked += [Query(self.key, Terms(token(4).hex(), Method.EXACT, 0, 1), 0) for _ in range(4)]
        proposals = [
            MemberProposal(cluster, Subject(n < 2, token(4).hex()), b"", n == 2) for n in range(32)
        ]
        surplus = [SampleRequest(self.key, token(8), 0) for _ in range(2 * ALLOWANCE)]
        requests = [AppRequest(cluster, items.encode(item)) for item in (*asked, *surplus)]
        direct = DirectMessage(token(8), 1, pack(Body((("hog", b""),) * 16)))
        self.lie(replica.roster.peers(), direct, *proposals, *requests)


def _other(value: bool | bytes | None) -> bool | bytes:
    return not value if isinstance(value, bool) else b"lie"


def _inflated(message: object) -> object:
    if isinstance(message, Subtotal):
        return message._replace(tally=message.tally._replace(inputs=message.tally.inputs + 1))
    return message


def _echo_item(replica: Replica, item: object) -> ItemEcho:
    return ItemEcho(
        replica.roster.cluster, replica.roster.epoch, replica.roster.epoch, items.encode(item)
    )


def _rewritten(message: object, change: Callable[[object], object]) -> object:
    if not isinstance(message, Envelope):
        return message
    messages = tuple(items.encode(change(items.decode(data))) for data in message.messages)
    return message if messages == message.messages else message._replace(messages=messages)
