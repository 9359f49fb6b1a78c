"""Attacks that try to bias the coin. The coalition wants those that it `likes`, half of all."""

import random

from now.cluster.rand_num import SECRETS, Deal, Reveal
from now.cluster.votes import Slot
from now.core import Core, Output
from now.crypto import shamir
from now.runtime.wire import digest, messages
from now.runtime.writes import Write
from now.sim.faulty.base import Faulty
from now.sim.faulty.coalition import trim

# After a block, it keeps checking for so many milliseconds whether partners can see the coin.
_POLLING = 100


def likes(coin: bytes) -> bool:
    return coin[0] < 128


class Withholder(Faulty):
    """Keeps its shares back until it can see the coin, and for good if it dislikes it.

    Partners pool their shares with all that they hear, so one honest reveal is enough for that.
    """

    to_all = True
    listens = True

    def prepare(self) -> None:
        self._held: dict[Slot, dict[bytes, Reveal]] = {}
        self._fed: dict[Reveal, None] = {}
        self._liked: dict[Slot, bool] = {}
        self._poll_until = 0

    def spoil(self, reveal: Reveal) -> Reveal | None:
        """What peers get of a coin that it dislikes."""
        return None

    def flush(self, now: int) -> Output:
        for slot in self._held:
            for reveal, sender in self.coalition.reveals.get(slot, {}).items():
                if reveal not in self._fed:
                    self._fed[reveal] = None
                    Core.receive(self, now, sender, messages.bundle([messages.encode(reveal)]))
        trim(self._fed, 1024)
        output = super().flush(now)
        if self._held and output.deadline is not None and now < self._poll_until:
            return output._replace(deadline=now + 1)
        return output

    def review(self, writes: list[Write]) -> None:
        for path, coin in writes:
            match path:
                case (bytes(cluster), int(epoch), int(height), "coin") if coin:
                    self._decide(Slot(cluster, epoch, height), likes(coin))

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not isinstance(message, Reveal) or peer in self.coalition:
            return message
        slot = message.slot
        if slot in self._liked:
            return message if self._liked[slot] else self.spoil(message)
        self.coalition.add_reveal(self.key, message)
        self._held.setdefault(slot, {})[peer] = message
        self._poll_until = self.now + _POLLING
        trim(self._held)
        return None

    def _decide(self, slot: Slot, liked: bool) -> None:
        self._liked[slot] = liked
        trim(self._liked)
        held, roster = self._held.pop(slot, {}), self.roster(slot.cluster, slot.epoch)
        addresses = dict(roster.peers()) if roster else {}
        for peer, reveal in held.items():
            if sent := reveal if liked else self.spoil(reveal):
                self.lie([(peer, addresses.get(peer))], sent)


class Corrupter(Withholder):
    """Like `Withholder`, but reveals false shares of a coin that it dislikes, for every member."""

    def spoil(self, reveal: Reveal) -> Reveal:
        roster = self.roster(reveal.cluster, reveal.epoch)
        dealers = {dealer: share for dealer, _, share in reveal.shares}
        members = range(roster.f + 1 if roster else 1)
        false = [(d, member, digest(share)) for d, share in dealers.items() for member in members]
        return reveal._replace(shares=tuple(false))


class Misdealer(Faulty):
    """Deals shares that lie on no polynomial, and to one member some that it did not commit to."""

    def prepare(self) -> None:
        self._secret = self.dice.randbytes(16)

    def tamper(self, peer: bytes, message: object) -> object | None:
        if not isinstance(message, Deal):
            return message
        roster = self.roster(message.cluster, message.epoch)
        if roster is None or peer not in roster.keys:
            return message
        dice = random.Random(self._secret + digest(message.commitments))
        shares = [[b"\0" + dice.randbytes(31) for _ in roster.keys] for _ in range(SECRETS)]
        commitments = b"".join(shamir.commit(share) for row in shares for share in row)
        if peer == self.coalition.victim(roster) and dice.random() < 0.5:
            return message._replace(commitments=commitments)
        index = roster.keys.index(peer)
        return Deal(
            message.cluster,
            message.epoch,
            message.height,
            commitments,
            b"".join(row[index] for row in shares),
        )
