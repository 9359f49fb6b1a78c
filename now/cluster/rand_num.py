"""randNum: a common coin for a cluster, which `f` members can neither predict, bias nor block.

This is the paper's Algorithm 7, "Distributed random number generation: randNum". Every random
choice that a cluster makes comes from it.

1. Deal. A member deals Shamir shares of `SECRETS` secrets, with a commitment to each share.
2. Sign. Each member signs a receipt for the dealings whose shares it holds.
3. Fix. A block fixes `f + 1` dealings that a quorum has signed for. One of them is honest, so the
   coins are unknown when they are fixed.
4. Reveal. Once a block that needs a coin is committed, and no sooner, members reveal their shares.
5. Open. `f + 1` honest members hold shares of each fixed dealing, so its secret is recovered
   whoever goes silent. The coin is the hash of the `f + 1` secrets.

At first only `f + 1` members deal, and receipts go to the next proposers alone. If a coin is wanted
and none is fixed within `resend`, every member deals, and sends its receipt to all.

Where it departs from Algorithm 7:

- There, every member chooses a number, and their sum modulo r is computed with the secure protocol
  that the paper cites for it (Ben-Or, 1994). Here `f + 1` members' numbers are shared, opened and
  hashed. Plain commit-and-reveal would not do: whoever revealed last could choose between two
  outcomes.
- It requires only an honest majority. Here fewer than a third may be faulty, as in consensus.
- It gives one integer below r. Here one coin serves a whole block: it seeds `over.Dice`, from which
  each integer is drawn. Steps 1 to 3 run ahead of need, for `SECRETS` coins at a time.
"""

from collections.abc import Container
from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from now.cluster.votes import Slot
from now.crypto import shamir
from now.runtime.context import Context, Timer
from now.runtime.recovered import Records
from now.runtime.roster import Roster
from now.runtime.wire import MAX_MEMBERS, Count, Digest, Id, Index, Signature, digest, messages
from transport.codec import pack, unpack

SECRETS = 4
"""Coins in one supply."""

_SIZE = shamir.SHARE_SIZE
_Commitments = Annotated[bytes, Field(max_length=SECRETS * MAX_MEMBERS * _SIZE)]


@messages.tag(10)
class Deal(NamedTuple):
    """A dealer's commitments, and the receiver's share of each secret."""

    cluster: Id
    epoch: Count
    height: Count
    """The height at which the supply began, which identifies it."""
    commitments: _Commitments
    """For each secret in turn, one for each member."""
    shares: Annotated[bytes, Field(min_length=SECRETS * _SIZE, max_length=SECRETS * _SIZE)]


class Receipt(NamedTuple):
    """A member's signed statement that its shares of these dealings match their commitments."""

    member: Index
    dealings: Annotated[tuple[Digest, ...], Field(max_length=MAX_MEMBERS)]
    """By dealer: the digest of its commitments, or empty."""
    signature: Signature


@messages.tag(11)
class Dealt(NamedTuple):
    """Carries a member's receipt to the others."""

    cluster: Id
    epoch: Count
    height: Count
    receipt: Receipt


class Dealings(NamedTuple):
    """The part of a block that fixes a supply."""

    chosen: Annotated[tuple[tuple[Index, _Commitments], ...], Field(max_length=MAX_MEMBERS)]
    """Each is a dealer and its commitments."""
    receipts: Annotated[tuple[Receipt, ...], Field(max_length=MAX_MEMBERS)]


@messages.tag(12)
class Reveal(NamedTuple):
    """Shares of one block's coin. The commitments verify them, so anyone may pass them on."""

    cluster: Id
    epoch: Count
    height: Count
    shares: Annotated[
        tuple[tuple[Index, Index, Digest], ...], Field(max_length=(MAX_MEMBERS // 3 + 1) ** 2)
    ]
    """Each is a dealer, a member and that member's share."""

    @property
    def slot(self) -> Slot:
        return Slot(self.cluster, self.epoch, self.height)


class Host(Protocol):
    """The log that a `Supply` works for."""

    held: bool
    """Meanwhile no dealing or receipt is sent."""

    def proposers(self) -> list[tuple[bytes, str]]: ...

    def on_receipts(self) -> None:
        """A quorum has sent receipts, so `Supply.proposal` may have dealings."""


class Supply:
    """Steps 1 to 4, at one member, for the next `SECRETS` coins of a roster."""

    def __init__(
        self,
        ctx: Context,
        roster: Roster,
        height: int,
        host: Host,
        past: Records,
    ) -> None:
        """`past` is what the log had stored before a restart. No supply is dealt twice."""
        self.roster = roster
        self.height = height
        self.left = 0
        """Coins that are fixed and not used yet."""
        self._ctx = ctx
        self._host = host
        self._index = roster.keys.index(ctx.key)
        self._held: dict[int, Deal] = {}
        self._digests = [b""] * roster.size
        self._receipts: dict[int, Receipt] = {}
        self._verified: set[Receipt] = set()
        self._fixed: dict[int, bytes] = {}
        self._proposal: Dealings | None = None
        self._grace = Timer()
        self._told: set[bytes] = set()  # Those who have been sent this node's latest receipt.
        self._receipt: Receipt | None = None
        self._to_all = False
        self._deals: list[Deal] = []
        for dealer in range(roster.size):
            if deal := past.get((height, "coin", dealer)):
                self.on_deal(dealer, unpack(Deal, deal))
        stored = past.get((height, "coin", "dealt"))
        if stored or self._index in self._first_dealers():
            self._deal(unpack(tuple[bytes, ...], stored) if stored else self._draw())

    # 1. Deal

    def _first_dealers(self) -> list[int]:
        return [(self.height - turn) % self.roster.size for turn in range(self.roster.f + 1)]

    def _draw(self) -> tuple[bytes, ...]:
        """Choose this node's secrets, and return each member's shares of them."""
        roster = self.roster
        secrets = [shamir.deal(self._ctx.dice, roster.size, roster.f) for _ in range(SECRETS)]
        dealt = tuple(b"".join(shares) for shares in zip(*secrets, strict=True))
        self._ctx.persist((*self._slot, "coin", "dealt"), pack(dealt))
        return dealt

    def _deal(self, dealt: tuple[bytes, ...]) -> None:
        commitments = b"".join(
            shamir.commit(_piece(shares, secret)) for secret in range(SECRETS) for shares in dealt
        )
        self._deals = [Deal(*self._slot, commitments, shares) for shares in dealt]
        self._send_deals()

    def _send_deals(self) -> None:
        """To whoever has not signed for this node's dealing."""
        for index, deal in enumerate(() if self._host.held else self._deals):
            receipt = self._receipts.get(index)
            if receipt is None or not receipt.dealings[self._index]:
                self._ctx.send(*self.roster.peer(index), deal)

    def release(self) -> None:
        """Send what was kept back while the log was held."""
        if not self._fixed:
            self._send_deals()
            self.send_receipt()

    def resend(self) -> None:
        """Deal, whether or not this node is among the first, and send its receipt to all."""
        if self._fixed:
            return
        if self._deals:
            self._send_deals()
        else:
            self._deal(self._draw())
        self._to_all, self._told = True, set()
        self.send_receipt()

    # 2. Sign

    def on_deal(self, dealer: int, deal: Deal) -> None:
        """Keep a good dealing. Sign once all that are due are here, or a grace after `f + 1`."""
        if dealer in self._held or (self._fixed and dealer not in self._fixed):
            return
        if len(deal.commitments) != SECRETS * self.roster.size * _SIZE or any(
            shamir.commit(_piece(deal.shares, secret))
            != _piece(deal.commitments, secret * self.roster.size + self._index)
            for secret in range(SECRETS)
        ):
            self._ctx.blame(self.roster.keys[dealer], "dealt shares that it had not committed to")
            return
        self._held[dealer] = deal
        self._digests[dealer] = digest(deal.commitments)
        self._ctx.persist_later((*self._slot, "coin", dealer), pack(deal))
        if len(self._held) == self.roster.size or self._held.keys() == {*self._first_dealers()}:
            self._grace.cancel()
            self._sign_receipt()
        elif len(self._held) > self.roster.f and not self._grace.pending:
            delay = self._ctx.patience(self._ctx.timing.grace)
            self._grace = self._ctx.after(delay, self._sign_receipt)

    def _sign_receipt(self) -> None:
        if not self._fixed:
            dealings = tuple(self._digests)
            signature = self._ctx.sign(b"receipt", pack((self._slot, dealings)))
            self._receipt, self._told = Receipt(self._index, dealings, signature), set()
            self._verified.add(self._receipt)
            self._ctx.must_sync = True  # It promises that the shares are kept.
            self.send_receipt()

    def send_receipt(self) -> None:
        """To those who may propose the dealings, and do not have it yet."""
        if self._receipt and not (self._fixed or self._host.held):
            peers = self.roster.peers() if self._to_all else self._host.proposers()
            untold = [(key, address) for key, address in peers if key not in self._told]
            self._told.update(key for key, _ in untold)
            self._ctx.multicast(untold, Dealt(*self._slot, self._receipt))

    def on_receipt(self, member: int, receipt: Receipt) -> None:
        if receipt.member != member or len(receipt.dealings) != self.roster.size:
            self._ctx.blame(self.roster.keys[member], "sent a malformed receipt")
            return
        if self._fixed:
            return
        known = self._receipts.get(member)
        if known is None or known.dealings.count(b"") > receipt.dealings.count(b""):
            self._receipts[member] = receipt
            if len(self._receipts) >= self.roster.quorum:
                self._host.on_receipts()

    # 3. Fix

    def proposal(self) -> Dealings | None:
        """Dealings that a block could fix, if this node knows of enough and none are fixed."""
        while self._proposal is None and not self._fixed and (dealings := self._choose()):
            forged = [receipt for receipt in dealings.receipts if not self._genuine(receipt)]
            if not forged:
                self._proposal = dealings
            for receipt in forged:
                self._ctx.blame(self.roster.keys[receipt.member], "sent a badly signed receipt")
                del self._receipts[receipt.member]
        return None if self._fixed else self._proposal

    def _choose(self) -> Dealings | None:
        chosen: list[tuple[int, bytes]] = []
        receipts: dict[int, Receipt] = {}
        for dealer, deal in self._held.items():
            covering = _covering(self._receipts, dealer, self._digests[dealer])
            if len(covering) >= self.roster.quorum:
                chosen.append((dealer, deal.commitments))
                receipts.update((r.member, r) for r in covering[: self.roster.quorum])
                if len(chosen) > self.roster.f:
                    return Dealings(tuple(chosen), tuple(receipts.values()))
        return None

    def valid(self, dealings: Dealings) -> bool:
        """Whether a block may fix these: `f + 1` dealings, each with a quorum's receipts."""
        roster = self.roster
        receipts = {receipt.member: receipt for receipt in dealings.receipts}
        return (
            not self._fixed
            and len(dealings.chosen) == len(dict(dealings.chosen)) == roster.f + 1
            and len(receipts) == len(dealings.receipts)
            and all(m < roster.size == len(r.dealings) for m, r in receipts.items())
            and all(
                dealer < roster.size
                and len(_covering(receipts, dealer, digest(commitments))) >= roster.quorum
                for dealer, commitments in dealings.chosen
            )
            and all(map(self._genuine, dealings.receipts))
        )

    def fix(self, dealings: Dealings) -> None:
        """Take the dealings of a committed block."""
        self._fixed = dict(dealings.chosen)
        self.left = SECRETS
        self._keep_only(self._fixed)

    # 4. Reveal

    def toss(self, height: int) -> "Opening":
        """Start opening the next coin, for the committed block at `height`."""
        secret, size = SECRETS - self.left, self.roster.size
        self.left -= 1
        commitments = {
            dealer: [_piece(fixed, secret * size + member) for member in range(size)]
            for dealer, fixed in self._fixed.items()
        }
        shares = tuple(
            (dealer, self._index, _piece(self._held[dealer].shares, secret))
            for dealer, fixed in self._fixed.items()
            if dealer in self._held and self._held[dealer].commitments == fixed
        )
        reveal = Reveal(self.roster.cluster, self.roster.epoch, height, shares)
        return Opening(Toss(self.roster.f, commitments), reveal)

    # Shared by the steps

    def stop(self) -> None:
        self._keep_only(())

    def _keep_only(self, dealers: Container[int]) -> None:
        """Dealings and receipts take the square of the roster's size, and past epochs are kept."""
        self._grace.cancel()
        self._held = {dealer: deal for dealer, deal in self._held.items() if dealer in dealers}
        self._receipts, self._verified, self._proposal, self._deals = {}, set(), None, []

    @property
    def _slot(self) -> Slot:
        return Slot(self.roster.cluster, self.roster.epoch, self.height)

    def _genuine(self, receipt: Receipt) -> bool:
        if receipt in self._verified:
            return True
        key, signed = self.roster.keys[receipt.member], pack((self._slot, receipt.dealings))
        if not self._ctx.verify(key, b"receipt", signed, receipt.signature):
            return False
        if len(self._verified) < 4 * self.roster.size:
            self._verified.add(receipt)
        return True


class Toss:
    """Step 5 for one coin: collects revealed shares until every fixed secret can be recovered."""

    def __init__(self, f: int, commitments: dict[int, list[bytes]]) -> None:
        self._needed = f + 1
        self._commitments = commitments
        self._shares: dict[int, dict[int, bytes]] = {dealer: {} for dealer in commitments}

    def add(self, dealer: int, member: int, share: bytes) -> bool:
        """Keep a share if it is needed. False means that it is not the one committed to."""
        if dealer not in self._shares or member >= len(self._commitments[dealer]):
            return False
        if len(self._shares[dealer]) < self._needed:
            if shamir.commit(share) != self._commitments[dealer][member]:
                return False
            self._shares[dealer][member] = share
        return True

    def shares(self) -> tuple[tuple[int, int, bytes], ...]:
        return tuple((d, m, s) for d, held in self._shares.items() for m, s in held.items())

    def outcome(self) -> bytes | None:
        """The coin, or None while shares are missing."""
        if any(len(held) < self._needed for held in self._shares.values()):
            return None
        secrets = [shamir.recover(held, self._commitments[d]) for d, held in self._shares.items()]
        return digest(b"now/coin/" + b"".join(secrets))


class Opening(NamedTuple):
    """A coin that is being opened, and this node's own shares of it."""

    toss: Toss
    reveal: Reveal


def _covering(receipts: dict[int, Receipt], dealer: int, dealing: bytes) -> list[Receipt]:
    """The receipts that sign for this dealing."""
    return [receipt for receipt in receipts.values() if receipt.dealings[dealer] == dealing]


def _piece(data: bytes, number: int) -> bytes:
    """One of the shares or commitments that are joined in `data`."""
    return data[number * _SIZE : (number + 1) * _SIZE]
